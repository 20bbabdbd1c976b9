//! The log, the vote and the log's pointers, in RocksDB. Every call here blocks.
//!
//! All of it shares one write-ahead log, so writes reach the disk in the order they were made, and
//! one sync makes every earlier write durable. A crash can therefore lose only a suffix of the
//! writes, which leaves no hole in the log and no pointer to an entry that is missing.

use std::io;
use std::ops::Range;
use std::path::Path;

use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, DBRecoveryMode, LogLevel, Options, ReadOptions,
    WriteBatch,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::mark::{Mark, Reach};
use super::{damaged, record};
use crate::raft::{Entry, LogId, Vote};

const NODE: &str = "node";
const CLUSTER: &str = "cluster";
const VOTE: &str = "vote";
const COMMITTED: &str = "committed";
const PURGED: &str = "purged";
const SYNCED: &str = "synced";
const ENTRY_PREFIX: &[u8] = b"entry/";

const MIB: usize = 1 << 20;

/// Big-endian, so that keys sort as indexes do.
fn entry_key(index: u64) -> Vec<u8> {
    [ENTRY_PREFIX, &index.to_be_bytes()].concat()
}

#[derive(PartialEq)]
pub enum Durability {
    /// On disk when the call returns.
    Synced,
    /// Readable when the call returns, and on disk after the next sync.
    Buffered,
}

pub struct Db {
    rocks: DB,
    /// `None` if it is read-only.
    mark: Option<Mark>,
}

impl Db {
    pub fn open(path: &Path) -> io::Result<Self> {
        Self::open_with(path, &options())
    }

    /// Like [`open`](Self::open), unless it is damaged or has lost writes that were synced. It then changes no file.
    pub fn open_whole(path: &Path) -> io::Result<Self> {
        if let Some(synced) = Reach::read(path) {
            let db = Self::open_read_only(path)?;
            synced.check(&db.rocks).and_then(|()| db.read_all())?;
        }
        Self::open(path)
    }

    /// Damage among purged entries would otherwise be met only by a compaction, which stops the group.
    fn read_all(&self) -> io::Result<()> {
        let mut options = ReadOptions::default();
        #[allow(deprecated)]
        options.set_ignore_range_deletions(true);
        let mut cursor = self.rocks.raw_iterator_opt(options);
        cursor.seek_to_first();
        while cursor.valid() {
            cursor.next();
        }
        cursor.status().map_err(io::Error::other)
    }

    /// Takes no lock and changes no file.
    pub fn open_read_only(path: &Path) -> io::Result<Self> {
        let rocks = DB::open_for_read_only(&options(), path, false).map_err(io::Error::other)?;
        Ok(Self { rocks, mark: None })
    }

    pub fn create(path: &Path) -> io::Result<Self> {
        let mut options = options();
        options.create_if_missing(true);
        Self::open_with(path, &options)
    }

    fn open_with(path: &Path, options: &Options) -> io::Result<Self> {
        let rocks = DB::open(options, path).map_err(|error| {
            // RocksDB has no error code for a lock that is held; its message names the file.
            if error.kind() == rocksdb::ErrorKind::IOError && error.as_ref().contains("/LOCK: ") {
                io::Error::other(format!("cannot lock it; is another process using it? ({error})"))
            } else {
                io::Error::other(error)
            }
        })?;
        // Recovery has put all that it found into tables, and synced those.
        let mark = Some(Mark::create(path, Reach::of(&rocks)?)?);
        Ok(Self { rocks, mark })
    }

    pub fn node_id(&self) -> io::Result<u64> {
        self.get(NODE)?.ok_or_else(|| damaged("the log does not say which node it belongs to"))
    }

    pub fn save_node_id(&self, id: u64) -> io::Result<()> {
        self.put(NODE, &id, Durability::Synced)
    }

    pub fn cluster_id(&self) -> io::Result<Option<u64>> {
        self.get(CLUSTER)
    }

    pub fn save_cluster_id(&self, id: u64) -> io::Result<()> {
        self.put(CLUSTER, &id, Durability::Synced)
    }

    pub fn vote(&self) -> io::Result<Option<Vote>> {
        Ok(self.get::<record::Vote>(VOTE)?.map(Vote::from))
    }

    pub fn save_vote(&self, vote: Vote) -> io::Result<()> {
        self.put(VOTE, &record::Vote::from(vote), Durability::Synced)
    }

    pub fn committed(&self) -> io::Result<Option<LogId>> {
        Ok(self.get::<Option<record::LogId>>(COMMITTED)?.flatten().map(LogId::from))
    }

    /// Not synced: it only lets a restart replay further before it has heard from a leader.
    pub fn save_committed(&self, committed: Option<LogId>) -> io::Result<()> {
        self.put(COMMITTED, &committed.map(record::LogId::from), Durability::Buffered)
    }

    pub fn purged(&self) -> io::Result<Option<LogId>> {
        Ok(self.get::<record::LogId>(PURGED)?.map(LogId::from))
    }

    /// For a bulk log, whose entries are elsewhere.
    pub fn save_purged(&self, last: LogId, durability: Durability) -> io::Result<()> {
        self.put(PURGED, &record::LogId::from(last), durability)
    }

    /// The index below which the entries of a bulk log are known to have been synced.
    pub fn synced(&self) -> io::Result<u64> {
        Ok(self.get(SYNCED)?.unwrap_or(0))
    }

    pub fn save_progress(
        &self,
        synced: u64,
        committed: Option<LogId>,
        durability: Durability,
    ) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        batch.put(SYNCED, record::encode(&synced, SYNCED)?);
        batch.put(COMMITTED, record::encode(&committed.map(record::LogId::from), COMMITTED)?);
        self.write(batch, durability)
    }

    /// Gives the directory to another node and cluster, all at once.
    pub fn save_owner(&self, node_id: u64, cluster_id: u64, vote: Vote) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        batch.put(NODE, record::encode(&node_id, NODE)?);
        batch.put(CLUSTER, record::encode(&cluster_id, CLUSTER)?);
        batch.put(VOTE, record::encode(&record::Vote::from(vote), VOTE)?);
        self.write(batch, Durability::Synced)
    }

    /// The id of the last entry, whether it is present or purged.
    pub fn last_log_id(&self) -> io::Result<Option<LogId>> {
        let mut cursor = self.cursor(&(0..u64::MAX));
        cursor.seek_to_last();
        cursor.status().map_err(io::Error::other)?;
        match cursor.item() {
            Some((key, value)) => Ok(Some(decode_entry(key, value)?.log_id)),
            None => self.purged(),
        }
    }

    /// The entries present in `indexes`, stopping after the one that reaches `bytes_max`.
    pub fn entries(&self, indexes: Range<u64>, bytes_max: usize) -> io::Result<Vec<Entry>> {
        let mut entries: Vec<Entry> = Vec::new();
        if indexes.is_empty() {
            return Ok(entries);
        }
        let mut bytes = 0;
        let mut cursor = self.cursor(&indexes);
        cursor.seek_to_first();
        while let Some((key, value)) = cursor.item().filter(|_| bytes < bytes_max) {
            let entry = decode_entry(key, value)?;
            let expected = entries.last().map_or(entry.log_id.index, |last| last.log_id.index + 1);
            if entry.log_id.index != expected {
                return Err(damaged(format!("log entry {expected} is missing")));
            }
            bytes += value.len();
            entries.push(entry);
            cursor.next();
        }
        cursor.status().map_err(io::Error::other)?;
        Ok(entries)
    }

    /// The entries are durable after the next [`sync`](Self::sync).
    pub fn append(&self, entries: Vec<Entry>) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        for entry in entries {
            let key = entry_key(entry.log_id.index);
            batch.put(key, record::encode(&record::Entry::from(entry), "a log entry")?);
        }
        self.write(batch, Durability::Buffered)
    }

    pub fn sync(&self) -> io::Result<()> {
        let reach = Reach::of(&self.rocks)?;
        self.rocks.flush_wal(true).map_err(io::Error::other)?;
        self.mark.as_ref().map_or(Ok(()), |mark| mark.raise(reach))
    }

    /// Removes the entries from `first` on.
    pub fn truncate(&self, first: u64) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        batch.delete_range(entry_key(first), entry_key(u64::MAX));
        self.write(batch, Durability::Synced)
    }

    /// Removes the entries through `last`, and records that in the same write.
    pub fn purge(&self, last: LogId) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        batch.delete_range(entry_key(0), entry_key(last.index.saturating_add(1)));
        batch.put(PURGED, record::encode(&record::LogId::from(last), PURGED)?);
        self.write(batch, Durability::Synced)
    }

    fn cursor(&self, indexes: &Range<u64>) -> rocksdb::DBRawIterator<'_> {
        let mut options = ReadOptions::default();
        options.set_iterate_lower_bound(entry_key(indexes.start));
        options.set_iterate_upper_bound(entry_key(indexes.end));
        self.rocks.raw_iterator_opt(options)
    }

    fn get<T: DeserializeOwned>(&self, key: &str) -> io::Result<Option<T>> {
        let bytes = self.rocks.get_pinned(key).map_err(io::Error::other)?;
        bytes.map(|bytes| record::decode(&bytes, &format!("the `{key}` record"))).transpose()
    }

    fn put(&self, key: &str, value: &impl Serialize, durability: Durability) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        batch.put(key, record::encode(value, key)?);
        self.write(batch, durability)
    }

    fn write(&self, batch: WriteBatch, durability: Durability) -> io::Result<()> {
        self.rocks.write(batch).map_err(io::Error::other)?;
        if durability == Durability::Synced { self.sync() } else { Ok(()) }
    }
}

fn decode_entry(key: &[u8], value: &[u8]) -> io::Result<Entry> {
    let index = key.strip_prefix(ENTRY_PREFIX).and_then(|index| index.try_into().ok());
    let index = u64::from_be_bytes(index.ok_or_else(|| damaged("a log entry has a malformed key"))?);
    let entry = Entry::try_from(record::decode::<record::Entry>(value, &format!("log entry {index}"))?)?;
    if entry.log_id.index != index {
        return Err(damaged(format!("log entry {index} says it is entry {}", entry.log_id.index)));
    }
    Ok(entry)
}

fn options() -> Options {
    let mut options = Options::default();
    // The default mode drops everything after a damaged record without a word, acknowledged votes
    // included. This one accepts only a last record that a crash cut short.
    options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    // The build links no compression library, and the format must not depend on whether it does.
    options.set_compression_type(DBCompressionType::None);

    // The log is short and read from its end, so the defaults (over 160 MiB) would buy nothing.
    options.set_write_buffer_size(4 * MIB);
    options.set_max_write_buffer_number(2);
    options.set_max_total_wal_size(16 * MIB as u64);
    options.set_manifest_preallocation_size(MIB / 16);
    options.set_max_open_files(64);
    let mut table = BlockBasedOptions::default();
    table.set_block_cache(&Cache::new_lru_cache(4 * MIB));
    table.set_cache_index_and_filter_blocks(true);
    options.set_block_based_table_factory(&table);

    options.set_log_level(LogLevel::Warn);
    options.set_max_log_file_size(MIB);
    options.set_keep_log_file_num(2);
    options
}
