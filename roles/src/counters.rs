//! What one node is doing, and has done since it started.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crate::realtime::{Backlog, Tail};
use crate::{CacheStats, Node};

/// One node's own figures. They start from zero with its process.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Counters {
    /// How its result cache has done.
    pub cache: CacheStats,
    /// The queries that clients have sent it, and that have not ended.
    pub broker_queries: usize,
    /// For each priority, the queries that it is running on its segments, for any broker.
    pub historical_queries: BTreeMap<i32, usize>,
    /// How often a query has read one of its segments.
    pub segments_read: u64,
    /// The files that it has received from other nodes or from external deep storage.
    pub files_fetched: u64,
    /// Those of them that took the place of a damaged or lost copy.
    pub files_repaired: u64,
    /// The events that it holds, and that are not published.
    pub unpublished_rows: u64,
    /// How long it has had the oldest of them.
    pub unpublished_for: Duration,
    /// The files that it has persisted some of them in.
    pub parts: usize,
    /// The memory that the others take.
    pub buffered_bytes: usize,
    /// How often it has persisted events.
    pub persists: u64,
    /// How many handoffs it has made.
    pub handoffs: u64,
    /// Its copy of the journal, if it has one.
    pub journal: Option<JournalCounters>,
}

/// One node's copy of the journal.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct JournalCounters {
    /// The id of the node that leads the journal, if this one knows of any.
    pub leader: Option<u64>,
    /// How much of `--journal-size` is taken.
    pub bytes: u64,
    /// How many idempotency keys are remembered.
    pub keys: usize,
    /// How often its log has been synced.
    pub syncs: u64,
}

impl Node {
    /// Its figures at this moment. They need no quorum.
    pub fn counters(&self) -> Counters {
        let (historical, storage) = (&self.broker.historical, &self.indexer.storage);
        let (realtime, catalog) = (&self.streams.realtime, self.store.latest());
        let backlog = |tail: Arc<Tail>| tail.backlog(tail.key.published(&catalog).unwrap_or(u64::MAX));
        let unpublished: Backlog = realtime.tails().into_iter().map(backlog).sum();
        let journal = self.streams.journal.replica().map(|replica| {
            let (group, ledger) = (&replica.group, replica.group.latest());
            JournalCounters {
                leader: group.status().leader,
                bytes: ledger.bytes(),
                keys: ledger.keys.count(),
                syncs: group.syncs(),
            }
        });
        Counters {
            unpublished_rows: unpublished.rows,
            unpublished_for: unpublished.since.map(|since| since.elapsed()).unwrap_or_default(),
            parts: unpublished.parts,
            buffered_bytes: realtime.buffered_bytes(),
            persists: realtime.persists.load(Ordering::Relaxed),
            handoffs: realtime.handoffs.count.load(Ordering::Relaxed),
            journal,
            cache: self.broker.cache_stats(),
            broker_queries: self.broker.running_queries(),
            historical_queries: historical.activity.running(),
            segments_read: historical.activity.segments_read.load(Ordering::Relaxed),
            files_fetched: storage.fetched.load(Ordering::Relaxed),
            files_repaired: storage.repaired.load(Ordering::Relaxed),
        }
    }
}
