//! The journal's state machine. It holds no events: it tells where in the log each data source's are.
//!
//! A batch's offset is its index in the log. The state and its commands are stored with their names.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use dolmen_consensus::StateMachine;
use dolmen_model::ColumnType;
use imbl::{OrdMap, Vector};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::keys::{Key, Keys, Record, RequestId};

/// A push counts as this much more than its bytes, so that the journal's size bounds their number too.
const BYTES_PER_PUSH: u64 = 4 << 10;
/// A stream whose column names never repeat must not make the state grow.
const TYPES_MAX: usize = 32 << 10;

/// Stands for a column of a data source. Two that share one only get a poorer hint of their types.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ColumnKey(u64);

impl ColumnKey {
    pub fn new(data_source: &str, column: &str) -> Self {
        Self(xxh3_64_with_seed(column.as_bytes(), xxh3_64(data_source.as_bytes())))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Entry {
    Push(Pushing),
    /// Ends a data source's next slice here, unless one is waiting for its handoff.
    Cut(Arc<str>),
    /// Forgets a data source's batches before an offset, as they have been published.
    Trim(Arc<str>, u64),
    /// See [`Keys::age`].
    Age {
        tick: u64,
        elapsed_millis: u64,
        keep_millis: u64,
    },
    /// A member's disk has become nearly full, or has room again.
    Room {
        node: u64,
        is_full: bool,
    },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Pushing {
    pub data_source: Arc<str>,
    pub key: Option<Key>,
    /// It comes with a key, except from earlier releases.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<RequestId>,
    pub record: Record,
    /// The columns that are new, or have another type than they last had.
    pub types: Vec<(ColumnKey, ColumnType)>,
    /// Encoded, or empty if no row was accepted.
    #[serde(with = "dolmen_consensus::payload")]
    pub events: Bytes,
}

/// The batches of one data source.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Source {
    /// Those that are not known to be published: the offset of each, and the ledger's position before it.
    batches: Vector<(u64, u64)>,
    /// An offset before which all is published.
    pub trimmed: u64,
    /// The offset after its last batch.
    pub end: u64,
    /// Where the next handoff ends. No later batch existed when it was set.
    pub cut: Option<u64>,
}

impl Source {
    pub fn count(&self) -> usize {
        self.batches.len()
    }

    /// The offset and position of each batch from `offset` on.
    pub fn batches_from(&self, offset: u64) -> impl Iterator<Item = (u64, u64)> {
        (self.count_before(offset)..self.count()).map(|place| self.batches[place])
    }

    fn count_before(&self, offset: u64) -> usize {
        let (Ok(count) | Err(count)) = self.batches.binary_search_by_key(&offset, |&(offset, _)| offset);
        count
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Ledger {
    sources: OrdMap<Arc<str>, Source>,
    /// The data sources that have batches, by the offset of their first.
    oldest: OrdMap<u64, Arc<str>>,
    /// The bytes of all pushes so far.
    pub position: u64,
    pub keys: Keys,
    /// What each column last was.
    pub types: OrdMap<ColumnKey, ColumnType>,
    /// The nodes whose disks are nearly full.
    pub full: BTreeSet<u64>,
}

impl Ledger {
    pub fn source(&self, name: &str) -> Option<&Source> {
        self.sources.get(name)
    }

    pub fn sources(&self) -> impl Iterator<Item = (&Arc<str>, &Source)> {
        self.sources.iter()
    }

    /// The data sources that have batches, from the one with the oldest.
    pub fn unpublished(&self) -> impl Iterator<Item = (&Arc<str>, &Source)> {
        self.oldest.values().filter_map(|name| Some((name, self.source(name)?)))
    }

    /// The bytes of log that a data source keeps from being purged, be they its own or not.
    pub fn pinned_by(&self, source: &Source) -> u64 {
        source.batches.front().map_or(0, |&(_, position)| self.position - position)
    }

    /// The bytes of log that cannot be purged yet.
    pub fn bytes(&self) -> u64 {
        self.unpublished().next().map_or(0, |(_, source)| self.pinned_by(source))
    }

    /// Adds nothing if the key is known, and then returns its record, unless this same request brought it.
    fn push(&mut self, offset: u64, push: Pushing) -> Option<Record> {
        let Pushing { data_source, key, request, record, types, events } = push;
        let position = self.position;
        self.position += events.len() as u64 + BYTES_PER_PUSH;
        if let Some(key) = key {
            match self.keys.get(key) {
                Some(earlier) => return (!self.keys.came_with(request)).then_some(earlier),
                None => self.keys.insert(key, record, request),
            }
        }
        if events.is_empty() {
            return None;
        }
        let source = self.sources.entry(data_source.clone()).or_default();
        if source.batches.is_empty() {
            self.oldest.insert(offset, data_source);
        }
        source.batches.push_back((offset, position));
        source.end = offset + 1;
        if self.types.len() + types.len() > TYPES_MAX {
            self.types.clear();
        }
        self.types.extend(types);
        None
    }

    fn trim(&mut self, name: Arc<str>, to: u64) {
        let Some(source) = self.sources.get_mut(&name).filter(|source| source.trimmed < to) else { return };
        source.batches.front().and_then(|(offset, _)| self.oldest.remove(offset));
        source.batches = source.batches.split_off(source.count_before(to));
        self.oldest.extend(source.batches.front().map(|&(offset, _)| (offset, name)));
        (source.trimmed, source.cut) = (to, source.cut.filter(|&cut| cut > to));
    }
}

impl StateMachine for Ledger {
    type Command = Entry;
    type Outcome = Option<Record>;

    /// Where there is no log to number them, entries are numbered by the bytes before them.
    fn apply(&mut self, entry: Entry) -> Self::Outcome {
        self.apply_at(self.position, entry)
    }

    fn apply_at(&mut self, index: u64, entry: Entry) -> Self::Outcome {
        match entry {
            Entry::Push(push) => return self.push(index, push),
            Entry::Cut(name) => {
                if let Some(source) = self.sources.get_mut(&name).filter(|source| source.count() > 0) {
                    source.cut.get_or_insert(source.end);
                }
            }
            Entry::Trim(name, to) => self.trim(name, to),
            Entry::Age { tick, elapsed_millis, keep_millis } => {
                self.keys.age(tick, elapsed_millis, keep_millis)
            }
            Entry::Room { node, is_full: true } => _ = self.full.insert(node),
            Entry::Room { node, is_full: false } => _ = self.full.remove(&node),
        }
        None
    }

    fn oldest_needed(&self) -> Option<u64> {
        self.oldest.get_min().map(|&(offset, _)| offset)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn push(name: &str, key: Option<&str>, digest: u64) -> Entry {
        Entry::Push(Pushing {
            data_source: name.into(),
            key: key.map(|key| Key::new(name, key.as_bytes())),
            request: key.map(|_| RequestId::random()),
            record: Record { digest, ..Record::default() },
            types: Vec::new(),
            events: Bytes::from_static(b"rows"),
        })
    }

    fn offsets(ledger: &Ledger, name: &str) -> Vec<u64> {
        ledger.source(name).unwrap().batches_from(0).map(|(offset, _)| offset).collect()
    }

    #[test]
    fn a_key_counts_once_even_after_its_batch_is_published() {
        let mut ledger = Ledger::default();
        assert_eq!(ledger.apply_at(1, push("a", Some("k"), 7)), None);
        ledger.apply_at(2, Entry::Trim("a".into(), 2));
        assert_eq!(ledger.apply_at(3, push("a", Some("k"), 8)).unwrap().digest, 7);
        assert_eq!(ledger.apply_at(4, push("b", Some("k"), 8)), None);
        assert_eq!((offsets(&ledger, "a"), offsets(&ledger, "b")), (vec![], vec![4]));
    }

    #[test]
    fn a_request_that_is_sent_on_twice_counts_once_and_is_not_its_own_duplicate() {
        let (mut ledger, first) = (Ledger::default(), push("a", Some("k"), 7));
        assert_eq!(ledger.apply_at(1, first.clone()), None);
        let mut ledger: Ledger = rmp_serde::from_slice(&rmp_serde::to_vec_named(&ledger).unwrap()).unwrap();
        assert_eq!(ledger.apply_at(2, first), None);
        assert_eq!(ledger.apply_at(3, push("a", Some("k"), 7)).unwrap().digest, 7);
        assert_eq!(offsets(&ledger, "a"), [1]);
    }

    #[test]
    fn a_cut_stands_until_it_is_published() {
        let mut ledger = Ledger::default();
        let cut = || Entry::Cut("a".into());
        for (index, entry) in (1..).zip([push("a", None, 0), cut(), push("a", None, 0), cut()]) {
            ledger.apply_at(index, entry);
        }
        assert_eq!(ledger.source("a").unwrap().cut, Some(2));
        ledger.apply_at(5, Entry::Trim("a".into(), 2));
        assert_eq!((ledger.source("a").unwrap().cut, offsets(&ledger, "a")), (None, vec![3]));
    }

    #[test]
    fn an_idle_stream_pins_all_the_log_after_its_batch() {
        let mut ledger = Ledger::default();
        for (index, name) in (1..).zip(["idle", "busy", "busy"]) {
            ledger.apply_at(index, push(name, None, 0));
        }
        ledger.apply_at(4, Entry::Trim("busy".into(), 3));
        assert_eq!((ledger.oldest_needed(), ledger.bytes()), (Some(1), 3 * (BYTES_PER_PUSH + 4)));
        ledger.apply_at(5, Entry::Trim("idle".into(), 2));
        assert_eq!((ledger.oldest_needed(), ledger.bytes()), (Some(3), BYTES_PER_PUSH + 4));
        ledger.apply_at(6, Entry::Trim("busy".into(), 4));
        assert_eq!((ledger.oldest_needed(), ledger.bytes()), (None, 0));
    }
}
