//! What is measured of each system, and how.

use std::collections::HashSet;
use std::num::NonZeroUsize;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io, thread};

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

/// From the text file to data that is durable and can be queried.
pub struct Load {
    pub seconds: f64,
    pub bytes_on_disk: u64,
}

pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

/// The size of the files under `dir`. A file with several names counts once.
pub fn bytes_on_disk(dir: &Path) -> io::Result<u64> {
    let (mut pending, mut seen, mut bytes) = (vec![dir.to_owned()], HashSet::new(), 0);
    while let Some(dir) = pending.pop() {
        for entry in fs::read_dir(dir)? {
            let entry = entry?;
            let metadata = entry.metadata()?;
            if metadata.is_dir() {
                pending.push(entry.path());
            } else if seen.insert(metadata.ino()) {
                bytes += metadata.len();
            }
        }
    }
    Ok(bytes)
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
    fn a_hard_link_takes_no_more_room() {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join("cache")).unwrap();
        fs::write(dir.path().join("a"), [0; 100]).unwrap();
        fs::write(dir.path().join("cache/b"), [0; 20]).unwrap();
        fs::hard_link(dir.path().join("a"), dir.path().join("cache/a")).unwrap();
        assert_eq!(bytes_on_disk(dir.path()).unwrap(), 120);
    }
}
