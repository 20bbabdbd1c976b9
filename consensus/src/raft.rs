//! The types and the timing that openraft is given.
//!
//! Commands are encoded before they are proposed, so the log and the network carry plain bytes and
//! only the code that applies them depends on the state machine.

use std::any::Any;
use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use openraft::SnapshotPolicy;
use openraft::errors::Fatal;

use crate::Error;

openraft::declare_raft_types!(pub Types: D = EncodedCommand, R = AnyOutcome, Node = Peer);

pub type LeaderId = openraft::impls::leader_id_adv::LeaderId<u64, u64>;
pub type Entry = openraft::Entry<LeaderId, openraft::EntryPayload<EncodedCommand, u64, Peer>>;
pub type LogId = openraft::LogId<LeaderId>;
pub type Vote = openraft::Vote<LeaderId>;
pub type Membership = openraft::Membership<u64, Peer>;
pub type AppliedMembership = openraft::StoredMembership<LeaderId, u64, Peer>;
pub type Metrics = openraft::RaftMetrics<Types>;
pub type SnapshotMeta = openraft::SnapshotMeta<LeaderId, u64, Peer>;

/// A snapshot travels as its open file, which stays readable when a newer one replaces it.
pub type Snapshot = openraft::Snapshot<LeaderId, u64, Peer, std::fs::File>;

/// The state machine's outcome; `None` for the entries that Raft writes for itself.
pub type AnyOutcome = Option<Box<dyn Any + Send + Sync>>;

/// A command of the state machine, as MessagePack.
#[derive(Clone, PartialEq, Eq)]
pub struct EncodedCommand(pub Bytes);

impl fmt::Display for EncodedCommand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "command of {} bytes", self.0.len())
    }
}

impl fmt::Debug for EncodedCommand {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// What the membership records about a node.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Peer {
    pub address: String,
}

/// Also how long a heartbeat may take, so a shorter one would fail on a busy machine.
const HEARTBEAT_MS: u64 = 200;
const ELECTION_TIMEOUT_MIN_MS: u64 = 450;
/// A failover takes at most twice this: the old leader's lease, then an election timeout.
const ELECTION_TIMEOUT_MAX_MS: u64 = 900;
/// A leader that has lost its quorum falls silent for this long at a time, or nobody could replace it.
pub const SILENCE_MS: u64 = 2 * ELECTION_TIMEOUT_MAX_MS + 400;

/// How long a quorum's answer keeps a leader in office.
pub const LEASE: Duration = Duration::from_millis(ELECTION_TIMEOUT_MAX_MS);
/// A leader that has not been heard for this long has missed a heartbeat.
pub const HEARTBEAT_MISSED: Duration = Duration::from_millis(HEARTBEAT_MS * 3 / 2);
/// How long reads and writes wait for a leader: two elections.
pub const PATIENCE: Duration = Duration::from_secs(4);

/// Whether this node is the only voter, and so a quorum by itself.
pub fn votes_alone(metrics: &Metrics) -> bool {
    metrics.membership_config.voter_ids().eq([metrics.id])
}

pub fn settings(snapshot_every: u64) -> Result<openraft::Config, Error> {
    // Bounded above because openraft adds it to a log index.
    if !(1..=u64::from(u32::MAX)).contains(&snapshot_every) {
        let limit = u32::MAX;
        return Err(Error::Config(format!("snapshot_every is {snapshot_every}, not from 1 to {limit}")));
    }
    let config = openraft::Config {
        heartbeat_interval: HEARTBEAT_MS,
        election_timeout_min: ELECTION_TIMEOUT_MIN_MS,
        election_timeout_max: ELECTION_TIMEOUT_MAX_MS,
        enable_pre_vote: Some(true),
        quorum_loss_probe_interval: Some(SILENCE_MS),
        // The commit index is saved without a sync. A leader that resumed its old term after a power
        // cut could serve reads from before a write that it had acknowledged; a new term cannot.
        enable_leader_restore: Some(false),
        // A follower that has lost the end of its log in a way that it cannot notice is sent it again.
        allow_log_reversion: Some(true),
        snapshot_policy: SnapshotPolicy::LogsSinceLast(snapshot_every),
        // A follower that is only a little behind catches up from the log, not from a snapshot.
        max_in_snapshot_log_to_keep: snapshot_every / 4,
        ..openraft::Config::default()
    };
    config.validate().map_err(|error| Error::Config(error.to_string()))
}

/// A bulk group asks for its own snapshots, which trail its state, and keeps no entry that they cover.
pub fn bulk_settings(snapshot_every: u64) -> Result<openraft::Config, Error> {
    Ok(openraft::Config {
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: 0,
        // A follower syncs once for each message.
        max_payload_entries: 8192,
        ..settings(snapshot_every)?
    })
}

/// Tells an orderly stop from a failure.
pub fn stop_reason(fatal: Fatal<Types>) -> Error {
    match fatal {
        Fatal::Stopped => Error::Stopped,
        fault => Error::Failed(fault.to_string()),
    }
}
