//! Streams: how far each has been published, and who holds the rest.
//!
//! A stream's offset moves only in the command that publishes the events before it. So in any one
//! catalog, the segments and the events from that offset on are the whole stream, each event once.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use dolmen_model::{Folds, Timestamp};
use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::{NewSegment, Report};

/// The Raft group that holds pushed events until they are published.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Journal {
    /// Tells it from any that was given up before it.
    pub epoch: u64,
    /// Its first voters.
    pub founders: BTreeSet<u64>,
    /// Its voters, as its leader last told them.
    pub voters: BTreeSet<u64>,
    /// Its voters and learners. None of them is removed from the cluster without force.
    pub members: BTreeSet<u64>,
    /// The term of the leader who told them.
    pub term: u64,
}

/// What the catalog knows of the events that are pushed to one data source.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Pushed {
    /// The JSON of its `dataSchema`.
    pub schema: Option<Arc<str>>,
    /// The batches before this place in the journal are in segments. `None` before the first push.
    pub published: Option<u64>,
}

/// Passwords and keys, by name.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Secrets(pub BTreeMap<String, String>);

impl fmt::Debug for Secrets {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_set().entries(self.0.keys()).finish()
    }
}

/// What a user has asked of a supervisor.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SupervisorSpec {
    /// What it loads into.
    pub data_source: Arc<str>,
    /// Druid's JSON, without the secrets.
    pub json: Arc<str>,
    /// What was taken out of that.
    pub secrets: Secrets,
    /// How many nodes read each partition.
    pub replicas: u32,
    /// Whether it reads nothing for now.
    pub suspended: bool,
}

/// A Kafka topic, as opposed to a later one of the same name.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topic {
    /// Its name.
    pub name: String,
    /// The id of its Kafka cluster.
    pub cluster: String,
    /// Its own id.
    pub id: String,
}

/// One partition of a topic.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partition {
    /// The messages before this offset are in segments.
    pub published: u64,
    /// Queries see the messages before this offset, and no replica shows any beyond it. So a count never
    /// falls because another replica was asked.
    pub visible: u64,
    /// Where the next handoff ends.
    pub cut: Option<u64>,
    /// The nodes that read it. The first moves `visible`, and the others follow.
    pub owners: Vec<u64>,
    /// How many records were found between `published` and `visible` when they were first read.
    pub records: u64,
    /// How many of those are before `cut`.
    pub records_cut: u64,
}

/// What a user changes in a supervisor.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub enum Change {
    /// Creates or updates it. Its offsets stay.
    Spec(SupervisorSpec),
    /// Suspends or resumes it.
    Suspend(bool),
    /// Forgets its offsets and its topic.
    Reset,
    /// Moves some partitions to these offsets.
    Offsets(BTreeMap<u32, u64>),
    /// Moves those partitions on to these offsets that are still before them, as Kafka has nothing earlier.
    Skip(BTreeMap<u32, u64>),
    /// Ends it. Its offsets stay, for a later one of the same id.
    Terminate,
}

/// The reading of one Kafka topic into one data source.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Supervisor {
    /// What it was last asked to do.
    pub spec: SupervisorSpec,
    /// New with each change. What nodes have read under an earlier one no longer counts.
    pub generation: u64,
    /// Whether it has ended.
    pub terminated: bool,
    /// Changes that wait until all that is visible has been published.
    pub pending: Vec<Change>,
    /// Why it cannot go on until a user changes it.
    pub halted: Option<String>,
    /// The topic that the offsets belong to.
    pub topic: Option<Topic>,
    /// By number.
    pub partitions: OrdMap<u32, Partition>,
    /// What has been published since it was created, with the latest bad messages.
    pub report: Report,
    /// How many of the report's bad rows are from before the last change.
    pub earlier_bad_rows: u64,
    /// The latest ranges of offsets that Kafka deleted before they were published.
    pub skipped: Vec<Move>,
    /// The records that were visible, and that Kafka had compacted away when they were read again.
    pub vanished: u64,
}

impl Supervisor {
    /// Whether new messages may become visible.
    pub fn is_reading(&self) -> bool {
        !self.terminated && !self.spec.suspended && self.pending.is_empty() && self.halted.is_none()
    }

    /// Whether all that is visible has been published.
    pub fn is_drained(&self) -> bool {
        self.partitions.values().all(|partition| partition.published == partition.visible)
    }
}

/// A supervisor, between two changes.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Run {
    /// Its id.
    pub id: Arc<str>,
    /// Its [generation](Supervisor::generation).
    pub generation: u64,
}

/// A partition's offset moves from one value to another, if it has the first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Move {
    /// The partition. Pushed events have only partition 0.
    pub partition: u32,
    /// Where it stands.
    pub from: u64,
    /// Where it goes.
    pub to: u64,
}

/// Where a stream's events come from.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Origin {
    /// The journal of this epoch.
    Journal(u64),
    /// Kafka.
    Kafka(Run),
}

/// A new segment, and how it was rolled up if it was.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Folded {
    /// The segment.
    pub segment: NewSegment,
    /// Its metrics.
    pub folds: Option<Folds>,
}

/// One atomic change to streams.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum StreamCommand {
    /// Starts a journal, if there is none or the present one is of the epoch `replaces`. The events
    /// in that are lost.
    FoundJournal {
        /// Its first voters.
        founders: BTreeSet<u64>,
        /// The epoch of a journal that can never have a quorum again.
        replaces: Option<u64>,
    },
    /// The journal's leader tells who its members are.
    JournalMembers {
        /// The journal's epoch.
        epoch: u64,
        /// The leader's term.
        term: u64,
        /// The voters.
        voters: BTreeSet<u64>,
        /// The voters and the learners.
        members: BTreeSet<u64>,
    },
    /// From now on, queries of this data source look in the journal too.
    Open(Arc<str>),
    /// Stores or removes a data source's schema for pushed events.
    SetSchema(Arc<str>, Option<Arc<str>>),
    /// Changes the supervisor of this id, as soon as it has published all that is visible.
    Supervise(Arc<str>, Change),
    /// Carries out a supervisor's pending changes now. What is not published is read again.
    Force(Run),
    /// Records a supervisor's topic, and where each partition that is new begins.
    Discover(Run, Topic, BTreeMap<u32, u64>),
    /// Gives partitions their owners.
    Assign(Run, BTreeMap<u32, Vec<u64>>),
    /// A node, the first owner of the partitions, makes more of them visible: so many records of each.
    Advance(Run, u64, Vec<(Move, u64)>),
    /// Has all that is visible of these partitions handed off, unless a handoff is due already.
    Cut(Run, Vec<u32>),
    /// Asks for a [`Change::Skip`], unless the supervisor has stopped reading.
    Skip(Run, BTreeMap<u32, u64>),
    /// Stops a supervisor, for this reason.
    Halt(Run, String),
    /// Publishes a running task's segments, moves offsets past their events, and ends the task in success.
    Handoff {
        /// The task's id.
        task: Arc<str>,
        /// Whose offsets move.
        origin: Origin,
        /// How they move.
        moves: Vec<Move>,
        /// The events between the offsets.
        segments: Vec<Folded>,
        /// What was read between them.
        report: Report,
        /// The time.
        at: Timestamp,
    },
}
