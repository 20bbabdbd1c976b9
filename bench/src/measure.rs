//! What is measured of each system, and how.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io, thread};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::answer::Rows;

#[derive(Clone, Copy, clap::Args, Serialize)]
pub struct Repeats {
    /// Untimed runs of each query
    #[arg(long, default_value_t = 3)]
    pub warmups: usize,

    /// Timed runs of each query, of which the median is reported
    #[arg(long, default_value = "15")]
    pub runs: NonZeroUsize,
}

/// The timed runs of one query, and the answer of the last.
#[derive(Deserialize)]
pub struct Timing {
    pub seconds: Vec<f64>,
    pub rows: Rows,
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

/// The least value that at least `percent` of them do not exceed.
pub fn percentile(values: &[f64], percent: usize) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() * percent).div_ceil(100) - 1]
}

/// From the text file to data that is durable and can be queried.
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
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let kib = status.lines().find_map(|line| line.strip_prefix("RssAnon:")?.strip_suffix("kB"));
    Ok(kib.with_context(|| format!("process {pid} has no RssAnon"))?.trim().parse::<u64>()? << 10)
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
        let median = |seconds: &[f64]| Timing { seconds: seconds.to_vec(), rows: vec![] }.median_seconds();
        assert_eq!(
            [median(&[5.0]), median(&[9.0, 1.0, 2.0]), median(&[9.0, 1.0, 2.0, 4.0])],
            [5.0, 2.0, 3.0]
        );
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
