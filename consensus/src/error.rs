//! Errors, classified by what the caller can do next.

use std::io;
use std::path::PathBuf;

/// Why a group cannot be opened, read or kept running.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A setting is out of range.
    #[error("invalid Raft configuration: {0}")]
    Config(String),

    /// A later release wrote the directory. Nothing in it has been changed.
    #[error(
        "{dir} is in format {found}, but this release reads only up to format {supported}; \
         run the release that wrote it, or a later one"
    )]
    NewerFormat {
        /// The group's directory.
        dir: PathBuf,
        /// The format of the directory.
        found: u32,
        /// The newest format that this release knows.
        supported: u32,
    },

    /// The directory holds the votes of another node, which this one must not take as its own.
    #[error("{dir} belongs to node {stored}, not to node {given}; give each node a directory of its own")]
    WrongNode {
        /// The group's directory.
        dir: PathBuf,
        /// The node that created the directory.
        stored: u64,
        /// The node that tried to open it.
        given: u64,
    },

    /// The directory is in use, unreadable or damaged.
    #[error("cannot open the Raft store in {dir}: {cause}")]
    Open {
        /// The group's directory.
        dir: PathBuf,
        /// What went wrong.
        cause: io::Error,
    },

    /// The node belongs to a group already.
    #[error("this node already belongs to a Raft group")]
    AlreadyFounded,

    /// The node cannot enter the group, or the membership cannot be changed that way. The message
    /// names the fix.
    #[error("{0}")]
    Refused(String),

    /// The node was a member once, and the group has removed it.
    #[error("this node was removed from its cluster; empty its data directory to join again")]
    Removed,

    /// There is no leader, or no quorum confirmed it. A later attempt may succeed.
    #[error("no leader with a quorum: {0}")]
    Unavailable(String),

    /// The group was shut down.
    #[error("the Raft group is shut down")]
    Stopped,

    /// Raft stopped on a fault of this node, such as a full disk. Only a restart resumes it.
    #[error("the Raft group failed: {0}")]
    Failed(String),
}

/// Why a write returned no outcome.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum WriteError {
    /// The command never entered the log, so sending it again cannot apply it twice.
    #[error("the write was not applied: {0}")]
    NotApplied(String),

    /// The command may have been applied, or may be later, even after a restart.
    #[error("the write may or may not be applied: {0}")]
    OutcomeUnknown(String),
}
