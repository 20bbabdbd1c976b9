//! The catalog, replicated by Raft.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use dolmen_consensus::{Group, StateMachine, WriteError};
use dolmen_metadata::{Catalog, Command, Refusal};
use dolmen_model::Timestamp;
use serde::{Deserialize, Serialize};

use crate::Error;

/// The pause before work that failed for want of a quorum or of a peer is tried again.
pub const RETRY_AFTER: Duration = Duration::from_millis(250);

/// Joins two crates that know nothing of each other.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Replicated(pub Catalog);

impl StateMachine for Replicated {
    type Command = Command;
    type Outcome = Result<(), Refusal>;

    fn apply(&mut self, command: Command) -> Self::Outcome {
        self.0.apply(command)
    }
}

impl std::ops::Deref for Replicated {
    type Target = Catalog;

    fn deref(&self) -> &Catalog {
        &self.0
    }
}

/// The catalog at one moment.
pub type Snapshot = Arc<Replicated>;

/// This node's copy of the catalog, and its way to change it.
#[derive(Clone)]
pub struct Store(Group<Replicated>);

impl Store {
    pub fn new(group: Group<Replicated>) -> Self {
        Self(group)
    }

    /// Commits a command, unless some node runs a release that could not apply it.
    pub async fn write(&self, command: Command) -> Result<Result<(), Refusal>, Error> {
        check_level(&self.latest(), command.level())?;
        Ok(self.0.write(command).await?)
    }

    /// Refuses a spec that `is_new` while some node could not follow it, or read what it stores.
    pub fn check_spec(&self, is_new: bool) -> Result<(), Error> {
        if is_new { check_level(&self.latest(), Command::SPEC_LEVEL) } else { Ok(()) }
    }

    /// Like [`write`](Self::write), but a command that a failing leader leaves in doubt goes to the next.
    /// The catalog must refuse it a second time, and `is_applied` tells that from any other refusal.
    pub async fn write_once(
        &self,
        command: Command,
        is_applied: impl Fn(&Catalog) -> bool,
    ) -> Result<Result<(), Refusal>, Error> {
        check_level(&self.latest(), command.level())?;
        match self.0.write(command.clone()).await {
            Err(doubt @ WriteError::OutcomeUnknown(_)) => {
                let again = self.0.write(command).await;
                if is_applied(&self.latest()) { Ok(Ok(())) } else { again.map_err(|_| doubt.into()) }
            }
            outcome => Ok(outcome?),
        }
    }

    /// Commits a command that does no harm if it is applied twice, however long there is no quorum.
    pub async fn insist(&self, command: Command) -> Result<(), Refusal> {
        loop {
            match self.write(command.clone()).await {
                Ok(outcome) => return outcome,
                Err(_) => tokio::time::sleep(RETRY_AFTER).await,
            }
        }
    }

    /// Waits until this node's copy of the catalog meets a condition.
    pub async fn wait_for(&self, mut holds: impl FnMut(&Catalog) -> bool) -> Snapshot {
        let mut changes = self.watch();
        loop {
            let catalog = changes.borrow_and_update().clone();
            if holds(&catalog) {
                return catalog;
            }
            if changes.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    /// How many founders vote, but have not registered yet.
    pub fn absent_founders(&self, catalog: &Catalog) -> usize {
        let members = self.status().members.into_iter();
        members.filter(|it| it.voter && catalog.node(it.id).is_none() && !catalog.is_removed(it.id)).count()
    }

    /// Waits until the catalog is no longer `seen`, or for `limit` at most.
    pub async fn wait_for_change(&self, seen: &Snapshot, limit: Duration) {
        let _ = tokio::time::timeout(limit, self.wait_for(|catalog| !std::ptr::eq(catalog, &seen.0))).await;
    }
}

impl std::ops::Deref for Store {
    type Target = Group<Replicated>;

    fn deref(&self) -> &Group<Replicated> {
        &self.0
    }
}

fn check_level(catalog: &Catalog, level: u32) -> Result<(), Error> {
    catalog.nodes().find(|node| node.info.level < level).map_or(Ok(()), |node| {
        let (address, release) = (&node.info.peer_address, &node.info.release);
        Err(Error::Unavailable(format!(
            "the node at {address} runs release {release}, which cannot apply this change; upgrade it first"
        )))
    })
}

/// The time to put in a command.
pub fn now() -> Timestamp {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as Timestamp)
}

#[cfg(test)]
mod tests {
    use dolmen_metadata::NodeInfo;

    use super::*;

    #[test]
    fn a_command_of_a_later_release_waits_until_every_node_runs_that() {
        let (mut catalog, next) = (Catalog::default(), Command::LEVEL + 1);
        let mut register = |node: u64, level| {
            let info = NodeInfo { peer_address: format!("host{node}:8889"), level, ..NodeInfo::default() };
            catalog.apply(Command::Register { node, info }).unwrap();
            catalog.clone()
        };
        register(1, next);
        let mixed = register(2, Command::LEVEL);
        assert!(check_level(&mixed, Command::LEVEL).is_ok());
        assert!(check_level(&mixed, next).unwrap_err().to_string().contains("host2:8889"));
        assert!(check_level(&register(2, next), next).is_ok());
    }
}
