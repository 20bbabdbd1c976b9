//! Reading every figure of a node, and of the cluster as that node sees it.

use std::cmp::Reverse;
use std::sync::atomic::Ordering;

use dolmen_consensus::Status;
use dolmen_metadata::{Catalog, Health};

use super::process;
use super::readings::{Kind, Readings};
use crate::admin::Overview;
use crate::error::blocking;
use crate::{Condition, Counters, Error, Node, SupervisorStatus};

/// Any writer can make data sources, so only the largest get series of their own.
const DATA_SOURCES_MAX: usize = 100;

impl Node {
    /// It waits a few seconds at most for a quorum, other nodes and Kafka, and does without them.
    pub(super) async fn survey(&self) -> Result<Readings, Error> {
        let (overview, supervisors) = tokio::join!(self.admin.overview(), self.supervisors.measure_all());
        let (mut out, counters) = (Readings::default(), self.counters());
        self.read_queries(&counters, &mut out);
        self.read_ingestion(&counters, &mut out);
        read_kafka(&supervisors, &mut out);
        self.read_raft(&mut out);
        self.read_cluster(&overview?, &counters, &mut out);
        self.read_node(&counters, &mut out);
        self.monitor.queue.read(&mut out);
        let (catalog, data_dir) = (self.store.latest(), self.monitor.data_dir.clone());
        blocking(move || {
            read_data_sources(&catalog, &mut out);
            process::read(&data_dir, &mut out);
            Ok(out)
        })
        .await
    }

    fn read_queries(&self, counters: &Counters, out: &mut Readings) {
        self.monitor.queries.read(out);
        out.gauge("dolmen_queries_running", "Clients' queries under way", counters.broker_queries as u64);
        let scans = counters.historical_queries.values().sum::<usize>() as u64;
        out.gauge("dolmen_scans_running", "Queries that are reading segments here", scans);
        out.counter("dolmen_scanned_segments", "Segments that queries have read", counters.segments_read);
        let rows = [&self.broker.historical.activity.rows_read, &self.streams.rows_read];
        let rows = rows.map(|count| count.load(Ordering::Relaxed)).iter().sum();
        out.counter("dolmen_scanned_rows", "The rows in those, and in unpublished events", rows);
        let cache = &counters.cache;
        out.counter("dolmen_cache_hits", "Results of segments found in the cache", cache.hits);
        out.counter("dolmen_cache_misses", "Results of segments not found there", cache.misses);
        out.counter("dolmen_cache_errors", "Failed exchanges with memcached", cache.errors);
    }

    fn read_ingestion(&self, counters: &Counters, out: &mut Readings) {
        self.monitor.pushes.read(out);
        self.indexer.tally.read(out);
        let running =
            self.store.latest().running_tasks().filter(|it| it.node == self.monitor.node_id).count();
        out.gauge("dolmen_tasks_running", "Tasks that run or wait on this node", running as u64);
        out.counter("dolmen_persists", "Times that events went from memory to disk", counters.persists);
        out.counter("dolmen_handoffs", "Times that events were published as segments", counters.handoffs);
        out.gauge("dolmen_unpublished_events", "Events held, and in no segment", counters.unpublished_rows);
        let age = counters.unpublished_for.as_secs_f64();
        out.single(Kind::Gauge, "dolmen_unpublished_seconds", "How long the oldest has been here", age);
        if let Some(journal) = &counters.journal {
            out.gauge("dolmen_journal_bytes", "How much of --journal-size is taken", journal.bytes);
            out.gauge("dolmen_journal_keys", "Idempotency keys that are remembered", journal.keys as u64);
            out.counter("dolmen_journal_syncs", "Times that the journal was synced", journal.syncs);
        }
    }

    fn read_raft(&self, out: &mut Readings) {
        let journal = self.streams.journal.replica().map(|replica| ("journal", replica.group.status()));
        let groups = Vec::from_iter([("metadata", self.store.status())].into_iter().chain(journal));
        let own_id = self.monitor.node_id;
        let mut gauge = |name, help, value: &dyn Fn(&Status) -> u64| {
            out.gauges((name, "group"), help, groups.iter().map(|(group, status)| (*group, value(status))));
        };
        gauge("dolmen_raft_has_leader", "Whether this node knows of one", &|it| it.leader.is_some().into());
        gauge("dolmen_raft_is_leader", "Whether this node leads", &|it| (it.leader == Some(own_id)).into());
        gauge("dolmen_raft_term", "The newest term seen", &|it| it.term);
        gauge("dolmen_raft_applied_index", "The last entry applied", &|it| it.applied.unwrap_or(0));
        let voters = |status: &Status| status.members.iter().filter(|member| member.voter).count() as u64;
        gauge("dolmen_raft_voters", "The members that vote", &voters);
    }

    fn read_cluster(&self, overview: &Overview, counters: &Counters, out: &mut Readings) {
        let is_healthy = overview.is_healthy() && self.streams.journal().is_none_or(|it| it.is_whole);
        out.gauge("dolmen_healthy", "Whether the cluster lacks nothing", is_healthy.into());
        out.gauge("dolmen_quorum", "Whether a quorum answers this node", overview.has_quorum.into());
        let is_usable = overview.storage_error.is_none();
        out.gauge("dolmen_deep_storage_up", "Whether this node can use deep storage", is_usable.into());
        let count = |health| overview.nodes.iter().filter(|it| it.record.health == health).count() as u64;
        let nodes = [("up", Health::Up), ("down", Health::Down), ("lost", Health::Lost)];
        out.gauges(("dolmen_nodes", "health"), "The cluster's nodes", nodes.map(|it| (it.0, count(it.1))));

        let segments = overview.segments;
        for (name, help, value) in [
            ("dolmen_segments", "Segments that queries read", segments.used),
            ("dolmen_segments_unreadable", "Those that no node can read now", segments.unreadable),
            ("dolmen_segments_under_replicated", "Replicas that are missing", segments.under_replicated),
            ("dolmen_segments_under_copied", "Segments with too few copies", segments.under_copied),
            ("dolmen_segments_fetching", "Copies that nodes are to fetch", segments.fetching),
        ] {
            out.gauge(name, help, value);
        }
        out.counter("dolmen_fetched_files", "Segment files that this node fetched", counters.files_fetched);
        out.counter("dolmen_repaired_files", "Those that replaced a bad copy", counters.files_repaired);
        if let Some(own) = overview.nodes.iter().find(|node| node.record.id == overview.node_id) {
            out.gauge("dolmen_stored_bytes", "Segment files that it holds or is to fetch", own.load.bytes);
            out.gauge("dolmen_capacity_bytes", "The most that it may hold", own.record.info.capacity);
        }
    }

    fn read_node(&self, counters: &Counters, out: &mut Readings) {
        let monitor = &self.monitor;
        out.gauges(("dolmen_build_info", "version"), "The release", [(env!("CARGO_PKG_VERSION"), 1)]);
        let started = monitor.started as f64 / 1000.0;
        out.single(Kind::Gauge, "process_start_time_seconds", "When the node started, since 1970", started);
        out.gauge("dolmen_memory_limit_bytes", "The --memory setting", monitor.memory_bytes as u64);
        let shares = [
            ("queries", monitor.engine.reserved_bytes() as u64),
            ("requests", self.requests.used() as u64),
            ("pushes", self.streams.bodies.used() as u64),
            ("events", counters.buffered_bytes as u64),
            ("cache", counters.cache.bytes.unwrap_or(0)),
        ];
        out.gauges(("dolmen_memory_reserved_bytes", "share"), "What is taken of a share of it", shares);
    }
}

fn read_kafka(supervisors: &[SupervisorStatus], out: &mut Readings) {
    use Condition::{CannotConnect, Halted, Hindered, LostContact};
    let mut gauge = |name, help, value: &dyn Fn(&SupervisorStatus) -> Option<u64>| {
        out.gauges(
            (name, "supervisor"),
            help,
            supervisors.iter().filter_map(|it| Some((&*it.id, value(it)?))),
        );
    };
    gauge("dolmen_kafka_lag", "Offsets in the topic that queries do not see yet", &SupervisorStatus::lag);
    gauge("dolmen_kafka_offset", "The sum of the offsets that queries see", &|it| {
        Some(it.partitions.values().map(|it| it.visible).fold(0, u64::saturating_add))
    });
    gauge("dolmen_kafka_bad_rows", "Bad rows that it has met", &|it| Some(it.report.bad_row_count()));
    gauge("dolmen_kafka_troubled", "Whether it has halted or cannot read", &|it| {
        Some(matches!(it.condition, Halted | CannotConnect | LostContact | Hindered).into())
    });
}

fn read_data_sources(catalog: &Catalog, out: &mut Readings) {
    let sizes = catalog.timelines().map(|(name, timeline)| {
        let files = timeline.used().map(|segment| &segment.file);
        (
            &**name,
            files.fold([0; 3], |[bytes, rows, count], it| [bytes + it.bytes, rows + it.rows, count + 1]),
        )
    });
    let mut sizes: Vec<_> = sizes.filter(|(_, size)| *size != [0; 3]).collect();
    sizes.sort_by_key(|&(_, size)| Reverse(size));
    sizes.truncate(DATA_SOURCES_MAX);
    let metrics = [
        ("dolmen_data_source_bytes", "The size of one copy of its used segments"),
        ("dolmen_data_source_rows", "The rows in those"),
        ("dolmen_data_source_segments", "How many they are"),
    ];
    for (place, (name, help)) in metrics.into_iter().enumerate() {
        out.gauges((name, "data_source"), help, sizes.iter().map(|(name, size)| (*name, size[place])));
    }
}
