//! The network of a node that has no peer transport: every peer is unreachable.
//!
//! Raft needs nothing more for a group of one. In a larger group this node behaves exactly as if it
//! were cut off, which is safe: it neither wins an election nor commits.

use std::fs::File;
use std::io;

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, VoteRequest, VoteResponse,
};
use openraft::{RaftNetworkFactory, RaftNetworkV2};

use crate::raft::{Peer, Snapshot, Types, Vote};

pub struct Isolated;

impl RaftNetworkFactory<Types> for Isolated {
    type Network = UnreachablePeer;

    async fn new_client(&mut self, id: u64, peer: &Peer) -> UnreachablePeer {
        UnreachablePeer { id, address: peer.address.clone() }
    }
}

pub struct UnreachablePeer {
    id: u64,
    address: String,
}

impl UnreachablePeer {
    fn error(&self) -> Unreachable<Types> {
        let message = format!("no peer transport to reach node {} at {}", self.id, self.address);
        Unreachable::new(&io::Error::new(io::ErrorKind::Unsupported, message))
    }
}

impl RaftNetworkV2<Types> for UnreachablePeer {
    type SnapshotData = File;

    async fn append_entries(
        &mut self,
        _: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        Err(self.error().into())
    }

    async fn vote(
        &mut self,
        _: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Err(self.error().into())
    }

    /// The trait's default grants the vote on the peer's behalf.
    async fn pre_vote(
        &mut self,
        _: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Err(self.error().into())
    }

    async fn full_snapshot(
        &mut self,
        _: Vote,
        _: Snapshot,
        _: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        Err(self.error().into())
    }
}
