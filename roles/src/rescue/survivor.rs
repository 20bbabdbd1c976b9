//! A new cluster of one, from the last node of a cluster that has lost its quorum for good.
//!
//! The new metadata is made beside the old, and the two are swapped by renaming. The node keeps its id,
//! by which the old nodes, should they return, know that their cluster has been succeeded.

use std::fs;
use std::path::{Path, PathBuf};

use dolmen_metadata::{Catalog, Command, SegmentFile, StreamCommand};
use dolmen_model::invalid;

use super::files::{self, Listed, Outcome, Summary};
use super::unfinished::Work;
use super::{Group, found, offline};
use crate::data_dir::{self, DataDir, JOURNAL, Locked, sync};
use crate::journal::Ledger;
use crate::storage::Shelf;
use crate::storage::shelf::task_version;
use crate::store::now;
use crate::{Error, ExternalStorage};

/// The data directory of a stopped node, which cannot start while this is held.
pub struct Survivor {
    root: PathBuf,
    dir: DataDir,
    catalog: Catalog,
    cluster_id: Option<u64>,
}

/// What a recovery did.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Recovery {
    /// The files that the node or external storage has, and those that neither has.
    pub summary: Summary,
    /// Where the old metadata is kept.
    pub old_metadata: PathBuf,
    /// Where the node has its segment files.
    pub segments: PathBuf,
    /// The external deep storage that was taken over.
    pub storage: Option<String>,
}

impl Survivor {
    /// Reads all that the node's log holds, committed or not.
    pub async fn open(root: &Path) -> Result<Self, Error> {
        Work::Restore.check_not_begun(root)?;
        let no_node = || invalid!("{} holds no node's metadata; check --data-dir", root.display());
        data_dir::node_id(root)?.ok_or_else(no_node)?;
        let locked = Locked::new(root)?;
        crate::later::check_directory(&locked).await?;
        let root = locked.root.clone();
        let metadata = root.join(data_dir::METADATA);
        // The old metadata is moved away only once the new is whole.
        if Work::Recovery.is_begun(&root) && !metadata.exists() {
            rename(&root, &new_metadata(&root), &metadata)?;
        }
        if data_dir::is_empty(&metadata) {
            return Err(no_node().into());
        }
        let dir = DataDir::open_locked(locked)?;
        let config = || offline(&dir.metadata, dir.node_id);
        let (catalog, cluster_id) =
            (Group::read_stored(config()).await?.0, Group::read_cluster_id(config()).await?);
        Ok(Self { root, dir, catalog, cluster_id })
    }

    /// The peer addresses of the cluster's other nodes.
    pub fn others(&self) -> Vec<&str> {
        let others = self.catalog.nodes().filter(|node| node.id != self.dir.node_id);
        others.map(|node| node.info.peer_address.as_str()).collect()
    }

    /// The URL of the cluster's external deep storage, if it has any.
    pub fn storage(&self) -> Option<&str> {
        self.catalog.storage()
    }

    /// Makes the node a cluster of one. If it fails or is interrupted, it can be run again.
    pub async fn recover(self, instance_credentials: bool) -> Result<Recovery, Error> {
        let external = match self.storage() {
            Some(url) => Some(ExternalStorage::open(&url.parse()?, instance_credentials)?),
            None => None,
        };
        if let Some(external) = &external {
            self.check_owner(external).await?;
        }
        let Self { root, dir, mut catalog, cluster_id: old_id } = self;
        let (cluster_id, storage) = (Work::Recovery.begin(&root)?, catalog.storage().map(str::to_owned));
        let mut listed = None;
        if let Some(external) = &external {
            external.take_over(cluster_id).await?;
            // This node may have been behind, and would then delete published files as orphans.
            if external.revisions().await?.pop() > Some(catalog.revision())
                && let Some((_, newer)) = external.newest_catalog().await?
            {
                catalog = newer;
            }
            listed = Some(Listed::new(external).await?);
        }

        let shelf = Shelf::new(&dir.segments, &dir.scratch);
        let is_offloaded = |file: &SegmentFile| listed.as_ref().is_some_and(|listed| listed.has(file));
        let find = async |file: &SegmentFile| match is_offloaded(file) {
            true => Ok(Outcome::Present),
            false => files::verify(&shelf, file).await,
        };
        let summary = Summary::of(&catalog, find).await?;

        if old_id != Some(cluster_id) {
            let own = shelf.list()?.iter().filter_map(|(key, _)| task_version(key)).max();
            let version = own.max(listed.as_ref().map(Listed::version)).unwrap_or_default();
            let has = |key: &str| catalog.file(key).is_some_and(|file| is_offloaded(&file.segment.file));
            let renewed = catalog.clone().for_new_cluster(storage.as_deref(), has, (version, 0), now());
            let renewed = keep_journal(&dir, catalog, renewed, cluster_id).await?;
            found(&new_metadata(&root), dir.node_id, renewed, cluster_id).await?;
            rename(&root, &dir.metadata, &old_metadata(&root, cluster_id))?;
            rename(&root, &new_metadata(&root), &dir.metadata)?;
        }
        Work::Recovery.finish(&root)?;
        Ok(Recovery {
            summary,
            old_metadata: old_metadata(&root, cluster_id),
            segments: dir.segments.clone(),
            storage,
        })
    }

    async fn check_owner(&self, external: &ExternalStorage) -> Result<(), Error> {
        let (owner, location) = (external.owner().await?, external.location());
        match owner {
            None => Err(Error::Fault(format!(
                "{location} has nothing of the cluster's; check that it is mounted"
            ))),
            _ if [self.cluster_id, Work::Recovery.cluster_id(&self.root)].contains(&owner) => Ok(()),
            _ => Err(Error::Fault(format!(
                "another cluster has been rebuilt from {location} already; empty this data directory, and \
                 join that cluster with --peers"
            ))),
        }
    }
}

/// Gives the new cluster the node's copy of the journal, with all that its log holds, committed or not.
async fn keep_journal(
    dir: &DataDir,
    mut old: Catalog,
    new: Catalog,
    cluster_id: u64,
) -> Result<Catalog, Error> {
    let path = dir.root.join(JOURNAL);
    if dir.journal.is_none() || dir.journal != old.journal().map(|it| it.epoch) || data_dir::is_empty(&path) {
        data_dir::set_aside(&dir.root, JOURNAL, &format!("before-{cluster_id}"))?;
        return data_dir::mark_journal(&dir.root, None).map(|()| new);
    }
    let take_over = async {
        let config = || offline(&path, dir.node_id);
        dolmen_consensus::Group::<Ledger>::make_sole_member(config(), cluster_id).await?;
        dolmen_consensus::Group::<Ledger>::read_stored(config()).await
    };
    let ledger = take_over.await.map_err(|cause| {
        Error::Fault(format!("{cause}; to go on without the pushed events that are only there, move it away"))
    })?;
    // The node's journal may be ahead of its catalog.
    for (name, _) in ledger.sources() {
        old.apply(Command::Stream(StreamCommand::Open(name.clone())))?;
    }
    let held = |name: &str| ledger.source(name).map_or((0, 0), |source| (source.trimmed, source.end));
    Ok(new.with_journal_of(&old, dir.node_id, held))
}

fn new_metadata(root: &Path) -> PathBuf {
    root.join("metadata.new")
}

fn old_metadata(root: &Path, successor: u64) -> PathBuf {
    root.join(format!("metadata.before-{successor}"))
}

fn rename(root: &Path, from: &Path, to: &Path) -> Result<(), Error> {
    fs::rename(from, to).and_then(|()| sync(root)).map_err(Error::io("rename", from))
}
