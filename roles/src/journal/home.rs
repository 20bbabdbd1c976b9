//! This node's copy of the journal, on disk.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use dolmen_consensus::peer::Peers;
use dolmen_consensus::{Config, Group};
use tokio::sync::watch;

use super::Ledger;
use crate::data_dir::{self, JOURNAL};
use crate::error::blocking;
use crate::memory::Shares;
use crate::{Error, Settings};

/// Its entries are far more than the catalog's, and its snapshots are mostly taken for their bytes.
const ENTRIES_PER_CATALOG_ENTRY: u64 = 100;

/// Where and how the copy is kept.
pub struct Home {
    /// The data directory.
    root: PathBuf,
    snapshot_every: u64,
    memory_bytes: usize,
}

/// The open copy.
pub struct Replica {
    pub epoch: u64,
    pub group: Group<Ledger>,
    /// The ledger's position up to which the realtime role has the batches.
    pub(super) fed: watch::Sender<u64>,
}

impl Home {
    pub fn new(root: &Path, settings: &Settings, shares: &Shares) -> Self {
        let snapshot_every = settings.snapshot_every.saturating_mul(ENTRIES_PER_CATALOG_ENTRY);
        Self { root: root.into(), snapshot_every, memory_bytes: shares.journal }
    }

    pub async fn open(&self, peers: &Peers, epoch: u64) -> Result<Replica, dolmen_consensus::Error> {
        // A journal is opened again only after a disaster, so few names are ever leaked.
        let name = format!("journal-{epoch}").leak();
        let group =
            Group::open_bulk(self.config(peers), peers.clone(), name, self.memory_bytes as u64).await?;
        Ok(Replica { epoch, group, fed: watch::Sender::new(0) })
    }

    /// Sets aside any closed copy, and makes an empty one for the journal of `epoch`.
    ///
    /// The data directory is marked before the copy takes part, so one that later goes missing is noticed.
    pub(super) async fn renew(&self, peers: &Peers, epoch: Option<u64>) -> Result<Option<Replica>, Error> {
        let root = self.root.clone();
        blocking(move || {
            data_dir::mark_journal(&root, None)?;
            data_dir::set_aside(&root, JOURNAL, "lost")
        })
        .await?;
        let Some(epoch) = epoch else { return Ok(None) };
        let (replica, root) = (self.open(peers, epoch).await?, self.root.clone());
        if let Err(error) = blocking(move || data_dir::mark_journal(&root, Some(epoch))).await {
            replica.group.shutdown().await;
            return Err(error);
        }
        Ok(Some(replica))
    }

    /// The voters by a closed copy.
    pub async fn voters(&self, peers: &Peers) -> Result<BTreeSet<u64>, Error> {
        Ok(Group::<Ledger>::read_voters(self.config(peers)).await?)
    }

    /// Makes this node, whose id may be new, the only member by a closed copy.
    pub(super) async fn take_over(&self, peers: &Peers) -> Result<(), Error> {
        tracing::warn!("going on with this node's copy of the journal, as no other voter is left");
        let cluster_id = peers.cluster_id().ok_or_else(Error::stopping)?;
        Ok(Group::<Ledger>::make_sole_member(self.config(peers), cluster_id).await?)
    }

    fn config(&self, peers: &Peers) -> Config {
        Config {
            dir: self.root.join(JOURNAL),
            node_id: peers.node_id(),
            peer_address: peers.address().into(),
            snapshot_every: self.snapshot_every,
        }
    }
}
