//! The calls of one Raft group. Their names begin with the group's, so groups can share a transport.

use super::client::{self, Target};
use super::{Call, Callers, Frames, PeerError, Peers};

pub struct Channel {
    pub peers: Peers,
    pub group: &'static str,
}

impl Channel {
    fn name<C: Call>(&self) -> String {
        format!("{}/{}", self.group, C::NAME)
    }

    pub fn handle<C: Call, F>(&self, callers: Callers, handler: impl Fn(C) -> F + Send + Sync + 'static)
    where
        F: Future<Output = (C::Reply, Frames)> + Send + 'static,
    {
        self.peers.register(&self.name::<C>(), callers, handler);
    }

    pub async fn call<C: Call>(&self, to: u64, call: &C) -> Result<C::Reply, PeerError> {
        client::finish(self.call_stream(to, call).await?).await
    }

    pub async fn call_stream<C: Call>(&self, to: u64, call: &C) -> Result<(C::Reply, Frames), PeerError> {
        client::call_node(&self.peers, to, &self.name::<C>(), call).await
    }

    /// Calls whoever is at an address, of whatever cluster. Neither side's address book changes.
    pub async fn call_at<C: Call>(&self, address: &str, call: &C) -> Result<C::Reply, PeerError> {
        let target = Target { id: None, address: address.to_owned() };
        client::finish(client::call_target(&self.peers, target, &self.name::<C>(), call).await?).await
    }

    /// Notes an address that a node gave as its own.
    pub fn hear(&self, id: u64, address: &str) {
        self.peers.0.book.hear(id, address);
    }
}
