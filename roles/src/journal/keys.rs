//! The idempotency keys of recent pushes.
//!
//! They are forgotten a generation at a time, by lengths of time that nodes measure and commit. No wall
//! clock is read, so one that jumps cannot make a key expire early.

use imbl::{OrdMap, Vector};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

/// About what a key takes in memory.
pub const BYTES_PER_KEY: usize = 96;
/// A node sends a push again only for some seconds. Beyond this many, it takes its own for a duplicate.
const REQUESTS_MAX: usize = 16 << 10;

/// Stands for a data source's name and a key of any length.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Key(u64, u64);

impl Key {
    pub fn new(data_source: &str, key: &[u8]) -> Self {
        let length = (data_source.len() as u64).to_le_bytes();
        let hash = Sha256::new().chain_update(length).chain_update(data_source).chain_update(key).finalize();
        let word = |at: usize| u64::from_le_bytes(std::array::from_fn(|byte| hash[at + byte]));
        Self(word(0), word(8))
    }
}

/// Tells one request of a client from another with the same key, however often nodes send it on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestId(u64);

impl RequestId {
    pub fn random() -> Self {
        Self(fastrand::u64(..))
    }
}

/// What became of a push.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(u64, u32, u32, u32)", into = "(u64, u32, u32, u32)")]
pub struct Record {
    /// A hash of its body.
    pub digest: u64,
    pub accepted: u32,
    pub skipped: u32,
    pub thrown_away: u32,
}

// There are millions of these, so they are stored without names.
impl From<Record> for (u64, u32, u32, u32) {
    fn from(Record { digest, accepted, skipped, thrown_away }: Record) -> Self {
        (digest, accepted, skipped, thrown_away)
    }
}

impl From<(u64, u32, u32, u32)> for Record {
    fn from((digest, accepted, skipped, thrown_away): (u64, u32, u32, u32)) -> Self {
        Self { digest, accepted, skipped, thrown_away }
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Keys {
    /// How many times they have aged.
    tick: u64,
    newest: OrdMap<Key, Record>,
    /// Each with the milliseconds that have certainly passed since its last key came.
    older: Vec<(u64, OrdMap<Key, Record>)>,
    /// The requests that brought the latest keys.
    requests: Vector<RequestId>,
}

impl Keys {
    pub fn get(&self, key: Key) -> Option<Record> {
        self.generations().find_map(|keys| keys.get(&key)).copied()
    }

    pub fn insert(&mut self, key: Key, record: Record, request: Option<RequestId>) {
        self.newest.insert(key, record);
        self.requests.extend(request);
        if self.requests.len() > REQUESTS_MAX {
            self.requests.pop_front();
        }
    }

    /// Whether this very request has been stored. Its key then makes it no duplicate.
    pub fn came_with(&self, request: Option<RequestId>) -> bool {
        request.is_some_and(|request| self.requests.iter().rev().any(|it| *it == request))
    }

    pub fn count(&self) -> usize {
        self.generations().map(OrdMap::len).sum()
    }

    pub fn tick(&self) -> u64 {
        self.tick
    }

    /// Any node may tell how long it has seen one `tick` stand. Only the first to do so counts.
    pub fn age(&mut self, tick: u64, elapsed_millis: u64, keep_millis: u64) {
        if tick != self.tick {
            return;
        }
        self.tick += 1;
        self.older.iter_mut().for_each(|(age, _)| *age = age.saturating_add(elapsed_millis));
        self.older.retain(|(age, _)| *age < keep_millis);
        if !self.newest.is_empty() {
            self.older.push((0, std::mem::take(&mut self.newest)));
        }
    }

    fn generations(&self) -> impl Iterator<Item = &OrdMap<Key, Record>> {
        self.older.iter().map(|(_, keys)| keys).chain([&self.newest])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_belongs_to_its_data_source_and_never_changes() {
        assert_ne!(Key::new("ab", b"c"), Key::new("a", b"bc"));
        assert_eq!(Key::new("t", b"k"), Key(0x15736db1a9d5d8fa, 0xede04b8e622011c3));
    }

    #[test]
    fn only_time_that_passed_after_a_key_came_counts_and_only_once() {
        let (mut keys, key) = (Keys::default(), Key::new("t", b"k"));
        keys.insert(key, Record::default(), None);
        keys.age(0, 1000, 100);
        keys.age(1, 99, 100);
        keys.age(1, 99, 100);
        assert_eq!((keys.get(key), keys.count()), (Some(Record::default()), 1));
        keys.age(2, 1, 100);
        assert_eq!((keys.get(key), keys.count()), (None, 0));
    }
}
