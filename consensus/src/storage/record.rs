//! The form of Raft's own data, on disk (format 1) and between nodes.
//!
//! openraft promises nothing about its serde forms, so each of its types has a twin here. Names are
//! stored, so renaming a field or a variant of these types changes the format.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use bytes::Bytes;
use openraft::EntryPayload;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::damaged;
use crate::raft::{self, LeaderId};

/// `what` names the value in an error.
pub fn encode<T: Serialize>(value: &T, what: &str) -> io::Result<Vec<u8>> {
    rmp_serde::to_vec_named(value).map_err(|error| io::Error::other(format!("cannot encode {what}: {error}")))
}

/// `what` names the value in an error.
pub fn decode<T: DeserializeOwned>(bytes: &[u8], what: &str) -> io::Result<T> {
    rmp_serde::from_slice(bytes).map_err(|error| damaged(format!("cannot decode {what}: {error}")))
}

/// Like [`decode`], but the value's [payloads](crate::payload) share `bytes`.
pub fn decode_shared<T: DeserializeOwned>(bytes: &Bytes, what: &str) -> io::Result<T> {
    crate::payload::sharing(bytes, || decode(bytes, what))
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct LogId {
    term: u64,
    leader: u64,
    index: u64,
}

impl From<raft::LogId> for LogId {
    fn from(id: raft::LogId) -> Self {
        Self { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
    }
}

impl From<LogId> for raft::LogId {
    fn from(id: LogId) -> Self {
        Self::new(LeaderId { term: id.term, node_id: id.leader }, id.index)
    }
}

#[derive(Serialize, Deserialize)]
pub struct Vote {
    term: u64,
    candidate: u64,
    /// Whether a quorum is known to have granted it.
    elected: bool,
}

impl From<raft::Vote> for Vote {
    fn from(vote: raft::Vote) -> Self {
        Self { term: vote.leader_id.term, candidate: vote.leader_id.node_id, elected: vote.committed }
    }
}

impl From<Vote> for raft::Vote {
    fn from(vote: Vote) -> Self {
        Self { leader_id: LeaderId { term: vote.term, node_id: vote.candidate }, committed: vote.elected }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Membership {
    /// One set, or two while the voters are changing.
    voters: Vec<BTreeSet<u64>>,
    /// Voters and learners.
    members: Vec<Member>,
}

#[derive(Serialize, Deserialize)]
struct Member {
    id: u64,
    peer_address: String,
}

impl From<&raft::Membership> for Membership {
    fn from(membership: &raft::Membership) -> Self {
        let members = membership.nodes().map(|(&id, peer)| Member { id, peer_address: peer.address.clone() });
        Self { voters: membership.get_joint_config().clone(), members: members.collect() }
    }
}

impl TryFrom<Membership> for raft::Membership {
    type Error = io::Error;

    fn try_from(Membership { voters, members }: Membership) -> io::Result<Self> {
        // That of a node in no group, which openraft's constructor refuses.
        if voters.is_empty() && members.is_empty() {
            return Ok(Self::default());
        }
        let peers =
            members.into_iter().map(|member| (member.id, raft::Peer { address: member.peer_address }));
        Self::new(voters, peers.collect::<BTreeMap<_, _>>())
            .map_err(|error| damaged(format!("a stored membership is invalid: {error}")))
    }
}

#[derive(Serialize, Deserialize)]
pub struct Entry {
    id: LogId,
    payload: Payload,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Payload {
    Blank,
    Command(#[serde(with = "crate::payload")] Bytes),
    Membership(Membership),
}

impl From<raft::Entry> for Entry {
    fn from(entry: raft::Entry) -> Self {
        let payload = match entry.payload {
            EntryPayload::Blank => Payload::Blank,
            EntryPayload::Normal(command) => Payload::Command(command.0),
            EntryPayload::Membership(membership) => Payload::Membership((&membership).into()),
        };
        Self { id: entry.log_id.into(), payload }
    }
}

impl TryFrom<Entry> for raft::Entry {
    type Error = io::Error;

    fn try_from(entry: Entry) -> io::Result<Self> {
        let payload = match entry.payload {
            Payload::Blank => EntryPayload::Blank,
            Payload::Command(bytes) => EntryPayload::Normal(raft::EncodedCommand(bytes)),
            Payload::Membership(membership) => EntryPayload::Membership(membership.try_into()?),
        };
        Ok(Self { log_id: entry.id.into(), payload })
    }
}

#[derive(Serialize, Deserialize)]
pub struct SnapshotHeader {
    applied: Option<LogId>,
    membership_id: Option<LogId>,
    membership: Membership,
}

impl From<&raft::SnapshotMeta> for SnapshotHeader {
    fn from(meta: &raft::SnapshotMeta) -> Self {
        Self {
            applied: meta.last_log_id.map(LogId::from),
            membership_id: meta.last_membership.log_id().map(LogId::from),
            membership: meta.last_membership.membership().into(),
        }
    }
}

impl TryFrom<SnapshotHeader> for raft::SnapshotMeta {
    type Error = io::Error;

    fn try_from(header: SnapshotHeader) -> io::Result<Self> {
        let membership_id = header.membership_id.map(Into::into);
        Ok(Self {
            last_log_id: header.applied.map(Into::into),
            last_membership: raft::AppliedMembership::new(membership_id, header.membership.try_into()?),
        })
    }
}
