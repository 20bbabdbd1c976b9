//! Raft's messages on the peer transport.
//!
//! - `link` is what a group shares with Raft's senders: its calls, and when a leader was last heard.
//! - `messages` are the calls, `serve` answers them, and this file makes them.
//! - `snapshot` moves a snapshot from the leader to a member that the log cannot bring up to date.

mod link;
mod messages;
mod serve;
mod snapshot;

use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::{RaftNetworkFactory, RaftNetworkV2};

use crate::peer::Call;
use crate::raft::{LEASE, LogId, Peer, SILENCE_MS, Snapshot, Types, Vote};
use crate::storage::bulk::command_bytes;
pub use link::Link;
use messages::{Append, Ballot, Transfer};
pub use serve::Handled;
use snapshot::Install;

/// For a message of no size. Raft gives heartbeats and votes less.
const DEADLINE: Duration = Duration::from_secs(3);
/// Installing a snapshot decodes it, writes it and syncs it.
const SNAPSHOT_DEADLINE: Duration = Duration::from_secs(30);
const SLOWEST_BYTES_PER_SECOND: u64 = 1 << 20;
/// How long a member of a bulk group may keep the leader from purging its log.
const STRAGGLING_MAX: Duration = Duration::from_secs(3);

fn time_to_send(bytes: u64) -> Duration {
    Duration::from_secs(bytes / SLOWEST_BYTES_PER_SECOND)
}

pub struct Network(pub Arc<Link>);

impl RaftNetworkFactory<Types> for Network {
    type Network = Client;

    async fn new_client(&mut self, to: u64, _: &Peer) -> Client {
        Client { link: self.0.clone(), to, made: Instant::now(), straggling_since: None }
    }
}

pub struct Client {
    link: Arc<Link>,
    to: u64,
    /// A leader makes its clients as it is elected.
    made: Instant,
    straggling_since: Option<Instant>,
}

impl Client {
    /// Every failure is `Unreachable` to Raft, which then pauses before it tries again.
    async fn ask<C, T>(&self, call: &C, deadline: Duration) -> Result<T, Unreachable<Types>>
    where
        C: Call<Reply = Result<T, String>>,
    {
        if !self.link.is_open() {
            return Err(Unreachable::from_string("this node has not entered its group"));
        }
        match tokio::time::timeout(deadline, self.link.ask(self.to, call)).await {
            Ok(reply) => reply.map_err(Unreachable::from_string),
            Err(_) => Err(Unreachable::from_string(format!("node {} is silent for {deadline:?}", self.to))),
        }
    }

    /// Whether this leader has a quorum, or an error if it must be silent.
    ///
    /// Without a quorum openraft pauses its heartbeats, but goes on sending entries. If only the answers
    /// are lost, those would keep the followers from electing for ever, so they pause in step.
    fn check_quorum(&self) -> Result<bool, Unreachable<Types>> {
        let age = self.link.quorum_age();
        match age.unwrap_or_else(|| self.made.elapsed()).checked_sub(LEASE) {
            Some(lapsed) if (lapsed.as_millis() / u128::from(SILENCE_MS)).is_multiple_of(2) => {
                Err(Unreachable::from_string("this leader has lost its quorum"))
            }
            _ => Ok(age.is_some_and(|age| age < LEASE)),
        }
    }

    /// Raft purges no entry that it is sending, so a member that is slower than the writes would fill the
    /// leader's disk. After an error Raft purges, and sends the snapshot instead.
    fn check_pace(&mut self, previous: Option<LogId>) -> Result<(), Unreachable<Types>> {
        let since = self.straggling_since.take().unwrap_or_else(Instant::now);
        if self.link.holds_up_purge(previous) {
            if since.elapsed() > STRAGGLING_MAX {
                return Err(Unreachable::from_string(format!("node {} is behind the snapshot", self.to)));
            }
            self.straggling_since = Some(since);
        }
        Ok(())
    }

    async fn canvass(&self, request: VoteRequest<Types>, trial: bool) -> Reply<VoteResponse<Types>> {
        Ok(self.ask(&Ballot::new(request, trial), DEADLINE).await?.into())
    }
}

type Reply<T> = Result<T, RPCError<Types>>;

impl RaftNetworkV2<Types> for Client {
    type SnapshotData = File;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Reply<AppendEntriesResponse<Types>> {
        if !request.entries.is_empty() {
            self.check_pace(request.prev_log_id)?;
        }
        let sizes = request.entries.iter().map(|entry| command_bytes(entry) as u64);
        let deadline = DEADLINE + time_to_send(sizes.sum());
        Ok(self.ask(&Append::new(request, self.check_quorum()?), deadline).await?.into())
    }

    async fn vote(&mut self, request: VoteRequest<Types>, _: RPCOption) -> Reply<VoteResponse<Types>> {
        self.canvass(request, false).await
    }

    async fn pre_vote(&mut self, request: VoteRequest<Types>, _: RPCOption) -> Reply<VoteResponse<Types>> {
        self.canvass(request, true).await
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Reply<TransferLeaderResponse<Types>> {
        Ok(Ok(self.ask(&Transfer::from(request), DEADLINE).await?))
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        self.check_quorum()?;
        let bytes = snapshot.snapshot.metadata().map_err(Unreachable::from_string)?.len();
        let install = Install::new(vote, &snapshot.meta);
        tokio::select! {
            closed = cancel => Err(closed.into()),
            vote = self.ask(&install, SNAPSHOT_DEADLINE + time_to_send(bytes)) => {
                Ok(SnapshotResponse::new(vote?.into()))
            }
        }
    }
}
