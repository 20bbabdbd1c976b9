//! One process's share of the cluster.

use std::path::PathBuf;
use std::sync::Arc;

use dolmen_metadata::SegmentRecord;
use dolmen_model::invalid;
use dolmen_query::Engine;
use dolmen_segment::Residence;

use crate::broker::{DataServer, Router};
use crate::data_dir::DataDir;
use crate::deep_storage::DeepStorage;
use crate::error::blocking;
use crate::historical::Historical;
use crate::memory::Shares;
use crate::store::Store;
use crate::{Admin, Admission, Broker, Error, Indexer, coordinator};

/// The catalog is saved, and the log behind it purged, after this many commands.
const SNAPSHOT_EVERY: u64 = 1000;

/// A kind of work that a node can take on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Takes in streams of events.
    Realtime,
    /// Serves segments.
    Historical,
    /// Answers queries.
    Broker,
    /// Votes on the metadata, and looks after the cluster when it leads.
    Coordinator,
}

impl Role {
    /// Every role.
    pub const ALL: [Self; 4] = [Self::Realtime, Self::Historical, Self::Broker, Self::Coordinator];

    /// Its name on the command line.
    pub fn name(self) -> &'static str {
        match self {
            Self::Realtime => "realtime",
            Self::Historical => "historical",
            Self::Broker => "broker",
            Self::Coordinator => "coordinator",
        }
    }
}

/// A node's settings.
#[derive(Debug, Clone)]
pub struct Config {
    /// Where it stores everything.
    pub data_dir: PathBuf,
    /// The `HOST:PORT` at which clients reach it.
    pub http_address: String,
    /// The `HOST:PORT` that names it to its peers.
    pub peer_address: String,
    /// The peer addresses of the founding nodes. Empty means this node alone.
    pub peers: Vec<String>,
    /// What it does.
    pub roles: Vec<Role>,
    /// The most memory that it uses, apart from the page cache.
    pub memory_bytes: usize,
    /// How many cores a query or a load may use.
    pub threads: usize,
    /// Where open segments live.
    pub residence: Residence,
}

impl Config {
    fn check(&self) -> Result<(), Error> {
        if let Some(other) = self.peers.iter().find(|peer| **peer != self.peer_address) {
            let own = &self.peer_address;
            return Err(invalid!("--peers names {other}, but this release runs only a cluster of one, here {own}; leave --peers out").into());
        }
        match [Role::Historical, Role::Broker, Role::Coordinator]
            .into_iter()
            .find(|role| !self.roles.contains(role))
        {
            Some(role) => {
                Err(invalid!("a cluster of one needs the {} role; add it to --roles", role.name()).into())
            }
            None => Ok(()),
        }
    }
}

/// A node of the cluster, as clients see it.
#[derive(Debug, Clone)]
pub struct Member {
    /// Random, and kept in its data directory.
    pub id: u64,
    /// Where clients reach it.
    pub http_address: String,
    /// What its peers call it.
    pub peer_address: String,
    /// What it does.
    pub roles: Vec<Role>,
    /// Whether it is the Raft leader, and so the coordinator.
    pub is_leader: bool,
}

/// A running node.
pub struct Node {
    /// Answers queries.
    pub broker: Broker,
    /// Runs batch tasks.
    pub indexer: Arc<Indexer>,
    /// Tells how the cluster stands, and changes its rules, marks and nodes.
    pub admin: Admin,
    /// The memory for request bodies.
    pub requests: Admission,
    config: Config,
    store: Store,
    dir: DataDir,
}

/// In a cluster of one, every segment is served here.
struct OnlyNode(u64, Arc<Historical>);

impl Router for OnlyNode {
    fn route(&self, _: &SegmentRecord) -> Result<(u64, Arc<dyn DataServer>), Error> {
        Ok((self.0, self.1.clone()))
    }
}

impl Node {
    /// Opens or creates the data directory, and returns once the node can serve all that it held.
    pub async fn start(config: Config) -> Result<Self, Error> {
        config.check()?;
        let root = config.data_dir.clone();
        let dir = blocking(move || DataDir::open(&root)).await?;
        let storage = DeepStorage::new(dir.segments.clone());
        let store = open_store(&dir, &storage, &config).await?;
        coordinator::fail_interrupted_tasks(&store, dir.node_id).await?;
        coordinator::delete_orphans(&store, &storage).await?;

        let shares = Shares::of(config.memory_bytes, config.residence);
        let engine = Engine::new(config.threads, shares.queries);
        let engine = Arc::new(
            engine.map_err(|cause| Error::Fault(format!("cannot start the query threads: {cause}")))?,
        );
        let historical = Historical::new(engine.clone(), storage.clone(), config.residence, shares.segments);
        tokio::spawn(historical.clone().follow(store.watch()));
        Ok(Self {
            broker: Broker::new(store.clone(), engine, Box::new(OnlyNode(dir.node_id, historical))),
            indexer: Indexer::new(
                store.clone(),
                storage,
                dir.node_id,
                dir.scratch.clone(),
                config.threads,
                shares.loads,
            ),
            admin: Admin::new(store.clone(), dir.node_id),
            requests: Admission::new(shares.requests),
            config,
            store,
            dir,
        })
    }

    /// The nodes of the cluster.
    pub fn members(&self) -> Vec<Member> {
        let Config { http_address, peer_address, roles, .. } = self.config.clone();
        let id = self.dir.node_id;
        vec![Member {
            id,
            http_address,
            peer_address,
            roles,
            is_leader: self.store.status().leader == Some(id),
        }]
    }

    /// Resolves if the node can no longer keep its metadata. The process should then end.
    pub async fn failed(&self) -> Error {
        self.store.failed().await.into()
    }

    /// Fails the running tasks. Queries go on.
    pub async fn stop_tasks(&self) {
        self.indexer.shut_down_all().await;
    }

    /// Closes the metadata. Nothing depends on this: a node may be killed at any moment.
    pub async fn shutdown(&self) {
        self.store.shutdown().await;
    }
}

async fn open_store(dir: &DataDir, storage: &DeepStorage, config: &Config) -> Result<Store, Error> {
    // Opening would make an empty store, and a copy that was then moved to that path would land inside it.
    if !dir.metadata.exists() {
        check_no_segments(dir, storage).await?;
    }
    let (node_id, peer_address) = (dir.node_id, config.peer_address.clone());
    let store = Store::open(dolmen_consensus::Config {
        dir: dir.metadata.clone(),
        node_id,
        peer_address,
        snapshot_every: SNAPSHOT_EVERY,
    })
    .await?;
    if !store.is_founded().await? {
        check_no_segments(dir, storage).await?;
        store.found().await?;
    }
    store.ready().await?;
    Ok(store)
}

/// A new catalog would answer as if the segments had never been loaded.
async fn check_no_segments(dir: &DataDir, storage: &DeepStorage) -> Result<(), Error> {
    let storage = storage.clone();
    if blocking(move || storage.list()).await?.is_empty() {
        return Ok(());
    }
    let (segments, metadata) = (dir.segments.display(), dir.metadata.display());
    Err(Error::Fault(format!(
        "{segments} holds segments, but their metadata in {metadata} is gone; restore it from a copy"
    )))
}
