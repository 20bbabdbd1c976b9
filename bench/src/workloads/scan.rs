//! How many rows a core reads in a second, and how near that is to what the memory can deliver.

use std::hint::black_box;
use std::thread;
use std::time::Instant;

use anyhow::Result;

use super::checked_millis;
use crate::args::Args;
use crate::data::lineitem::LINEITEM;
use crate::measure::cores;
use crate::queries::Select;
use crate::queries::parts::{at_least, count, of};
use crate::report::{Section, rounded};
use crate::suite::Suite;
use crate::systems::dolmen::Dolmen;
use crate::systems::duckdb::DuckDb;

/// What a value is packed into: there are 50 quantities, and a price has up to ten million cents.
const QUANTITY_BITS: f64 = 6.0;
const PRICE_BITS: f64 = 24.0;
/// The paper's rows a second for each core, in millions.
const PAPER_COUNT: f64 = 53.5;
const PAPER_SUM: f64 = 36.2;

pub fn measure(args: &Args, dolmen: &Dolmen, duckdb: &mut DuckDb) -> Result<Section> {
    progress!("Timing scans, and the memory.");
    let (rows, bandwidth) = (duckdb.number("SELECT count(*) FROM lineitem")? as f64, bandwidth());
    let header = ["Query", "ms", "Million rows/s/core", "Times the paper's", "Packed GB/s", "% of bandwidth"];
    let mut section = Section::new(format!("{}: scans", Suite::Tpch.title(args.scale)), &header);
    // Half of each block passes, and a number has no index, so every row is read.
    let filtered = |name| Select::new(name, &LINEITEM).filter(at_least("l_quantity", 26));
    let price = [of("price", "doubleSum", "l_extendedprice")];
    for (query, bits, paper) in [
        (filtered("filtered_count").timeseries(&[count()]), QUANTITY_BITS, PAPER_COUNT),
        (filtered("filtered_sum").timeseries(&price), QUANTITY_BITS + PRICE_BITS, PAPER_SUM),
    ] {
        let (query, expected) = (query.without_statistics(), duckdb.expected(&query)?);
        let millis = checked_millis(&mut dolmen.node.client(), &query, &expected, args.repeats)?;
        let rate = rows / millis * 1e3;
        let (each_core, bytes) = (rate / cores() as f64 / 1e6, rate * bits / 8.0);
        section
            .row(query.name, [millis, each_core, each_core / paper, bytes / 1e9, 100.0 * bytes / bandwidth]);
    }
    section.note(format!(
        "The times include HTTP. All {} cores together read memory at {} GB/s.\n\
         The sum reads {} MB as it is packed, which the processor's cache may hold if it is small.",
        cores(),
        rounded(bandwidth / 1e9),
        rounded(rows * (QUANTITY_BITS + PRICE_BITS) / 8e6),
    ));
    Ok(section)
}

/// The most bytes a second at which all cores together add up far more than their caches hold.
fn bandwidth() -> f64 {
    const WORDS: usize = 1 << 26;
    let words = vec![1_u64; WORDS];
    let once = |_| {
        let start = Instant::now();
        thread::scope(|scope| {
            for share in words.chunks(WORDS.div_ceil(cores())) {
                scope.spawn(|| black_box(share.iter().fold(0, |sum: u64, &word| sum.wrapping_add(word))));
            }
        });
        size_of_val(&words[..]) as f64 / start.elapsed().as_secs_f64()
    };
    (0..9).map(once).fold(0.0, f64::max)
}
