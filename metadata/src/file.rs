//! Where each segment's file is, and where it should be.

use std::sync::Arc;

use dolmen_model::{Folds, Interval, SegmentId, Shard, Timestamp};
use imbl::OrdMap;
use imbl::ordmap::DiffItem;
use serde::{Deserialize, Serialize};

use crate::{Folded, NewSegment, SegmentRecord};

/// The name of a segment's file, which is the same on every node and in deep storage.
pub type FileKey = Arc<str>;

/// Built-in deep storage keeps this many copies of a file, if there are as many nodes.
pub const COPIES_MAX: usize = 3;

/// Why a node is to hold a file. It has one copy however many reasons there are.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Duty {
    /// As part of built-in deep storage.
    pub keep: bool,
    /// As a historical.
    pub serve: bool,
}

impl Duty {
    /// The node is to delete its copy.
    pub const NONE: Self = Self { keep: false, serve: false };

    pub(crate) fn lacks_any_of(self, other: Self) -> bool {
        other.keep && !self.keep || other.serve && !self.serve
    }
}

/// One node's part in one file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(u64, u8)", into = "(u64, u8)")]
pub struct Replica {
    /// The node. It may have left the cluster since: see [`Catalog::replicas`](crate::Catalog::replicas).
    pub node: u64,
    /// What the coordinator has told it.
    pub duty: Duty,
    /// Whether it has announced a whole copy on its disk.
    pub held: bool,
}

impl Replica {
    /// Whether it was told to serve the segment, and can.
    pub fn is_serving(self) -> bool {
        self.duty.serve && self.held
    }
}

// There are millions of these, so they are stored as a pair: the node, and a bit for each flag.
impl From<Replica> for (u64, u8) {
    fn from(Replica { node, duty, held }: Replica) -> Self {
        (node, u8::from(duty.keep) | u8::from(duty.serve) << 1 | u8::from(held) << 2)
    }
}

impl From<(u64, u8)> for Replica {
    fn from((node, bits): (u64, u8)) -> Self {
        Self { node, duty: Duty { keep: bits & 1 != 0, serve: bits & 2 != 0 }, held: bits & 4 != 0 }
    }
}

/// Whether queries read a segment, and if not, why.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Use {
    /// Some of its rows are visible.
    #[default]
    Used,
    /// A user or a drop rule marked it unused. Only a `kill` task deletes it.
    Unused,
    /// A newer version has hidden all of it, or it has been compacted, since this time. The coordinator
    /// deletes it after a while.
    Replaced(Timestamp),
}

/// A published segment that has not been deleted.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct File {
    /// The segment.
    pub segment: Arc<SegmentRecord>,
    /// Whether queries read it.
    pub usage: Use,
    /// Whether external deep storage has it. Until it does, the nodes keep it.
    pub offloaded: bool,
    /// Whether it was published as a replacement, and so hides older versions while it is used.
    pub(crate) replaces: bool,
    /// Where it does so, if that is not all of its interval.
    pub(crate) replaces_only: Box<[Interval]>,
    /// Where the segments that it was compacted from hid older versions, and with which of their own.
    pub(crate) inherited: Box<[(Interval, u64)]>,
    pub(crate) is_compacted: bool,
    /// Whether a user's task made it as one of several for its interval, so that it is as large as it may be.
    pub(crate) is_split: bool,
    pub(crate) folds: Option<Arc<Folds>>,
    pub(crate) shard: Option<Arc<Shard>>,
    pub(crate) replicas: Vec<Replica>,
}

impl File {
    /// A used segment that no node has, and that hides older versions where it meets `replaced`, which
    /// is condensed.
    pub(crate) fn new(segment: Arc<SegmentRecord>, replaced: &[Interval]) -> Self {
        let interval = segment.id.interval;
        let from = replaced.partition_point(|other| other.end <= interval.start);
        let parts: Box<[_]> = replaced[from..].iter().map_while(|other| other.overlap(interval)).collect();
        let replaces = !parts.is_empty();
        let replaces_only = if *parts == [interval] { Box::default() } else { parts };
        let (inherited, is_compacted, is_split, folds, shard, replicas) = Default::default();
        let (usage, offloaded) = (Use::Used, false);
        Self {
            segment,
            usage,
            offloaded,
            replaces,
            replaces_only,
            inherited,
            is_compacted,
            is_split,
            folds,
            shard,
            replicas,
        }
    }

    /// The same for a segment whose holders are known.
    pub(crate) fn published(id: SegmentId, Folded { segment, folds }: Folded, replaced: &[Interval]) -> Self {
        let NewSegment { file, holders, offloaded, .. } = segment;
        let mut file = Self::new(Arc::new(SegmentRecord { id, file }), replaced);
        (file.offloaded, file.folds) = (offloaded, folds.map(Arc::new));
        for node in holders {
            file.change_replica(node, |replica| {
                (replica.duty, replica.held) = (Duty { keep: true, serve: false }, true);
            });
        }
        file
    }

    /// Whether other segments have its rows now. It can never be used again.
    pub fn is_compacted(&self) -> bool {
        self.is_compacted
    }

    /// How it was rolled up, if a stream or a compaction did that.
    pub fn folds(&self) -> Option<&Folds> {
        self.folds.as_deref()
    }

    /// What is known of its values, if a task partitioned its interval by them.
    pub fn shard(&self) -> Option<&Shard> {
        self.shard.as_deref()
    }

    /// Each interval in which it hides the versions below some version, while it is used.
    pub(crate) fn replacements(&self) -> impl Iterator<Item = (Interval, u64)> {
        let own = self.replaced().iter().map(|&interval| (interval, self.segment.id.version));
        own.chain(self.inherited.iter().copied())
    }

    /// Where it hides older versions while it is used.
    pub(crate) fn replaced(&self) -> &[Interval] {
        if self.replaces && self.replaces_only.is_empty() {
            std::slice::from_ref(&self.segment.id.interval)
        } else {
            &self.replaces_only
        }
    }

    /// Whether queries read it.
    pub fn is_used(&self) -> bool {
        self.usage == Use::Used
    }

    /// The part of one node in it.
    pub fn replica(&self, node: u64) -> Option<Replica> {
        self.replicas.iter().copied().find(|replica| replica.node == node)
    }

    /// Changes the part of one node. A part with no duty and no copy is no part.
    pub(crate) fn change_replica(&mut self, node: u64, change: impl FnOnce(&mut Replica)) {
        let mut replica = self.replica(node).unwrap_or(Replica { node, duty: Duty::NONE, held: false });
        change(&mut replica);
        self.replicas.retain(|other| other.node != node);
        if replica.held || replica.duty != Duty::NONE {
            self.replicas.insert(self.replicas.partition_point(|other| other.node < node), replica);
        }
        self.replicas.shrink_to_fit();
    }
}

/// How much a node has, or has been told to fetch.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Load {
    /// How many files.
    pub files: u64,
    /// Their length, which counts against its capacity.
    pub bytes: u64,
}

/// The files by key, with a running total for each node.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Files {
    by_key: OrdMap<FileKey, File>,
    loads: OrdMap<u64, Load>,
}

impl Files {
    pub fn get(&self, key: &str) -> Option<&File> {
        self.by_key.get(key)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&FileKey, &File)> {
        self.by_key.iter()
    }

    pub fn load(&self, node: u64) -> Load {
        self.loads.get(&node).copied().unwrap_or_default()
    }

    pub fn changed_since<'a>(&'a self, earlier: &'a Self) -> impl Iterator<Item = &'a FileKey> {
        earlier.by_key.diff(&self.by_key).map(|change| match change {
            DiffItem::Add(key, _) | DiffItem::Update { new: (key, _), .. } | DiffItem::Remove(key, _) => key,
        })
    }

    pub fn insert(&mut self, file: File) {
        count(&mut self.loads, &file, 1);
        if let Some(old) = self.by_key.insert(file.segment.file.key.as_str().into(), file) {
            count(&mut self.loads, &old, -1);
        }
    }

    pub fn remove(&mut self, key: &str) {
        if let Some(file) = self.by_key.remove(key) {
            count(&mut self.loads, &file, -1);
        }
    }

    /// Does nothing if there is no such file.
    pub fn change(&mut self, key: &str, change: impl FnOnce(&mut File)) {
        if let Some(file) = self.by_key.get_mut(key) {
            count(&mut self.loads, file, -1);
            change(file);
            count(&mut self.loads, file, 1);
        }
    }
}

fn count(loads: &mut OrdMap<u64, Load>, file: &File, sign: i64) {
    for replica in &file.replicas {
        let load = loads.entry(replica.node).or_default();
        load.files = load.files.wrapping_add_signed(sign);
        load.bytes = load.bytes.wrapping_add_signed((file.segment.file.bytes as i64).wrapping_mul(sign));
        if load.files == 0 {
            loads.remove(&replica.node);
        }
    }
}
