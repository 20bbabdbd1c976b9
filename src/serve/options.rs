//! The flags of `dolmen serve`.

use std::num::{NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser, TypedValueParser};
use dolmen_roles::{AllowedHost, Config, Location, Residence, Role, Settings};

use super::address::PEER_PORT;
use super::{logs, memory, monitoring, security, units};

const CLUSTER: &str = "Cluster";
const STORAGE: &str = "Storage";
const TASKS: &str = "Tasks";
const STREAMS: &str = "Streams";
const QUERIES: &str = "Queries";

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    _file: super::settings::Flags,
    /// Where the node stores everything
    #[arg(long, value_name = "DIR", default_value = "dolmen-data")]
    data_dir: PathBuf,
    /// The address of the HTTP API. Port 0 picks a free one
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:8888")]
    pub listen: String,
    /// The most memory to use, apart from the page cache [default: half of the machine's, or of its cgroup's]
    #[arg(long, value_name = "SIZE", value_parser = memory::parse)]
    memory: Option<usize>,
    /// How many cores queries and loads use [default: all]
    #[arg(long, value_name = "COUNT")]
    threads: Option<NonZeroUsize>,
    #[command(flatten)]
    pub security: security::Options,

    /// The peer addresses of the founding nodes, the same on every host. A port may be left out if it is 8889
    /// [default: this node alone]
    #[arg(long, value_name = "A,B,C", value_delimiter = ',', value_parser = peer, help_heading = CLUSTER)]
    pub peers: Vec<String>,
    /// Where to listen for peers [default: this host's entry in --peers, or port 8889 on the host of --listen]
    #[arg(long, value_name = "HOST:PORT", value_parser = host_and_port, help_heading = CLUSTER)]
    pub peer_listen: Option<String>,
    /// Where peers reach this node, if that is not where it listens, as behind NAT
    #[arg(long, value_name = "HOST:PORT", value_parser = host_and_port, help_heading = CLUSTER)]
    pub peer_advertise: Option<String>,
    /// What this node does [default: all]
    #[arg(long, value_name = "R,…", value_delimiter = ',', value_parser = role_parser(), help_heading = CLUSTER)]
    roles: Vec<Role>,
    /// The group of historicals that rules know this one by [default: _default_tier]
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new(), help_heading = CLUSTER)]
    tier: Option<String>,
    /// Brokers ask the historicals of a higher priority first
    #[arg(long, value_name = "NUMBER", default_value_t = 0, allow_negative_numbers = true, help_heading = CLUSTER)]
    priority: i32,
    /// How long a node may be down before its copies are made again elsewhere [default: 60s]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = CLUSTER)]
    replace_after: Option<Duration>,
    /// How many changes to the metadata pass between its snapshots [default: 1000]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..), help_heading = CLUSTER)]
    snapshot_every: Option<u32>,

    /// A file://, s3://, gs:// or az:// URL [default: the cluster's, or else copies on the nodes]
    #[arg(long, value_name = "URL", help_heading = STORAGE)]
    deep_storage: Option<String>,
    /// Let credentials for deep storage and s3 sources come from the cloud's instance services
    #[arg(long, help_heading = STORAGE)]
    instance_credentials: bool,
    /// The most segment files to hold [default: what it has, and 90% of the disk's free room]
    #[arg(long, value_name = "SIZE", value_parser = units::size, help_heading = STORAGE)]
    capacity: Option<u64>,
    /// How long replaced segments are kept, for a rollback [default: 24h]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = STORAGE)]
    keep_replaced: Option<Duration>,
    /// Do not merge small segments automatically. Give it on every historical
    #[arg(long, help_heading = STORAGE)]
    no_compaction: bool,
    /// Even a few small segments are merged once their interval has been quiet for this long [default: 15m]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = STORAGE)]
    compact_after: Option<Duration>,
    /// How often every file is read and verified [default: 24h]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = STORAGE)]
    scrub_every: Option<Duration>,

    /// The directories within which tasks may read files [default: any on loopback, and otherwise none]
    #[arg(long, value_name = "DIR,…", value_delimiter = ',', value_parser = directory, help_heading = TASKS)]
    allow_dirs: Vec<PathBuf>,
    /// The hosts that tasks may download from, such as example.com, *.example.com or minio:9000 [default: none]
    #[arg(long, value_name = "HOST,…", value_delimiter = ',', help_heading = TASKS)]
    allow_hosts: Vec<AllowedHost>,

    /// A stream's events go from memory to disk when they are this many [default: 250000]
    #[arg(long, value_name = "COUNT", help_heading = STREAMS)]
    persist_rows: Option<NonZeroU64>,
    /// They also do when the first of them is this old [default: 5m]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = STREAMS)]
    persist_every: Option<Duration>,
    /// A stream's events are published as segments when they are this many [default: 5000000]
    #[arg(long, value_name = "COUNT", help_heading = STREAMS)]
    handoff_rows: Option<NonZeroU64>,
    /// They also are when the first of them is this old [default: 10m]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = STREAMS)]
    handoff_every: Option<Duration>,
    /// Pushes are refused while the journal holds this much that is not published [default: 4G]
    #[arg(long, value_name = "SIZE", value_parser = units::size, help_heading = STREAMS)]
    journal_size: Option<u64>,
    /// An Idempotency-Key is remembered for at least this long [default: 1h]
    #[arg(long, value_name = "TIME", value_parser = units::duration, help_heading = STREAMS)]
    keep_keys: Option<Duration>,
    /// Streams stop while the disk has less free room [default: 1G, or a tenth of a small disk]
    #[arg(long, value_name = "SIZE", value_parser = units::size, help_heading = STREAMS)]
    disk_reserve: Option<u64>,

    /// Hold segments on the heap, in up to half of --memory, instead of mapping their files
    #[arg(long, help_heading = QUERIES)]
    segments_in_memory: bool,
    /// The tiers that this broker asks first, in order
    #[arg(long, value_name = "T,…", value_delimiter = ',', help_heading = QUERIES)]
    prefer_tiers: Vec<String>,
    /// The size of the result cache. 0 turns it off [default: 3% of --memory]
    #[arg(long, value_name = "SIZE", value_parser = units::size, conflicts_with = "memcached", help_heading = QUERIES)]
    cache_size: Option<u64>,
    /// Keep the result cache in these memcached servers
    #[arg(long, value_name = "HOST:PORT,…", value_delimiter = ',', value_parser = host_and_port, help_heading = QUERIES)]
    memcached: Vec<String>,

    #[command(flatten)]
    pub logs: logs::Options,
    #[command(flatten)]
    pub monitoring: monitoring::Options,
}

fn role_parser() -> impl TypedValueParser<Value = Role> {
    PossibleValuesParser::new(Role::ALL.map(Role::name))
        .try_map(|name| Role::ALL.into_iter().find(|role| role.name() == name).ok_or("unknown role"))
}

fn directory(text: &str) -> Result<PathBuf, &'static str> {
    Some(PathBuf::from(text)).filter(|path| path.is_dir()).ok_or("there is no such directory")
}

fn peer(text: &str) -> Result<String, &'static str> {
    let has_port = text.contains(':') && !text.trim_end().ends_with(']');
    if has_port { host_and_port(text) } else { host_and_port(&format!("{}:{PEER_PORT}", text.trim())) }
}

fn host_and_port(text: &str) -> Result<String, &'static str> {
    let text = text.trim();
    let is_host = |host: &str| !host.is_empty() && !host.contains(['/', ' ']);
    let is_valid =
        text.rsplit_once(':').is_some_and(|(host, port)| is_host(host) && port.parse::<u16>().is_ok());
    is_valid.then(|| text.into()).ok_or("give a host and a port, such as 127.0.0.1:8889")
}

impl Options {
    pub fn configure(
        self,
        http_address: String,
        peer_address: String,
        peers: Vec<String>,
        is_loopback: bool,
    ) -> anyhow::Result<(Config, Settings)> {
        const SCRUB_EVERY_MIN: Duration = Duration::from_millis(100);
        let mut settings = Settings::default();
        // Not parsed by clap, whose error would repeat a password in the URL.
        let location = self.deep_storage.map(|url| url.parse::<Location>());
        settings.deep_storage = location.transpose().context("invalid --deep-storage")?;
        settings.instance_credentials = self.instance_credentials;
        settings.allowed_dirs = Some(self.allow_dirs).filter(|dirs| !dirs.is_empty() || !is_loopback);
        settings.allowed_hosts = self.allow_hosts;
        settings.tier = self.tier.unwrap_or(settings.tier);
        settings.priority = self.priority;
        settings.capacity = self.capacity;
        settings.preferred_tiers = self.prefer_tiers;
        settings.cache_bytes = self.cache_size.map(|bytes| bytes as usize);
        settings.memcached = self.memcached;
        settings.replace_after = self.replace_after.unwrap_or(settings.replace_after);
        settings.keep_replaced = self.keep_replaced.unwrap_or(settings.keep_replaced);
        settings.slow_query = self.monitoring.slow_query.unwrap_or(settings.slow_query);
        settings.compacts = !self.no_compaction;
        settings.compact_after = self.compact_after.unwrap_or(settings.compact_after);
        settings.scrub_every = self.scrub_every.unwrap_or(settings.scrub_every).max(SCRUB_EVERY_MIN);
        settings.snapshot_every = self.snapshot_every.map_or(settings.snapshot_every, u64::from);
        settings.persist_rows = self.persist_rows.map_or(settings.persist_rows, u64::from);
        settings.persist_every = self.persist_every.unwrap_or(settings.persist_every);
        settings.handoff_rows = self.handoff_rows.map_or(settings.handoff_rows, u64::from);
        settings.handoff_every = self.handoff_every.unwrap_or(settings.handoff_every);
        settings.journal_bytes = self.journal_size.unwrap_or(settings.journal_bytes);
        settings.keep_keys = self.keep_keys.unwrap_or(settings.keep_keys);
        settings.disk_reserve = self.disk_reserve;
        let threads = self.threads.or_else(|| std::thread::available_parallelism().ok());
        let config = Config {
            data_dir: self.data_dir,
            http_address,
            peer_address,
            peers,
            roles: Role::ALL
                .into_iter()
                .filter(|role| self.roles.is_empty() || self.roles.contains(role))
                .collect(),
            memory_bytes: self.memory.unwrap_or_else(memory::default),
            threads: threads.map_or(1, NonZeroUsize::get),
            residence: if self.segments_in_memory { Residence::Memory } else { Residence::Mapped },
        };
        Ok((config, settings))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tasks_read_any_file_only_on_loopback() {
        let dirs = |flags: &[&str], is_loopback| {
            let command = <Options as clap::Args>::augment_args(clap::Command::new("serve"));
            let matches = command.get_matches_from([&["serve"], flags].concat());
            let options = <Options as clap::FromArgMatches>::from_arg_matches(&matches).unwrap();
            options.configure(String::new(), String::new(), Vec::new(), is_loopback).unwrap().1.allowed_dirs
        };
        assert_eq!((dirs(&[], true), dirs(&[], false)), (None, Some(Vec::new())));
        assert_eq!(dirs(&["--allow-dirs", "."], true), Some(vec![".".into()]));
    }

    #[test]
    fn a_peer_has_the_usual_port_unless_it_names_one() {
        assert_eq!(["a", " b:7", "[::1]"].map(|text| peer(text).unwrap()), ["a:8889", "b:7", "[::1]:8889"]);
        assert!(["", "a:", "http://a:8889"].map(peer).iter().all(Result::is_err));
    }
}
