//! The order of the work. Druid starts once and is gone before anything else is timed, and each system loads
//! each table once.

use std::path::Path;

use anyhow::{Context, Result};
use dolmen_jepsen::Client;

use crate::answer::{self, Rows};
use crate::args::{Args, Peer, Work};
use crate::measure::{cores, with_peak_memory};
use crate::queries::Query;
use crate::report::{Comparison, Peaks, Report};
use crate::suite::Suite;
use crate::systems::dolmen::Dolmen;
use crate::systems::druid::{self, Druid};
use crate::systems::duckdb::DuckDb;
use crate::systems::{Ask, DOLMEN, Run, clickhouse};
use crate::workloads::{credentials, memory, mix, realtime, scan, segments};

/// What Druid did, to be checked once there are exact answers.
#[derive(Default)]
struct OfDruid {
    runs: Vec<(Suite, Run)>,
    mix: Option<mix::Served>,
}

pub fn run(args: &Args, dir: &Path, report: &mut Report) -> Result<()> {
    let mut of_druid = OfDruid::default();
    if args.peers.contains(&Peer::Druid)
        && (args.has(Work::Mix) || !args.query_suites().is_empty())
        && let Err(error) = on_druid(args, dir, &mut of_druid)
    {
        report.fault(format!("Druid: {error:#}"))?;
    }

    if [Work::Tpch, Work::Scan].iter().any(|&work| args.has(work)) {
        let (dolmen, mut duckdb) = load_and_compare(args, dir, Suite::Tpch, &mut of_druid, report)?;
        if args.has(Work::Scan) {
            report.add(scan::measure(args, &dolmen, &mut duckdb))?;
        }
    }
    if [Work::Dashboard, Work::Memory, Work::Mix].iter().any(|&work| args.has(work)) {
        let (mut dolmen, mut duckdb) = load_and_compare(args, dir, Suite::Dashboard, &mut of_druid, report)?;
        if args.has(Work::Memory) {
            report.add(memory::measure(args, &mut dolmen, &mut duckdb))?;
        }
        // Last, as it adds rows.
        if args.has(Work::Mix) {
            let served = mix::on_dolmen(args, &mut dolmen);
            report.add(served.and_then(|served| mix::compare(args, &served, of_druid.mix, &mut duckdb)))?;
        }
    }
    if args.has(Work::Realtime) {
        report.add(realtime::measure(args, dir))?;
    }
    if args.has(Work::Segments) {
        report.add(segments::measure(args, dir))?;
    }
    if args.has(Work::Credentials) {
        report.add(credentials::measure(args, dir))?;
    }
    Ok(())
}

fn on_druid(args: &Args, dir: &Path, done: &mut OfDruid) -> Result<()> {
    let druid = Druid::start(args.python()?, args.druid_cache.as_ref().unwrap_or(&args.cache_dir), dir)?;
    for suite in [Suite::Tpch, Suite::Dashboard] {
        let (is_timed, granularity) =
            (args.query_suites().contains(&suite), druid::segment_granularity(suite, args.scale));
        let has_mix = suite == Suite::Dashboard && args.has(Work::Mix);
        if !is_timed && !has_mix {
            continue;
        }
        let run = druid.load(suite.table(), &args.file(suite)?, granularity)?;
        if is_timed {
            let client = &mut Client::new(&druid.broker_url);
            done.runs.push((suite, run.time(client, &suite.queries(), druid::repeats(args.repeats))));
        }
        if has_mix {
            done.mix = Some(mix::on_druid(args, &druid, granularity)?);
        }
    }
    Ok(())
}

/// Times the suite's queries if that was asked for, and leaves its table loaded for other work.
fn load_and_compare(
    args: &Args,
    dir: &Path,
    suite: Suite,
    of_druid: &mut OfDruid,
    report: &mut Report,
) -> Result<(Dolmen, DuckDb)> {
    let (table, file, is_timed) = (suite.table(), args.file(suite)?, args.query_suites().contains(&suite));
    let queries = if is_timed { suite.queries() } else { Vec::new() };
    let (mut duckdb, run) = DuckDb::load(args.python()?, dir, table, &file, args.duckdb_sorted)?;
    let mut peers = vec![run.time(&mut duckdb, &queries, args.repeats)];
    let expected = queries.iter().zip(&peers[0].outcomes).map(|(query, outcome)| match outcome {
        Ok(timing) if query.bounds.is_none() => Ok(timing.rows.clone()),
        _ => duckdb.expected(query),
    });
    let expected: Vec<Rows> = expected.collect::<Result<_>>()?;
    if is_timed && args.peers.contains(&Peer::Clickhouse) {
        match clickhouse::run(args.python()?, dir, table, &file, &queries, args.repeats) {
            Ok(run) => peers.push(run),
            Err(error) => report.fault(format!("ClickHouse: {error:#}"))?,
        }
    }
    peers.extend(of_druid.runs.extract_if(.., |(own, _)| *own == suite).map(|(_, run)| run));

    progress!("Loading {} into Dolmen.", table.name);
    let mut server = Dolmen::start(&args.dolmen, dir)?;
    let task = table.task(&[&file], args.segment_granularity(suite))?;
    let (load, load_peak) = with_peak_memory(server.node.pid(), || server.load(&task));
    let run = Run::new(DOLMEN, "", load?);
    if !is_timed {
        return Ok((server, duckdb));
    }
    // So that the memory of the queries is theirs alone.
    server.restart(&[])?;
    let client = &mut server.node.client();
    let (mut dolmen, peak) = with_peak_memory(server.node.pid(), || run.time(client, &queries, args.repeats));
    let mut scanning = |query: &Query, expected| -> Result<f64> {
        let timing = client.time(&query.without_statistics(), args.repeats)?;
        answer::ensure_equal(query, &timing.rows, expected).map(|()| timing.median_seconds())
    };
    let without_statistics = (queries.iter().zip(&expected))
        .map(|(query, expected)| query.suits_statistics().then(|| scanning(query, expected)).transpose())
        .collect::<Result<_>>()
        .context("without block statistics")?;

    for run in peers.iter_mut().chain([&mut dolmen]) {
        run.check(&queries, &expected).into_iter().try_for_each(|fault| report.fault(fault))?;
    }
    report.compare(Comparison {
        suite,
        scale: args.scale,
        cores: cores(),
        queries: queries.iter().map(|query| query.name.to_owned()).collect(),
        dolmen,
        without_statistics,
        peaks: Peaks { load: load_peak, queries: peak },
        peers,
    })?;
    Ok((server, duckdb))
}
