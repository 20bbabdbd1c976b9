//! A bulk log as openraft sees it.
//!
//! An append only puts its entries in memory, so Raft's one task never waits for the disk behind a large
//! command. A task of its own writes and syncs all the appends that arrived during the previous sync, and
//! then tells Raft. Raft counts on its writes becoming durable in order, so any other waits for those.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogIdOptionExt, LogState};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::backlog::Backlog;
use super::recent::Recent;
use super::{Reader, weight};
use crate::raft::{Entry, LogId, Types, Vote};
use crate::storage::Store;

/// Freeing a file can keep the disk from syncing, so the next waits this many times as long as it took.
const REMOVAL_REST: u32 = 10;
/// Little enough to keep up with any rate of writes.
const REMOVAL_REST_MAX: Duration = Duration::from_millis(100);

/// The commit index is recorded at once, but no more often than this.
const RECORD_EVERY: Duration = Duration::from_millis(10);

pub struct BulkLog {
    reader: Reader,
    /// The backlog bounds it.
    appends: mpsc::UnboundedSender<Append>,
    /// Full when a record is due already.
    record: mpsc::Sender<()>,
}

struct Append {
    entries: Vec<Entry>,
    on_synced: IOFlushed<Types>,
}

impl BulkLog {
    /// Keeps about `memory_bytes` of the last entries in memory.
    pub fn new(store: Store, memory_bytes: usize) -> Self {
        let recent = Arc::new(Mutex::new(Recent::new(memory_bytes)));
        let reader = Reader { store, recent, backlog: Backlog::new(memory_bytes) };
        let ((appends, to_write), (record, to_record)) = (mpsc::unbounded_channel(), mpsc::channel(1));
        tokio::spawn(write_appends(reader.clone(), to_write, record.clone()));
        tokio::spawn(record_commits(reader.clone(), to_record));
        Self { reader, appends, record }
    }

    pub fn reader(&self) -> Reader {
        self.reader.clone()
    }

    /// The store, once every append is durable.
    async fn settled(&self) -> io::Result<&Store> {
        self.reader.backlog.settled().await.map(|()| &self.reader.store)
    }
}

async fn write_appends(
    Reader { store, recent, backlog }: Reader,
    mut appends: mpsc::UnboundedReceiver<Append>,
    record: mpsc::Sender<()>,
) {
    let mut waiting = Vec::new();
    while appends.recv_many(&mut waiting, usize::MAX).await > 0 {
        let entries: Vec<_> = waiting.iter_mut().flat_map(|append| append.entries.drain(..)).collect();
        let (count, bytes) = (entries.len(), entries.iter().map(weight).sum());
        let first = entries.first().map(|entry| entry.log_id);
        if backlog.check().is_ok() {
            match store.run(move |dir| dir.append_synced(entries)).await {
                Ok(()) => recent.lock().mark_written(count),
                Err(error) => backlog.fail(&error),
            }
            store.count_sync();
        }
        for append in waiting.drain(..) {
            append.on_synced.io_completed(backlog.check());
        }
        backlog.mark_synced(bytes);
        // The others were quicker, and the record could go no further than the files.
        if *store.committed.lock() >= first {
            let _ = record.try_send(());
        }
    }
}

/// So that a node that is killed comes back with the state that it had, even if it finds no leader.
async fn record_commits(Reader { store, backlog, .. }: Reader, mut due: mpsc::Receiver<()>) {
    while due.recv().await.is_some() {
        if let Err(error) = store.run(|dir| dir.record_committed()).await {
            return backlog.fail(&error);
        }
        sleep(RECORD_EVERY).await;
    }
}

impl RaftLogStorage<Types> for BulkLog {
    type LogReader = Reader;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let state = self.settled().await?.run(|dir| {
            Ok(LogState { last_purged_log_id: dir.db.purged()?, last_log_id: dir.last_log_id()? })
        });
        state.await
    }

    async fn get_log_reader(&mut self) -> Reader {
        self.reader()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        let vote = *vote;
        self.settled().await?.run(move |dir| dir.db.save_vote(vote)).await
    }

    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        *self.reader.store.committed.lock() = committed;
        let _ = self.record.try_send(());
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        Ok(*self.reader.store.committed.lock())
    }

    async fn append<I>(&mut self, entries: I, on_synced: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let entries: Vec<_> = entries.into_iter().collect();
        let Reader { recent, backlog, .. } = &self.reader;
        let bytes = entries.iter().map(weight).sum();
        backlog.room_for(bytes).await?;
        backlog.add(bytes);
        recent.lock().push(&entries);
        let append = Append { entries, on_synced };
        self.appends.send(append).map_err(|_| io::Error::other("the log's writing task has ended"))
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.settled().await?.run(move |dir| dir.truncate_after(last)).await?;
        self.reader.recent.lock().keep(0..last.next_index());
        Ok(())
    }

    /// Under load it waits for no sync, as heartbeats would wait with it.
    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        let Reader { store, recent, backlog } = self.reader();
        if recent.lock().first_unwritten().is_some_and(|first| first <= last.index + 1) {
            backlog.settled().await?;
        }
        let spent = store.run(move |dir| dir.purge(last)).await?;
        recent.lock().keep(last.index + 1..u64::MAX);
        tokio::spawn(async move {
            // If the store is closed first, the next start removes them.
            for file in spent {
                let began = Instant::now();
                match store.run(move |dir| Ok(dir.remove_purged(&[file]))).await {
                    Ok(Ok(())) => sleep((began.elapsed() * REMOVAL_REST).min(REMOVAL_REST_MAX)).await,
                    Ok(Err(error)) => return backlog.fail(&error),
                    Err(_) => return,
                }
            }
        });
        Ok(())
    }
}
