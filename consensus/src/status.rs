//! What a node knows of its group, for operators and tests.

use std::collections::BTreeMap;

use openraft::Instant;

use crate::raft::{LEASE, Metrics};

/// Under steady writes a healthy follower is always a few entries behind.
const CAUGHT_UP_WITHIN: u64 = 64;

/// One node's view of its group. It can trail the node's true state by a moment.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Status {
    /// The leader, if this node knows of one.
    pub leader: Option<u64>,
    /// The newest term that this node has seen.
    pub term: u64,
    /// The index of the last entry applied to the state.
    pub applied: Option<u64>,
    /// The index of the last entry that the snapshot covers.
    pub snapshot: Option<u64>,
    /// The index of the last entry removed from the log.
    pub purged: Option<u64>,
    /// Voters and learners, by ascending id. Empty until the node belongs to a group.
    pub members: Vec<Member>,
    /// Whether the voters are changing, so that a quorum needs a majority of the old and of the new.
    pub changing_voters: bool,
}

/// A node of a group.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Member {
    /// The node's id.
    pub id: u64,
    /// Where its peers reach it.
    pub peer_address: String,
    /// Whether it counts towards a quorum. A learner only follows the log.
    pub voter: bool,
}

impl Status {
    pub(crate) fn new(metrics: &Metrics) -> Self {
        let membership = &metrics.membership_config;
        let members = membership.nodes().map(|(&id, peer)| Member {
            id,
            peer_address: peer.address.clone(),
            voter: membership.voter_ids().any(|voter| voter == id),
        });
        Self {
            leader: metrics.current_leader,
            term: metrics.current_term,
            applied: metrics.last_applied.map(|id| id.index),
            snapshot: metrics.snapshot.map(|id| id.index),
            purged: metrics.purged.map(|id| id.index),
            members: members.collect(),
            changing_voters: membership.get_joint_config().len() > 1,
        }
    }
}

/// What the leader knows of another member.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Follower {
    /// Whether it has answered lately, and has all of the committed log but the last few entries.
    pub caught_up: bool,
}

impl Follower {
    pub(crate) fn all(metrics: &Metrics) -> Option<BTreeMap<u64, Self>> {
        let (matched, heard) = (metrics.replication.as_ref()?, metrics.heartbeat.as_ref()?);
        let committed = metrics.local_committed.map_or(0, |id| id.index);
        let follower = |id| {
            let heard = heard.get(&id).copied().flatten();
            let matched = matched.get(&id).copied().flatten();
            let caught_up = heard.is_some_and(|at| at.into_inner().elapsed() < 2 * LEASE)
                && matched.is_some_and(|last| committed.saturating_sub(last.index) <= CAUGHT_UP_WITHIN);
            (id, Self { caught_up })
        };
        Some(matched.keys().copied().filter(|&id| id != metrics.id).map(follower).collect())
    }
}
