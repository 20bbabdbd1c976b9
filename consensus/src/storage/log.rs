//! The log as openraft sees it.
//!
//! Raft awaits each write before it makes the next, which keeps them in order. An append does not
//! wait for the disk, or every read would queue behind it in Raft's one task: a task of its own syncs
//! and then tells Raft, once for all the appends that arrived during the previous sync.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, Range, RangeBounds};

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogIdOptionExt, LogState, RaftLogReader};
use tokio::sync::mpsc;

use super::Store;
use crate::raft::{Entry, LogId, Types, Vote};

/// With this many appends waiting for the disk, Raft waits too.
const UNSYNCED_APPENDS_MAX: usize = 256;
/// How much of the log is read at once. openraft limits a message to a follower by entries alone.
pub const BATCH_BYTES: usize = 4 << 20;

pub struct Log {
    store: Store,
    unsynced: mpsc::Sender<IOFlushed<Types>>,
}

impl Log {
    pub fn new(store: Store) -> Self {
        let (unsynced, receiver) = mpsc::channel(UNSYNCED_APPENDS_MAX);
        tokio::spawn(sync_appends(store.clone(), receiver));
        Self { store, unsynced }
    }
}

async fn sync_appends(store: Store, mut unsynced: mpsc::Receiver<IOFlushed<Types>>) {
    let mut waiting = Vec::new();
    // A sync that succeeds after one has failed says nothing of the pages that the first one lost.
    let mut health = Ok(());
    while unsynced.recv_many(&mut waiting, UNSYNCED_APPENDS_MAX).await > 0 {
        if health.is_ok() {
            health = store.run(|dir| dir.db.sync()).await.map_err(|error| error.to_string());
            store.count_sync();
        }
        for append in waiting.drain(..) {
            append.io_completed(health.clone().map_err(io::Error::other));
        }
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = LogReader;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        self.store
            .run(|dir| {
                Ok(LogState { last_purged_log_id: dir.db.purged()?, last_log_id: dir.db.last_log_id()? })
            })
            .await
    }

    async fn get_log_reader(&mut self) -> LogReader {
        LogReader(self.store.clone())
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let vote = *vote;
        self.store.run(move |dir| dir.db.save_vote(vote)).await
    }

    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        self.store.run(move |dir| dir.db.save_committed(committed)).await
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        self.store.run(|dir| dir.db.committed()).await
    }

    async fn append<I>(&mut self, entries: I, on_synced: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let entries = entries.into_iter().collect();
        self.store.run(|dir| dir.db.append(entries)).await?;
        self.unsynced.send(on_synced).await.map_err(|_| io::Error::other("the log's sync task has ended"))
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.store.run(move |dir| dir.db.truncate(last.next_index())).await
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.store.run(move |dir| dir.db.purge(last)).await
    }
}

pub struct LogReader(Store);

impl RaftLogReader<Types> for LogReader {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let indexes = half_open(range);
        self.0.run(move |dir| dir.db.entries(indexes, usize::MAX)).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.0.run(move |dir| dir.db.entries(start..end, BATCH_BYTES)).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        self.0.run(|dir| dir.db.vote()).await
    }
}

pub fn half_open(range: impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&index) => index,
        Bound::Excluded(&index) => index.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&index) => index.saturating_add(1),
        Bound::Excluded(&index) => index,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}
