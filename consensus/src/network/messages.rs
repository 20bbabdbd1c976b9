//! Raft's calls in forms of our own, because openraft promises nothing about its serde forms.

use std::io;

use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest, VoteResponse,
};
use serde::{Deserialize, Serialize};

use crate::peer::Call;
use crate::raft::{self, Types};
use crate::storage::record::{Entry, LogId, Vote};

/// Entries for a member's log. Without any it is a heartbeat.
#[derive(Serialize, Deserialize)]
pub struct Append {
    vote: Vote,
    previous: Option<LogId>,
    committed: Option<LogId>,
    /// Whether a quorum has answered the leader lately, so that it can take writes.
    pub has_quorum: bool,
    /// Last, so that the message's buffer need not grow again after a large command.
    entries: Vec<Entry>,
}

impl Call for Append {
    const NAME: &'static str = "append";
    type Reply = Result<Appended, String>;
}

impl Append {
    pub fn new(request: AppendEntriesRequest<Types>, has_quorum: bool) -> Self {
        Self {
            vote: request.vote.into(),
            previous: request.prev_log_id.map(Into::into),
            entries: request.entries.into_iter().map(Into::into).collect(),
            committed: request.leader_commit.map(Into::into),
            has_quorum,
        }
    }
}

impl TryFrom<Append> for AppendEntriesRequest<Types> {
    type Error = io::Error;

    /// openraft asserts what is checked here.
    fn try_from(append: Append) -> io::Result<Self> {
        let request = Self {
            vote: append.vote.into(),
            prev_log_id: append.previous.map(Into::into),
            entries: append.entries.into_iter().map(TryInto::try_into).collect::<io::Result<_>>()?,
            leader_commit: append.committed.map(Into::into),
        };
        let mut last = request.prev_log_id;
        for id in request.entries.iter().map(|entry: &raft::Entry| entry.log_id) {
            if last.map_or(Some(0), |last| last.index.checked_add(1)) != Some(id.index) || Some(id) < last {
                return Err(io::Error::other(format!("entry {} is out of order", id.index)));
            }
            last = Some(id);
        }
        check_leader(&request.vote, last.max(request.leader_commit))?;
        Ok(request)
    }
}

/// Fails unless `vote` is that of a leader whose log can reach to `last`.
pub fn check_leader(vote: &raft::Vote, last: Option<raft::LogId>) -> io::Result<()> {
    if !vote.committed || last.is_some_and(|last| last.leader_id > vote.leader_id || last.index == u64::MAX) {
        return Err(io::Error::other("the sender is not the leader of what it sent"));
    }
    Ok(())
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Appended {
    All,
    Through(Option<LogId>),
    Conflict,
    HigherVote(Vote),
}

impl From<AppendEntriesResponse<Types>> for Appended {
    fn from(response: AppendEntriesResponse<Types>) -> Self {
        match response {
            AppendEntriesResponse::Success => Self::All,
            AppendEntriesResponse::PartialSuccess(last) => Self::Through(last.map(Into::into)),
            AppendEntriesResponse::Conflict => Self::Conflict,
            AppendEntriesResponse::HigherVote(vote) => Self::HigherVote(vote.into()),
        }
    }
}

impl From<Appended> for AppendEntriesResponse<Types> {
    fn from(appended: Appended) -> Self {
        match appended {
            Appended::All => Self::Success,
            Appended::Through(last) => Self::PartialSuccess(last.map(Into::into)),
            Appended::Conflict => Self::Conflict,
            Appended::HigherVote(vote) => Self::HigherVote(vote.into()),
        }
    }
}

/// A candidate's request for a vote.
#[derive(Serialize, Deserialize)]
pub struct Ballot {
    vote: Vote,
    last: Option<LogId>,
    /// A pre-vote: it asks what the voter would say, and changes nothing.
    pub trial: bool,
    /// Whether the leader asked the candidate to stand.
    invited: bool,
}

impl Call for Ballot {
    const NAME: &'static str = "vote";
    type Reply = Result<Voted, String>;
}

impl Ballot {
    pub fn new(request: VoteRequest<Types>, trial: bool) -> Self {
        let VoteRequest { vote, last_log_id, leadership_transfer } = request;
        Self { vote: vote.into(), last: last_log_id.map(Into::into), trial, invited: leadership_transfer }
    }
}

impl From<Ballot> for VoteRequest<Types> {
    fn from(Ballot { vote, last, invited, .. }: Ballot) -> Self {
        Self { vote: vote.into(), last_log_id: last.map(Into::into), leadership_transfer: invited }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Voted {
    vote: Vote,
    last: Option<LogId>,
    granted: bool,
}

impl From<VoteResponse<Types>> for Voted {
    fn from(VoteResponse { vote, vote_granted, last_log_id }: VoteResponse<Types>) -> Self {
        Self { vote: vote.into(), last: last_log_id.map(Into::into), granted: vote_granted }
    }
}

impl From<Voted> for VoteResponse<Types> {
    fn from(Voted { vote, last, granted }: Voted) -> Self {
        Self::new(raft::Vote::from(vote), last.map(Into::into), granted)
    }
}

/// Tells the voters that the leader gives way to one of them.
#[derive(Serialize, Deserialize)]
pub struct Transfer {
    vote: Vote,
    pub to: u64,
    last: Option<LogId>,
}

impl Call for Transfer {
    const NAME: &'static str = "transfer";
    type Reply = Result<(), String>;
}

impl From<TransferLeaderRequest<Types>> for Transfer {
    fn from(request: TransferLeaderRequest<Types>) -> Self {
        let last = request.last_log_id().map(|&id| id.into());
        Self { vote: (*request.from_leader()).into(), to: *request.to_node_id(), last }
    }
}

impl From<Transfer> for TransferLeaderRequest<Types> {
    fn from(Transfer { vote, to, last }: Transfer) -> Self {
        Self::new(vote.into(), to, last.map(Into::into))
    }
}
