//! Makes this node's shelf match the catalog, and the catalog match the shelf.
//!
//! Each file is looked at when its entry changes or an [alert](Alerts) names it, by one piece of work at
//! a time. A file that the catalog knows is deleted only on the coordinator's word, and only after the
//! catalog has stopped counting it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use dolmen_metadata::{Catalog, Duty, File, FileKey, Health};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, interval};

use super::announcer::{Announcer, News};
use super::{DeepStorage, orphan_test};
use crate::Error;
use crate::error::blocking;
use crate::store::{RETRY_AFTER, Snapshot};

/// Most of these only wait for an announcement.
const FILES_AT_ONCE: usize = 128;
/// How many may read or write whole files.
const TRANSFERS_AT_ONCE: usize = 4;
const RETRY_AFTER_MAX: Duration = Duration::from_secs(15);

/// Files that need a look, and whether all their bytes are in doubt.
#[derive(Default)]
pub struct Alerts {
    files: Mutex<BTreeMap<FileKey, bool>>,
    raised: Notify,
}

impl Alerts {
    /// The file may have come or gone.
    pub fn look_at(&self, key: FileKey) {
        self.raise(key, false);
    }

    /// The file may be damaged.
    pub fn doubt(&self, key: FileKey) {
        self.raise(key, true);
    }

    fn raise(&self, key: FileKey, is_doubted: bool) {
        *self.files.lock().entry(key).or_default() |= is_doubted;
        self.raised.notify_one();
    }

    fn take(&self, skipped: &HashSet<FileKey>, count: usize) -> Vec<(FileKey, bool)> {
        self.files.lock().extract_if(.., |key, _| !skipped.contains(key)).take(count).collect()
    }
}

/// A file whose last look failed.
struct Setback {
    pause: Duration,
    /// `None` once it has been queued again.
    until: Option<Instant>,
    is_doubted: bool,
}

pub struct Keeper {
    storage: Arc<DeepStorage>,
    alerts: Arc<Alerts>,
    announcer: Announcer,
    node: u64,
    transfers: Semaphore,
    /// The copies that were found damaged or lost, until they are repaired or no longer wanted.
    broken: Mutex<HashSet<FileKey>>,
}

impl Keeper {
    pub fn new(storage: Arc<DeepStorage>, alerts: Arc<Alerts>) -> Self {
        let node = storage.links.own_id();
        let announcer = Announcer::start(storage.store.clone(), node);
        Self {
            storage,
            alerts,
            announcer,
            node,
            transfers: Semaphore::new(TRANSFERS_AT_ONCE),
            broken: Mutex::default(),
        }
    }

    /// Runs until it is dropped.
    pub async fn run(self) {
        let (mut changes, mut seen) = (self.storage.store.watch(), Snapshot::default());
        changes.mark_changed();
        let (mut working, mut busy) = (FuturesUnordered::new(), HashSet::new());
        let (mut setbacks, mut tick) = (HashMap::<FileKey, Setback>::new(), interval(RETRY_AFTER));
        loop {
            for (key, is_doubted) in self.alerts.take(&busy, FILES_AT_ONCE - busy.len()) {
                busy.insert(key.clone());
                let keeper = &self;
                working.push(async move { (keeper.tend(&key, is_doubted).await, key, is_doubted) });
            }
            tokio::select! {
                Ok(()) = changes.changed() => {
                    let current = changes.borrow_and_update().clone();
                    self.notice(&seen, &current);
                    seen = current;
                }
                () = self.alerts.raised.notified() => {}
                Some((outcome, key, is_doubted)) = working.next() => {
                    busy.remove(&key);
                    let earlier = setbacks.remove(&key);
                    if outcome.is_ok() {
                        self.broken.lock().remove(&key);
                    }
                    if let Err(error) = outcome {
                        if earlier.is_none() {
                            tracing::warn!(file = &*key, %error, "cannot bring a file up to date; trying again");
                        }
                        let pause = earlier.map_or(RETRY_AFTER, |it| (it.pause * 2).min(RETRY_AFTER_MAX));
                        setbacks.insert(key, Setback { pause, until: Some(Instant::now() + pause), is_doubted });
                    }
                }
                now = tick.tick(), if !setbacks.is_empty() => for (key, setback) in &mut setbacks {
                    if setback.until.take_if(|until| *until <= now).is_some() {
                        self.alerts.raise(key.clone(), setback.is_doubted);
                    }
                },
            }
        }
    }

    /// Files that this node has no part in, but has on its shelf, are left to the sweep.
    fn notice(&self, earlier: &Catalog, current: &Catalog) {
        let has_part =
            |catalog: &Catalog, key| catalog.file(key).is_some_and(|it| it.replica(self.node).is_some());
        let mut look_at = |key: &FileKey| self.alerts.look_at(key.clone());
        if earlier.storage() == current.storage() {
            let changed = current.files_changed_since(earlier);
            changed.filter(|key| has_part(earlier, key) || has_part(current, key)).for_each(&mut look_at);
        } else {
            let all = earlier.files().chain(current.files());
            all.filter(|(_, file)| file.replica(self.node).is_some()).for_each(|(key, _)| look_at(key));
        }
    }

    async fn tend(&self, key: &FileKey, is_doubted: bool) -> Result<(), Error> {
        let catalog = self.storage.store.latest();
        let Some(file) = catalog.file(key) else {
            let is_orphan = orphan_test(&catalog)(key);
            return if is_orphan { self.delete(key).await } else { Ok(()) };
        };
        let replica = file.replica(self.node);
        if replica.is_some_and(|replica| replica.duty == Duty::NONE) {
            return self.release(key).await;
        }
        let (shelf, own_key) = (self.storage.shelf.clone(), key.clone());
        let length = blocking(move || Ok(shelf.length(&own_key))).await?;
        let is_held = replica.is_some_and(|replica| replica.held);
        let is_whole = match length {
            None => false,
            Some(length) if is_held && !is_doubted && length == file.segment.file.bytes => true,
            Some(_) => self.verify(file, is_held).await,
        };
        match (is_whole, replica) {
            (true, _) if is_held => self.offload(&catalog, key, file).await,
            (true, _) => self.announcer.announce(key, News::Held).await,
            (false, Some(_)) => self.repair(key, file, is_held).await,
            // A damaged file that nobody asks for goes, unless it is the last trace of its segment.
            (false, None) if length.is_some() && catalog.replicas(file).any(|(_, it)| it.held) => {
                self.delete(key).await
            }
            (false, None) => Ok(()),
        }
    }

    async fn verify(&self, file: &File, was_whole: bool) -> bool {
        let _turn = self.transfers.acquire().await;
        let (shelf, segment) = (self.storage.shelf.clone(), file.segment.clone());
        let verified = blocking(move || shelf.verify(&segment.file)).await;
        if let (Err(error), true) = (&verified, was_whole) {
            tracing::warn!(segment = %file.segment.id, %error, "a copy is damaged");
        }
        verified.is_ok()
    }

    /// A damaged file stays until a whole one replaces it, as its other columns can still be read.
    async fn repair(&self, key: &FileKey, file: &File, is_held: bool) -> Result<(), Error> {
        self.broken.lock().extend(is_held.then(|| key.clone()));
        // Without a quorum the catalog cannot be told, but the file can be repaired all the same.
        let lost = if is_held { self.announcer.announce(key, News::Lost).await } else { Ok(()) };
        let turn = self.transfers.acquire().await;
        self.storage.fetch(file).await?;
        drop(turn);
        if self.broken.lock().remove(key) {
            self.storage.repaired.fetch_add(1, Ordering::Relaxed);
            tracing::info!(segment = %file.segment.id, "repaired a copy");
        }
        lost.and(self.announcer.announce(key, News::Held).await)
    }

    /// The catalog ignores the release if the node has been given a new duty since.
    async fn release(&self, key: &FileKey) -> Result<(), Error> {
        self.announcer.announce(key, News::Released).await?;
        let has_part =
            self.storage.store.latest().file(key).is_some_and(|file| file.replica(self.node).is_some());
        if has_part { Ok(()) } else { self.delete(key).await }
    }

    /// Of the holders of a file that external storage lacks, the first that is up puts it there.
    async fn offload(&self, catalog: &Catalog, key: &FileKey, file: &File) -> Result<(), Error> {
        if file.offloaded || catalog.storage().is_none() {
            return Ok(());
        }
        let first = catalog.replicas(file).find(|(node, replica)| replica.held && node.health == Health::Up);
        if first.is_some_and(|(node, _)| node.id != self.node) {
            return Ok(());
        }
        if !self.verify(file, true).await {
            return self.repair(key, file, true).await;
        }
        let turn = self.transfers.acquire().await;
        let Some(external) = self.storage.own_external().await? else { return Ok(()) };
        self.storage.offload(external, &file.segment.file).await?;
        drop(turn);
        self.announcer.announce(key, News::Offloaded).await
    }

    async fn delete(&self, key: &FileKey) -> Result<(), Error> {
        let (shelf, key) = (self.storage.shelf.clone(), key.clone());
        blocking(move || shelf.delete(&key)).await
    }
}
