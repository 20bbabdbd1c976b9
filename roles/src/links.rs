//! Calls to other nodes, and noticing quickly that one has stopped answering.
//!
//! A call may rightly take minutes, so it has no deadline of its own. Instead its node is pinged while
//! it runs. A node that misses a ping is a suspect, which others are preferred to until it answers one.
//! That is this node's own opinion, formed in under a second; the catalog's takes longer.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use dolmen_consensus::peer::{Call, Peers};
use dolmen_consensus::{Group, StateMachine};
use dolmen_metadata::{Health, NodeRecord};
use futures::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use crate::Error;
use crate::store::{RETRY_AFTER, Store};

const PING_EVERY: Duration = Duration::from_millis(100);
const REACH_LIMIT: Duration = Duration::from_secs(1);

/// How long a node may leave a ping unanswered.
#[derive(Clone, Copy)]
pub struct Patience(Duration);

impl Patience {
    /// For work that another node could do instead.
    pub const SHORT: Self = Self(Duration::from_millis(400));
    /// For work that only this node can do.
    pub const LONG: Self = Self(Duration::from_secs(5));

    /// For part of a query. A long wait is in vain if another node can answer, or this one cannot be
    /// expected to: a broker that is cut off would wait for each of the others, in every query.
    pub fn for_query(has_spares: bool, is_hopeless: bool) -> Self {
        if has_spares || is_hopeless { Self::SHORT } else { Self::LONG }
    }
}

#[derive(Serialize, Deserialize)]
struct Ping {}

impl Call for Ping {
    const NAME: &'static str = "ping";
    type Reply = ();
}

/// Asks a node to ping the caller, and tell whether that got an answer.
#[derive(Serialize, Deserialize)]
struct PingBack {
    caller: u64,
    limit: Duration,
}

impl Call for PingBack {
    const NAME: &'static str = "ping-back";
    type Reply = bool;
}

/// How two nodes stand with each other.
#[derive(Clone, Copy, PartialEq)]
pub enum Contact {
    None,
    /// It answers, but its own calls fail.
    OneWay,
    /// It answers, but not when it is asked to call, as a node of an earlier release does.
    Unknown,
    BothWays,
}

#[derive(Clone)]
pub struct Links {
    pub peers: Peers,
    store: Store,
    suspects: Arc<Mutex<HashSet<u64>>>,
}

impl Links {
    pub fn new(peers: Peers, store: Store) -> Self {
        Self { peers, store, suspects: Arc::default() }
    }

    /// Answering pings tells the others that all this node's calls are handled.
    pub fn answer_pings(&self) {
        self.peers.handle(async |Ping {}| {});
        let links = self.clone();
        self.peers.handle(move |PingBack { caller, limit }| {
            let links = links.clone();
            async move { links.ping(caller, limit).await.is_ok() }
        });
    }

    pub fn own_id(&self) -> u64 {
        self.peers.node_id()
    }

    pub async fn ping(&self, node: u64, limit: Duration) -> Result<(), Error> {
        match timeout(limit, self.peers.call(node, &Ping {})).await {
            Ok(answer) => Ok(answer?),
            Err(_) => Err(Error::Unavailable(format!("{} does not answer", self.name(node)))),
        }
    }

    /// A ping in each direction, each within `limit`.
    pub async fn contact(&self, node: u64, limit: Duration) -> Contact {
        if self.ping(node, limit).await.is_err() {
            return Contact::None;
        }
        match timeout(2 * limit, self.peers.call(node, &PingBack { caller: self.own_id(), limit })).await {
            Ok(Ok(false)) => Contact::OneWay,
            Ok(Ok(true)) => Contact::BothWays,
            _ => Contact::Unknown,
        }
    }

    /// Runs while this node leads `group`. A leader that most voters cannot call keeps its quorum, as they
    /// answer it, but they can pass no write on to it. So it gives way.
    pub async fn yield_if_unreachable<S: StateMachine>(&self, group: &Group<S>) {
        loop {
            sleep(REACH_LIMIT).await;
            let voters: Vec<u64> =
                group.status().members.iter().filter(|it| it.voter).map(|it| it.id).collect();
            let contacts = join_all(voters.iter().map(|&id| self.contact(id, REACH_LIMIT))).await;
            if 2 * contacts.iter().filter(|&&it| it == Contact::OneWay).count() > voters.len() {
                tracing::warn!("the other nodes cannot call this one, so it gives up leading");
                group.transfer_leadership().await;
            }
        }
    }

    /// Makes a call whose reply may be an error.
    pub async fn call<T, C>(&self, node: u64, patience: Patience, call: &C) -> Result<T, Error>
    where
        C: Call<Reply = Result<T, Error>>,
    {
        self.watch(node, patience, async { self.peers.call(node, call).await.map_err(Error::from) }).await?
    }

    /// Runs work that waits for `node`, and gives it up if the node falls silent.
    pub async fn watch<T, E: From<Error>>(
        &self,
        node: u64,
        patience: Patience,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        tokio::select! {
            biased;
            outcome = work => outcome,
            silence = self.silence(node, patience) => Err(silence.into()),
        }
    }

    async fn silence(&self, node: u64, Patience(limit): Patience) -> Error {
        if node == self.own_id() {
            return std::future::pending().await;
        }
        loop {
            sleep(PING_EVERY).await;
            if let Err(error) = self.ping(node, limit).await {
                self.suspect(node);
                return error;
            }
        }
    }

    /// Whether neither the catalog nor this node has a reason to think that a node will not answer.
    pub fn trusts(&self, node: &NodeRecord) -> bool {
        node.id == self.own_id() || (node.health == Health::Up && !self.suspects.lock().contains(&node.id))
    }

    pub fn suspect(&self, node: u64) {
        if node == self.own_id() || !self.suspects.lock().insert(node) {
            return;
        }
        let links = self.clone();
        tokio::spawn(async move {
            loop {
                sleep(RETRY_AFTER).await;
                if links.store.latest().node(node).is_none()
                    || links.ping(node, Patience::SHORT.0).await.is_ok()
                {
                    break;
                }
            }
            links.suspects.lock().remove(&node);
        });
    }

    /// How messages name a node.
    pub fn name(&self, node: u64) -> String {
        self.peers
            .address_of(node)
            .map_or(format!("node {node}"), |address| format!("node {node} at {address}"))
    }
}
