//! The time from the send of a batch until another node has answered a query with it.
//!
//! Sends follow a schedule, and each time runs from when its send was due. So a stall counts against every
//! batch that it holds up, even one for which no sender was free.

use std::fs::File;
use std::io::Write;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

use super::Options;
use super::feed::Feed;
use crate::measure::{median, percentile};

/// Enough that a batch waits for a sender only when the nodes have stalled.
pub const SENDERS: usize = 32;
/// For the senders to start in.
const LEAD: Duration = Duration::from_millis(100);

pub fn measure(feed: &Feed<'_>, options: &Options, events_per_second: f64) -> Result<()> {
    let period = Duration::from_secs_f64(options.batch.get() as f64 / events_per_second);
    let (activity_before, start) = (feed.activity()?, Instant::now() + LEAD);
    let (probe, end) = (File::create(feed.cluster.path("probe"))?, start + 2 * options.duration());
    let probing = thread::spawn(move || time_bare_syncs(probe, start, period, end));
    let samples = feed.in_turns(SENDERS, |turn, nodes| {
        let due = start + period.mul_f64(turn as f64);
        if due >= end {
            return Ok(None);
        }
        // Each node is sent to in turn, and each of the others is asked in turn.
        let (sent_to, further) = (turn % nodes.len(), 1 + turn / nodes.len() % (nodes.len() - 1));
        thread::sleep(due.saturating_duration_since(Instant::now()));
        let sent = due.elapsed();
        let (stamp, expected) = feed.push(&nodes[sent_to])?;
        let acknowledged = due.elapsed();
        let found = feed.count(&nodes[(sent_to + further) % nodes.len()], Some(stamp))?;
        ensure!(found == expected, "another node has {found:?} of an acknowledged batch of {expected:?}");
        Ok(Some((due < start + options.duration(), [sent, acknowledged, due.elapsed()])))
    })?;

    println!(
        "\n{} batches of {} events on a schedule of {events_per_second:.0} events per second, half that rate.\n\
         After each acknowledgement, another node is asked for that batch's count and sum, by its time and number.\n",
        samples.len(),
        options.batch
    );
    println!("| From the scheduled send, ms    |   Median | 99th percentile |  Maximum |");
    println!("|--------------------------------|---------:|----------------:|---------:|");
    let rows = [
        ("To the actual send", 0, None),
        ("To the acknowledgement", 1, None),
        ("To the other node's answer", 2, None),
        ("  in the first half", 2, Some(true)),
        ("  in the second half", 2, Some(false)),
    ];
    for (name, at, half) in rows {
        let own = samples.iter().filter(|(is_early, _)| half.is_none_or(|half| half == *is_early));
        print_row(name, own.map(|(_, sample)| sample[at]));
    }
    print_row("A bare 4 KiB append and sync", probing.join().map_err(|_| anyhow!("the probe panicked"))??);
    println!("\n{}", feed.activity()?.since(activity_before));
    Ok(())
}

/// The least that any durable write could take on this disk, on the same schedule and in the same seconds.
fn time_bare_syncs(mut file: File, start: Instant, period: Duration, end: Instant) -> Result<Vec<Duration>> {
    let schedule = (0..).map(|turn| start + period * turn).take_while(|&due| due < end);
    let time = |due: Instant| {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        file.write_all(&[1; 4 << 10]).and_then(|()| file.sync_data())?;
        Ok(due.elapsed())
    };
    schedule.map(time).collect()
}

fn print_row(name: &str, times: impl IntoIterator<Item = Duration>) {
    let ms: Vec<f64> = times.into_iter().map(|time| time.as_secs_f64() * 1e3).collect();
    let (median, high, worst) = (median(&ms), percentile(&ms, 99), percentile(&ms, 100));
    println!("| {name:<30} | {median:>8.1} | {high:>15.1} | {worst:>8.1} |");
}
