//! What a node knows of its group, for operators and tests.

use openraft::RaftMetrics;

use crate::raft::Types;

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
    pub(crate) fn new(metrics: &RaftMetrics<Types>) -> Self {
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
        }
    }
}
