//! Dolmen beside DuckDB, ClickHouse and Apache Druid. `make bench` runs it, and `--help` lists what it
//! measures.
//!
//! All systems load the same file and may use every core. They work one after the other, never together. Each
//! time covers sending the query and holding its whole answer: over HTTP and parsed for Dolmen and Druid, in
//! process and fetched for the others. A time counts only if the answers are equal, so a difference makes the
//! run fail.
//!
//! With `--cluster`, which is `make bench-cluster`, it runs [`cluster`] instead, and with `--streams`,
//! which is `make bench-streams`, [`streams`].

#[macro_use]
mod progress;

mod answer;
mod args;
mod cluster;
mod data;
mod measure;
mod queries;
mod report;
mod schedule;
mod streams;
mod suite;
mod systems;
mod workloads;

use std::fs;
use std::sync::LazyLock;

use anyhow::{Context, Result, ensure};
use clap::Parser;

use args::Args;
use report::Report;
use systems::duckdb;

fn main() -> Result<()> {
    LazyLock::force(&progress::START);
    let mut args = Args::parse();
    if args.cluster || args.export.is_some() {
        ensure!(!args.query_suites().is_empty(), "--cluster and --export need tpch or dashboard in --suites");
    }
    if let Some(dir) = &args.export {
        let export = |suite: suite::Suite| suite.export(dir, args.scale, args.segment_granularity(suite));
        return args.query_suites().into_iter().try_for_each(export);
    }
    if !args.report.is_empty() {
        return Report::join(&args.report, args.json.as_deref())?.finish(args.chart.as_deref());
    }

    args.cache_dir = fs::create_dir_all(&args.cache_dir)
        .and_then(|()| args.cache_dir.canonicalize())
        .with_context(|| format!("cannot create {}", args.cache_dir.display()))?;
    // Not the system's temporary directory, which may be in memory.
    let work = tempfile::tempdir_in(&args.cache_dir)?;
    if args.streams {
        return streams::run(&args, work.path());
    }
    let mut report = Report::new(args.json.as_deref())?;
    match args.cluster {
        true => cluster::run(&args, work.path(), &mut report)?,
        false => schedule::run(&args, work.path(), &mut report)?,
    }
    progress!("Done.");
    report.finish(args.chart.as_deref())
}
