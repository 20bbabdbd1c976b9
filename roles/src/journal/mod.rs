//! The journal: a Raft group among the realtime nodes, which holds pushed events until they are published.
//!
//! | Part | Its job |
//! |---|---|
//! | here | Founds the journal at the first push, and opens it on the nodes that the catalog names. |
//! | `home` | This node's copy on disk. |
//! | `ledger`, `keys` | Its state: where each data source's batches are, and which keys have been used. |
//! | `feed` | On every member, hands committed batches to the realtime role. |
//! | `upkeep` | On every member, watches the disk and ages the keys. |
//! | `intake` | Holds pushes back while there is no room for them. |
//! | `slices` | On the leader, cuts slices, has them handed off and trims them away. |
//! | `members` | On the leader, chooses who else holds the journal. |
//! | `calls` | What any node can ask of it. |

mod calls;
mod feed;
mod home;
mod intake;
mod keys;
mod ledger;
mod members;
mod slices;
mod upkeep;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

pub use calls::{cut, ends, holders};
use dolmen_metadata::{Catalog, Command, Role, StreamCommand};
use dolmen_model::invalid;
pub use home::{Home, Replica};
pub use keys::{Key, Record, RequestId};
pub use ledger::{ColumnKey, Entry, Ledger, Pushing};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::links::Links;
use crate::memory::Shares;
use crate::realtime::Realtime;
use crate::store::{Snapshot, Store};
use crate::{Error, Settings};

/// How long a request waits for nodes that are starting, or for a journal that is.
const WAIT_FOR_START: Duration = Duration::from_secs(5);
const OPEN_AGAIN_AFTER: Duration = Duration::from_secs(5);
const CHECK_LEAD_EVERY: Duration = Duration::from_millis(100);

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
        let staying: Vec<_> = lost.voters.iter().copied().filter(|&id| !catalog.is_removed(id)).collect();
        if let (2, &[survivor]) = (lost.voters.len(), &staying[..]) {
            let node = self.links.name(survivor);
            return Err(invalid!("{node} has the whole journal, and goes on with it once it runs").into());
        }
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
                _ = self.store.wait_for(is_replaced) => continue,
                () = self.until_widowed(&replica) => {}
                error = replica.group.failed() => return error.into(),
                error = self.feed(&replica) => return error,
                _ = async { tokio::join!(self.keep_up(&replica), self.lead(&replica)) } => continue,
            }
            if let Err(error) = self.go_on_alone(replica.epoch).await {
                return error;
            }
        }
    }

    async fn renew(&self, epoch: Option<u64>) -> Result<(), Error> {
        self.shutdown().await;
        self.replica.send_replace(self.home.renew(&self.links.peers, epoch).await?.map(Arc::new));
        Ok(())
    }

    /// Goes on with the copy of which this node, under the id that it has given up, was the only voter.
    pub async fn inherit(&self, epoch: u64) -> Result<(), Error> {
        self.home.take_over(&self.links.peers).await?;
        self.reopen(epoch).await
    }

    /// Whether this node is one of two voters, of which the other has been removed. Neither could commit
    /// without the other, so this one has every acknowledged push.
    fn is_widowed(&self, voters: &BTreeSet<u64>) -> bool {
        let catalog = self.store.latest();
        voters.len() == 2
            && voters.contains(&self.links.own_id())
            && voters.iter().any(|&id| id != self.links.own_id() && catalog.is_removed(id))
    }

    async fn until_widowed(&self, replica: &Replica) {
        while !self.is_widowed(
            &replica.group.status().members.iter().filter(|it| it.voter).map(|it| it.id).collect(),
        ) {
            sleep(5 * CHECK_LEAD_EVERY).await;
        }
    }

    async fn go_on_alone(&self, epoch: u64) -> Result<(), Error> {
        self.shutdown().await;
        // Until it was closed, the log could still change.
        if self.is_widowed(&self.home.voters(&self.links.peers).await?) {
            self.home.take_over(&self.links.peers).await?;
        }
        self.reopen(epoch).await
    }

    async fn reopen(&self, epoch: u64) -> Result<(), Error> {
        self.replica.send_replace(Some(self.home.open(&self.links.peers, epoch).await?.into()));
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
                _ = async {
                    let yielding = self.links.yield_if_unreachable(&replica.group);
                    tokio::join!(self.tend_slices(replica), self.choose_members(replica), yielding)
                } => {}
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
