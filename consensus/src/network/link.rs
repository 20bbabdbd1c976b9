//! A group's connection to the other members, shared by its handle and by Raft's senders.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use openraft::Instant as _;
use openraft::async_runtime::WatchReceiver;
use openraft::type_config::alias::WatchReceiverOf;
use parking_lot::Mutex;

use crate::peer::{Call, Channel, PeerError, Peers};
use crate::raft::{AppliedMembership, LogId, Metrics, PATIENCE, Types, votes_alone};

pub struct Link {
    pub channel: Channel,
    /// Whether it is a bulk group, for which another keeps the address book.
    bulk: bool,
    /// Shut until the node has entered, so that one that is refused never takes part.
    open: AtomicBool,
    /// Whether the node has left elections for good.
    retired: AtomicBool,
    contact: Mutex<Contact>,
    metrics: OnceLock<WatchReceiverOf<Types, Metrics>>,
}

struct Contact {
    opened: Instant,
    /// When a leader was last known to have a quorum.
    leader: Option<Instant>,
}

impl Link {
    pub fn new(peers: Peers, group: &'static str) -> Self {
        Self {
            channel: Channel { peers, group },
            bulk: false,
            open: AtomicBool::new(false),
            retired: AtomicBool::new(false),
            contact: Mutex::new(Contact { opened: Instant::now(), leader: None }),
            metrics: OnceLock::new(),
        }
    }

    pub fn bulk(peers: Peers, group: &'static str) -> Self {
        Self { bulk: true, ..Self::new(peers, group) }
    }

    pub fn peers(&self) -> &Peers {
        &self.channel.peers
    }

    /// Keeps the address book in step with the membership until Raft stops.
    pub fn follow(&self, mut metrics: WatchReceiverOf<Types, Metrics>) {
        self.metrics.get_or_init(|| metrics.clone());
        if self.bulk {
            return;
        }
        let peers = self.peers().clone();
        let mut known = metrics.borrow_watched().membership_config.clone();
        record_addresses(&peers, &known);
        tokio::spawn(async move {
            while let Ok(now) =
                metrics.wait_until(|now| now.membership_config.log_id() != known.log_id()).await
            {
                known = now.membership_config;
                record_addresses(&peers, &known);
            }
        });
    }

    /// Brings the address book up to date now, ahead of the task that does so.
    pub fn record_addresses(&self) {
        if let Some(metrics) = self.metrics.get().filter(|_| !self.bulk) {
            record_addresses(self.peers(), &metrics.borrow_watched().membership_config);
        }
    }

    pub fn is_open(&self) -> bool {
        self.open.load(Ordering::SeqCst)
    }

    pub fn set_open(&self, open: bool) {
        self.contact.lock().opened = Instant::now();
        self.open.store(open, Ordering::SeqCst);
    }

    pub fn is_retired(&self) -> bool {
        self.retired.load(Ordering::SeqCst)
    }

    pub fn retire(&self) {
        self.retired.store(true, Ordering::SeqCst);
    }

    /// Calls a member. A handler's `Err` means that it did nothing.
    pub async fn ask<C, T>(&self, to: u64, call: &C) -> Result<T, PeerError>
    where
        C: Call<Reply = Result<T, String>>,
    {
        let reply = self.channel.call(to, call).await?;
        reply.map_err(|why| PeerError::Refused(format!("node {to} refused the call: {why}")))
    }

    /// On a leader, how long ago a quorum last answered it.
    pub fn quorum_age(&self) -> Option<Duration> {
        let metrics = self.metrics.get()?.borrow_watched();
        let age = match metrics.last_quorum_acked {
            _ if votes_alone(&metrics) => Duration::ZERO,
            acked => acked?.into_inner().elapsed(),
        };
        self.heard_leader(age);
        Some(age)
    }

    /// Whether sending the entries after `previous` keeps a bulk group from purging its log.
    pub fn holds_up_purge(&self, previous: Option<LogId>) -> bool {
        self.bulk && self.metrics.get().is_some_and(|metrics| metrics.borrow_watched().snapshot > previous)
    }

    pub fn heard_leader(&self, ago: Duration) {
        let mut contact = self.contact.lock();
        contact.leader = contact.leader.max(Instant::now().checked_sub(ago));
    }

    /// Whether a leader, this node or another, is known to have had a quorum within the last `span`.
    pub fn had_leader(&self, span: Duration) -> bool {
        self.quorum_age();
        self.contact.lock().leader.is_some_and(|heard| heard.elapsed() < span)
    }

    /// Whether a leader is near enough to wait for: an election takes less than this has lasted.
    pub fn expects_leader(&self) -> bool {
        self.had_leader(PATIENCE) || self.is_open() && self.contact.lock().opened.elapsed() < PATIENCE
    }
}

fn record_addresses(peers: &Peers, membership: &AppliedMembership) {
    for (&id, peer) in membership.nodes() {
        peers.record_address(id, &peer.address);
    }
}
