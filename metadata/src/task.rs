//! Batch tasks and their reports.

use std::sync::Arc;

use dolmen_model::{ColumnType, Timestamp};
use serde::{Deserialize, Serialize};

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
