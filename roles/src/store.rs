//! The catalog, replicated by Raft.

use std::time::{SystemTime, UNIX_EPOCH};

use dolmen_consensus::{Group, StateMachine};
use dolmen_metadata::{Catalog, Command, Refusal};
use dolmen_model::Timestamp;
use serde::{Deserialize, Serialize};

/// Joins two crates that know nothing of each other.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Replicated(Catalog);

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

pub type Store = Group<Replicated>;

/// The time to put in a command.
pub fn now() -> Timestamp {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as Timestamp)
}
