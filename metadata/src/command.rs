//! The changes that can be made to the catalog.

use std::sync::Arc;

use dolmen_model::text::quote;
use dolmen_model::{Interval, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{Report, SegmentFile};

/// One atomic change. Times come from the proposer's clock and are only ever shown to users.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Command {
    /// Records a running task and gives it the next version.
    StartTask {
        /// The task's id.
        id: Arc<str>,
        /// Such as `index_parallel`.
        kind: String,
        /// What it loads into.
        data_source: Arc<str>,
        /// The node that runs it.
        node: u64,
        /// The time.
        at: Timestamp,
    },
    /// Makes a running task's segments visible, hides what they replace, and ends the task in success.
    Publish {
        /// The task's id.
        task: Arc<str>,
        /// Files that are durable in deep storage, with the interval of each.
        segments: Vec<(Interval, SegmentFile)>,
        /// Where the rows from before the task began are hidden. It is empty for an append.
        replaced: Vec<Interval>,
        /// What the task read.
        report: Report,
        /// The time.
        at: Timestamp,
    },
    /// Ends a running task in failure. It can never publish after this.
    FailTask {
        /// The task's id.
        task: Arc<str>,
        /// Why it failed.
        error: String,
        /// What it had read.
        report: Report,
        /// The time.
        at: Timestamp,
    },
}

/// Why a command changed nothing.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    /// The id is taken.
    #[error("a task with the id {} exists already", quote(.0))]
    TaskExists(Arc<str>),
    /// The task has ended, or never began.
    #[error("the task {} is not running", quote(.0))]
    TaskNotRunning(Arc<str>),
}
