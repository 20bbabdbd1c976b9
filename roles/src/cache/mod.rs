//! The broker's cache of results by segment, in its own memory or in memcached.
//!
//! A segment's file never changes, so an entry is never wrong and nothing is ever invalidated. The
//! cache may lose anything at any time: whatever goes wrong with it is a miss.

mod local;
mod memcached;
mod protocol;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

use bytes::Bytes;
use dolmen_metadata::SegmentFile;
use dolmen_model::Interval;
use local::Local;
use memcached::{Memcached, Timing};
use sha2::{Digest, Sha256};

/// Names the result of one plan over some times of one segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct CacheKey([u8; 32]);

impl CacheKey {
    /// Only the part of `intervals` within the file's span counts, so queries whose intervals differ
    /// share the results of the segments that both cover whole.
    pub fn new(cluster_id: u64, fingerprint: &[u8; 32], file: &SegmentFile, intervals: &[Interval]) -> Self {
        let mut hash = Sha256::new().chain_update(fingerprint);
        for number in [cluster_id, file.bytes, file.checksum.into(), file.rows, file.key.len() as u64] {
            hash.update(number.to_le_bytes());
        }
        hash.update(&file.key);
        for read in Interval::condense(intervals.iter().filter_map(|it| it.overlap(file.span)).collect()) {
            hash.update(read.start.to_le_bytes());
            hash.update(read.end.to_le_bytes());
        }
        Self(hash.finalize().into())
    }
}

/// What a cache has done since the node started.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct CacheStats {
    /// Keys that were found.
    pub hits: u64,
    /// Keys that were not.
    pub misses: u64,
    /// Exchanges with memcached that failed, and values that were refused or damaged.
    pub errors: u64,
    /// The memory held, if the cache is local.
    pub bytes: Option<u64>,
}

/// Packed results by key.
pub struct Cache {
    store: Store,
    hits: AtomicU64,
    misses: AtomicU64,
}

enum Store {
    Local(Local),
    Memcached(Memcached),
}

/// How many more bytes one look-up may return.
struct Room(AtomicUsize);

impl Room {
    fn take(&self, bytes: usize) -> bool {
        self.0.try_update(Ordering::Relaxed, Ordering::Relaxed, |left| left.checked_sub(bytes)).is_ok()
    }
}

impl Cache {
    /// Holds `bytes` at most, and evicts what was used least recently.
    pub fn local(bytes: usize) -> Self {
        Self::of(Store::Local(Local::new(bytes)))
    }

    /// Spreads keys over `servers`, each a `HOST:PORT`. Brokers may list them in any order.
    pub fn memcached(servers: Vec<String>) -> Self {
        Self::of(Store::Memcached(Memcached::new(servers, Timing::DEFAULT)))
    }

    fn of(store: Store) -> Self {
        Self { store, hits: 0.into(), misses: 0.into() }
    }

    /// Whether it can hold nothing.
    pub fn is_off(&self) -> bool {
        match &self.store {
            Store::Local(local) => local.is_off(),
            Store::Memcached(memcached) => memcached.is_off(),
        }
    }

    /// The value of each key, of `bytes_max` in all. Hits beyond that are misses.
    pub async fn get(&self, keys: &[CacheKey], bytes_max: usize) -> Vec<Option<Bytes>> {
        let room = Room(bytes_max.into());
        let values = match &self.store {
            Store::Local(local) => local.get(keys, &room),
            Store::Memcached(memcached) => memcached.get(keys, &room).await,
        };
        let hits = values.iter().flatten().count();
        self.hits.fetch_add(hits as u64, Ordering::Relaxed);
        self.misses.fetch_add((keys.len() - hits) as u64, Ordering::Relaxed);
        values
    }

    /// Stores copies of the values without waiting, or drops them if memcached is behind. For
    /// memcached it must be called within a tokio runtime.
    pub fn put(&self, entries: Vec<(CacheKey, Bytes)>) {
        for (key, value) in entries {
            match &self.store {
                Store::Local(local) => local.put(key, &value),
                Store::Memcached(memcached) => memcached.put(key, &value),
            }
        }
    }

    /// The counts so far.
    pub fn stats(&self) -> CacheStats {
        let (errors, bytes) = match &self.store {
            Store::Local(local) => (0, Some(local.bytes() as u64)),
            Store::Memcached(memcached) => (memcached.errors(), None),
        };
        CacheStats {
            hits: self.hits.load(Ordering::Relaxed),
            misses: self.misses.load(Ordering::Relaxed),
            errors,
            bytes,
        }
    }
}
