//! What the cluster knows: its nodes, its segments and where their files are, its rules, lookups, streams,
//! tasks and users.
//!
//! The [`Catalog`] changes only through [`Catalog::apply`], which has no I/O and no clock, so every
//! node that applies the same commands holds the same catalog. Its maps are persistent: a clone is a
//! cheap snapshot, and a command costs time in what it touches, not in the size of the catalog.
//!
//! The catalog and its commands are stored with their field and variant names. A new field needs a
//! default, and a name is never changed or reused.

mod catalog;
mod command;
mod file;
mod floors;
mod lookup;
mod node;
pub mod plan;
mod refusal;
mod rule;
mod stream;
mod task;
mod timeline;
mod user;

pub use catalog::Catalog;
pub use command::{Command, NewSegment, Order};
pub use file::{COPIES_MAX, Duty, File, FileKey, Load, Replica, Use};
pub use lookup::{LOOKUP_TIER, LookupChange, LookupSpec, LookupTier, LookupTiers};
pub use node::{DEFAULT_TIER, Health, Leaving, NodeInfo, NodeRecord, Role};
pub use refusal::Refusal;
pub use rule::{Action, Rule, RuleBook, Span};
pub use stream::{
    Change, Folded, Journal, Move, Origin, Partition, Pushed, Run, Secrets, StreamCommand, Supervisor,
    SupervisorSpec, Topic,
};
pub use task::{BadRow, Report, Task, TaskState};
pub use timeline::{SegmentFile, SegmentRecord, Timeline, Visible};
pub use user::{Right, Rights, Token, User, UserChange, Users};
