//! Counts of what has ended. Every label comes from a list here, so no client can add a series.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use dolmen_metadata::{Report, Task};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::histogram::Histogram;

use super::readings::{Kind, Readings, labels};
use crate::{KillSpec, Receipt};

/// The last is for a request that names none of the others.
const QUERY_TYPES: [&str; 9] = [
    "timeseries",
    "topN",
    "groupBy",
    "scan",
    "search",
    "timeBoundary",
    "dataSourceMetadata",
    "segmentMetadata",
    "unknown",
];
/// The last is for every kind of task that reads files.
const TASK_TYPES: [&str; 5] = [Task::HANDOFF, Task::AUTO_COMPACT, Task::COMPACT, KillSpec::TYPE, "load"];
const BUCKET_SECONDS: [f64; 14] =
    [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0, 300.0];

/// How a query or a push ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Ending {
    /// It was answered in full.
    Ok,
    /// The request was wrong, or its sender lacked the right.
    Invalid,
    /// It passed a limit.
    TooLarge,
    /// The node had no room for it then.
    Busy,
    /// It used up its time.
    Timeout,
    /// A user stopped it, or its client left.
    Cancelled,
    /// A quorum or a node that it needed was missing.
    Unavailable,
    /// The node or its data was at fault.
    Error,
}

/// In the order of [`Ending`].
const ENDINGS: [&str; 8] =
    ["ok", "invalid", "too_large", "busy", "timeout", "cancelled", "unavailable", "error"];

impl Ending {
    pub(super) fn name(self) -> &'static str {
        ENDINGS[self as usize]
    }
}

#[derive(Default)]
pub struct Count(AtomicU64);

impl Count {
    pub fn add(&self, more: u64) {
        self.0.fetch_add(more, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// The place of `name` in a list whose last entry stands for all that it lacks.
fn place(list: &[&str], name: &str) -> usize {
    list.iter().position(|known| *known == name).unwrap_or(list.len() - 1)
}

/// One of the [`QUERY_TYPES`].
#[derive(Debug, Clone, Copy)]
pub struct QueryType(usize);

impl QueryType {
    pub fn of(name: &str) -> Self {
        Self(place(&QUERY_TYPES, name))
    }

    pub fn name(self) -> &'static str {
        QUERY_TYPES[self.0]
    }
}

pub type Durations = Family<[(&'static str, &'static str); 1], Histogram>;

pub struct QueryTally {
    ended: [[Count; ENDINGS.len()]; QUERY_TYPES.len()],
    bytes: Count,
    pub slow: Count,
    pub stale: Count,
    pub durations: Durations,
}

impl Default for QueryTally {
    fn default() -> Self {
        let durations = Durations::new_with_constructor(|| Histogram::new(BUCKET_SECONDS));
        // Prometheus sees no increase in a series that first appears with a count.
        for name in QUERY_TYPES {
            drop(durations.get_or_create(&[("type", name)]));
        }
        let (ended, bytes, slow, stale) = Default::default();
        Self { ended, bytes, slow, stale, durations }
    }
}

impl QueryTally {
    pub fn count(&self, kind: QueryType, ending: Ending, time: Duration, bytes: u64) {
        self.durations.get_or_create(&[("type", kind.name())]).observe(time.as_secs_f64());
        self.bytes.add(bytes);
        self.ended[kind.0][ending as usize].add(1);
    }

    pub fn read(&self, out: &mut Readings) {
        let ended = QUERY_TYPES.into_iter().zip(&self.ended).flat_map(|(kind, counts)| {
            let counts = ENDINGS.into_iter().zip(counts);
            counts.map(move |(ending, count)| (labels([("type", kind), ("outcome", ending)]), count.get()))
        });
        out.family(Kind::Counter, "dolmen_queries", "Queries that have ended", ended);
        out.counter("dolmen_slow_queries", "Queries that reached --slow-query", self.slow.get());
        out.counter("dolmen_stale_queries", "Queries answered without a quorum", self.stale.get());
        out.counter("dolmen_answer_bytes", "The length of answers, before gzip", self.bytes.get());
    }
}

#[derive(Default)]
pub struct PushTally {
    ended: [Count; ENDINGS.len()],
    events: Count,
    bad_events: Count,
    bytes: Count,
}

impl PushTally {
    pub fn count(&self, outcome: Result<(&Receipt, usize), Ending>) {
        if let Ok((receipt, bytes)) = outcome
            && !receipt.is_duplicate
        {
            self.events.add(receipt.accepted);
            self.bad_events.add(receipt.skipped);
            self.bytes.add(bytes as u64);
        }
        self.ended[outcome.err().unwrap_or(Ending::Ok) as usize].add(1);
    }

    pub fn read(&self, out: &mut Readings) {
        let ended = ENDINGS.into_iter().zip(&self.ended);
        let ended = ended.map(|(ending, count)| (labels([("outcome", ending)]), count.get()));
        out.family(Kind::Counter, "dolmen_pushes", "Pushes that have ended", ended);
        out.counter("dolmen_pushed_events", "Events that pushes have stored", self.events.get());
        out.counter("dolmen_pushed_bad_events", "Bad rows that pushes have skipped", self.bad_events.get());
        out.counter("dolmen_pushed_bytes", "The length of stored pushes, as sent", self.bytes.get());
    }
}

#[derive(Default)]
pub struct TaskTally {
    /// Those that failed, and those that succeeded.
    ended: [[Count; 2]; TASK_TYPES.len()],
    rows: Count,
    bad_rows: Count,
    bytes: Count,
}

impl TaskTally {
    /// Only a task that has succeeded has a `report` here.
    pub fn count(&self, kind: &str, report: Option<&Report>) {
        let place = place(&TASK_TYPES, kind);
        if let Some(report) = report.filter(|_| TASK_TYPES[place] == "load") {
            self.rows.add(report.processed + report.processed_with_error);
            self.bad_rows.add(report.bad_row_count());
            self.bytes.add(report.processed_bytes);
        }
        self.ended[place][usize::from(report.is_some())].add(1);
    }

    pub(super) fn read(&self, out: &mut Readings) {
        let ended = TASK_TYPES.into_iter().zip(&self.ended).flat_map(|(kind, counts)| {
            let counts = ["failed", "ok"].into_iter().zip(counts);
            counts.map(move |(ending, count)| (labels([("type", kind), ("outcome", ending)]), count.get()))
        });
        out.family(Kind::Counter, "dolmen_tasks", "Tasks that have ended on this node", ended);
        out.counter("dolmen_loaded_rows", "Rows that loads have stored", self.rows.get());
        out.counter("dolmen_loaded_bad_rows", "Bad rows that those loads met", self.bad_rows.get());
        out.counter("dolmen_loaded_bytes", "The input of those loads, decompressed", self.bytes.get());
    }
}
