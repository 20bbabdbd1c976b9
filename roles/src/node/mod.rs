//! One process's share of the cluster.

mod config;
mod enter;
mod open;

use std::sync::Arc;

pub use config::{Config, Settings};
use dolmen_consensus::peer::Peers;
use dolmen_metadata::{Command, NodeInfo, NodeRecord, Role};
use dolmen_query::Engine;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::SetOnce;
use tokio::task::JoinSet;

use crate::cache::Cache;
use crate::coordinator::Coordinator;
use crate::data_dir::DataDir;
use crate::disk::DiskReserve;
use crate::error::blocking;
use crate::historical::{Historical, OpenSegments};
use crate::journal::{Home, Journal, Replica};
use crate::links::Links;
use crate::memory::Shares;
use crate::realtime::Realtime;
use crate::remote::Guests;
use crate::rescue::Export;
use crate::storage::{self, Alerts, DeepStorage, Keeper, Shelf};
use crate::store::Store;
use crate::{
    Accounts, Admin, Admission, Broker, Compactor, Error, ExternalStorage, Indexer, LookupStore, Monitor,
    Streams, Supervisors,
};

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
    /// Gives them their registered lookups.
    pub lookups: LookupStore,
    /// Runs batch tasks.
    pub indexer: Arc<Indexer>,
    /// Runs compactions.
    pub compactor: Arc<Compactor>,
    /// Takes pushed events.
    pub streams: Arc<Streams>,
    /// Reads Kafka.
    pub supervisors: Arc<Supervisors>,
    /// Shows and changes what the coordinator acts on.
    pub admin: Admin,
    /// Knows the users.
    pub accounts: Accounts,
    /// Gives out the catalog and the files, for backups.
    pub export: Export,
    /// Counts what it does.
    pub monitor: Arc<Monitor>,
    /// The memory for request bodies.
    pub requests: Admission,
    historical: Arc<Historical>,
    guests: Guests,
    pub(crate) store: Store,
    peers: Peers,
    /// The work that goes on for as long as the node runs.
    background: Mutex<JoinSet<()>>,
    /// Why the node's copy of the journal has stopped.
    journal_fault: Arc<SetOnce<Error>>,
    dir: DataDir,
}

impl Node {
    /// [`start_with`](Self::start_with) the default settings. It listens for peers only if it names any.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let address = &config.peer_address;
        let listener = match !config.other_peers().is_empty() {
            true => Some(TcpListener::bind(address).await.map_err(Error::io("listen on", address.as_ref()))?),
            false => None,
        };
        Self::start_with(config, Settings::default(), listener).await
    }

    /// Opens or creates the data directory, enters the cluster, and returns once the node can serve.
    /// Peers reach it through `listener`.
    pub async fn start_with(
        config: Config,
        settings: Settings,
        listener: Option<TcpListener>,
    ) -> Result<Self, Error> {
        if !config.data_dir.exists() {
            config.check_roles_alone()?;
        }
        let open_external = |location| ExternalStorage::open(location, settings.instance_credentials);
        let external = settings.deep_storage.as_ref().map(open_external).transpose()?;
        let mut dir = DataDir::open(config.data_dir.clone()).await?;
        let shelf = Shelf::new(&dir.segments, &dir.scratch);
        let info = describe(&config, &settings, &shelf).await?;
        let home = Home::new(&dir.root, &settings, &Shares::of(config.memory_bytes, config.residence));
        let ((store, replica), peers) =
            open::open_store(&mut dir, &shelf, &config, (&settings, &home)).await?;

        let links = Links::new(peers.clone(), store.clone());
        let storage = DeepStorage::new(shelf, store.clone(), links.clone(), settings.instance_credentials);
        let alerts = Arc::new(Alerts::default());
        let node =
            Self::assemble(&config, &settings, dir, (&store, &links, &storage), &alerts, (home, replica))?;
        links.answer_pings();
        listener.into_iter().for_each(|listener| peers.listen(listener));

        let entered = async {
            let registration = enter::Entry {
                store: &store,
                peers: &peers,
                config: &config,
                external,
                info,
                rejoins: node.dir.rejoins,
            }
            .enter()
            .await?;
            if let Some(epoch) = node.dir.journal.filter(|_| node.dir.rejoins.is_some()) {
                node.streams.journal.inherit(epoch).await?;
            }
            node.dir.finish_rejoining()?;
            let realtime = node.streams.realtime.clone();
            blocking(move || realtime.restore()).await?;
            // A node that lacks the credentials for the cluster's storage says so now, not at its first load.
            storage.external().map(|_| registration)
        };
        let registration = match entered.await {
            Ok(registration) => registration,
            Err(error) => {
                node.shutdown().await;
                return Err(error);
            }
        };
        if registration.is_none() {
            node.indexer.fail_abandoned().await;
        }
        let mut background = node.background.lock();
        if let Some(registration) = registration {
            let store = store.clone();
            // It is refused only to a removed node, which finds that out by itself.
            background.spawn(async move { _ = store.insist(registration).await });
        }
        background.spawn(Keeper::new(storage.clone(), alerts.clone()).run());
        background.spawn(storage::sweep(storage.clone(), alerts.clone()));
        background.spawn(storage::scrub(storage.clone(), alerts, settings.scrub_every));
        background.spawn(node.historical.clone().follow(store.clone()));
        background.spawn(node.indexer.clone().follow());
        if settings.compacts {
            background.spawn(node.compactor.clone().run(settings.compact_after));
        }
        background.spawn(node.streams.realtime.clone().run());
        background.spawn(node.supervisors.clone().run());
        let (journal, fault) = (node.streams.journal.clone(), node.journal_fault.clone());
        background.spawn(async move { _ = fault.set(journal.run().await) });
        background.spawn(Coordinator { store, links, storage, settings }.run());
        drop(background);
        Ok(node)
    }

    /// Makes the roles, which answer their peers' calls from then on.
    fn assemble(
        config: &Config,
        settings: &Settings,
        dir: DataDir,
        (store, links, storage): (&Store, &Links, &Arc<DeepStorage>),
        alerts: &Arc<Alerts>,
        journal: (Home, Option<Replica>),
    ) -> Result<Self, Error> {
        let shares = Shares::of(config.memory_bytes, config.residence);
        let reserve = DiskReserve { dir: dir.scratch.clone(), bytes: settings.disk_reserve };
        let engine = Engine::new(config.threads, shares.queries)
            .map(|engine| engine.with_disk(dir.scratch.clone(), move |bytes| reserve.allows(bytes)));
        let engine = Arc::new(
            engine.map_err(|cause| Error::Fault(format!("cannot start the query threads: {cause}")))?,
        );
        let segments = OpenSegments::new(storage.shelf.clone(), config.residence, shares.segments);
        let historical = Historical::new(dir.node_id, engine.clone(), segments, alerts.clone());
        let requests = Admission::new(shares.requests);
        let lookups = LookupStore::new(store.clone());
        let guests = Guests::new(dir.node_id, engine.clone(), requests.clone(), lookups.clone());
        historical.answer_peers(&links.peers, guests.clone());
        let cache = match settings.memcached.is_empty() {
            true => Cache::local(settings.cache_bytes.unwrap_or(shares.cache)),
            false => Cache::memcached(settings.memcached.clone()),
        };
        let cluster = || (store.clone(), links.clone());
        let indexer =
            Indexer::new(cluster(), storage.clone(), dir.scratch.clone(), config.threads, &shares, settings);
        let realtime = Realtime::new(cluster(), indexer.clone(), dir.realtime.clone(), settings, &shares);
        let journal = Journal::new(cluster(), realtime.clone(), journal, settings, &shares);
        let supervisors = Supervisors::new(cluster(), realtime.clone(), shares.kafka);
        let streams = Streams::new(
            cluster(),
            (journal, realtime),
            (engine.clone(), guests.clone()),
            &shares,
            config.threads,
        );
        Ok(Self {
            monitor: Monitor::new(dir.node_id, config, settings, engine.clone()),
            broker: Broker::new(
                cluster(),
                (engine, historical.clone(), streams.clone()),
                cache,
                &config.roles,
                settings.preferred_tiers.clone(),
            ),
            lookups,
            compactor: Compactor::new(indexer.clone(), alerts.clone()),
            indexer,
            streams,
            supervisors,
            admin: Admin::new(cluster(), storage.clone()),
            accounts: Accounts::new(cluster())?,
            export: Export::new(cluster(), storage.clone()),
            requests,
            historical,
            guests,
            store: store.clone(),
            peers: links.peers.clone(),
            background: Mutex::default(),
            journal_fault: Arc::default(),
            dir,
        })
    }

    /// The nodes of the cluster.
    pub fn members(&self) -> Vec<Member> {
        let leader = self.store.status().leader;
        let member = |node: &NodeRecord| {
            let NodeInfo { http_address, peer_address, roles, .. } = node.info.clone();
            Member { id: node.id, http_address, peer_address, roles, is_leader: leader == Some(node.id) }
        };
        self.store.latest().nodes().map(member).collect()
    }

    /// Resolves if the node can no longer keep its metadata or its journal, or do its part. The process should then end.
    pub async fn failed(&self) -> Error {
        let panicked = std::future::poll_fn(|context| {
            let mut background = self.background.lock();
            while let std::task::Poll::Ready(Some(ended)) = background.poll_join_next(context) {
                if let Some(failure) = ended.err().filter(|failure| failure.is_panic()) {
                    return std::task::Poll::Ready(failure);
                }
            }
            std::task::Poll::Pending
        });
        tokio::select! {
            error = self.store.failed() => error.into(),
            error = self.journal_fault.wait() => error.clone(),
            failure = panicked => failure.into(),
        }
    }

    /// Resolves when the node has been removed from the cluster. The process should then end.
    pub async fn removed(&self) {
        self.store.wait_for(|catalog| catalog.is_removed(self.dir.node_id)).await;
    }

    /// Fails the running tasks. Queries go on.
    pub async fn stop_tasks(&self) {
        self.indexer.shut_down_all().await;
    }

    /// Hands over the leadership, sends other nodes' queries elsewhere, and waits for those under way.
    pub async fn withdraw(&self) {
        tokio::join!(self.store.hand_over(), self.streams.journal.hand_over(), self.guests.finish());
    }

    /// Closes the metadata and the journal. Nothing depends on this: a node may be killed at any moment.
    pub async fn shutdown(&self) {
        self.background.lock().abort_all();
        self.peers.close();
        tokio::join!(self.store.shutdown(), self.streams.journal.shutdown(), self.supervisors.shutdown());
    }
}

async fn describe(config: &Config, settings: &Settings, shelf: &Shelf) -> Result<NodeInfo, Error> {
    let shelf = shelf.clone();
    let (used, free) = blocking(move || shelf.used_and_free()).await?;
    Ok(NodeInfo {
        http_address: config.http_address.clone(),
        peer_address: config.peer_address.clone(),
        roles: config.roles.clone(),
        tier: settings.tier.clone(),
        priority: settings.priority,
        capacity: settings.capacity.unwrap_or(used + free / 10 * 9),
        release: env!("CARGO_PKG_VERSION").into(),
        level: Command::LEVEL,
        storage: settings.deep_storage.as_ref().map(ToString::to_string),
    })
}
