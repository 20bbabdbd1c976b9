//! How the leader takes a node in, or confirms one that comes back.

use std::collections::BTreeMap;
use std::time::Duration;

use openraft::ChangeMembers;
use serde::{Deserialize, Serialize};

use super::greeting::{Hello, Identity, twin};
use super::{Refusal, Setback};
use crate::network::Handled;
use crate::peer::Call;
use crate::raft::Peer;
use crate::{Error, Group, StateMachine};

/// Time for a call-back and a change of membership.
pub const ADMIT_TIMEOUT: Duration = Duration::from_secs(10);
const TWIN_TIMEOUT: Duration = Duration::from_millis(250);

/// Asks the leader to have a node in the membership at its address.
#[derive(Serialize, Deserialize)]
pub struct Admit {
    pub node: Identity,
    pub cluster: u64,
    /// Whether the node has never been admitted, as far as it knows.
    pub fresh: bool,
    /// Whether to change the membership. A voter first asks without, as the quorum for a change may
    /// need its vote, which it withholds until it has passed the checks.
    pub record: bool,
}

impl Call for Admit {
    const NAME: &'static str = "admit";
    type Reply = Result<Option<Setback>, String>;
}

impl<S: StateMachine> Group<S> {
    pub(super) async fn ask_admission(
        &self,
        leader: &str,
        admit: &Admit,
        deadline: Duration,
    ) -> Result<(), Setback> {
        self.ask_at(leader, admit, deadline).await.map_err(Setback::Wait)?.map_or(Ok(()), Err)
    }

    pub(super) async fn on_admit(self, admit: Admit) -> Handled<Option<Setback>> {
        if self.inner.door.cluster_id() != Some(admit.cluster) || !self.inner.link.is_open() {
            return Err(format!("it has not entered cluster {}", admit.cluster).into());
        }
        Ok(self.admit(admit).await.err())
    }

    pub(super) async fn admit(&self, Admit { node, fresh, record, .. }: Admit) -> Result<(), Setback> {
        let wait = |error: Error| Setback::Wait(error.to_string());
        let has_log =
            self.metrics(|now| now.replication.as_ref().map(|logs| logs.get(&node.id).copied().flatten()));
        let has_log =
            has_log.ok_or_else(|| Setback::Wait(format!("node {} does not lead", self.id())))?.is_some();
        if fresh && has_log {
            return Err(Setback::Refusal(Refusal::Because(format!(
                "node {} is a member, but this data directory has lost its log or is a copy; empty all of it \
                 to join as a new node",
                node.id
            ))));
        }
        let recorded =
            || self.metrics(|now| now.membership_config.get_node(&node.id).map(|peer| peer.address.clone()));
        let before = recorded();
        let moved = before.as_ref() != Some(&node.address);
        // A node that is alone need not even listen.
        if moved && (fresh || before.is_some()) && (node.id != self.id() || self.status().members.len() > 1) {
            self.check_address(&node).await?;
        }
        if !fresh && before.is_some() && !(moved && record) {
            return Ok(());
        }
        // From here on only a committed membership will do, as seen by a leader that has a quorum.
        let change = self.change_members(|| match recorded() {
            None if !fresh => Err(Error::Removed),
            Some(address) if address == node.address || !record => Ok(None),
            _ => Ok(Some(ChangeMembers::SetNodes(BTreeMap::from([(
                node.id,
                Peer { address: node.address.clone() },
            )])))),
        });
        match change.await {
            Err(Error::Removed) => Err(Setback::Refusal(Refusal::Removed)),
            other => other.map_err(wait),
        }
    }

    /// Fails unless the node is at its new address, and no twin of it is at its old one.
    async fn check_address(&self, node: &Identity) -> Result<(), Setback> {
        if let Some(old) = self.peers().address_of(node.id).filter(|old| *old != node.address)
            && let Ok(there) = self.ask_at(&old, &Hello {}, TWIN_TIMEOUT).await
            && there.node.id == node.id
            && there.node.incarnation != node.incarnation
        {
            return Err(Setback::Refusal(Refusal::Because(twin(node.id, &old))));
        }
        self.call_back(node).await.map_err(Setback::Objection)
    }
}
