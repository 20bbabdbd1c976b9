//! Four fuzz targets in one binary, which `scripts/fuzz` builds and runs.
//!
//! Each target has seeds, a mutator that knows the shape of its inputs, and a function that feeds one
//! input to the product. None opens a path or an address that an input names.

#![no_main]

mod ask;
mod expression;
mod findings;
mod input;
mod mutate;
mod query;
mod segment;
mod table;

use std::path::PathBuf;
use std::sync::LazyLock;
use std::{env, fs};

use fastrand::Rng;
use libfuzzer_sys::{fuzz_mutator, fuzz_target};

struct Target {
    seeds: fn() -> Vec<Vec<u8>>,
    /// Gives nothing for an input that has lost its shape.
    mutate: fn(&[u8], &mut Rng) -> Option<Vec<u8>>,
    run: Run,
}

type Run = fn(&[u8]) -> Result<(), Refusal>;
/// An error that the product gave, which is no finding.
type Refusal = Box<dyn std::error::Error>;

static TARGET: LazyLock<Target> = LazyLock::new(|| match &*variable("DOLMEN_FUZZ_TARGET") {
    "query" => Target { seeds: query::seeds, mutate: query::mutate, run: query::run },
    "expression" => Target { seeds: expression::seeds, mutate: expression::mutate, run: expression::run },
    "input" => Target { seeds: input::seeds, mutate: input::mutate, run: input::run },
    "segment" => Target { seeds: segment::seeds, mutate: segment::mutate, run: segment::run },
    other => panic!("{other} is not one of the targets query, expression, input and segment"),
});

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("{name} is not set; run scripts/fuzz"))
}

fn start() {
    let directory = PathBuf::from(variable("DOLMEN_FUZZ_DIR"));
    let seeds = (TARGET.seeds)();
    findings::keep_in(directory.join("findings"));
    for (number, seed) in seeds.into_iter().enumerate() {
        if let Some(refusal) = findings::watch(&seed, TARGET.run) {
            eprintln!("seed-{number} is refused: {refusal}");
        }
        fs::write(directory.join(format!("corpus/seed-{number}")), seed).unwrap();
    }
}

fuzz_target!(init: start(), |input: &[u8]| {
    findings::watch(input, TARGET.run);
});

fuzz_mutator!(|room: &mut [u8], size: usize, size_max: usize, seed: u32| {
    let mut rng = Rng::with_seed(seed.into());
    let shaped = if rng.u8(..20) > 0 { (TARGET.mutate)(&room[..size], &mut rng) } else { None };
    let Some(mutant) = shaped.filter(|mutant| mutant.len() <= size_max) else {
        return libfuzzer_sys::fuzzer_mutate(room, size, size_max);
    };
    room[..mutant.len()].copy_from_slice(&mutant);
    mutant.len()
});
