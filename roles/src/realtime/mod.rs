//! The realtime role: it holds the events that are not in segments yet, so that queries see them.
//!
//! | Part | Its job |
//! |---|---|
//! | here | Keeps the tails within their memory: persists them, and forgets what has been published. |
//! | `tail` | The events of one partition after its published offset. |
//! | `chunk` | A piece of a tail, in memory or on disk. |
//! | `pace` | When a tail is persisted, and when it is handed off. |
//! | `files` | Persists a tail, and finds it again after a restart. |
//! | `handoff` | Publishes slices of tails. |
//!
//! Nothing here is a source of truth. Whatever a tail loses, the journal or Kafka gives it again.

mod chunk;
mod files;
mod handoff;
mod pace;
mod tail;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

pub use chunk::{Rows, Stretch};
use dolmen_metadata::Catalog;
pub use pace::{Backlog, PARTS_MAX, Pace};
use parking_lot::Mutex;
pub use tail::{Tail, TailKey};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::disk::DiskReserve;
use crate::error::blocking;
use crate::leisure::{Arrivals, at_leisure};
use crate::links::Links;
use crate::memory::Shares;
use crate::store::{RETRY_AFTER, Store};
use crate::{Error, Indexer, Settings};

const TEND_EVERY: Duration = Duration::from_millis(250);
const CHECK_ROOM_EVERY: Duration = Duration::from_millis(2);
/// Queries that took their catalog before a handoff or a move can still be answered for this long.
const LINGER: Duration = Duration::from_secs(2);
const PERSIST_NICENESS: i32 = 10;

/// The memory that all tails share.
struct Buffer {
    bytes: AtomicUsize,
    bytes_max: usize,
    /// Some tail should be persisted.
    filled: Notify,
    arrivals: Arrivals,
}

impl Buffer {
    fn new(bytes_max: usize, arrivals: Arrivals) -> Arc<Self> {
        Arc::new(Self { bytes: 0.into(), bytes_max, filled: Notify::new(), arrivals })
    }

    /// Persisting starts at half, so that the other half can take events meanwhile.
    fn is_pressed(&self) -> bool {
        self.bytes.load(Ordering::Relaxed) > self.bytes_max / 2
    }
}

pub struct Realtime {
    /// For the tails that have none of their own.
    pub pace: Pace,
    /// How often a tail has been persisted.
    pub persists: AtomicU64,
    pub handoffs: handoff::Handoffs,
    store: Store,
    links: Links,
    dir: PathBuf,
    disk_reserve: DiskReserve,
    buffer: Arc<Buffer>,
    /// Each with the last time at which this node was to hold it.
    tails: Mutex<HashMap<TailKey, (Arc<Tail>, Instant)>>,
}

impl Realtime {
    pub fn new(
        (store, links): (Store, Links),
        indexer: Arc<Indexer>,
        dir: PathBuf,
        settings: &Settings,
        shares: &Shares,
    ) -> Arc<Self> {
        Arc::new(Self {
            pace: Pace::of(settings),
            persists: AtomicU64::default(),
            buffer: Buffer::new(shares.tails, indexer.storage.arrivals.clone()),
            handoffs: handoff::Handoffs::new(indexer, shares.handoffs),
            store,
            links,
            disk_reserve: DiskReserve { dir: dir.clone(), bytes: settings.disk_reserve },
            dir,
            tails: Mutex::default(),
        })
    }

    /// The tail of a partition, which is empty if it is new. Ask again rather than keep it: one that the
    /// catalog does not give this node is soon dropped.
    pub fn tail(&self, key: &TailKey) -> Arc<Tail> {
        let mut tails = self.tails.lock();
        if let Some((tail, _)) = tails.get(key) {
            return tail.clone();
        }
        let tail = Arc::new(Tail::new(key.clone(), &self.dir, self.buffer.clone(), self.pace));
        tails.insert(key.clone(), (tail.clone(), Instant::now()));
        tail
    }

    pub fn tails(&self) -> Vec<Arc<Tail>> {
        self.tails.lock().values().map(|(tail, _)| tail.clone()).collect()
    }

    pub fn buffered_bytes(&self) -> usize {
        self.buffer.bytes.load(Ordering::Relaxed)
    }

    /// Whether tails may be given more.
    pub fn has_room(&self) -> bool {
        self.buffered_bytes() < self.buffer.bytes_max
    }

    pub async fn wait_for_room(&self) {
        while !self.has_room() {
            sleep(CHECK_ROOM_EVERY).await;
        }
    }

    /// Whether what is left of the disk should be kept for handoffs and the metadata.
    pub fn is_disk_full(&self) -> bool {
        !self.disk_reserve.allows(0)
    }

    /// Throws away the tail that a damaged file belongs to, so that it is read again. Tells whether any does.
    pub fn discard_damaged(&self, error: &dolmen_segment::Error) -> bool {
        let dir = error.file().and_then(|file| Path::new(file).parent());
        let Some(tail) = self.tails().into_iter().find(|tail| Some(&*tail.dir) == dir) else { return false };
        tracing::warn!(%error, "persisted events are damaged; reading them again");
        // Queries under way may have read others of its files, which are about to lose their names.
        tail.all_rows().iter().for_each(|rows| _ = rows.check());
        tail.discard();
        true
    }

    /// Fails if a file of some rows has been changed, and then has its tail read again.
    pub fn check<'a>(&self, rows: impl IntoIterator<Item = &'a Rows>) -> Result<(), dolmen_segment::Error> {
        rows.into_iter()
            .map(Rows::check)
            .fold(Ok(()), chunk::first_error)
            .inspect_err(|error| _ = self.discard_damaged(error))
    }

    /// Runs until it is dropped.
    pub async fn run(self: Arc<Self>) {
        let mut has_failed = false;
        loop {
            let (realtime, is_idle) = (self.clone(), self.tails.lock().is_empty());
            let outcome = if is_idle { Ok(false) } else { blocking(move || realtime.tend()).await };
            if let (Err(error), false) = (&outcome, has_failed) {
                tracing::error!(%error, "cannot persist events; trying again");
            }
            has_failed = outcome.is_err();
            match outcome {
                Ok(true) => {}
                Ok(false) => _ = timeout(TEND_EVERY, self.buffer.filled.notified()).await,
                Err(_) => sleep(RETRY_AFTER).await,
            }
        }
    }

    /// Tells whether it persisted anything.
    fn tend(&self) -> Result<bool, Error> {
        let catalog = self.store.latest();
        for tail in self.take_unwanted(&catalog) {
            tail.discard();
            self.write_manifest(&tail)?;
        }
        let tails = self.tails();
        for tail in &tails {
            free(tail.forget_published(tail.key.published(&catalog).unwrap_or_default(), LINGER));
            self.write_manifest(tail)?;
        }
        let fullest =
            tails.iter().max_by_key(|tail| tail.buffered_bytes()).filter(|_| self.buffer.is_pressed());
        let mut has_persisted = false;
        for tail in fullest.into_iter().chain(tails.iter().filter(|tail| tail.should_persist())) {
            let persist = || self.persist(tail, u64::MAX);
            has_persisted |=
                if self.buffer.is_pressed() { persist() } else { at_leisure(PERSIST_NICENESS, persist) }?;
        }
        Ok(has_persisted)
    }

    fn take_unwanted(&self, catalog: &Catalog) -> Vec<Arc<Tail>> {
        let (own_id, mut tails) = (self.links.own_id(), self.tails.lock());
        let unwanted = tails.extract_if(|key, (_, wanted_at)| {
            if key.is_held_by(catalog, own_id) {
                *wanted_at = Instant::now();
            }
            wanted_at.elapsed() > LINGER
        });
        unwanted.map(|(_, (tail, _))| tail).collect()
    }
}

/// The disk frees a part when its last map goes, which can keep it from syncing. So large ones go one at a time.
fn free(mut chunks: Vec<chunk::Chunk>) {
    const LARGE_ROWS: u64 = 50_000;
    const REST: Duration = Duration::from_millis(200);
    chunks.retain(|chunk| chunk.size.parts > 0 && chunk.size.rows >= LARGE_ROWS);
    if !chunks.is_empty() {
        let one_by_one = move || chunks.into_iter().map(drop).for_each(|()| thread::sleep(REST));
        let _ = thread::Builder::new().name("free".into()).spawn(one_by_one);
    }
}
