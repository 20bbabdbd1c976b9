//! The handle to a running Raft group.
//!
//! A node opens its group, enters it and waits until it is ready. After that it writes commands and
//! reads states, and watches [`Group::failed`]: a storage fault stops Raft for good, and the process
//! should exit rather than serve a state that no longer moves.

mod bulk;
mod members;
mod read;
mod write;

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use openraft::Raft;
use openraft::async_runtime::WatchReceiver;
use openraft::storage::RaftLogStorage;
use tokio::sync::{Mutex, watch};

use crate::entry::Door;
use crate::network::{Link, Network};
use crate::peer::Peers;
use crate::raft::{self, Metrics, Types, stop_reason};
use crate::storage::{Kind, Log, Machine, Store, offline};
use crate::{Error, StateMachine, Status, new_cluster_id};

/// How to open a group.
#[derive(Debug, Clone)]
pub struct Config {
    /// A directory for this group alone. It is created if it is missing.
    pub dir: PathBuf,
    /// This node's id. A node that has lost its directory must come back under a new one.
    pub node_id: u64,
    /// Where peers reach this node. [`Group::open_with`] takes its transport's address instead.
    pub peer_address: String,
    /// How many log entries pass between snapshots. The log is purged behind them.
    pub snapshot_every: u64,
}

/// A node's membership of one Raft group. Clones are cheap and share the node.
#[derive(Clone)]
pub struct Group<S: StateMachine> {
    pub(crate) inner: Arc<Inner<S>>,
}

pub(crate) struct Inner<S: StateMachine> {
    pub dir: PathBuf,
    pub raft: Raft<Types, Machine<S>>,
    pub store: Store,
    pub link: Arc<Link>,
    pub door: Door,
    state: watch::Receiver<Arc<S>>,
    reads: read::Rounds,
    /// Raft takes one change of membership at a time.
    changing: Mutex<()>,
    bulk: Option<bulk::Bulk<S>>,
}

impl<S: StateMachine> Group<S> {
    /// Like [`open_with`](Self::open_with), for a node that has no peers.
    pub async fn open(config: Config) -> Result<Self, Error> {
        let peers = Peers::new(config.node_id, config.peer_address.clone());
        Self::open_with(config, peers, "alone").await
    }

    /// Opens or creates the group's directory, restores the state and starts Raft. `name` tells the
    /// group from others on the same transport. Raft talks to no other node until this one has
    /// [entered](Self::enter) or [founded](Self::found) the group.
    pub async fn open_with(config: Config, peers: Peers, name: &'static str) -> Result<Self, Error> {
        let settings = raft::settings(config.snapshot_every)?;
        let dir = config.dir.clone();
        let start = |store: Store, link| async move {
            let (log, machine) = (Log::new(store.clone()), Machine::restore(store.clone()).await?);
            Self::start(dir, settings, store, link, log, machine, None).await
        };
        Self::open_by(&config, Kind::Plain, Link::new(peers, name), start).await
    }

    async fn open_by<F: Future<Output = io::Result<Self>>>(
        config: &Config,
        kind: Kind,
        link: Link,
        start: impl FnOnce(Store, Link) -> F,
    ) -> Result<Self, Error> {
        let (node_id, other) = (config.node_id, link.peers().node_id());
        if node_id != other {
            return Err(Error::Config(format!("node {node_id} has the transport of node {other}")));
        }
        let store = Store::open(config.dir.clone(), node_id, kind).await?;
        match start(store.clone(), link).await {
            Ok(group) => Ok(group),
            Err(cause) => {
                store.close().await;
                Err(Error::Open { dir: config.dir.clone(), cause })
            }
        }
    }

    async fn start(
        dir: PathBuf,
        settings: openraft::Config,
        store: Store,
        link: Link,
        log: impl RaftLogStorage<Types>,
        machine: Machine<S>,
        bulk: Option<bulk::Bulk<S>>,
    ) -> io::Result<Self> {
        let (link, door) = (Arc::new(link), Door::default());
        let node_id = link.peers().node_id();
        if let Some(id) = store.cluster_id(link.peers().cluster_id().unwrap_or_else(new_cluster_id)).await? {
            door.set_cluster_id(link.peers(), id)?;
        }
        let state = machine.subscribe();
        let raft = Raft::new(node_id, Arc::new(settings), Network(link.clone()), log, machine);
        let raft = raft.await.map_err(io::Error::other)?;
        // The metrics are empty until Raft's task has run.
        let membership = raft.with_raft_state(|raft| raft.membership_state.effective().clone());
        let membership = membership.await.map_err(io::Error::other)?;
        let mut metrics = raft.metrics();
        let started = metrics.wait_until(|metrics| metrics.membership_config.log_id() >= membership.log_id());
        // A lone voter has nobody to hear from, so it need not wait for the first tick.
        if raft::votes_alone(&started.await.map_err(io::Error::other)?) {
            raft.trigger().elect(false).await.map_err(io::Error::other)?;
        }
        link.follow(raft.metrics());
        let (reads, changing) = Default::default();
        let group =
            Self { inner: Arc::new(Inner { dir, raft, store, link, door, state, reads, changing, bulk }) };
        group.serve_raft();
        group.serve_snapshots();
        group.serve_reads();
        group.serve_writes();
        if group.inner.bulk.is_none() {
            group.serve_entry();
        }
        Ok(group)
    }

    /// The state in a directory that no group has open: the snapshot and every command in the log,
    /// committed or not. No file is changed.
    pub async fn read_stored(config: Config) -> Result<S, Error> {
        offline::run(config, |config| offline::read(config)).await
    }

    /// The id of the cluster that a directory belongs to, if it belongs to any. No file is changed.
    pub async fn read_cluster_id(config: Config) -> Result<Option<u64>, Error> {
        offline::run(config, offline::read_cluster_id).await
    }

    /// Makes a directory that holds a group with `state` as its state and this node as its only
    /// member. If this is interrupted, call it again.
    pub async fn create_from(config: Config, state: S, cluster_id: u64) -> Result<(), Error> {
        offline::run(config, move |config| offline::create(config, &state, cluster_id)).await
    }

    /// Whether this node has ever belonged to a group.
    pub async fn is_founded(&self) -> Result<bool, Error> {
        self.inner.raft.is_initialized().await.map_err(stop_reason)
    }

    /// Founds a group with this node as its only voter.
    pub async fn found(&self) -> Result<(), Error> {
        self.found_with(BTreeMap::from([(self.id(), self.peers().address().to_owned())])).await
    }

    /// Waits until there is a leader and everything committed before the restart is applied.
    /// It has no deadline: a node that belongs to no group waits until it does.
    pub async fn ready(&self) -> Result<(), Error> {
        tokio::select! {
            biased;
            reason = self.stopped() => Err(reason),
            Ok(_) = self.inner.raft.wait_for_recovery(None) => Ok(()),
        }
    }

    /// The newest state that this node has applied. It may be behind the group's.
    pub fn latest(&self) -> Arc<S> {
        self.inner.state.borrow().clone()
    }

    /// Follows [`latest`](Self::latest), starting with the present state marked as seen. Clone the
    /// `Arc` out of a borrow at once, because applying waits while one is held.
    pub fn watch(&self) -> watch::Receiver<Arc<S>> {
        let mut receiver = self.inner.state.clone();
        receiver.mark_unchanged();
        receiver
    }

    /// This node's view of the group.
    pub fn status(&self) -> Status {
        let mut status = self.metrics(Status::new);
        for member in status.members.iter_mut().filter(|_| self.inner.bulk.is_some()) {
            let own = (member.id == self.id()).then(|| self.peers().address().to_owned());
            member.peer_address = own.or_else(|| self.peers().address_of(member.id)).unwrap_or_default();
        }
        status
    }

    /// Resolves when Raft stops on a fault, or when a node that entered without a leader learns that it
    /// should have been refused. After an orderly shutdown it never does.
    pub async fn failed(&self) -> Error {
        match self.stopped().await {
            Error::Stopped => std::future::pending().await,
            fault => fault,
        }
    }

    pub(crate) async fn stopped(&self) -> Error {
        let mut metrics = self.inner.raft.metrics();
        tokio::select! {
            biased;
            refusal = self.inner.door.refused() => refusal,
            stopped = metrics.wait_until(|metrics| metrics.running_state.is_err()) => match stopped {
                Ok(metrics) => metrics.running_state.err().map_or(Error::Stopped, stop_reason),
                Err(_) => Error::Failed("the Raft task panicked".to_owned()),
            },
        }
    }

    pub(crate) fn check_running(&self) -> Result<(), Error> {
        self.metrics(|metrics| metrics.running_state.clone()).map_err(stop_reason)
    }

    pub(crate) fn id(&self) -> u64 {
        self.peers().node_id()
    }

    pub(crate) fn peers(&self) -> &Peers {
        self.inner.link.peers()
    }

    pub(crate) fn metrics<T>(&self, read: impl FnOnce(&Metrics) -> T) -> T {
        read(&self.inner.raft.metrics().borrow_watched())
    }

    /// Waits for a condition. If Raft stops first, it waits for ever.
    pub(crate) async fn until(&self, condition: impl Fn(&Metrics) -> bool + Send + Sync) {
        if self.inner.raft.metrics().wait_until(condition).await.is_err() {
            std::future::pending().await
        }
    }

    async fn until_applied(&self, index: u64) {
        self.until(|metrics| metrics.last_applied.is_some_and(|applied| applied.index >= index)).await;
    }

    /// Stops Raft and releases the directory, whatever clones of this handle remain.
    pub async fn shutdown(&self) {
        // An error here is a fault that has stopped Raft already, which `failed` reports.
        let _ = self.inner.raft.shutdown().await;
        if let Some(bulk) = &self.inner.bulk {
            bulk.settle().await;
        }
        self.inner.store.close().await;
    }
}
