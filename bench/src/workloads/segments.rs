//! What segments cost by their number: at a start, in queries and in memory. Each has an hour of 200 web
//! events.

use std::io::{BufWriter, Write};
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Result, ensure};
use jiff::{SignedDuration, Timestamp};
use tempfile::NamedTempFile;

use super::{checked_millis, totals};
use crate::answer::{self, Rows};
use crate::args::Args;
use crate::data::events::{self, EVENTS};
use crate::measure::{anonymous_bytes, median, resident_bytes};
use crate::queries::Select;
use crate::queries::dashboard::bytes;
use crate::queries::parts::key;
use crate::report::Section;
use crate::systems::Ask;
use crate::systems::dolmen::Dolmen;

const ROWS_EACH: usize = 200;
const INTERVAL: (&str, &str) = ("2020-01-01", "2200-01-01");
const STARTS: usize = 3;
/// How long a node has had nothing to do when it counts as idle.
const REST: Duration = Duration::from_secs(2);

const FIGURES: [&str; 6] = [
    "Start to first answer, s",
    "Idle resident memory, MB",
    "Count and sum, ms",
    "groupBy, ms",
    "Anonymous memory after them, MB",
    "Load, s",
];

pub fn measure(args: &Args, dir: &Path) -> Result<Section> {
    let empty = idle_megabytes(&Dolmen::start(&args.dolmen, dir)?)?;
    let many = args.segments.get() as usize;
    let few = many.div_ceil(100);
    let (of_few, of_many) = (with_segments(args, dir, few)?, with_segments(args, dir, many)?);

    let header = ["Figure", &format!("{few} segments"), &format!("{many} segments"), "Growth"];
    let mut section = Section::new("Idle memory, and many segments", &header);
    for ((name, from), to) in FIGURES.into_iter().zip(of_few).zip(of_many) {
        section.row(name, [from, to, to / from]);
    }
    section.note(format!(
        "A segment has {ROWS_EACH} rows. The first answer reads every segment, from the page cache, and its time is \
         the median of {STARTS} starts.\nResident memory includes the program's code."
    ));
    section.under("an empty node's idle memory, in MB,", empty, 60.0);
    section.under(&format!("the idle memory with {many} segments, in MB,"), of_many[1], 60.0);
    section.under(
        &format!("the start to the first answer with {many} segments, in seconds,"),
        of_many[0],
        2.0,
    );
    let growth = of_few.iter().zip(of_many).map(|(from, to)| to / from).fold(0.0, f64::max);
    section.at_most("the greatest growth", growth, many as f64 / few as f64);
    Ok(section)
}

fn idle_megabytes(dolmen: &Dolmen) -> Result<f64> {
    thread::sleep(REST);
    Ok(resident_bytes(dolmen.node.pid())? as f64 / 1e6)
}

/// The [`FIGURES`].
fn with_segments(args: &Args, dir: &Path, count: usize) -> Result<[f64; 6]> {
    progress!("Loading {count} segments into Dolmen.");
    let (file, sum) = write(dir, count)?;
    let mut dolmen = Dolmen::start(&args.dolmen, dir)?;
    let load = dolmen.load(&EVENTS.task(&[&file], "hour")?)?;
    let (_, listed) =
        dolmen.node.client().get("/druid/coordinator/v1/metadata/datasources/events/segments")?;
    let made = listed.as_array().map_or(0, Vec::len);
    ensure!(made == count, "the load made {made} segments, not {count}");

    let select = Select::new("all_segments", &EVENTS).during(INTERVAL);
    let (totals, expected): (_, Rows) = (totals(&select), vec![vec![(count * ROWS_EACH).into(), sum.into()]]);
    let mut starts = Vec::new();
    for _ in 0..STARTS {
        let start = dolmen.restart(&[])?;
        let (_, found) = dolmen.node.client().ask(&totals)?;
        starts.push(start.elapsed().as_secs_f64());
        answer::ensure_equal(&totals, &found, &expected)?;
    }
    dolmen.restart(&[])?;
    let (idle, client) = (idle_megabytes(&dolmen)?, &mut dolmen.node.client());
    let totals = checked_millis(client, &totals, &expected, args.repeats)?;
    let grouped = client.time(&select.group_by(&[key("country")], &[bytes()]), args.repeats)?;
    let found: u64 = grouped.rows.iter().filter_map(|row| row[1].as_u64()).sum();
    ensure!(found == sum, "the groups of {count} segments add up to {found}, not {sum}");
    let memory = anonymous_bytes(dolmen.node.pid())? as f64 / 1e6;
    Ok([median(&starts), idle, totals, grouped.median_seconds() * 1e3, memory, load.seconds])
}

/// A file of that many hours, and the sum of its `bytes`.
fn write(dir: &Path, hours: usize) -> Result<(NamedTempFile, u64)> {
    let start: Timestamp = format!("{}T00:00Z", INTERVAL.0).parse()?;
    let (mut file, mut sum) = (BufWriter::new(NamedTempFile::new_in(dir)?), 0);
    for (row, line) in events::untimed(100_000)?.iter().cycle().take(hours * ROWS_EACH).enumerate() {
        writeln!(file, "{}\t{line}", start + SignedDuration::from_secs((row * 3600 / ROWS_EACH) as i64))?;
        sum += events::bytes_of(line);
    }
    let file = file.into_inner()?;
    file.as_file().sync_all()?;
    Ok((file, sum))
}
