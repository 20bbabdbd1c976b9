//! What the leader does to the membership, and how it gives up its place.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;
use std::time::Duration;

use futures::StreamExt;
use openraft::ChangeMembers;
use openraft::errors::{ChangeMembershipError, ClientWriteError, RaftError};
use tokio::time::{sleep, timeout};

use super::Group;
use crate::raft::{LogId, Peer, stop_reason};
use crate::{Error, Follower, StateMachine};

const CHANGE_TIMEOUT: Duration = Duration::from_secs(10);
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the voters have to say whether they can take over.
const CANVASS_TIMEOUT: Duration = Duration::from_millis(700);

impl<S: StateMachine> Group<S> {
    /// On the leader, every other member.
    pub fn followers(&self) -> Option<BTreeMap<u64, Follower>> {
        self.metrics(Follower::all)
    }

    /// On the leader, makes exactly these members the voters. The others stay as learners, and a leader
    /// that is left out gives way. After an error the change may be half done; any later one finishes it.
    pub async fn set_voters(&self, voters: BTreeSet<u64>) -> Result<(), Error> {
        let stays = voters.contains(&self.id());
        self.change_members(|| {
            let same = self.metrics(|now| now.membership_config.voter_ids().eq(voters.iter().copied()));
            Ok((!same).then_some(ChangeMembers::ReplaceAllVoters(voters)))
        })
        .await?;
        if !stays {
            self.transfer_leadership().await;
        }
        Ok(())
    }

    /// On the leader, takes a learner out of the group. One that is out already is no error.
    pub async fn remove(&self, id: u64) -> Result<(), Error> {
        self.change_members(|| match self.status().members.iter().find(|member| member.id == id) {
            Some(member) if member.voter || id == self.id() => {
                Err(Error::Refused(format!("node {id} votes or leads; make it a learner before removing it")))
            }
            member => Ok(member.map(|_| ChangeMembers::RemoveNodes(BTreeSet::from([id])))),
        })
        .await
    }

    /// Commits the change that `plan` makes from the settled membership.
    pub(crate) async fn change_members(
        &self,
        plan: impl FnOnce() -> Result<Option<ChangeMembers<u64, Peer>>, Error>,
    ) -> Result<(), Error> {
        let change = async {
            let _turn = self.inner.changing.lock().await;
            // A leader must commit an entry of its own first, or its change could race a predecessor's.
            self.confirm_leadership().await?;
            self.until_settled().await;
            if self.status().changing_voters {
                self.commit_change(ChangeMembers::AddVoterIds(BTreeSet::new())).await?;
            }
            match plan()? {
                Some(change) => self.commit_change(change).await,
                None => Ok(()),
            }
        };
        timeout(CHANGE_TIMEOUT, change).await.unwrap_or_else(|_| {
            Err(Error::Unavailable(format!("the membership did not change within {CHANGE_TIMEOUT:?}")))
        })
    }

    async fn until_settled(&self) {
        self.until(|now| now.membership_config.log_id() == now.committed_membership_config.log_id()).await;
    }

    async fn commit_change(&self, change: ChangeMembers<u64, Peer>) -> Result<(), Error> {
        let changed = self.inner.raft.change_membership(change, true).await.map_err(|error| match error {
            RaftError::APIError(ClientWriteError::ChangeMembershipError(error)) => match error {
                ChangeMembershipError::EmptyMembership(_) => {
                    Error::Refused("a group needs a voter".to_owned())
                }
                ChangeMembershipError::LearnerNotFound(missing) => {
                    Error::Refused(format!("node {} is not a member, so it cannot vote", missing.node_id))
                }
                other => Error::Unavailable(other.to_string()),
            },
            RaftError::APIError(other) => Error::Unavailable(other.to_string()),
            RaftError::Fatal(fatal) => stop_reason(fatal),
        })?;
        // So that `status` shows it.
        self.until_applied(changed.log_id.index).await;
        Ok(())
    }

    /// Like [`transfer_leadership`](Self::transfer_leadership), for a node that is stopping: from now on
    /// it stands in no election, though it still votes.
    pub async fn hand_over(&self) {
        self.inner.link.retire();
        self.inner.raft.runtime_config().elect(false);
        self.transfer_leadership().await;
    }

    /// On the leader, gives way to the voter with the longest log, and waits up to two seconds until that
    /// one leads. It does nothing if no other voter can take over.
    pub async fn transfer_leadership(&self) {
        let transfer = async {
            let vote = self.metrics(|metrics| metrics.state.is_leader().then_some(metrics.vote))?;
            self.inner.raft.trigger().transfer_leader(self.successor().await?).await.ok()?;
            // By then every write that this node took has its answer.
            self.until(|now| now.last_applied.is_some_and(|applied| applied.leader_id > vote.leader_id))
                .await;
            Some(())
        };
        if timeout(TRANSFER_TIMEOUT, transfer).await.is_err() {
            tracing::warn!("no other node took over as leader within {TRANSFER_TIMEOUT:?}");
        }
    }

    /// The voters are asked, because Raft cannot call off a transfer to one that is down or stopping.
    async fn successor(&self) -> Option<u64> {
        let (others, committed) = self.metrics(|now| {
            (now.membership_config.voter_ids().filter(|&id| id != now.id).collect(), now.local_committed)
        });
        let mut answers = pin!(self.ask_reach(others).take_until(sleep(CANVASS_TIMEOUT)));
        let mut best = None;
        while let Some((id, reach)) = answers.next().await {
            let last = reach.last.map(LogId::from);
            if !reach.retired {
                best = best.max(Some((last, id)));
                if last >= committed {
                    break;
                }
            }
        }
        best.map(|(_, id)| id)
    }
}
