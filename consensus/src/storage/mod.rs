//! What a node keeps on disk, and the two faces that openraft sees of it.
//!
//! ```text
//! FORMAT     the format version, read before anything else is touched   (directory)
//! log/       RocksDB: the entries, the vote and the log's pointers      (db, log, mark)
//! entries/   in a bulk group, the entries                              (bulk)
//! snapshot   the whole state as of one entry                            (snapshot, machine)
//! ```
//!
//! The state lives only in memory, so the snapshot and the log after it must always add up to every
//! committed entry. Raft purges the log only when a snapshot has been built or installed, and both
//! return only once the file is synced and in place. A crash between the two leaves a log that is
//! longer than it need be.

pub mod bulk;
mod db;
mod directory;
mod log;
mod machine;
mod mark;
pub mod offline;
pub mod record;
pub mod snapshot;
#[cfg(test)]
mod tests;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};
use tokio::task::spawn_blocking;

use crate::Error;
use crate::raft::LogId;
use directory::Directory;
pub use directory::{Kind, check_format};
pub use log::Log;
pub use machine::Machine;

/// The way from async code to the open directory: it runs work on blocking threads, and can close
/// the directory while Raft's tasks, which end in their own time, still hold clones.
#[derive(Clone)]
pub struct Store {
    directory: Arc<RwLock<Option<Directory>>>,
    /// The directory's, within reach of async code.
    committed: Arc<Mutex<Option<LogId>>>,
    syncs: Arc<AtomicU64>,
}

impl Store {
    pub async fn open(dir: PathBuf, node_id: u64, kind: Kind) -> Result<Self, Error> {
        let path = dir.clone();
        let opened = spawn_blocking(move || Directory::open(&path, node_id, kind)).await;
        let directory = opened.map_err(|error| Error::Open { dir, cause: error.into() })??;
        let committed = directory.committed.clone();
        Ok(Self { directory: Arc::new(RwLock::new(Some(directory))), committed, syncs: Arc::default() })
    }

    pub fn syncs(&self) -> u64 {
        self.syncs.load(Ordering::Relaxed)
    }

    fn count_sync(&self) {
        self.syncs.fetch_add(1, Ordering::Relaxed);
    }

    /// The cluster that the node belongs to. A founded group without one is given `new`: it is from
    /// before there were clusters, or its founding was interrupted before any other node heard of it.
    pub async fn cluster_id(&self, new: u64) -> io::Result<Option<u64>> {
        self.run(move |dir| match dir.db.cluster_id()? {
            None if dir.is_founded()? => dir.db.save_cluster_id(new).map(|()| Some(new)),
            stored => Ok(stored),
        })
        .await
    }

    pub async fn save_cluster_id(&self, id: u64) -> io::Result<()> {
        self.run(move |dir| dir.db.save_cluster_id(id)).await
    }

    /// Waits for the work in progress and refuses any more.
    pub async fn close(&self) {
        let store = self.clone();
        // Without the record, the next start learns from a leader what was committed.
        let close = move || store.directory.write().take().map(|directory| directory.record_committed());
        // This fails only when the runtime is ending, and then dropping the last clone closes it.
        let _ = spawn_blocking(close).await;
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Directory) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let store = self.clone();
        spawn_blocking(move || match &*store.directory.read() {
            Some(directory) => work(directory),
            None => Err(io::Error::other("the Raft store is closed")),
        })
        .await?
    }
}

fn damaged(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message.into())
}
