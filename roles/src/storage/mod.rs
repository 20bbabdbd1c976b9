//! Deep storage: the durable home of segment files, built in or external.
//!
//! Every node has a [`Shelf`] of files. A file is durable when a majority of its three copies is synced
//! on as many shelves, or when [external storage](crate::ExternalStorage) has it. Both kinds use the
//! same parts, and differ only in a file's `offloaded` flag in the catalog.
//!
//! | Part | Its job |
//! |---|---|
//! | `place` | Makes a task's files durable and queryable before they are published. |
//! | `transfer` | Moves files between nodes. |
//! | `keeper` | Makes this node's shelf match the catalog, and announces it. |
//! | `scrub` | Finds files that have been damaged, lost or left behind. |
//! | `watched` | Finds those that are damaged while they are being read. |
//! | `touches` | Tells when none can have been. |

mod announcer;
mod keeper;
mod place;
mod room;
mod scrub;
pub mod shelf;
mod touches;
mod transfer;
mod watched;

use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use dolmen_metadata::{Catalog, SegmentFile};
pub use keeper::{Alerts, Keeper};
pub use place::Built;
pub use scrub::{scrub, sweep};
pub use shelf::Shelf;
use tokio::sync::Semaphore;
pub use touches::{Calm, Touches};
pub use watched::Watched;

use crate::leisure::Arrivals;
use crate::links::Links;
use crate::rescue::rebuild_command;
use crate::store::Store;
use crate::{Error, ExternalStorage};

/// What one upload holds in memory at most, and what all of them together may.
const UPLOAD_BYTES: u32 = 24 << 20;
const ALL_UPLOADS_BYTES: u32 = 2 * UPLOAD_BYTES;

pub struct DeepStorage {
    pub shelf: Shelf,
    /// How many files have been received, and how many of those replaced a damaged or lost copy.
    pub fetched: AtomicU64,
    pub repaired: AtomicU64,
    /// What the copies of new files give way to.
    pub arrivals: Arrivals,
    store: Store,
    links: Links,
    instance_credentials: bool,
    external: OnceLock<ExternalStorage>,
    upload_room: Semaphore,
    unpublished: room::Unpublished,
}

impl DeepStorage {
    pub fn new(shelf: Shelf, store: Store, links: Links, instance_credentials: bool) -> Arc<Self> {
        let (external, upload_room) = (OnceLock::new(), Semaphore::new(ALL_UPLOADS_BYTES as usize));
        let (fetched, repaired, arrivals, unpublished) = Default::default();
        let storage = Arc::new(Self {
            shelf,
            fetched,
            repaired,
            arrivals,
            store,
            links,
            instance_credentials,
            external,
            upload_room,
            unpublished,
        });
        storage.answer_transfers();
        storage
    }

    /// The external storage that the catalog names, if it names any.
    pub fn external(&self) -> Result<Option<&ExternalStorage>, Error> {
        if self.external.get().is_none()
            && let Some(location) = self.store.latest().storage()
        {
            let _ = self.external.set(ExternalStorage::open(&location.parse()?, self.instance_credentials)?);
        }
        Ok(self.external.get())
    }

    /// The external storage, for writing. A cluster that was rebuilt from it has taken it over, and then
    /// this one must leave it alone.
    pub async fn own_external(&self) -> Result<Option<&ExternalStorage>, Error> {
        let Some(external) = self.external()? else { return Ok(None) };
        check_owner(external, external.owner().await?, self.links.peers.cluster_id(), None)
            .map(|()| Some(external))
    }

    /// Fails if this node has no room for a file that a running task has built.
    fn admit(&self, file: &SegmentFile) -> Result<(), Error> {
        self.unpublished.admit(file, &self.store.latest(), self.links.own_id())
    }

    async fn offload(&self, external: &ExternalStorage, file: &SegmentFile) -> Result<(), Error> {
        let _room = self.upload_room.acquire_many(file.bytes.min(UPLOAD_BYTES.into()) as u32).await;
        external.put_segment(&file.key, &self.shelf.path(&file.key)?).await
    }
}

/// Fails unless `owner` is this cluster. A node that is starting names where a rebuild could go.
pub fn check_owner(
    external: &ExternalStorage,
    owner: Option<u64>,
    cluster: Option<u64>,
    rebuild_in: Option<&Path>,
) -> Result<(), Error> {
    let location = external.location();
    match (owner, rebuild_in) {
        (Some(_), _) if owner == cluster => Ok(()),
        (Some(_), None) => Err(Error::Fault(format!(
            "the deep storage at {location} belongs to another cluster, which has taken it over; stop this node"
        ))),
        (Some(_), Some(data_dir)) => Err(Error::Fault(format!(
            "the deep storage at {location} belongs to another cluster. Give this cluster a --deep-storage of \
             its own; or, if that one is gone, rebuild it on one host with `{}`",
            rebuild_command(external, data_dir)
        ))),
        (None, _) => Err(Error::Fault(format!(
            "this node finds nothing of the cluster's at {location}; every node must see the same deep storage \
             there, so check that it is mounted"
        ))),
    }
}

/// Tells the files that were never published and never will be, or that have been deleted since.
///
/// Any catalog will do, however stale: once it has seen a task end, it has seen all that the task
/// published. A file from a later version than the catalog's is kept.
pub fn orphan_test(catalog: &Catalog) -> impl Fn(&str) -> bool {
    let running: Vec<u64> = catalog.running_tasks().map(|task| task.version).collect();
    move |key| {
        let has_ended = |version| version <= catalog.version() && !running.contains(&version);
        catalog.file(key).is_none() && shelf::task_version(key).is_some_and(has_ended)
    }
}

#[cfg(test)]
mod tests {
    use dolmen_metadata::{Command, Report};
    use dolmen_model::Interval;

    use super::*;

    #[test]
    fn only_the_files_of_failed_tasks_are_orphans() {
        let (mut catalog, span, report) = (Catalog::default(), Interval::new(0, 1), Report::default);
        let mut apply = |command| catalog.apply(command).unwrap();
        for id in ["replaced", "current", "failed", "running"] {
            apply(Command::StartTask {
                id: id.into(),
                kind: "index".into(),
                data_source: "t".into(),
                node: 1,
                at: 0,
            });
        }
        for (id, key) in [("replaced", "1-0.seg"), ("current", "2-0.seg")] {
            let segments =
                vec![(span, SegmentFile { key: key.into(), bytes: 1, checksum: 0, rows: 1, span })];
            apply(Command::Publish {
                task: id.into(),
                segments,
                replaced: vec![span],
                report: report(),
                at: 0,
            });
        }
        apply(Command::FailTask { task: "failed".into(), error: String::new(), report: report(), at: 0 });
        let files = ["1-0.seg", "2-0.seg", "3-0.seg", "4-0.seg", "5-0.seg", "notes.txt"];
        assert_eq!(files.map(orphan_test(&catalog)), [false, false, true, false, false, false]);
    }
}
