//! The journal: a Raft group among the realtime nodes, which holds pushed events until they are published.
//!
//! | Part | Its job |
//! |---|---|
//! | here | Founds the journal at the first push, and opens it on the nodes that the catalog names. |
//! | `ledger`, `keys` | Its state: where each data source's batches are, and which keys have been used. |
//! | `feed` | On every member, hands committed batches to the realtime role. |
//! | `upkeep` | On every member, watches the disk and ages the keys. |
//! | `intake` | Holds pushes back while there is no room for them. |
//! | `slices` | On the leader, cuts slices, has them handed off and trims them away. |
//! | `members` | On the leader, chooses who else holds the journal. |
//! | `calls` | What any node can ask of it. |

mod calls;
mod feed;
mod intake;
mod keys;
mod ledger;
mod members;
mod slices;
mod upkeep;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use calls::{cut, ends, holders};
use dolmen_consensus::Group;
use dolmen_consensus::peer::Peers;
use dolmen_metadata::{Catalog, Command, Role, StreamCommand};
use dolmen_model::invalid;
pub use keys::{Key, Record};
pub use ledger::{Entry, Ledger, Pushing};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::data_dir::{self, JOURNAL};
use crate::error::blocking;
use crate::links::Links;
use crate::memory::Shares;
use crate::realtime::Realtime;
use crate::store::{Snapshot, Store};
use crate::{Error, Settings};

/// How long a request waits for nodes that are starting, or for a journal that is.
const WAIT_FOR_START: Duration = Duration::from_secs(5);
const OPEN_AGAIN_AFTER: Duration = Duration::from_secs(5);
const CHECK_LEAD_EVERY: Duration = Duration::from_millis(100);
/// Its entries are far more than the catalog's, and its snapshots are mostly taken for their bytes.
const ENTRIES_PER_CATALOG_ENTRY: u64 = 100;

/// Where and how this node keeps its copy.
#[derive(Clone)]
pub struct Home {
    /// The data directory.
    root: PathBuf,
    snapshot_every: u64,
    memory_bytes: usize,
}

/// This node's copy.
pub struct Replica {
    pub epoch: u64,
    pub group: Group<Ledger>,
    /// The ledger's position up to which the realtime role has the batches.
    fed: watch::Sender<u64>,
}

impl Home {
    pub fn new(root: &Path, settings: &Settings, shares: &Shares) -> Self {
        let snapshot_every = settings.snapshot_every.saturating_mul(ENTRIES_PER_CATALOG_ENTRY);
        Self { root: root.into(), snapshot_every, memory_bytes: shares.journal }
    }

    pub async fn open(&self, peers: &Peers, epoch: u64) -> Result<Replica, dolmen_consensus::Error> {
        let config = dolmen_consensus::Config {
            dir: self.root.join(JOURNAL),
            node_id: peers.node_id(),
            peer_address: peers.address().into(),
            snapshot_every: self.snapshot_every,
        };
        // A journal is replaced only by an operator, so few names are ever leaked.
        let name = format!("journal-{epoch}").leak();
        let group = Group::open_bulk(config, peers.clone(), name, self.memory_bytes as u64).await?;
        Ok(Replica { epoch, group, fed: watch::Sender::new(0) })
    }
}

pub struct Journal {
    store: Store,
    links: Links,
    realtime: Arc<Realtime>,
    home: Home,
    settings: Settings,
    keys_max: usize,
    replica: watch::Sender<Option<Arc<Replica>>>,
}

impl Journal {
    pub fn new(
        (store, links): (Store, Links),
        realtime: Arc<Realtime>,
        (home, replica): (Home, Option<Replica>),
        settings: &Settings,
        shares: &Shares,
    ) -> Arc<Self> {
        let (replica, keys_max) =
            (watch::Sender::new(replica.map(Arc::new)), shares.keys / keys::BYTES_PER_KEY);
        let journal =
            Arc::new(Self { store, links, realtime, home, settings: settings.clone(), keys_max, replica });
        journal.answer_peers();
        journal
    }

    /// This node's copy, if it has any.
    pub fn replica(&self) -> Option<Arc<Replica>> {
        self.replica.borrow().clone()
    }

    /// This node's copy of the journal that `catalog` has. It waits for one that has just been founded.
    pub async fn replica_of(&self, catalog: &Catalog) -> Result<Arc<Replica>, Error> {
        let not_open = || Error::Unavailable(format!("{} has not opened the journal", self.name()));
        let journal = catalog.journal().ok_or_else(not_open)?;
        let opened = async {
            let is_wanted =
                |it: &Option<Arc<Replica>>| it.as_ref().is_some_and(|it| it.epoch == journal.epoch);
            let replica = self.replica.subscribe().wait_for(is_wanted).await.ok()?.clone()?;
            while journal.term == 0 && replica.group.status().leader.is_none() {
                sleep(CHECK_LEAD_EVERY / 10).await;
            }
            Some(replica)
        };
        timeout(WAIT_FOR_START, opened).await.ok().flatten().ok_or_else(not_open)
    }

    /// Starts a journal, unless the cluster has one. Returns a catalog that has it.
    pub async fn found(&self, catalog: Snapshot) -> Result<Snapshot, Error> {
        if catalog.is_journal_lost() {
            return Err(Error::Unavailable(
                "most of the nodes that held the journal have been removed; see `dolmen cluster status`"
                    .into(),
            ));
        }
        if catalog.journal().is_some() { Ok(catalog) } else { self.start(None).await }
    }

    /// Puts a new journal in the place of one that is lost, with the events that were only in that.
    pub async fn give_up(&self) -> Result<(), Error> {
        let catalog = self.store.read().await?;
        let lost = catalog.journal().filter(|_| catalog.is_journal_lost()).ok_or_else(|| {
            invalid!("the journal is not lost; it is once half of its voters have been removed by force")
        })?;
        self.start(Some(lost.epoch)).await.map(drop)
    }

    async fn start(&self, replaces: Option<u64>) -> Result<Snapshot, Error> {
        // A push that races the cluster's founders must not settle for one copy.
        let has_all = |catalog: &Catalog| self.store.absent_founders(catalog) == 0;
        let is_complete = timeout(WAIT_FOR_START, self.store.wait_for(has_all)).await.is_ok();
        let catalog = self.store.latest();
        let mut able: Vec<_> =
            catalog.nodes().filter(|it| it.is(Role::Realtime) && it.leaving.is_none()).collect();
        able.sort_by_key(|node| !self.links.trusts(node));
        let founders: BTreeSet<u64> = able.iter().take(3).map(|node| node.id).collect();
        if founders.len() < if is_complete { 1 } else { 2 } {
            return Err(Error::Unavailable(
                "too few nodes with the realtime role have joined the cluster to take events".into(),
            ));
        }
        // It is refused if another node was quicker.
        let _ = self.store.write(Command::Stream(StreamCommand::FoundJournal { founders, replaces })).await?;
        let catalog = self.store.latest();
        match catalog.journal().map(|journal| journal.epoch) == replaces {
            true => Err(Error::Unavailable("the cluster's nodes are changing; try again".into())),
            false => Ok(catalog),
        }
    }

    /// Plays this node's part in the journal, whenever it has one. It returns only if its copy fails.
    pub async fn run(self: Arc<Self>) -> Error {
        let own_id = self.links.own_id();
        loop {
            let held = self.replica().map(|replica| replica.epoch);
            let has_part = |it: &dolmen_metadata::Journal| match held {
                Some(epoch) => it.epoch >= epoch,
                None => it.members.contains(&own_id),
            };
            let catalog = self.store.wait_for(|catalog| catalog.journal().is_some_and(has_part)).await;
            let Some(journal) = catalog.journal().cloned() else { continue };
            drop(catalog);
            let Some(replica) = self.replica().filter(|replica| replica.epoch == journal.epoch) else {
                if let Err(error) =
                    self.renew(journal.members.contains(&own_id).then_some(journal.epoch)).await
                {
                    tracing::error!(%error, "cannot open the journal; trying again");
                    sleep(OPEN_AGAIN_AFTER).await;
                }
                continue;
            };
            if let Err(error) = replica.group.take_part(journal.founders).await {
                return error.into();
            }
            let is_replaced =
                |catalog: &Catalog| catalog.journal().is_some_and(|it| it.epoch > replica.epoch);
            tokio::select! {
                _ = self.store.wait_for(is_replaced) => {}
                error = replica.group.failed() => return error.into(),
                error = self.feed(&replica) => return error,
                _ = async { tokio::join!(self.keep_up(&replica), self.lead(&replica)) } => {}
            }
        }
    }

    /// Deletes this node's copy, and makes an empty one for the journal of `epoch`.
    ///
    /// The data directory is marked before the copy takes part, so one that later goes missing is noticed.
    async fn renew(&self, epoch: Option<u64>) -> Result<(), Error> {
        self.shutdown().await;
        let root = self.home.root.clone();
        blocking(move || data_dir::delete_journal(&root)).await?;
        let Some(epoch) = epoch else { return Ok(()) };
        let (replica, root) = (self.home.open(&self.links.peers, epoch).await?, self.home.root.clone());
        if let Err(error) = blocking(move || data_dir::mark_journal(&root, Some(epoch))).await {
            replica.group.shutdown().await;
            return Err(error);
        }
        self.replica.send_replace(Some(replica.into()));
        Ok(())
    }

    async fn lead(&self, replica: &Replica) {
        let leads = || replica.group.status().leader == Some(self.links.own_id());
        let until = async |wanted: bool| {
            while leads() != wanted {
                sleep(CHECK_LEAD_EVERY).await;
            }
        };
        loop {
            until(true).await;
            tokio::select! {
                () = until(false) => {}
                _ = async { tokio::join!(self.tend_slices(replica), self.choose_members(replica)) } => {}
            }
        }
    }

    /// Gives up the lead, for a node that is stopping.
    pub async fn hand_over(&self) {
        if let Some(replica) = self.replica() {
            replica.group.hand_over().await;
        }
    }

    pub async fn shutdown(&self) {
        if let Some(replica) = self.replica.send_replace(None) {
            replica.group.shutdown().await;
        }
    }

    fn name(&self) -> String {
        self.links.name(self.links.own_id())
    }
}
