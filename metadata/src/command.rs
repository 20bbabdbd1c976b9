//! The changes that can be made to the catalog.

use std::sync::Arc;

use dolmen_model::{Interval, Shard, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{
    Duty, FileKey, Folded, Health, Leaving, LookupChange, NodeInfo, Report, Rule, SegmentFile, StreamCommand,
    Task, UserChange,
};

/// One atomic change. Times come from the proposer's clock, and never decide what a query sees.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Command {
    /// Records a running task and gives it the next version.
    StartTask {
        /// The task's id.
        id: Arc<str>,
        /// Such as `index_parallel`.
        kind: String,
        /// What it loads into.
        data_source: Arc<str>,
        /// The node that runs it.
        node: u64,
        /// The time.
        at: Timestamp,
    },
    /// [`PublishCopies`](Self::PublishCopies) for files whose nodes have yet to announce them.
    Publish {
        /// The task's id.
        task: Arc<str>,
        /// Files that are durable in deep storage, with the interval of each.
        segments: Vec<(Interval, SegmentFile)>,
        /// Where the rows from before the task began are hidden. It is empty for an append.
        replaced: Vec<Interval>,
        /// What the task read.
        report: Report,
        /// The time.
        at: Timestamp,
    },
    /// Ends a running task in failure. It can never publish after this.
    FailTask {
        /// The task's id.
        task: Arc<str>,
        /// Why it failed.
        error: String,
        /// What it had read.
        report: Report,
        /// The time.
        at: Timestamp,
    },
    /// Makes a running task's segments visible, hides what they replace, and ends the task in success.
    PublishCopies {
        /// The task's id.
        task: Arc<str>,
        /// Its segments.
        segments: Vec<NewSegment>,
        /// Where the rows from before the task began are hidden. It is empty for an append.
        replaced: Vec<Interval>,
        /// What the task read.
        report: Report,
        /// The time.
        at: Timestamp,
    },
    /// Applies a command only if the [keepers](crate::Catalog::keepers) are still these. A task publishes
    /// this way, as how many copies it must make, and which of them count, depend on who they are.
    IfKeepers {
        /// Their ids, in order.
        keepers: Vec<u64>,
        /// The command.
        then: Box<Command>,
    },
    /// Forgets those of the segments that are unused, so that their files are deleted, and ends a
    /// running task in success.
    Kill {
        /// The task's id.
        task: Arc<str>,
        /// The segments' files.
        keys: Vec<FileKey>,
        /// The time.
        at: Timestamp,
    },
    /// Hides segments. What they replaced stays hidden.
    MarkUnused {
        /// The segments' files.
        keys: Vec<FileKey>,
    },
    /// Shows segments again, except those that are hidden completely while a newer replacement in
    /// their interval is used. Marking one whose replacements are all unused rolls those back.
    MarkUsed {
        /// The segments' files.
        keys: Vec<FileKey>,
        /// The time.
        at: Timestamp,
    },
    /// Replaces a list of rules.
    SetRules {
        /// `None` for the default rules.
        data_source: Option<Arc<str>>,
        /// The first that matches wins.
        rules: Vec<Rule>,
    },
    /// Names the cluster's external deep storage, which can be done once.
    UseStorage {
        /// Its URL.
        location: String,
    },
    /// Records a node that has started. A new one takes the place of any other at its peer address.
    Register {
        /// Its id.
        node: u64,
        /// Its settings.
        info: NodeInfo,
    },
    /// Starts to take a node out of the cluster.
    Retire {
        /// Its id.
        node: u64,
        /// How.
        leaving: Leaving,
    },
    /// Calls off the draining of a node.
    Stay {
        /// Its id.
        node: u64,
    },
    /// A node's word on the files that it has. Keys of deleted files are passed over.
    Announce {
        /// Its id.
        node: u64,
        /// Whole on its disk. It is to keep one that it had no part in, until it is told otherwise.
        held: Vec<FileKey>,
        /// Missing or damaged.
        lost: Vec<FileKey>,
        /// To be deleted, if it still has no duty for them.
        released: Vec<FileKey>,
        /// Put into external deep storage.
        offloaded: Vec<FileKey>,
    },
    /// The coordinator's decisions. They are refused once a later term has given any.
    Coordinate {
        /// The Raft term in which it leads.
        term: u64,
        /// [`Catalog::edits`](crate::Catalog::edits) of the catalog that it decided on. If a user has
        /// changed rules or marks since, the orders that drop or delete a segment, or take a duty from a
        /// node that holds the file, are passed over.
        edits: u64,
        /// Carried out in turn. One that no longer fits the catalog is passed over.
        orders: Vec<Order>,
    },
    /// A change to streams.
    Stream(StreamCommand),
    /// Puts a running task's segments in the place of exactly those that it read, and ends it in success.
    Compact {
        /// The task's id.
        task: Arc<str>,
        /// The old segments' files, each with what was [showing](crate::Catalog::showing) of it.
        inputs: Vec<(FileKey, Vec<Interval>)>,
        /// The new segments.
        segments: Vec<Folded>,
        /// What the task read.
        report: Report,
        /// The time.
        at: Timestamp,
    },
    /// [`MarkUnused`](Self::MarkUnused), unless any of the segments has been compacted or deleted, as its rows
    /// may then be in another.
    Hide {
        /// The segments' files.
        keys: Vec<FileKey>,
    },
    /// A change to lookups.
    Lookups(LookupChange),
    /// A change to users or their tokens.
    Users(UserChange),
    /// Applies a command that publishes segments, and records what is known of their values.
    WithShards {
        /// By the keys of the segments' files.
        shards: Vec<(FileKey, Shard)>,
        /// The command.
        then: Box<Command>,
    },
    /// Applies a command that publishes segments, and has some of their holders serve them.
    Served {
        /// The keys of the segments' files, each with a node. One that does not hold the file is passed over.
        servers: Vec<(FileKey, u64)>,
        /// The command.
        then: Box<Command>,
    },
}

impl Command {
    /// The highest level that this release can apply.
    pub const LEVEL: u32 = 5;
    /// Nothing is compacted until every node is at this level.
    pub const COMPACTION_LEVEL: u32 = 3;
    /// No shard is recorded until every node is at this level.
    pub const SHARD_LEVEL: u32 = 4;
    /// Until every node is at this level, only the coordinator says who serves a segment.
    pub const SERVED_LEVEL: u32 = 4;
    /// No spec with a computed metric, and no stream that flattens its records, is taken below this level.
    pub const SPEC_LEVEL: u32 = 4;

    /// The level of release that can apply it. A command is proposed only when
    /// [every node](crate::Catalog::level) can, so that two releases can run side by side.
    pub fn level(&self) -> u32 {
        match self {
            Self::StartTask { kind, .. } if Task::is_background_kind(kind) || kind == Task::COMPACT => 3,
            Self::StartTask { .. } | Self::Publish { .. } | Self::FailTask { .. } => 1,
            Self::IfKeepers { then, .. } => then.level().max(2),
            Self::PublishCopies { .. }
            | Self::Stay { .. }
            | Self::Kill { .. }
            | Self::MarkUnused { .. }
            | Self::MarkUsed { .. }
            | Self::SetRules { .. }
            | Self::UseStorage { .. }
            | Self::Register { .. }
            | Self::Retire { .. }
            | Self::Announce { .. }
            | Self::Coordinate { .. } => 2,
            Self::WithShards { then, .. } => then.level().max(Self::SHARD_LEVEL),
            Self::Served { then, .. } => then.level().max(Self::SERVED_LEVEL),
            Self::Stream(_) | Self::Compact { .. } | Self::Hide { .. } => 3,
            Self::Lookups(_) => 4,
            Self::Users(_) => 5,
        }
    }
}

/// A segment that is durable, and not yet published.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NewSegment {
    /// The span that all its rows lie in.
    pub interval: Interval,
    /// Its file.
    pub file: SegmentFile,
    /// The nodes that have synced a copy. Each keeps it until it is told otherwise.
    pub holders: Vec<u64>,
    /// Whether external deep storage has it.
    pub offloaded: bool,
}

/// One decision of the coordinator.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    /// Gives a node its duty for a file, unless it would have to fetch the file and has no room for it.
    Assign {
        /// The file.
        key: FileKey,
        /// The node.
        node: u64,
        /// All its reasons to hold the file from now on.
        duty: Duty,
        /// If the node holds the file, the order is passed over unless this many others hold it and have
        /// a duty for it. So a copy is never given up for one that has been found damaged since.
        others: u32,
    },
    /// Marks a segment unused, for a drop rule.
    Drop(FileKey),
    /// Forgets a replaced segment, so that its file is deleted.
    Delete(FileKey),
    /// External deep storage has lost a file.
    Reoffload(FileKey),
    /// External deep storage has the catalog of this [revision](crate::Catalog::revision).
    Archived(u64),
    /// A node has come or gone.
    SetHealth {
        /// The node.
        node: u64,
        /// How it is.
        health: Health,
    },
    /// Takes a leaving node out of the cluster, for good, unless it is draining and still runs a task or holds events.
    Remove(u64),
    /// Fails a task whose node is gone.
    FailTask {
        /// The task's id.
        task: Arc<str>,
        /// Why.
        error: String,
        /// The time.
        at: Timestamp,
    },
}
