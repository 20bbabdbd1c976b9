//! A bulk log as openraft sees it.
//!
//! An append only puts its entries in memory, so Raft's one task never waits for the disk behind a large
//! command. A task of its own writes and syncs all the appends that arrived during the previous sync, and
//! then tells Raft. Raft counts on its writes becoming durable in order, so any other waits for those.

use std::io;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogIdOptionExt, LogState};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::recent::Recent;
use super::{Reader, weight};
use crate::raft::{Entry, LogId, Types, Vote};
use crate::storage::Store;

pub struct BulkLog {
    reader: Reader,
    appends: mpsc::UnboundedSender<Append>,
    /// A permit for each byte that may wait for the disk, which bounds `appends`.
    backlog: Arc<Semaphore>,
    backlog_max: u32,
    failure: Arc<OnceLock<String>>,
}

struct Append {
    entries: Vec<Entry>,
    on_synced: IOFlushed<Types>,
    _room: OwnedSemaphorePermit,
}

impl BulkLog {
    /// Keeps about `memory_bytes` of the last entries in memory.
    pub fn new(store: Store, memory_bytes: u32) -> Self {
        let reader = Reader { store, recent: Arc::new(Mutex::new(Recent::new(memory_bytes as usize))) };
        let (appends, receiver) = mpsc::unbounded_channel();
        let failure = Arc::<OnceLock<_>>::default();
        tokio::spawn(write_appends(reader.clone(), receiver, failure.clone()));
        let backlog = Arc::new(Semaphore::new(memory_bytes as usize));
        Self { reader, appends, backlog, backlog_max: memory_bytes, failure }
    }

    pub fn reader(&self) -> Reader {
        self.reader.clone()
    }

    async fn room_for(&self, bytes: usize) -> io::Result<OwnedSemaphorePermit> {
        let permits = bytes.clamp(1, self.backlog_max as usize) as u32;
        let room = self.backlog.clone().acquire_many_owned(permits).await.map_err(io::Error::other)?;
        self.failure.get().map_or(Ok(room), |failure| Err(io::Error::other(failure.clone())))
    }

    /// The store, once every append is durable.
    async fn settled(&self) -> io::Result<&Store> {
        self.room_for(usize::MAX).await.map(|_| &self.reader.store)
    }
}

async fn write_appends(
    Reader { store, recent }: Reader,
    mut appends: mpsc::UnboundedReceiver<Append>,
    failure: Arc<OnceLock<String>>,
) {
    let mut waiting = Vec::new();
    while appends.recv_many(&mut waiting, usize::MAX).await > 0 {
        // A sync that succeeds after one has failed says nothing of the pages that the first one lost.
        if failure.get().is_none() {
            let entries: Vec<_> = waiting.iter_mut().flat_map(|append| append.entries.drain(..)).collect();
            let count = entries.len();
            match store.run(move |dir| dir.append_synced(entries)).await {
                Ok(()) => recent.lock().mark_written(count),
                Err(error) => drop(failure.set(error.to_string())),
            }
            store.count_sync();
        }
        for append in waiting.drain(..) {
            append
                .on_synced
                .io_completed(failure.get().map_or(Ok(()), |why| Err(io::Error::other(why.clone()))));
        }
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

    /// It reaches the disk with the next append or purge, or when the store closes.
    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        *self.reader.store.committed.lock() = committed;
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
        let _room = self.room_for(entries.iter().map(weight).sum()).await?;
        self.reader.recent.lock().push(&entries);
        let append = Append { entries, on_synced, _room };
        self.appends.send(append).map_err(|_| io::Error::other("the log's writing task has ended"))
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.settled().await?.run(move |dir| dir.truncate_after(last)).await?;
        self.reader.recent.lock().keep(0..last.next_index());
        Ok(())
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        let store = self.settled().await?.clone();
        let spent = store.run(move |dir| dir.purge(last)).await?;
        self.reader.recent.lock().keep(last.index + 1..u64::MAX);
        tokio::spawn(async move {
            for file in spent {
                // The next start removes any that are left.
                let _ = store.run(move |_| remove(&file)).await;
            }
        });
        Ok(())
    }
}

fn remove(file: &Path) -> io::Result<()> {
    std::fs::remove_file(file).inspect_err(|error| {
        tracing::warn!("cannot remove {}, which is purged from the log: {error}", file.display());
    })
}
