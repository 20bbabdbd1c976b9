//! Batch tasks and their reports.

use std::collections::HashSet;
use std::sync::Arc;

use dolmen_model::{ColumnType, Interval, Timestamp};
use serde::{Deserialize, Serialize};

use crate::Folded;

/// A load, running or ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Task {
    /// Its name, given by the user or made up.
    pub id: Arc<str>,
    /// Such as `index_parallel`.
    pub kind: String,
    /// What it loads into.
    pub data_source: Arc<str>,
    /// The node that runs it.
    pub node: u64,
    /// The catalog's version when it began, which no other task has.
    pub version: u64,
    /// When it began.
    pub created: Timestamp,
    /// When it ended.
    pub ended: Option<Timestamp>,
    /// How far it is.
    pub state: TaskState,
    /// Empty until it ends.
    pub report: Report,
}

impl Task {
    /// The kind that publishes a stream's events.
    pub const HANDOFF: &str = "handoff";
    /// The kind of compaction that a user asks for.
    pub const COMPACT: &str = "compact";
    /// The kind of compaction that the cluster begins by itself.
    pub const AUTO_COMPACT: &str = "auto_compact";

    /// Whether the cluster began it by itself.
    pub fn is_background(&self) -> bool {
        Self::is_background_kind(&self.kind)
    }

    /// What its failure means for a user, as the end of a sentence.
    pub fn consequence(&self) -> &'static str {
        match self.is_background() {
            true => "so it changed nothing; the cluster does its work again",
            false => "so nothing was loaded; submit it again",
        }
    }

    /// The intervals for which a user's task has made several of its `segments`.
    pub(crate) fn split_intervals(&self, segments: &[Folded]) -> HashSet<Interval> {
        let (mut seen, intervals) = (HashSet::new(), segments.iter().map(|new| new.segment.interval));
        intervals.filter(|&interval| !self.is_background() && !seen.insert(interval)).collect()
    }

    pub(crate) fn is_background_kind(kind: &str) -> bool {
        [Self::HANDOFF, Self::AUTO_COMPACT].contains(&kind)
    }
}

/// A task ends once, and then never changes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum TaskState {
    /// None of its rows is visible.
    Running,
    /// All its rows became visible at once.
    Succeeded {
        /// How many segments it published, or for a `kill` task deleted.
        segments: usize,
    },
    /// None of its rows is visible, or ever will be.
    Failed {
        /// The cause.
        error: String,
    },
}

/// What a task read.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// Rows loaded without fault.
    pub processed: u64,
    /// Bytes of input, after decompression.
    pub processed_bytes: u64,
    /// Rows loaded with a null in place of a bad value.
    pub processed_with_error: u64,
    /// Rows outside the task's intervals.
    pub thrown_away: u64,
    /// Rows left out as bad.
    pub unparseable: u64,
    /// The first of the bad rows.
    pub bad_rows: Vec<BadRow>,
    /// What was detected about the files, in words.
    pub detected: Vec<String>,
    /// The name and type of each column loaded.
    pub columns: Vec<(String, ColumnType)>,
}

impl Report {
    /// A stream's report keeps this many of its latest bad rows.
    pub const BAD_ROWS_KEPT: usize = 20;

    /// The rows that were left out as bad, or loaded with an error.
    pub fn bad_row_count(&self) -> u64 {
        self.unparseable + self.processed_with_error
    }

    /// All the records that were read, whatever came of them.
    pub fn records(&self) -> u64 {
        self.processed + self.processed_with_error + self.thrown_away + self.unparseable
    }

    /// Adds what a stream has read next.
    pub fn add(&mut self, later: Self) {
        self.processed += later.processed;
        self.processed_bytes += later.processed_bytes;
        self.processed_with_error += later.processed_with_error;
        self.thrown_away += later.thrown_away;
        self.unparseable += later.unparseable;
        self.bad_rows.extend(later.bad_rows);
        self.bad_rows.drain(..self.bad_rows.len().saturating_sub(Self::BAD_ROWS_KEPT));
    }
}

/// A row that could not be loaded as it stood.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct BadRow {
    /// The file's name.
    pub file: String,
    /// The line that it starts on, from one.
    pub line: u64,
    /// What is wrong.
    pub cause: String,
    /// The start of its text.
    pub input: String,
}
