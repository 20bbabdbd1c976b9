//! What is measured of each system, and how.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{fs, io, thread};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::answer::Rows;

#[derive(Clone, Copy, clap::Args)]
pub struct Repeats {
    /// Untimed runs of each query
    #[arg(long, default_value_t = 3)]
    pub warmups: usize,

    /// Timed runs of each query, of which the median is reported
    #[arg(long, default_value = "15")]
    pub runs: NonZeroUsize,

    /// A slow query has fewer runs: it warms up for about half this many seconds, and is timed for about this
    /// many
    #[arg(long, default_value_t = 1.5, value_name = "SECONDS")]
    pub budget: f64,
}

impl Repeats {
    /// The fewest runs that have a median of their own. They may take that many budgets.
    const RUNS_MIN: usize = 3;

    /// `ask` gives the seconds of one run, and its answer.
    pub fn time(self, mut ask: impl FnMut() -> Result<(f64, Rows)>) -> Result<Timing> {
        let (mut warmups, mut timing) = (Vec::new(), Timing::default());
        let spent = |seconds: &[f64]| seconds.iter().sum::<f64>();
        while warmups.len() < self.warmups && (warmups.is_empty() || spent(&warmups) < self.budget / 2.0) {
            warmups.push(ask()?.0);
        }
        loop {
            let (seconds, rows) = ask()?;
            timing.seconds.push(seconds);
            let budgets = if timing.seconds.len() < Self::RUNS_MIN { Self::RUNS_MIN as f64 } else { 1.0 };
            if timing.seconds.len() == self.runs.get() || spent(&timing.seconds) >= budgets * self.budget {
                return Ok(Timing {
                    first_seconds: *warmups.first().unwrap_or(&timing.seconds[0]),
                    rows,
                    ..timing
                });
            }
        }
    }
}

/// The timed runs of one query, and the answer of the last.
#[derive(Default, Serialize, Deserialize)]
pub struct Timing {
    /// Of the very first run, before any warming up.
    pub first_seconds: f64,
    pub seconds: Vec<f64>,
    #[serde(skip)]
    pub rows: Rows,
    /// How the answer differs from the exact one, once it has been checked.
    pub difference: Option<String>,
}

impl Timing {
    pub fn median_seconds(&self) -> f64 {
        median(&self.seconds)
    }
}

pub fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}

pub fn geometric_mean(values: &[f64]) -> f64 {
    (values.iter().map(|value| value.ln()).sum::<f64>() / values.len() as f64).exp()
}

/// The least value that at least `percent` of them do not exceed.
pub fn percentile(values: &[f64], percent: usize) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() * percent).div_ceil(100) - 1]
}

/// From the text file to data that is durable and can be queried.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Load {
    pub seconds: f64,
    pub bytes_on_disk: u64,
}

pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

/// What a process has used so far, in all its threads and in the kernel.
pub fn cpu_seconds(pid: u32) -> Result<f64> {
    /// Linux fixes this for `/proc`, whatever the kernel's own rate.
    const TICKS_PER_SECOND: f64 = 100.0;
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    // The name may hold spaces. After it, utime and stime are the 12th and 13th fields.
    let (_, fields) = stat.rsplit_once(')').context("a process has no name")?;
    let ticks = fields.split_whitespace().skip(11).take(2).map(str::parse::<f64>).sum::<Result<f64, _>>()?;
    Ok(ticks / TICKS_PER_SECOND)
}

/// The resident memory of a process that no file backs.
pub fn anonymous_bytes(pid: u32) -> Result<u64> {
    status_bytes(pid, "RssAnon:")
}

/// All the resident memory of a process, with its code and what it has read of mapped files.
pub fn resident_bytes(pid: u32) -> Result<u64> {
    status_bytes(pid, "VmRSS:")
}

fn status_bytes(pid: u32, label: &str) -> Result<u64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let kib = status.lines().find_map(|line| line.strip_prefix(label)?.strip_suffix("kB"));
    Ok(kib.with_context(|| format!("process {pid} has no {label}"))?.trim().parse::<u64>()? << 10)
}

/// Does `work`, and gives the most anonymous memory that a process was seen to have meanwhile.
pub fn with_peak_memory<T>(pid: u32, work: impl FnOnce() -> T) -> (T, u64) {
    const SAMPLE_EVERY: Duration = Duration::from_millis(20);
    let (working, ended) = mpsc::channel::<()>();
    // A process that has died is reported by the work.
    let sample = move || anonymous_bytes(pid).unwrap_or(0);
    let watcher = thread::spawn(move || {
        let mut peak = sample();
        while ended.recv_timeout(SAMPLE_EVERY) == Err(RecvTimeoutError::Timeout) {
            peak = peak.max(sample());
        }
        peak.max(sample())
    });
    let result = work();
    drop(working);
    (result, watcher.join().unwrap_or(0))
}

#[derive(Debug, Default, PartialEq)]
pub struct DiskUsage {
    pub bytes: u64,
    pub files: u64,
}

/// Of the files under `dir`. One with several names counts once, and one that goes meanwhile may not count.
pub fn disk_usage(dir: &Path) -> io::Result<DiskUsage> {
    let (mut pending, mut seen, mut usage) = (vec![dir.to_owned()], HashSet::new(), DiskUsage::default());
    while let Some(path) = pending.pop() {
        let visited = fs::symlink_metadata(&path).and_then(|metadata| {
            if metadata.is_dir() {
                for entry in fs::read_dir(&path)? {
                    pending.push(entry?.path());
                }
            } else if seen.insert(metadata.ino()) {
                usage.bytes += metadata.len();
                usage.files += 1;
            }
            Ok(())
        });
        match visited {
            Err(error) if error.kind() == io::ErrorKind::NotFound && path != dir => {}
            visited => visited?,
        }
    }
    Ok(usage)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_of_an_even_count_is_between_the_middle_two() {
        assert_eq!(
            [median(&[5.0]), median(&[9.0, 1.0, 2.0]), median(&[9.0, 1.0, 2.0, 4.0])],
            [5.0, 2.0, 3.0]
        );
    }

    #[test]
    fn a_slow_query_has_fewer_runs() {
        let repeats = Repeats { warmups: 3, runs: 15.try_into().unwrap(), budget: 2.0 };
        let runs = |seconds| {
            let mut asked = 0;
            let ask = || {
                asked += 1;
                Ok((seconds, Rows::new()))
            };
            let timed = repeats.time(ask).unwrap().seconds.len();
            (asked - timed, timed)
        };
        assert_eq!([0.01, 0.5, 1.5, 10.0].map(runs), [(3, 15), (2, 4), (1, 3), (1, 1)]);
    }

    #[test]
    fn a_percentile_is_rounded_up_to_a_sample() {
        let values: Vec<f64> = (1..=150).rev().map(f64::from).collect();
        assert_eq!(
            [percentile(&values, 99), percentile(&values, 100), percentile(&[7.0], 99)],
            [149.0, 150.0, 7.0]
        );
    }

    #[test]
    fn a_hard_link_takes_no_more_room() {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join("cache")).unwrap();
        fs::write(dir.path().join("a"), [0; 100]).unwrap();
        fs::write(dir.path().join("cache/b"), [0; 20]).unwrap();
        fs::hard_link(dir.path().join("a"), dir.path().join("cache/a")).unwrap();
        assert_eq!(disk_usage(dir.path()).unwrap(), DiskUsage { bytes: 120, files: 2 });
    }
}
