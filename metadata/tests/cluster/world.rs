//! A cluster in which every node does at once what it is told. The simulation uses it too.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use dolmen_metadata::plan::{self, Policy};
use dolmen_metadata::{
    Action, Catalog, Command, DEFAULT_TIER, Duty, FileKey, Health, Leaving, NewSegment, NodeInfo, Order,
    Replica, Report, Role, Rule, SegmentFile, Span,
};
use dolmen_model::{Interval, Timestamp};

pub const HOUR: i64 = 3_600_000;
pub const DAY: i64 = 24 * HOUR;
/// More capacity than any test uses.
pub const AMPLE: u64 = 1 << 40;

pub fn hour(number: i64) -> Interval {
    Interval::new(number * HOUR, (number + 1) * HOUR)
}

pub fn load(tiers: &[(&str, u32)], span: Span) -> Rule {
    Rule { action: Action::Load(tiers.iter().map(|&(tier, count)| (tier.into(), count)).collect()), span }
}

#[derive(Default, Clone)]
pub struct World {
    pub catalog: Catalog,
    pub now: Timestamp,
    /// The catalog as the nodes last saw it, and the files that they had not done with.
    seen: Catalog,
    unfinished: BTreeSet<FileKey>,
    names: u64,
}

impl World {
    /// Nodes from 1 up, with every role, in the default tier.
    pub fn of(nodes: u64) -> Self {
        let mut world = Self { now: 1000 * DAY, ..Self::default() };
        (1..=nodes).for_each(|node| world.join(node, DEFAULT_TIER, AMPLE));
        world
    }

    pub fn apply(&mut self, command: Command) {
        self.catalog.apply(command).unwrap();
    }

    pub fn join(&mut self, node: u64, tier: &str, capacity: u64) {
        self.join_as(node, &Role::ALL, tier, capacity);
    }

    pub fn join_as(&mut self, node: u64, roles: &[Role], tier: &str, capacity: u64) {
        let (peer_address, roles, tier) = (format!("node{node}"), roles.into(), tier.into());
        let info =
            NodeInfo { peer_address, roles, tier, capacity, level: Command::LEVEL, ..NodeInfo::default() };
        self.apply(Command::Register { node, info });
    }

    pub fn order(&mut self, orders: Vec<Order>) {
        self.apply(Command::Coordinate { term: 1, edits: self.catalog.edits(), orders });
    }

    pub fn set_health(&mut self, node: u64, health: Health) {
        self.order(vec![Order::SetHealth { node, health }]);
    }

    pub fn drain(&mut self, node: u64) {
        self.apply(Command::Retire { node, leaving: Leaving::Draining });
    }

    pub fn set_rules(&mut self, rules: Vec<Rule>) {
        self.apply(Command::SetRules { data_source: None, rules });
    }

    pub fn start(&mut self, data_source: &str, node: u64) -> Arc<str> {
        let (id, data_source): (Arc<str>, _) = (self.name("task").into(), data_source.into());
        self.apply(Command::StartTask {
            id: id.clone(),
            kind: "index".into(),
            data_source,
            node,
            at: self.now,
        });
        id
    }

    fn name(&mut self, ending: &str) -> String {
        self.names += 1;
        format!("{}-{}.{ending}", self.catalog.version() + 1, self.names)
    }

    pub fn segment(&mut self, interval: Interval, bytes: u64, holders: &[u64]) -> NewSegment {
        let file =
            SegmentFile { key: self.name("seg"), bytes, checksum: !0, rows: bytes / 100, span: interval };
        NewSegment { interval, file, holders: holders.into(), offloaded: false }
    }

    /// Segments on the nodes that a task would choose, without those that no node has room for.
    pub fn upload(
        &mut self,
        data_source: &str,
        segments: impl IntoIterator<Item = (Interval, u64)>,
    ) -> Vec<NewSegment> {
        let (mut extra, mut uploaded) = (BTreeMap::new(), Vec::new());
        for (sequence, (interval, bytes)) in segments.into_iter().enumerate() {
            let mut holders =
                plan::candidates(&self.catalog, data_source, interval, bytes, sequence, &extra, self.now);
            holders.retain(|&node| self.is_up(node));
            holders.truncate(plan::copies_wanted(&self.catalog));
            holders.iter().for_each(|&node| *extra.entry(node).or_default() += bytes);
            uploaded.extend((!holders.is_empty()).then(|| self.segment(interval, bytes, &holders)));
        }
        uploaded
    }

    pub fn finish(
        &mut self,
        task: Arc<str>,
        segments: Vec<NewSegment>,
        replaced: &[Interval],
    ) -> Vec<FileKey> {
        let keys = segments.iter().map(|segment| segment.file.key.as_str().into()).collect();
        let (replaced, report) = (replaced.into(), Report::default());
        self.apply(Command::PublishCopies { task, segments, replaced, report, at: self.now });
        keys
    }

    pub fn publish(
        &mut self,
        data_source: &str,
        segments: Vec<NewSegment>,
        replaced: &[Interval],
    ) -> Vec<FileKey> {
        let task = self.start(data_source, 0);
        self.finish(task, segments, replaced)
    }

    /// Appends one segment to the data source `t`.
    pub fn put(&mut self, interval: Interval, bytes: u64, holders: &[u64]) -> FileKey {
        let segment = self.segment(interval, bytes, holders);
        self.publish("t", vec![segment], &[]).remove(0)
    }

    /// Appends a segment of 100 bytes to `t` for each of the first hours.
    pub fn put_hours(&mut self, count: i64, holders: &[u64]) -> Vec<FileKey> {
        let segments = (0..count).map(|number| self.segment(hour(number), 100, holders)).collect();
        self.publish("t", segments, &[])
    }

    pub fn announce(&mut self, node: u64, [held, lost, released, offloaded]: [&[FileKey]; 4]) {
        let (held, lost, released, offloaded) = (held.into(), lost.into(), released.into(), offloaded.into());
        self.apply(Command::Announce { node, held, lost, released, offloaded });
    }

    pub fn damage(&mut self, node: u64, key: &FileKey) {
        self.announce(node, [&[], std::slice::from_ref(key), &[], &[]]);
    }

    pub fn offload(&mut self, node: u64, keys: &[FileKey]) {
        self.announce(node, [&[], &[], &[], keys]);
    }

    pub fn is_up(&self, node: u64) -> bool {
        self.catalog.node(node).is_some_and(|node| node.health == Health::Up)
    }

    pub fn plan(&self) -> Vec<Order> {
        plan::plan(&self.catalog, self.now, &Policy::default())
    }

    /// The nodes fetch and delete files, each time that `does` lets them. It returns how many they
    /// fetched and how many they deleted.
    pub fn work(&mut self, mut does: impl FnMut() -> bool) -> (usize, usize) {
        self.unfinished.extend(self.catalog.files_changed_since(&self.seen).cloned());
        self.seen = self.catalog.clone();
        let mut done = BTreeMap::<u64, (Vec<FileKey>, Vec<FileKey>)>::new();
        self.unfinished.retain(|key| {
            let Some(file) = self.catalog.file(key) else { return false };
            let replicas = || self.catalog.replicas(file);
            let has_source =
                file.offloaded || replicas().any(|(node, it)| it.held && node.health == Health::Up);
            let mut is_unfinished = false;
            for (node, replica) in replicas().filter(|(_, it)| it.held == (it.duty == Duty::NONE)) {
                is_unfinished = true;
                if node.health == Health::Up && (replica.held || has_source) && does() {
                    let (fetched, deleted) = done.entry(node.id).or_default();
                    if replica.held { deleted } else { fetched }.push(key.clone());
                }
            }
            is_unfinished
        });
        done.into_iter().fold((0, 0), |sum, (node, (fetched, deleted))| {
            self.announce(node, [&fetched, &[], &deleted, &[]]);
            (sum.0 + fetched.len(), sum.1 + deleted.len())
        })
    }

    /// Plans and works until there is nothing to do, and returns how many files were fetched.
    pub fn settle(&mut self) -> usize {
        let mut fetches = 0;
        for _ in 0..500 {
            let orders = self.plan();
            let is_last = orders.is_empty();
            self.order(orders);
            match self.work(|| true) {
                (0, 0) if is_last => return fetches,
                (fetched, _) => fetches += fetched,
            }
        }
        panic!("no fixed point: {:?}", self.plan());
    }

    fn nodes_where(&self, key: &str, test: impl Fn(Replica) -> bool) -> Vec<u64> {
        let replicas = self.catalog.replicas(self.catalog.file(key).unwrap());
        replicas.filter(|&(_, replica)| test(replica)).map(|(node, _)| node.id).collect()
    }

    pub fn holders(&self, key: &str) -> Vec<u64> {
        self.nodes_where(key, |replica| replica.held)
    }

    /// The nodes that are told to, whether they hold it or not.
    pub fn keepers(&self, key: &str) -> Vec<u64> {
        self.nodes_where(key, |replica| replica.duty.keep)
    }

    /// The nodes that are told to, whether they hold it or not.
    pub fn servers(&self, key: &str) -> Vec<u64> {
        self.nodes_where(key, |replica| replica.duty.serve)
    }

    /// Of the pairs of consecutive keys, how many share a server.
    pub fn pairs_together(&self, keys: &[FileKey]) -> usize {
        let servers: Vec<_> = keys.iter().map(|key| self.servers(key)).collect();
        servers.windows(2).filter(|pair| pair[0].iter().any(|node| pair[1].contains(node))).count()
    }
}
