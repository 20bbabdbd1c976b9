//! Linearizable reads from any node: learn how far the log reaches, and apply it that far.
//!
//! The leader can say how far, once a quorum has confirmed it. So can a quorum without the leader, which
//! keeps reads going while it is frozen. `docs/metadata-store.md` says why either is enough.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use dolmen_sabotage::Bug;
use futures::stream::FuturesUnordered;
use futures::{Stream, StreamExt};
use openraft::ReadPolicy;
use openraft::errors::RaftError;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::time::sleep;

use super::Group;
use super::write::RETRY_PAUSE;
use crate::network::Handled;
use crate::peer::{Call, Callers};
use crate::raft::{HEARTBEAT_MISSED, LogId, PATIENCE, stop_reason, votes_alone};
use crate::storage::record;
use crate::{Error, StateMachine};

/// How long the leader has to answer before the voters are asked too.
const LEADER_ALONE: Duration = Duration::from_millis(100);

/// Asks the leader for the index that a read must wait for.
#[derive(Serialize, Deserialize)]
struct ReadIndex {}

impl Call for ReadIndex {
    const NAME: &'static str = "read-index";
    type Reply = Result<u64, String>;
}

/// Asks a voter how far its log reaches.
#[derive(Serialize, Deserialize)]
struct LastEntry {}

impl Call for LastEntry {
    const NAME: &'static str = "last-entry";
    type Reply = Result<Reach, String>;
}

#[derive(Serialize, Deserialize)]
pub struct Reach {
    pub last: Option<record::LogId>,
    /// Whether the voter has left elections.
    pub retired: bool,
}

/// Reads take turns to run a round, and one round serves every read that began before it.
#[derive(Default)]
pub struct Rounds {
    begun: AtomicU64,
    /// The number of the last round that succeeded. It is locked during a round.
    finished: Mutex<u64>,
}

impl<S: StateMachine> Group<S> {
    /// A state that shows every write acknowledged, on any node, before this call. It touches no disk.
    ///
    /// It waits through an election, but fails at once when there has been no leader for longer.
    pub async fn read(&self) -> Result<Arc<S>, Error> {
        self.check_running()?;
        if Bug::ReadWithoutReadIndex.is_planted() {
            return Ok(self.latest());
        }
        if self.metrics(|metrics| votes_alone(metrics) && metrics.state.is_leader()) {
            match self.confirm_leadership().await {
                Err(Error::Unavailable(_)) => {}
                confirmed => return confirmed.map(|()| self.latest()),
            }
        }
        let unavailable = |why: &str| Err(Error::Unavailable(format!("{why} for {PATIENCE:?}")));
        tokio::select! {
            biased;
            () = self.leaderless() => unavailable("this node has heard from none"),
            () = self.share_round() => Ok(self.latest()),
            reason = self.stopped() => Err(reason),
            () = sleep(PATIENCE) => unavailable("this node has not caught up with one"),
        }
    }

    /// Succeeds on a leader with a quorum, once it has applied everything that is committed.
    pub(crate) async fn confirm_leadership(&self) -> Result<(), Error> {
        match self.inner.raft.ensure_linearizable(ReadPolicy::ReadIndex).await {
            Ok(_) => Ok(()),
            Err(RaftError::APIError(error)) => Err(Error::Unavailable(error.to_string())),
            Err(RaftError::Fatal(fatal)) => Err(stop_reason(fatal)),
        }
    }

    async fn share_round(&self) {
        let rounds = &self.inner.reads;
        let begun_before = rounds.begun.load(Ordering::SeqCst);
        let mut finished = rounds.finished.lock().await;
        if *finished <= begun_before {
            let round = rounds.begun.fetch_add(1, Ordering::SeqCst) + 1;
            tokio::select! {
                () = self.catch_up_with_leader() => {}
                () = self.catch_up_with_quorum() => {}
            }
            *finished = round;
        }
    }

    async fn catch_up_with_leader(&self) {
        loop {
            if let Some(leader) = self.metrics(|metrics| metrics.current_leader) {
                tokio::select! {
                    reply = self.inner.link.ask(leader, &ReadIndex {}) => if let Ok(index) = reply {
                        return self.until_applied(index).await;
                    },
                    () = self.until(|metrics| metrics.current_leader != Some(leader)) => continue,
                }
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn catch_up_with_quorum(&self) {
        if self.inner.link.had_leader(HEARTBEAT_MISSED) {
            sleep(LEADER_ALONE).await;
        }
        loop {
            let membership = self.metrics(|metrics| metrics.committed_membership_config.clone());
            if let Some(last) = self.quorum_reach(membership.get_joint_config()).await {
                // By id, not by index: an entry that is never committed is passed by a later leader's.
                self.until(|metrics| metrics.last_applied >= last).await;
                if self.metrics(|metrics| metrics.committed_membership_config.log_id() == membership.log_id())
                {
                    return;
                }
            }
            sleep(5 * RETRY_PAUSE).await;
        }
    }

    /// The greatest last entry among a majority of each set of voters, if so many answer.
    async fn quorum_reach(&self, sets: &[BTreeSet<u64>]) -> Option<Option<LogId>> {
        let mut answers = self.ask_reach(sets.iter().flatten().copied().collect());
        let (mut answered, mut last) = (BTreeSet::new(), None);
        while let Some((id, reach)) = answers.next().await {
            answered.insert(id);
            last = last.max(reach.last.map(LogId::from));
            if sets.iter().all(|voters| 2 * voters.intersection(&answered).count() > voters.len()) {
                return Some(last);
            }
        }
        None
    }

    /// The answers of those who give one, as they arrive.
    pub(super) fn ask_reach(&self, voters: BTreeSet<u64>) -> impl Stream<Item = (u64, Reach)> + Unpin {
        let ask = |id| async move { Some((id, self.inner.link.ask(id, &LastEntry {}).await.ok()?)) };
        voters.into_iter().map(ask).collect::<FuturesUnordered<_>>().filter_map(std::future::ready)
    }

    pub(super) fn serve_reads(&self) {
        self.serve(Callers::Cluster, Self::on_read_index);
        self.serve(Callers::Cluster, Self::on_last_entry);
    }

    async fn on_read_index(self, _: ReadIndex) -> Handled<u64> {
        Ok(self.inner.raft.get_read_linearizer(ReadPolicy::ReadIndex).await?.read_log_id().index())
    }

    async fn on_last_entry(self, _: LastEntry) -> Handled<Reach> {
        // Not from the metrics, which can trail an entry that this node has acknowledged.
        let last = self.inner.raft.with_raft_state(|raft| raft.log_ids.last().copied()).await?;
        Ok(Reach { last: last.map(Into::into), retired: self.inner.link.is_retired() })
    }
}
