//! The reasons for which the catalog refuses a command.

use std::sync::Arc;

use dolmen_model::text::quote;
use serde::{Deserialize, Serialize};

use crate::Role;

/// Why a command changed nothing.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    /// The id is taken.
    #[error("a task with the id {} exists already", quote(.0))]
    TaskExists(Arc<str>),
    /// The task has ended, or never began.
    #[error("the task {} is not running", quote(.0))]
    TaskNotRunning(Arc<str>),
    /// The node has never registered, or has been removed.
    #[error("node {0} is not in the cluster")]
    UnknownNode(u64),
    /// The node cannot come back under its old id.
    #[error("node {0} has been removed from the cluster; to join again, start it on an empty --data-dir")]
    Removed(u64),
    /// The cluster cannot do without the node.
    #[error("node {node} is the last with the {} role; start another with that role first", .role.name())]
    LastOfRole {
        /// Its id.
        node: u64,
        /// The role.
        role: Role,
    },
    /// The cluster has other deep storage.
    #[error("the cluster's deep storage is {0}; give that as --deep-storage, or leave the flag out")]
    OtherStorage(String),
    /// Nodes have joined or are leaving.
    #[error("the cluster's nodes have changed")]
    OtherKeepers,
    /// A later coordinator has taken over.
    #[error("the coordinator of term {0} has been replaced")]
    Deposed(u64),
    /// A stream is no longer where the proposer saw it.
    #[error("the stream has moved on")]
    Overtaken,
    /// It was never created, or has been terminated.
    #[error("there is no supervisor with the id {}", quote(.0))]
    UnknownSupervisor(Arc<str>),
    /// The supervisor has found no such partition in its topic.
    #[error("the supervisor {} has no partition {}", quote(.0), .1)]
    UnknownPartition(Arc<str>, u32),
    /// A supervisor's offsets tell what one data source has.
    #[error("the supervisor {} belongs to the data source {}; give another id", quote(.0), quote(.1))]
    OtherDataSource(Arc<str>, Arc<str>),
    /// Its earlier changes wait for a handoff.
    #[error("the supervisor {} has yet to carry out its earlier changes; see its status", quote(.0))]
    TooManyChanges(Arc<str>),
    /// There are as many as there may be.
    #[error("a cluster has at most {0} supervisors; terminate one")]
    TooManySupervisors(usize),
    /// The segments that were read are no longer what queries see.
    #[error(
        "some of the segments were replaced, marked unused or compacted meanwhile, so nothing was changed"
    )]
    InputsChanged,
    /// A compaction would join rows from both sides of a [barrier](crate::Catalog::barriers).
    #[error(
        "a running load, or a replacement that was rolled back, may yet hide only some of the rows to merge; \
         wait for the load, or kill the unused segments there"
    )]
    MayBeReplaced,
    /// An automatic compaction must not take the segments of one that a user began.
    #[error("it gave way to a compact task")]
    GaveWay,
    /// It has no lookup, and was not made empty.
    #[error("there is no lookup tier {}", quote(.0))]
    UnknownLookupTier(Arc<str>),
    /// Its tier does not have it.
    #[error("there is no lookup {}", quote(.0))]
    UnknownLookup(Arc<str>),
    /// The lookup has this version, which the given one does not follow.
    #[error("the lookup {} has the version {}; give one that sorts after that as text", quote(.0), quote(.1))]
    OldLookupVersion(Arc<str>, String),
    /// The lookups would pass a limit.
    #[error(
        "a cluster holds at most {count_max} lookups, of {mebibytes_max} MiB of JSON in all; delete some"
    )]
    TooManyLookups {
        /// The limit on their number.
        count_max: usize,
        /// The limit on their size.
        mebibytes_max: usize,
    },
    /// It was never made, or has been removed.
    #[error("there is no user {}", quote(.0))]
    UnknownUser(Arc<str>),
    /// The user has no such token.
    #[error("there is no token with the id {}", quote(.0))]
    UnknownToken(Arc<str>),
    /// Nobody could manage the users after it.
    #[error(
        "at least one user must have a password and the right admin on all data sources; make that one first"
    )]
    NoAdmin,
    /// There are as many as there may be.
    #[error("a cluster has at most {0} users; remove one")]
    TooManyUsers(usize),
    /// The user has as many as it may.
    #[error("a user has at most {0} tokens; revoke one")]
    TooManyTokens(usize),
}
