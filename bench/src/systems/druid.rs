//! Apache Druid, with a process for each service. Queries go straight to its broker.
//!
//! It gets Dolmen's schema, segments of up to a few million rows, and a loading task for each core.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
use dolmen_jepsen::{Client, wait_until};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::driver::Driver;
use super::{DRUID, Run};
use crate::data::{Table, utf8};
use crate::measure::{Load, Repeats, cores};
use crate::suite::Suite;

/// Where the package that starts Druid is.
const TESTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests");

/// Dropping it stops it, and deletes its files.
pub struct Druid {
    _driver: Driver,
    dir: TempDir,
    version: String,
    router: Client,
    pub broker_url: String,
}

/// Each core needs a segment to read, and Druid's manual asks for about five million rows in one.
pub fn segment_granularity(suite: Suite, scale: f64) -> &'static str {
    match suite {
        Suite::Tpch if scale <= 5.0 => "year",
        Suite::Tpch => "quarter",
        Suite::Dashboard if scale <= 2.0 => "week",
        Suite::Dashboard => "day",
    }
}

/// Its code is compiled as it runs, so it gets longer to warm up.
pub fn repeats(repeats: Repeats) -> Repeats {
    Repeats { warmups: repeats.warmups * 20, budget: repeats.budget * 2.0, ..repeats }
}

impl Druid {
    /// Its jars are kept in `cache`.
    pub fn start(python: &Path, cache: &Path, parent: &Path) -> Result<Self> {
        let dir = tempfile::tempdir_in(parent)?;
        let arguments = [TESTS, utf8(cache)?, utf8(dir.path())?, &cores().to_string()];
        let mut driver = Driver::start(python, include_str!("druid_driver.py"), &arguments)?;
        let (version, url): (String, String) = driver.read()?;
        let (router, mut broker) = (Client::new(&url), None);
        wait_until("Druid's broker", || {
            let brokers = router.get("/druid/router/v1/brokers").map(|(_, brokers)| brokers);
            broker =
                brokers.ok().and_then(|it| it["druid/broker"][0].as_str().map(|it| format!("http://{it}")));
            broker.is_some()
        })?;
        Ok(Self { _driver: driver, dir, version, router, broker_url: broker.context("Druid has no broker")? })
    }

    pub fn load(&self, table: &Table, file: &Path, segment_granularity: &str) -> Result<Run> {
        progress!("Loading {} into Druid.", table.name);
        let pieces = tempfile::tempdir_in(&self.dir)?;
        let mut task = table.task(&split(file, pieces.path(), cores())?, segment_granularity)?;
        task["spec"]["tuningConfig"] = json!({
            "type": "index_parallel",
            "maxNumConcurrentSubTasks": cores(),
            "splitHintSpec": {"type": "maxSize", "maxNumFiles": 1},
            // Otherwise it succeeds before its rows can be queried.
            "awaitSegmentAvailabilityTimeoutMillis": 600_000,
        });
        let start = Instant::now();
        self.router.run_task(&task)?;
        let seconds = start.elapsed().as_secs_f64();

        let path = format!("/druid/coordinator/v1/metadata/datasources/{}/segments?full", table.name);
        let (_, segments) = self.router.get(&path)?;
        let segments = segments.as_array().with_context(|| format!("Druid's segments are {segments}"))?;
        let bytes_on_disk = segments.iter().filter_map(|segment| segment["size"].as_u64()).sum();
        self.await_broker(table, segments.len())?;
        Ok(Run::new(DRUID, &self.version, Load { seconds, bytes_on_disk }))
    }

    fn await_broker(&self, table: &Table, segments: usize) -> Result<()> {
        let (broker, (start, end)) = (Client::new(&self.broker_url), table.interval);
        let path = format!("/druid/v2/datasources/{}/candidates?intervals={start}/{end}", table.name);
        let count = |(_, known): (u16, Value)| known.as_array().map(Vec::len);
        wait_until("Druid's broker to know the segments", || {
            broker.get(&path).ok().and_then(count) == Some(segments)
        })
    }

    /// Adds rows by a task, and does not wait until they are served.
    pub fn append(&self, table: &Table, lines: &[String], segment_granularity: &str) -> Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(&self.dir)?;
        file.write_all(lines.join("\n").as_bytes())?;
        let mut task = table.task(&[&file], segment_granularity)?;
        task["spec"]["ioConfig"]["appendToExisting"] = true.into();
        self.router.run_task(&task)
    }
}

/// Cuts a file between lines, as one task reads one file. That is not timed.
fn split(file: &Path, dir: &Path, count: usize) -> io::Result<Vec<PathBuf>> {
    let (bytes_each, mut rest) = (file.metadata()?.len() / count as u64, BufReader::new(File::open(file)?));
    let write = |number| {
        let (path, mut line_end) = (dir.join(format!("{number}.tbl")), Vec::new());
        let mut piece = File::create(&path)?;
        io::copy(&mut rest.by_ref().take(bytes_each), &mut piece)?;
        match number + 1 < count {
            true => rest.read_until(b'\n', &mut line_end)?,
            false => rest.read_to_end(&mut line_end)?,
        };
        piece.write_all(&line_end).and_then(|()| piece.sync_all()).map(|()| path)
    };
    (0..count).map(write).collect()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_file_is_split_between_lines_with_nothing_lost() {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("all"), "one\ntwo\nthree\nfour\nfive\n").unwrap();
        let pieces = split(&dir.path().join("all"), dir.path(), 2).unwrap();
        let texts: Vec<String> = pieces.iter().map(|path| fs::read_to_string(path).unwrap()).collect();
        assert_eq!(texts, ["one\ntwo\nthree\n", "four\nfive\n"]);
    }
}
