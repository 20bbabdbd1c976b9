//! How a node comes to be in a group.
//!
//! It works in rounds: greet the seeds, and take one step on what they say. A stored cluster id is the
//! one mark of having been admitted, and Raft neither sends nor takes a message before it is durable.
//!
//! - `greeting` is what nodes tell each other, whatever their clusters.
//! - `fresh` is the round of a node in no cluster, and `member` that of a node that comes back.
//! - `admit` is how the leader takes in either.
//! - `vouch` is for a node that cannot open its directory at all.

mod admit;
mod fresh;
mod greeting;
mod member;
mod vouch;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use openraft::errors::RaftError;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::peer::{Callers, Peers};
use crate::raft::{Peer, stop_reason};
use crate::{Error, Group, StateMachine};
use greeting::Proposal;
pub use vouch::cluster_that_can_spare;

const ROUND_PAUSE: Duration = Duration::from_millis(100);
/// An objection counts once it has been raised for this long and in this many rounds without a break.
const OBJECTION_TIME: Duration = Duration::from_secs(4);
const OBJECTION_ROUNDS: u32 = 3;
const FIRST_REPORT: Duration = Duration::from_secs(1);
const REPORT_EVERY: Duration = Duration::from_secs(10);

/// How a node finds its group.
#[derive(Debug, Clone)]
pub struct Entrance {
    /// The peer addresses of the founding nodes, which may include this one. Without any, a node in no
    /// group founds one alone.
    pub seeds: Vec<String>,
    /// Whether the node may be one of the founding voters.
    pub may_vote: bool,
}

/// A random id for a cluster. It is below 2^53, so that any JSON reader keeps it exact.
pub fn new_cluster_id() -> u64 {
    1 + random() % ((1 << 53) - 1)
}

/// The standard library seeds its hashers from the operating system, so hosts that start alike differ.
fn random() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), Instant::now())
}

/// What a node knows of its own entry.
pub struct Door {
    /// Tells this process from another with the same node id.
    incarnation: u64,
    cluster_id: OnceLock<u64>,
    proposal: Mutex<Option<Proposal>>,
    /// Set if the node is refused after `enter` has returned.
    refusal: watch::Sender<Option<Refusal>>,
}

impl Default for Door {
    fn default() -> Self {
        let (cluster_id, proposal, refusal) = Default::default();
        Self { incarnation: random(), cluster_id, proposal, refusal }
    }
}

impl Door {
    fn cluster_id(&self) -> Option<u64> {
        self.cluster_id.get().copied()
    }

    pub fn set_cluster_id(&self, peers: &Peers, id: u64) -> io::Result<()> {
        let other = peers.set_cluster_id(id);
        if other != id {
            return Err(io::Error::other(format!(
                "the group is of cluster {id}, but the node of cluster {other}"
            )));
        }
        self.cluster_id.get_or_init(|| id);
        Ok(())
    }

    pub async fn refused(&self) -> Error {
        let refusal =
            self.refusal.subscribe().wait_for(Option::is_some).await.ok().and_then(|seen| seen.clone());
        refusal.map_or(Error::Stopped, Error::from)
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Refusal {
    Removed,
    /// The text names the fix.
    Because(String),
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Removed => Self::Removed,
            Refusal::Because(why) => Self::Refused(why),
        }
    }
}

/// Why a round did not get the node in.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Setback {
    /// What the node is waiting for.
    Wait(String),
    /// A reason to refuse the node, unless it passes as a hiccup or a restart elsewhere would.
    Objection(String),
    Refusal(Refusal),
}

/// Paces the rounds, and tells a lasting setback from a passing one.
struct Rounds {
    next_report: Instant,
    /// Since when, and in how many rounds.
    objection: Option<(Instant, u32)>,
}

impl Rounds {
    fn new() -> Self {
        Self { next_report: Instant::now() + FIRST_REPORT, objection: None }
    }

    async fn pause_after(&mut self, setback: Setback) -> Result<(), Refusal> {
        let why = match setback {
            Setback::Refusal(refusal) => return Err(refusal),
            Setback::Wait(why) => {
                self.objection = None;
                why
            }
            Setback::Objection(why) => {
                let (since, rounds) = self.objection.get_or_insert((Instant::now(), 0));
                *rounds += 1;
                if since.elapsed() >= OBJECTION_TIME && *rounds >= OBJECTION_ROUNDS {
                    // Other seeds may be about to conclude the same, which they cannot once this one is gone.
                    tokio::time::sleep(5 * ROUND_PAUSE).await;
                    return Err(Refusal::Because(why));
                }
                why
            }
        };
        if Instant::now() >= self.next_report {
            tracing::info!("waiting for the cluster: {why}");
            self.next_report = Instant::now() + REPORT_EVERY;
        }
        tokio::time::sleep(ROUND_PAUSE).await;
        Ok(())
    }
}

impl<S: StateMachine> Group<S> {
    /// Founds a group with the seeds, joins theirs or comes back to this node's own, and returns once
    /// the node is in the membership. It has no deadline, and logs what it waits for.
    ///
    /// A node that was a member needs no quorum for this. If it turns out later that it should have
    /// been refused, [`failed`](Self::failed) says so.
    pub async fn enter(&self, entrance: Entrance) -> Result<(), Error> {
        let seeds: BTreeSet<String> = entrance.seeds.into_iter().collect();
        let enter = async {
            match self.inner.door.cluster_id() {
                Some(_) => self.come_back(seeds.clone()).await?,
                None => self.enter_fresh(&seeds, entrance.may_vote).await?,
            }
            tokio::select! {
                () = self.until(|metrics| metrics.membership_config.get_node(&metrics.id).is_some()) => {}
                refusal = self.ask_until_refused(&seeds) => return Err(refusal.into()),
            }
            self.inner.link.record_addresses();
            Ok(())
        };
        tokio::select! {
            biased;
            reason = self.stopped() => Err(reason),
            entered = enter => entered,
        }
    }

    /// The first entry is durable before the cluster id is. A crash between the two leaves a group that
    /// nobody has heard of, which gets an id when it is opened.
    pub(crate) async fn found_with(&self, voters: BTreeMap<u64, String>) -> Result<(), Error> {
        if self.inner.door.cluster_id().is_some() {
            return Err(Error::AlreadyFounded);
        }
        let voters: BTreeMap<_, _> = voters.into_iter().map(|(id, address)| (id, Peer { address })).collect();
        self.inner.raft.initialize(voters).await.map_err(|error| match error {
            // The only other refusal is for a founder that is not among the members.
            RaftError::APIError(_) => Error::AlreadyFounded,
            RaftError::Fatal(fatal) => stop_reason(fatal),
        })?;
        self.until(|metrics| metrics.membership_config.log_id().is_some()).await;
        self.adopt(self.peers().cluster_id().unwrap_or_else(new_cluster_id)).await
    }

    pub(crate) async fn adopt(&self, cluster_id: u64) -> Result<(), Error> {
        let failed = |cause| Error::Open { dir: self.inner.dir.clone(), cause };
        self.inner.store.save_cluster_id(cluster_id).await.map_err(failed)?;
        self.inner.door.set_cluster_id(self.peers(), cluster_id).map_err(failed)?;
        self.inner.link.set_open(true);
        Ok(())
    }

    pub(crate) fn serve_entry(&self) {
        self.serve(Callers::Anyone, Self::on_hello);
        self.serve(Callers::Anyone, Self::on_call_back);
        self.serve(Callers::Anyone, Self::on_admit);
    }
}
