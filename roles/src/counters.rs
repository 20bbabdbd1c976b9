//! What one node is doing, and has done since it started.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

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
}

impl Node {
    /// Its figures at this moment. They need no quorum.
    pub fn counters(&self) -> Counters {
        let (historical, storage) = (&self.broker.historical, &self.indexer.storage);
        Counters {
            cache: self.broker.cache_stats(),
            broker_queries: self.broker.running_queries(),
            historical_queries: historical.activity.running(),
            segments_read: historical.activity.segments_read.load(Ordering::Relaxed),
            files_fetched: storage.fetched.load(Ordering::Relaxed),
            files_repaired: storage.repaired.load(Ordering::Relaxed),
        }
    }
}
