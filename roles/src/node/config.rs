//! A node's settings.

use std::path::PathBuf;
use std::time::Duration;

use dolmen_metadata::{DEFAULT_TIER, Role};
use dolmen_model::invalid;
use dolmen_segment::Residence;

use crate::{AllowedHost, ClusterKey, Error, Location};

/// The settings that every node needs.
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
    pub(super) fn other_peers(&self) -> Vec<String> {
        self.peers.iter().filter(|peer| **peer != self.peer_address).cloned().collect()
    }

    /// Fails if a node with no peers could not do by itself all that a cluster must.
    pub(super) fn check_roles_alone(&self) -> Result<(), Error> {
        let lacks = |role: &Role| self.peers.is_empty() && !self.roles.contains(role);
        [Role::Historical, Role::Broker, Role::Coordinator].into_iter().find(lacks).map_or(Ok(()), |role| {
            let role = role.name();
            Err(invalid!(
                "a cluster of one needs the {role} role; add it to --roles, or name the cluster with --peers"
            )
            .into())
        })
    }
}

/// The settings that have defaults.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Settings {
    /// With it, all traffic between nodes is mutual TLS.
    pub cluster_key: Option<ClusterKey>,
    /// The group of historicals that rules know this one by.
    pub tier: String,
    /// Brokers ask the historicals of a higher priority first.
    pub priority: i32,
    /// The most bytes of segment files to hold. The default leaves a tenth of the disk's free room.
    pub capacity: Option<u64>,
    /// The tiers that this broker asks first, in order.
    pub preferred_tiers: Vec<String>,
    /// The size of the result cache in memory. The default is a share of the node's memory.
    pub cache_bytes: Option<usize>,
    /// Servers that hold the result cache instead.
    pub memcached: Vec<String>,
    /// The cluster's external deep storage. A node that names none uses the cluster's.
    pub deep_storage: Option<Location>,
    /// Whether credentials for it may come from the cloud's instance services.
    pub instance_credentials: bool,
    /// The directories within which tasks may read files. By default they may read any.
    pub allowed_dirs: Option<Vec<PathBuf>>,
    /// The hosts that tasks may name. By default there is none.
    pub allowed_hosts: Vec<AllowedHost>,
    /// How long a node may be down before this coordinator has its copies made again.
    pub replace_after: Duration,
    /// How long this coordinator keeps a replaced segment, for a rollback.
    pub keep_replaced: Duration,
    /// Whether this historical merges small segments by itself.
    pub compacts: bool,
    /// It merges even a few once their interval has had no new segment for this long.
    pub compact_after: Duration,
    /// How often every file is verified.
    pub scrub_every: Duration,
    /// The catalog is saved, and the log behind it purged, after this many commands.
    pub snapshot_every: u64,
    /// A stream's events go from memory to disk when they are this many,
    pub persist_rows: u64,
    /// or when the first of them is this old.
    pub persist_every: Duration,
    /// They are published as segments when they are this many,
    pub handoff_rows: u64,
    /// or when the first of them is this old.
    pub handoff_every: Duration,
    /// Pushes are refused while the journal holds this much that cannot be deleted yet.
    pub journal_bytes: u64,
    /// An idempotency key is remembered for at least this long.
    pub keep_keys: Duration,
    /// Streams stop while the disk has less free room. The default is 1 GiB, or a tenth of a small disk.
    pub disk_reserve: Option<u64>,
    /// Queries that take this long are logged.
    pub slow_query: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            cluster_key: None,
            tier: DEFAULT_TIER.into(),
            priority: 0,
            capacity: None,
            preferred_tiers: Vec::new(),
            cache_bytes: None,
            memcached: Vec::new(),
            deep_storage: None,
            instance_credentials: false,
            allowed_dirs: None,
            allowed_hosts: Vec::new(),
            replace_after: Duration::from_secs(60),
            keep_replaced: Duration::from_secs(24 * 3600),
            compacts: true,
            compact_after: Duration::from_secs(15 * 60),
            scrub_every: Duration::from_secs(24 * 3600),
            snapshot_every: 1000,
            persist_rows: 250_000,
            persist_every: Duration::from_secs(5 * 60),
            handoff_rows: 5_000_000,
            handoff_every: Duration::from_secs(10 * 60),
            journal_bytes: 4 << 30,
            keep_keys: Duration::from_secs(3600),
            disk_reserve: None,
            slow_query: Duration::from_secs(5),
        }
    }
}
