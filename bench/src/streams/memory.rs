//! Whether memory and files stay bounded while a node is pushed many times its budget, and queried.
//!
//! Memory is `RssAnon`, since mapped segments are page cache, which the budget leaves out.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;

use super::events::SUMMED_COLUMN;
use super::feed::{ALL_TIME, DATA_SOURCE, Feed};
use super::{Options, join};
use crate::measure::{anonymous_bytes, disk_usage, median, percentile};

const MIB: f64 = (1 << 20) as f64;
const TENTHS: usize = 10;
const SAMPLE_EVERY: Duration = Duration::from_millis(20);
const QUERY_PAUSE: Duration = Duration::from_millis(250);

/// The samples of one tenth of the pushes, or of the last handoff.
#[derive(Default)]
struct Stretch {
    memory_mib: Vec<f64>,
    journal_bytes_max: u64,
    journal_files_max: u64,
    files_max: u64,
}

pub fn measure(feed: &Feed<'_>, options: &Options) -> Result<()> {
    let goal_bytes = (options.memory_mib.get() << 20) * options.memory_times.get();
    let (is_over, start) = (AtomicBool::new(false), Instant::now());
    let (stretches, queries) = thread::scope(|scope| {
        let watching = scope.spawn(|| watch(feed, goal_bytes, &is_over));
        let asking = scope.spawn(|| ask(feed, &is_over));
        let pushed = feed.flood(options.senders.get(), || feed.account().bytes >= goal_bytes);
        let pushed = pushed.and_then(|()| feed.hand_off());
        is_over.store(true, Relaxed);
        let (stretches, queries) = (join(watching), join(asking));
        pushed.and_then(|()| Ok((stretches?, queries?)))
    })?;
    let (seconds, account) = (start.elapsed().as_secs_f64(), feed.account());
    feed.check()?;

    println!("| Part of the run | Median RssAnon, MiB | Peak, MiB | Journal, MiB | Its files | All files |");
    println!("|-----------------|--------------------:|----------:|-------------:|----------:|----------:|");
    let mut peak: f64 = 0.0;
    for (at, stretch) in stretches.iter().enumerate().filter(|(_, it)| !it.memory_mib.is_empty()) {
        let name = if at < TENTHS { format!("Tenth {}", at + 1) } else { "Last handoff".into() };
        let Stretch { memory_mib, journal_bytes_max, journal_files_max, files_max } = stretch;
        let (usual, most, journal) =
            (median(memory_mib), percentile(memory_mib, 100), *journal_bytes_max as f64 / MIB);
        println!(
            "| {name:<15} | {usual:>19.0} | {most:>9.0} | {journal:>12.0} | {journal_files_max:>9} | {files_max:>9} |"
        );
        peak = peak.max(most);
    }
    println!(
        "\nSampled every {SAMPLE_EVERY:?}; the figures for the disk are peaks.\n\
         Memory peaked at {peak:.0} MiB, which is {:.0}% of --memory {}M.\n\
         {} events, {:.0} MiB as JSON and {:.0} MiB as segments, took {seconds:.1} s beside {queries} queries.\n{}",
        100.0 * peak / options.memory_mib.get() as f64,
        options.memory_mib,
        account.totals.events,
        account.bytes as f64 / MIB,
        disk_usage(&feed.cluster[0].data_dir.join("segments"))?.bytes as f64 / MIB,
        feed.activity()?
    );
    Ok(())
}

fn watch(feed: &Feed<'_>, goal_bytes: u64, is_over: &AtomicBool) -> Result<[Stretch; TENTHS + 1]> {
    let (mut stretches, dir) = (<[Stretch; TENTHS + 1]>::default(), &feed.cluster[0].data_dir);
    while !is_over.load(Relaxed) {
        let tenth = (feed.account().bytes * TENTHS as u64 / goal_bytes) as usize;
        let (stretch, journal) = (&mut stretches[tenth.min(TENTHS)], disk_usage(&dir.join("journal"))?);
        stretch.memory_mib.push(anonymous_bytes(feed.pids[0])? as f64 / MIB);
        stretch.journal_bytes_max = stretch.journal_bytes_max.max(journal.bytes);
        stretch.journal_files_max = stretch.journal_files_max.max(journal.files);
        stretch.files_max = stretch.files_max.max(disk_usage(dir)?.files);
        thread::sleep(SAMPLE_EVERY);
    }
    Ok(stretches)
}

/// Asks for a count, a topN and a groupBy of all the events, over and over. Returns how many it asked.
fn ask(feed: &Feed<'_>, is_over: &AtomicBool) -> Result<usize> {
    let mut queries = [
        json!({"queryType": "topN", "dimension": "page", "metric": "sum", "threshold": 10}),
        json!({"queryType": "groupBy", "dimensions": ["country", "device"]}),
    ];
    for query in &mut queries {
        query["dataSource"] = DATA_SOURCE.into();
        query["intervals"] = json!([ALL_TIME]);
        query["granularity"] = "all".into();
        query["aggregations"] = json!([{"type": "longSum", "name": "sum", "fieldName": SUMMED_COLUMN}]);
    }
    let (client, mut asked) = (feed.cluster[0].client(), 0);
    while !is_over.load(Relaxed) {
        let (least, found) = (feed.account().totals.events, feed.count(&client, None)?.events);
        ensure!(found >= least, "a query counted {found} events after {least} were acknowledged");
        queries.iter().try_for_each(|query| feed.query(&client, query).map(drop))?;
        asked += 1 + queries.len();
        thread::sleep(QUERY_PAUSE);
    }
    Ok(asked)
}
