//! The nine TPC-H queries of the Druid paper, on Dolmen and on DuckDB. `make bench` runs it.
//!
//! Both systems load the same file with the same column types and may use every core. They run one
//! after the other, never together. Each time covers sending the query and holding its whole answer:
//! over HTTP and parsed for Dolmen, in process and fetched for DuckDB. A time counts only if the
//! answers are equal, so a difference makes the run fail.
//!
//! With `--cluster`, which is `make bench-cluster`, it runs [`cluster`] instead, and with `--streams`,
//! which is `make bench-streams`, [`streams`].

mod answer;
mod cluster;
mod dolmen;
mod duckdb;
mod lineitem;
mod measure;
mod queries;
mod report;
mod streams;

use std::fs;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Parser;

use measure::Repeats;
use report::Report;

/// Times the TPC-H queries of the Druid paper on Dolmen and on DuckDB.
#[derive(Parser)]
struct Args {
    /// The TPC-H scale factor; 1 is about six million rows
    #[arg(long, default_value_t = 1.0, value_parser = lineitem::parse_scale)]
    scale: f64,

    /// Dolmen's segmentGranularity
    #[arg(long, default_value = "month")]
    segment_granularity: String,

    /// Load DuckDB's table sorted by ship date, as Dolmen stores it, rather than in the file's order
    #[arg(long)]
    duckdb_sorted: bool,

    #[command(flatten)]
    repeats: Repeats,

    /// Time a cluster of three beside one node, and leave DuckDB out
    #[arg(long, conflicts_with = "duckdb_sorted")]
    cluster: bool,

    /// How often the cluster meets each fault
    #[arg(long, default_value = "7", requires = "cluster")]
    trials: NonZeroUsize,

    /// Time pushed events instead of queries
    #[arg(long, conflicts_with_all = ["cluster", "scale", "segment_granularity", "duckdb_sorted", "warmups", "runs"])]
    streams: bool,

    /// The dolmen binary, built for release
    #[arg(long)]
    dolmen: PathBuf,

    /// A Python interpreter that can import duckdb
    #[arg(long, required_unless_present = "cluster")]
    python: Option<PathBuf>,

    /// Where generated data is kept, and where both databases live during the run
    #[arg(long)]
    cache_dir: PathBuf,

    #[command(flatten)]
    stream_options: streams::Options,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let cache = fs::create_dir_all(&args.cache_dir)
        .and_then(|()| args.cache_dir.canonicalize())
        .with_context(|| format!("cannot create {}", args.cache_dir.display()))?;
    // Not the system's temporary directory, which may be in memory.
    let work = tempfile::tempdir_in(&cache)?;
    if args.streams {
        return streams::run(&args, work.path());
    }
    let file = lineitem::generate(&cache, args.scale)?;
    let queries = queries::all();
    let Some(python) = args.python.as_ref().filter(|_| !args.cluster) else {
        return cluster::run(&args, work.path(), &file, &queries);
    };

    eprintln!("Loading and querying DuckDB.");
    let duckdb_dir = work.path().join("duckdb");
    let duckdb = duckdb::run(python, &duckdb_dir, &file, args.duckdb_sorted, &queries, args.repeats)?;
    eprintln!("Loading and querying Dolmen.");
    let dolmen_dir = work.path().join("dolmen");
    let dolmen =
        dolmen::run(&args.dolmen, &dolmen_dir, &file, &args.segment_granularity, &queries, args.repeats)?;

    println!(
        "TPC-H lineitem at scale factor {} on {} cores; the median of {} runs after {} to warm up.",
        args.scale,
        measure::cores(),
        args.repeats.runs,
        args.repeats.warmups
    );
    let order = if args.duckdb_sorted { "sorted by ship date" } else { "in the file's order" };
    println!(
        "Dolmen has a segment granularity of {}. DuckDB {} is {order}.\n",
        args.segment_granularity, duckdb.version
    );
    let report = Report { queries: &queries, dolmen: &dolmen, duckdb: &duckdb };
    println!("{report}");

    let differences = report.differences();
    ensure!(differences.is_empty(), "Dolmen's answers differ from DuckDB's:\n{}", differences.join("\n"));
    println!("All answers are equal.");
    Ok(())
}
