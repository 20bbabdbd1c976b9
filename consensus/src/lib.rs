//! How nodes agree: a Raft group on openraft and RocksDB, generic over its state machine.
//!
//! A [`Group`] orders commands in a durable log and applies them to a [`StateMachine`] held in
//! memory. Readers never lock that state: each batch of commands publishes a new immutable copy.
//! A restart loads the newest snapshot and replays the log after it.
//!
//! A [bulk](Group::open_bulk) group carries large commands, which stay readable in its log.
//!
//! - `group` is the handle: writes, reads and changes of membership, from any node.
//! - `entry` is how a node founds a group, joins one or comes back to it.
//! - `storage` keeps the log, the vote and the snapshot in forms of our own, so that upgrading
//!   openraft never changes a stored byte. `docs/metadata-store.md` specifies them.
//! - `network` carries Raft's messages over [`peer`], the transport that the roles use too.
//!
//! No openraft or RocksDB type appears in the public interface.

mod entry;
mod error;
mod group;
mod network;
pub mod payload;
pub mod peer;
mod raft;
mod status;
mod storage;

use std::fmt::Debug;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use entry::{Entrance, cluster_that_can_spare, new_cluster_id};
pub use error::{Error, WriteError};
pub use group::{Config, Group};
pub use status::{Follower, Member, Status};
pub use storage::check_format;

/// The state that a group replicates.
///
/// It is cloned once per batch of commands, so `Clone` must be cheap: use persistent maps.
///
/// The state and its commands are stored as MessagePack with named fields and variants, and are
/// read again by later releases. Give a new field a default, and never rename or reuse a name.
pub trait StateMachine: Clone + Default + Serialize + DeserializeOwned + Send + Sync + 'static {
    /// A change to the state.
    type Command: Clone + Debug + Serialize + DeserializeOwned + Send + Sync + 'static;

    /// What the proposer of a command is told. Refusing a command is an outcome like any other.
    type Outcome: Debug + Serialize + DeserializeOwned + Send + Sync + 'static;

    /// Applies a committed command. Every node runs this, and runs it again after a restart, so it
    /// must depend on nothing but its arguments: no clock, no randomness, no I/O.
    fn apply(&mut self, command: Self::Command) -> Self::Outcome;

    /// [`apply`](Self::apply), told the index of the command's entry in the log. The group calls this.
    fn apply_at(&mut self, _index: u64, command: Self::Command) -> Self::Outcome {
        self.apply(command)
    }

    /// In a bulk group, the least log index whose command must stay readable through [`Group::commands`]
    /// on every member. It never falls: after `None`, only later entries may be needed.
    fn oldest_needed(&self) -> Option<u64> {
        None
    }
}
