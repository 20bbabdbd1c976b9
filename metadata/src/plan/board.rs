//! A compact copy of the catalog's files, as they will be once the orders so far are carried out.

use std::ops::Range;

use dolmen_model::Timestamp;

use super::cluster::{Cluster, Node};
use super::wants::{Want, Wants};
use super::{DAY_MILLIS, Policy};
use crate::{Catalog, Duty, FileKey, Health, Order, Use};

/// A run begins no further decision once it has given this many orders.
const ORDERS_MAX: usize = 20_000;
/// A compacted segment cannot be used again, and is kept only for the queries that are reading it.
const KEEP_COMPACTED_MILLIS: i64 = 30_000;

/// A segment counts as recent for this long after its interval ends.
const RECENT_DAYS: i64 = 7;

/// One of the two reasons to hold a file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Job {
    Keep,
    Serve,
}

impl Job {
    pub fn is_in(self, duty: Duty) -> bool {
        match self {
            Self::Keep => duty.keep,
            Self::Serve => duty.serve,
        }
    }

    pub fn set(self, duty: Duty, on: bool) -> Duty {
        match self {
            Self::Keep => Duty { keep: on, ..duty },
            Self::Serve => Duty { serve: on, ..duty },
        }
    }
}

/// A [`Replica`](crate::Replica) on a node that is known by its number.
#[derive(Clone, Copy)]
pub struct Part {
    node: u32,
    pub duty: Duty,
    pub held: bool,
}

impl Part {
    pub fn node(self) -> usize {
        self.node as usize
    }

    /// Whether the node has a copy and is not to delete it.
    pub fn is_copy(self) -> bool {
        self.held && self.duty != Duty::NONE
    }

    pub fn is_pending(self) -> bool {
        !self.held && self.duty != Duty::NONE
    }
}

pub struct Entry<'a> {
    pub key: &'a FileKey,
    pub bytes: u64,
    pub start: Timestamp,
    pub partition: u32,
    /// Zero unless it is used.
    pub source: u32,
    /// Two for a segment of today, falling to one.
    pub recency: f32,
    pub offloaded: bool,
    /// Whether a node that lacks it could get it now.
    pub is_fetchable: bool,
    want: u32,
    parts: Range<u32>,
    /// Its place in [`Board::by_time`].
    pub time_rank: u32,
}

pub struct Board<'a> {
    pub cluster: Cluster<'a>,
    /// By data source and time. A file is known by its place here.
    pub files: Vec<Entry<'a>>,
    /// The files by time alone.
    pub by_time: Vec<u32>,
    /// The orders to drop or delete the files that are left off the board.
    pub endings: Vec<Order>,
    pub orders: Vec<Order>,
    wants: Vec<Want>,
    parts: Vec<Part>,
}

impl<'a> Board<'a> {
    pub fn new(catalog: &'a Catalog, now: Timestamp, policy: &Policy) -> Self {
        let mut cluster = Cluster::new(catalog);
        let wants = Wants::new(catalog, &cluster, now);
        let mut files = Vec::with_capacity(catalog.files().len());
        let (mut parts, mut endings) = (Vec::new(), Vec::new());
        for (key, file) in catalog.files() {
            let (source, want) = wants.of(file);
            let keep_millis = if file.is_compacted() { KEEP_COMPACTED_MILLIS } else { i64::MAX };
            let is_expired =
                |since| now.saturating_sub(since) >= keep_millis.min(policy.keep_replaced_millis);
            let ending: Option<fn(FileKey) -> Order> = match file.usage {
                Use::Replaced(since) if is_expired(since) => Some(Order::Delete),
                _ => wants.all[want].is_drop.then_some(Order::Drop),
            };
            if let Some(ending) = ending {
                endings.extend((endings.len() < ORDERS_MAX).then(|| ending(key.clone())));
                continue;
            }
            let first = parts.len();
            parts.extend(file.replicas.iter().filter_map(|replica| {
                Some(Part {
                    node: cluster.number(replica.node)? as u32,
                    duty: replica.duty,
                    held: replica.held,
                })
            }));
            let can_send = |part: &Part| part.held && cluster.nodes[part.node()].record.health == Health::Up;
            let id = &file.segment.id;
            let age = (now.saturating_sub(id.interval.end) / DAY_MILLIS).clamp(0, RECENT_DAYS);
            let entry = Entry {
                key,
                bytes: file.segment.file.bytes,
                start: id.interval.start,
                partition: id.partition,
                source: source as u32,
                recency: 2.0 - age as f32 / RECENT_DAYS as f32,
                offloaded: file.offloaded,
                is_fetchable: file.offloaded || parts[first..].iter().any(can_send),
                want: want as u32,
                parts: first as u32..parts.len() as u32,
                time_rank: 0,
            };
            parts[first..].iter().for_each(|&part| count(&mut cluster.nodes, &entry, part, 1));
            for (tier, &replicas) in cluster.tiers.iter_mut().zip(&wants.all[want].by_tier) {
                tier.wanted_bytes += entry.bytes as f64 * replicas as f64;
            }
            files.push(entry);
        }
        let by_time = sort(&mut files);
        Self { cluster, files, by_time, endings, orders: Vec::new(), wants: wants.all, parts }
    }

    /// How many more orders this run may give.
    pub fn orders_left(&self) -> usize {
        ORDERS_MAX.saturating_sub(self.orders.len())
    }

    /// How many files the average node has. Work is handed out in proportion, as a run takes longer
    /// with more files.
    pub fn files_per_node(&self) -> usize {
        self.files.len() * self.cluster.copies / self.cluster.keepers.max(1)
    }

    pub fn node(&self, number: usize) -> &Node<'a> {
        &self.cluster.nodes[number]
    }

    pub fn want(&self, file: usize) -> &Want {
        &self.wants[self.files[file].want as usize]
    }

    /// How many nodes are to keep a file.
    pub fn copies(&self, file: usize) -> usize {
        if self.files[file].offloaded { 0 } else { self.cluster.copies }
    }

    pub fn parts(&self, file: usize) -> &[Part] {
        let Range { start, end } = self.files[file].parts;
        &self.parts[start as usize..end as usize]
    }

    pub fn part(&self, file: usize, node: usize) -> Part {
        let found = self.parts(file).iter().find(|part| part.node() == node);
        found.copied().unwrap_or(Part { node: node as u32, duty: Duty::NONE, held: false })
    }

    /// The nodes whose part in a file passes a test.
    pub fn those(&self, file: usize, test: impl Fn(&Node, Part) -> bool) -> impl Iterator<Item = usize> {
        self.parts(file)
            .iter()
            .filter(move |&&part| test(self.node(part.node()), part))
            .map(|part| part.node())
    }

    #[inline]
    pub fn count(&self, file: usize, test: impl Fn(&Node, Part) -> bool) -> usize {
        self.those(file, test).count()
    }

    /// How many active historicals serve a file now, in one tier or in all.
    pub fn serving(&self, file: usize, tier: Option<usize>) -> usize {
        self.count(file, |node, part| {
            let is_serving = part.duty.serve && part.held && node.is_active && node.is_historical;
            is_serving && tier.is_none_or(|tier| node.tier == tier)
        })
    }

    /// How many active historicals could answer for a file, and will still have it after these orders.
    pub fn readers(&self, file: usize) -> usize {
        self.count(file, |node, part| part.is_copy() && node.is_active && node.is_historical)
    }

    /// Changes the board alone, to see what would come of it.
    pub fn suppose(&mut self, file: usize, node: usize, duty: Duty) {
        let (before, entry) = (self.part(file, node), &mut self.files[file]);
        let after = Part { duty, ..before };
        count(&mut self.cluster.nodes, entry, before, -1);
        count(&mut self.cluster.nodes, entry, after, 1);
        // A held copy takes up room until its node has let go of it.
        let load = &mut self.cluster.nodes[node].load;
        match (before.is_pending(), after.is_pending()) {
            (false, true) => *load = load.saturating_add(entry.bytes),
            (true, false) => *load = load.saturating_sub(entry.bytes),
            _ => {}
        }
        let range = entry.parts.start as usize..entry.parts.end as usize;
        if let Some(part) = self.parts[range.clone()].iter_mut().find(|part| part.node() == node) {
            *part = after;
            return;
        }
        if range.end != self.parts.len() {
            entry.parts.start = self.parts.len() as u32;
            self.parts.extend_from_within(range);
        }
        self.parts.push(after);
        entry.parts.end = self.parts.len() as u32;
    }

    /// Gives an order. One that takes a duty from a holder stands only while all other copies do.
    pub fn assign(&mut self, file: usize, node: usize, duty: Duty) {
        let before = self.part(file, node);
        let copies = self.count(file, |_, part| part.node() != node && part.is_copy());
        let others = match (duty.lacks_any_of(before.duty), before.held) {
            (false, _) => 0,
            (true, true) => copies,
            // The node may have the file by the time the order is carried out.
            (true, false) => copies.max(self.copies(file)).max(self.want(file).floor()),
        } as u32;
        self.suppose(file, node, duty);
        let (key, node) = (self.files[file].key.clone(), self.node(node).record.id);
        self.orders.push(Order::Assign { key, node, duty, others });
    }

    /// Adds one job to a node's duty, or takes it away.
    pub fn assign_job(&mut self, file: usize, node: usize, job: Job, on: bool) {
        self.assign(file, node, job.set(self.part(file, node).duty, on));
    }
}

fn count(nodes: &mut [Node], entry: &Entry, part: Part, sign: i64) {
    let (node, bytes) = (&mut nodes[part.node()], (entry.bytes as i64).wrapping_mul(sign));
    if part.duty != Duty::NONE {
        node.duty_bytes = node.duty_bytes.wrapping_add_signed(bytes);
    }
    if part.duty.serve {
        node.serve_bytes = node.serve_bytes.wrapping_add_signed(bytes);
    }
    if part.is_pending() && entry.is_fetchable {
        node.queue = node.queue.wrapping_add_signed(sign as isize);
    }
}

/// Puts the files in order, and returns their order by time alone.
fn sort(files: &mut [Entry]) -> Vec<u32> {
    files.sort_by_key(|entry| (entry.source, entry.start, entry.partition));
    let mut by_time: Vec<_> =
        files.iter().zip(0_u32..).map(|(entry, file)| (entry.start, entry.partition, file)).collect();
    // The stable sort merges the runs that the data sources make.
    by_time.sort();
    for (rank, &(.., file)) in (0..).zip(&by_time) {
        files[file as usize].time_rank = rank;
    }
    by_time.into_iter().map(|(.., file)| file).collect()
}
