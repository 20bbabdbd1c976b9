//! Durable events per second. The time runs until they are in their final form: segments for Dolmen, and
//! a checkpoint for DuckDB. So no work that was put off goes uncounted.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::process;
use std::time::Instant;

use anyhow::{Result, ensure};

use super::events::{BATCH_COLUMN, DIMENSIONS, METRICS, SUMMED_COLUMN, TIME_COLUMN, Totals};
use super::feed::{DATA_SOURCE, Feed};
use super::{Bench, Options};
use crate::duckdb::{self, Inserts};
use crate::measure::{cores, cpu_seconds};

/// The paper's events per second per core, for 30 dimensions and 19 metrics.
const PAPER_RATE: f64 = 22_914.0;

/// Prints the figures, and returns the events per second.
pub fn of_dolmen(feed: &Feed<'_>, options: &Options) -> Result<f64> {
    let servers_cpu = || feed.pids.iter().map(|&pid| cpu_seconds(pid)).sum::<Result<f64>>();
    let (events_before, activity_before) = (feed.account().totals.events, feed.activity()?);
    let (cpu_before, own_cpu_before, start) = (servers_cpu()?, cpu_seconds(process::id())?, Instant::now());
    feed.flood(options.senders.get(), || start.elapsed() >= options.duration())?;
    let pushing = start.elapsed().as_secs_f64();
    feed.hand_off()?;
    let seconds = start.elapsed().as_secs_f64();
    let (cpu, own_cpu) = (servers_cpu()? - cpu_before, cpu_seconds(process::id())? - own_cpu_before);
    feed.check()?;

    let events = feed.account().totals.events - events_before;
    let rate = print(events, seconds, cpu);
    println!(
        "The last handoff took {:.1} s of that. The senders used {own_cpu:.1} CPU-seconds.",
        seconds - pushing
    );
    println!("{}", feed.activity()?.since(activity_before));
    Ok(rate)
}

/// The same for DuckDB. It reads each batch from a file in the page cache, and is told the types.
pub fn of_duckdb(bench: &Bench<'_>, python: &Path) -> Result<f64> {
    let dir = tempfile::tempdir_in(bench.dir)?;
    let (mut batches, mut files) = (bench.batches.lock(), Vec::new());
    for (number, batch) in batches.iter_mut().enumerate() {
        batch.stamp(number as u64);
        let path = dir.path().join(format!("{number}.json"));
        let mut file = File::create(&path)?;
        // Otherwise the kernel would write it out while DuckDB is timed.
        file.write_all(&batch.body).and_then(|()| file.sync_all())?;
        files.push(path);
    }

    let mut columns = vec![(TIME_COLUMN, "TIMESTAMP"), (BATCH_COLUMN, "BIGINT")];
    columns.extend(DIMENSIONS.map(|(name, _)| (name, "VARCHAR")));
    columns
        .extend(METRICS.map(|(name, _, decimals)| (name, if decimals == 0 { "BIGINT" } else { "DOUBLE" })));
    let types: Vec<String> = columns.iter().map(|(name, kind)| format!("'{name}': '{kind}'")).collect();
    let definitions: Vec<String> = columns.iter().map(|(name, kind)| format!("\"{name}\" {kind}")).collect();
    let inserts = Inserts {
        create: format!("CREATE TABLE {DATA_SOURCE} ({})", definitions.join(", ")),
        insert: format!("INSERT INTO {DATA_SOURCE} FROM read_ndjson(?, columns = {{{}}})", types.join(", ")),
        check: format!("SELECT count(*), sum({SUMMED_COLUMN}) FROM {DATA_SOURCE}"),
        files,
        connections: bench.options.senders.get(),
        seconds: bench.options.seconds.get(),
    };
    let done = duckdb::insert(python, dir.path(), &inserts)?;

    let (mut expected, (events, sum)) = (Totals::default(), done.check);
    batches.iter().cycle().take(done.batches).for_each(|batch| expected += batch.totals);
    let found = Totals { events, sum };
    ensure!(found == expected, "DuckDB has {found:?}, but {expected:?} was committed");
    let rate = print(events, done.seconds, done.cpu_seconds);
    println!("DuckDB {} commits each batch to a database file, and ends with a checkpoint.", done.version);
    Ok(rate)
}

fn print(events: u64, seconds: f64, cpu_seconds: f64) -> f64 {
    let rate = events as f64 / seconds;
    println!("| Durable events                 |     Rate | Times the paper's {PAPER_RATE} |");
    println!("|--------------------------------|---------:|------------------------:|");
    println!("| Per second                     | {rate:>8.0} | {:>23} |", "");
    let per_core = ("Per second per core", rate / cores() as f64);
    for (name, rate) in [per_core, ("Per CPU-second of the database", events as f64 / cpu_seconds)] {
        println!("| {name:<30} | {rate:>8.0} | {:>23.2} |", rate / PAPER_RATE);
    }
    println!("\n{events} events took {seconds:.1} s, and {cpu_seconds:.1} CPU-seconds.");
    rate
}
