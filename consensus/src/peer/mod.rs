//! Calls between nodes: Raft's own, and those of the roles.
//!
//! A call is an HTTP/1.1 request on a pooled connection, which it has to itself until its reply has
//! ended. So a large transfer never delays a heartbeat, and a caller cancels by hanging up: dropping
//! a call's future or its frames drops the handler's future or frames on the other node.
//!
//! - `wire` is the form of a message, which `docs/metadata-store.md` specifies.
//! - `client` makes calls over the connections in `pool`, and `server` answers them.
//! - `channel` keeps the calls of one Raft group apart from those of another.
//! - `book` knows where each node is.
//! - `key` puts the connections in mutual TLS.

mod book;
mod channel;
mod client;
mod key;
mod pool;
mod server;
mod wire;

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, stream};
use parking_lot::RwLock;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::net::TcpListener;
use tokio::sync::watch;

use crate::storage::record;
use book::Book;
pub(crate) use channel::Channel;
pub use key::{ClusterKey, cryptography};
use pool::Pool;
pub use wire::FRAME_BYTES_MAX;

/// A request that one node makes of another.
///
/// It and its reply travel as MessagePack with names, between nodes that may run different releases.
/// Give a new field a default, and never rename or reuse a name.
pub trait Call: Serialize + DeserializeOwned + Send + Sync + 'static {
    /// What selects the handler. It is unique among calls.
    const NAME: &'static str;

    /// Whether handling it twice is harmless. If so, it is sent once more when a pooled connection
    /// breaks before any answer, as one to a restarted node does.
    const IDEMPOTENT: bool = true;

    /// The handler's answer.
    type Reply: Serialize + DeserializeOwned + Send + 'static;
}

/// What follows a reply. Frames keep their boundaries, and are produced only about as fast as they
/// are taken. A stream that is cut short ends with an error.
pub type Frames = BoxStream<'static, Result<Bytes, PeerError>>;

/// Why a call has no reply, or its frames no proper end.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum PeerError {
    /// The call was certainly not delivered.
    #[error("{0}")]
    Unreachable(String),

    /// The call may have been delivered.
    #[error("{0}")]
    Broken(String),

    /// Not handled: another node or cluster is at the address, the two share no protocol version, or
    /// one of them is stopping.
    #[error("{0}")]
    Refused(String),

    /// Not handled: the node has no handler for the call, or not yet, or cannot decode it.
    #[error("{0}")]
    Unsupported(String),

    /// The handler's frames ended with this error.
    #[error("{0}")]
    Remote(String),
}

/// An encoded reply and its frames.
type Answer = (std::io::Result<Vec<u8>>, Frames);

/// Starts handling an encoded call. It fails if the call does not decode.
type Run = dyn Fn(&Bytes) -> std::io::Result<BoxFuture<'static, Answer>> + Send + Sync;

/// Who may make a call.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Callers {
    Cluster,
    /// Strangers too, as they must to find or join a cluster.
    Anyone,
}

#[derive(Clone)]
struct Handler {
    callers: Callers,
    run: Arc<Run>,
}

/// This node's end of the transport. Clones are cheap and share it.
#[derive(Clone)]
pub struct Peers(Arc<Inner>);

struct Inner {
    node_id: u64,
    address: String,
    key: Option<ClusterKey>,
    cluster_id: OnceLock<u64>,
    book: Book,
    pool: Pool,
    handlers: RwLock<HashMap<String, Handler>>,
    closed: watch::Sender<bool>,
}

impl Peers {
    /// `address` is the `HOST:PORT` at which other nodes reach this one.
    pub fn new(node_id: u64, address: String) -> Self {
        Self::with_key(node_id, address, None)
    }

    /// With a key, it calls and answers only those that hold the same.
    pub fn with_key(node_id: u64, address: String, key: Option<ClusterKey>) -> Self {
        Self(Arc::new(Inner {
            node_id,
            address,
            key,
            cluster_id: OnceLock::new(),
            book: Book::default(),
            pool: Pool::default(),
            handlers: RwLock::default(),
            closed: watch::Sender::new(false),
        }))
    }

    /// Answers calls in the background until [`close`](Self::close).
    pub fn listen(&self, listener: TcpListener) {
        self.spawn(server::accept(self.clone(), listener));
    }

    /// This node's id.
    pub fn node_id(&self) -> u64 {
        self.0.node_id
    }

    /// The address that this node advertises.
    pub fn address(&self) -> &str {
        &self.0.address
    }

    /// The cluster that this node belongs to, once it does.
    pub fn cluster_id(&self) -> Option<u64> {
        self.0.cluster_id.get().copied()
    }

    /// Puts this node in a cluster unless it is in one, and returns the one that it is then in.
    /// A [`Group`](crate::Group) does this for its transport.
    pub fn set_cluster_id(&self, id: u64) -> u64 {
        *self.0.cluster_id.get_or_init(|| id)
    }

    /// Where calls to a node go: the address it last gave itself, or else the recorded one.
    pub fn address_of(&self, id: u64) -> Option<String> {
        self.0.book.address(id)
    }

    /// Records where a node is. A [`Group`](crate::Group) does this for its members.
    pub fn record_address(&self, id: u64, address: &str) {
        self.0.book.record(id, address);
    }

    /// Answers the calls of type `C`, in place of any earlier handler.
    pub fn handle<C: Call, F>(&self, handler: impl Fn(C) -> F + Send + Sync + 'static)
    where
        F: Future<Output = C::Reply> + Send + 'static,
    {
        self.register(C::NAME, Callers::Cluster, move |call| handler(call).map(without_frames));
    }

    /// Answers the calls of type `C` with a reply and then frames.
    pub fn handle_stream<C: Call, F>(&self, handler: impl Fn(C) -> F + Send + Sync + 'static)
    where
        F: Future<Output = (C::Reply, Frames)> + Send + 'static,
    {
        self.register(C::NAME, Callers::Cluster, handler);
    }

    fn register<C: Call, F>(
        &self,
        name: &str,
        callers: Callers,
        handler: impl Fn(C) -> F + Send + Sync + 'static,
    ) where
        F: Future<Output = (C::Reply, Frames)> + Send + 'static,
    {
        let run = Arc::new(move |bytes: &Bytes| {
            let answer = handler(record::decode_shared(bytes, "the call")?);
            Ok(answer.map(|(reply, frames)| (record::encode(&reply, "the reply"), frames)).boxed())
        });
        let mut handlers = self.0.handlers.write();
        if !self.is_closed() {
            handlers.insert(name.to_owned(), Handler { callers, run });
        }
    }

    /// Calls a node, which may be this one. Only connecting has a deadline.
    pub async fn call<C: Call>(&self, to: u64, call: &C) -> Result<C::Reply, PeerError> {
        client::finish(self.call_stream(to, call).await?).await
    }

    /// Calls a node, and returns as soon as the reply is there, ahead of the frames.
    pub async fn call_stream<C: Call>(&self, to: u64, call: &C) -> Result<(C::Reply, Frames), PeerError> {
        client::call_node(self, to, C::NAME, call).await
    }

    /// Stops the server, closes every connection and drops the handlers. Later calls are refused.
    pub fn close(&self) {
        self.0.closed.send_replace(true);
        // Dropped outside the lock, as a handler may own anything.
        let handlers = std::mem::take(&mut *self.0.handlers.write());
        drop(handlers);
    }

    fn is_closed(&self) -> bool {
        *self.0.closed.borrow()
    }

    /// Runs a task until it ends or the transport is closed.
    fn spawn(&self, task: impl Future + Send + 'static) -> tokio::task::AbortHandle {
        let mut closed = self.0.closed.subscribe();
        let task = tokio::spawn(async move {
            tokio::select! {
                biased;
                Ok(()) = closed.wait_for(|closed| *closed).map(|seen| seen.map(drop)) => {}
                _ = task => {}
            }
        });
        task.abort_handle()
    }
}

pub(crate) fn without_frames<R>(reply: R) -> (R, Frames) {
    (reply, stream::empty().boxed())
}
