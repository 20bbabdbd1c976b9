//! Three nodes beside one, and what a fault costs their clients.
//!
//! All the nodes share this machine's cores and disk, so the figures show what being a cluster costs,
//! not what more machines would gain. Every answer is checked against the single node's.

mod faults;

use std::path::Path;
use std::time::Instant;

use anyhow::{Result, bail};
use dolmen_jepsen::{Client, Cluster};
use serde_json::{Value, json};

use crate::answer::{self, Rows};
use crate::measure::{Repeats, Timing, cores, median};
use crate::queries::Query;
use crate::{Args, dolmen};

/// A query, and its right answer.
struct Probe<'a> {
    query: &'a Query,
    request: Value,
    expected: &'a Rows,
}

impl Probe<'_> {
    /// The seconds of each timed run. A wrong answer is an error.
    fn time(&self, client: &Client, repeats: Repeats) -> Result<Vec<f64>> {
        let Timing { seconds, rows } = dolmen::time(client, self.query, &self.request, repeats)?;
        match answer::difference(&rows, self.expected) {
            Some(difference) => bail!("{} differs from one node's answer: {difference}", self.query.name),
            None => Ok(seconds),
        }
    }

    fn with_context(&self, context: Value) -> Self {
        let mut request = self.request.clone();
        request["context"] = context;
        Self { request, ..*self }
    }
}

pub fn run(args: &Args, dir: &Path, file: &Path, queries: &[Query]) -> Result<()> {
    let task = dolmen::task(file, &args.segment_granularity)?;
    let load = |nodes| -> Result<_> {
        eprintln!("Loading and querying a cluster of {nodes}.");
        let mut cluster = Cluster::lay_out_in(dir, &args.dolmen, &[], &vec![&[][..]; nodes])?;
        cluster.start_all()?;
        let start = Instant::now();
        cluster[0].client().run_task(&task)?;
        let seconds = start.elapsed().as_secs_f64();
        cluster.await_settled().map(|_| (cluster, seconds))
    };
    let (single, load_on_one) = load(1)?;
    let client = single[0].client();
    let time = |query: &Query| dolmen::time(&client, query, &query.native(true), args.repeats);
    let on_one: Vec<Timing> = queries.iter().map(time).collect::<Result<_>>()?;
    drop(single);

    let (mut cluster, load_on_three) = load(3)?;
    println!(
        "TPC-H lineitem at scale factor {}, with all nodes on one machine of {} cores.\n\
         The load took {load_on_one:.2} s on one node, and {load_on_three:.2} s on three.\n",
        args.scale,
        cores()
    );
    println!("The median and the worst of {} runs, in ms:\n", args.repeats.runs);
    print_header("Query", &["One node", "Three nodes", "Three, cached"]);
    let (client, mut probes) = (cluster[0].client(), Vec::new());
    for (query, Timing { seconds, rows }) in queries.iter().zip(&on_one) {
        let probe = Probe { query, request: query.native(true), expected: rows };
        let uncached = probe.time(&client, args.repeats)?;
        let filling = Repeats { warmups: args.repeats.warmups.max(1), ..args.repeats };
        let cached = probe.with_context(json!({})).time(&client, filling)?;
        print_row(query.name, &[seconds, &uncached, &cached]);
        probes.push(probe);
    }

    println!("\nThe median and the worst of {} trials, in ms:\n", args.trials);
    print_header("Case", &["Time"]);
    faults::measure(&mut cluster, &probes, args.trials.get(), |name, seconds| print_row(name, &[seconds]))?;
    println!("\nAll answers are equal.");
    Ok(())
}

const NAME_WIDTH: usize = 52;
const CELL_WIDTH: usize = 19;

fn print_header(name: &str, columns: &[&str]) {
    print_cells(name, columns.iter().map(ToString::to_string));
    print_cells(&"-".repeat(NAME_WIDTH), columns.iter().map(|_| "-".repeat(CELL_WIDTH - 1) + ":"));
}

fn print_row(name: &str, columns: &[&[f64]]) {
    let worst = |seconds: &[f64]| seconds.iter().copied().fold(0.0, f64::max);
    let cell = |seconds: &&[f64]| format!("{:.2} / {:.2}", median(seconds) * 1e3, worst(seconds) * 1e3);
    print_cells(name, columns.iter().map(cell));
}

fn print_cells(name: &str, cells: impl Iterator<Item = String>) {
    let cells: String = cells.map(|cell| format!(" {cell:>CELL_WIDTH$} |")).collect();
    println!("| {name:<NAME_WIDTH$} |{cells}");
}
