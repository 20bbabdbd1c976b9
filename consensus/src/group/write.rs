//! Writing from any node. A command is sent again only while it is certain not to be in any log.

use std::time::{Duration, Instant};

use bytes::Bytes;
use openraft::async_runtime::WatchReceiver;
use openraft::errors::{ClientWriteError, RaftError};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use tokio::time::{sleep, timeout};

use super::Group;
use crate::network::Handled;
use crate::peer::{Call, Callers, FRAME_BYTES_MAX, PeerError};
use crate::raft::{EncodedCommand, LEASE, PATIENCE, Vote, stop_reason, votes_alone};
use crate::storage::record;
use crate::{StateMachine, WriteError};

/// Raft keeps an accepted write pending for as long as a disk hangs.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);
/// After a hand-over, the old leader still answers the writes that the new one commits.
const AFTER_DEPOSAL: Duration = Duration::from_secs(1);
/// A command must fit in a message along with the entries before it.
const COMMAND_BYTES_MAX: usize = FRAME_BYTES_MAX / 2;
pub const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// A command for the leader to propose.
#[derive(Serialize, Deserialize)]
struct Propose {
    #[serde(with = "crate::payload")]
    command: Bytes,
}

impl Call for Propose {
    const NAME: &'static str = "write";
    const IDEMPOTENT: bool = false;
    type Reply = Result<Attempt<ByteBuf>, String>;
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Attempt<O> {
    Applied {
        index: u64,
        outcome: O,
    },
    /// Not in the log, but a leader may take it yet.
    Again(String),
    /// Not in the log, and trying again would not help.
    Rejected(String),
    Unknown(String),
}

impl<O> Attempt<O> {
    fn convert<P>(self, convert: impl FnOnce(O) -> std::io::Result<P>) -> Attempt<P> {
        match self {
            Self::Applied { index, outcome } => match convert(outcome) {
                Ok(outcome) => Attempt::Applied { index, outcome },
                Err(error) => Attempt::Unknown(error.to_string()),
            },
            Self::Again(why) => Attempt::Again(why),
            Self::Rejected(why) => Attempt::Rejected(why),
            Self::Unknown(why) => Attempt::Unknown(why),
        }
    }
}

impl<S: StateMachine> Group<S> {
    /// Commits and applies a command, through the leader. When this returns `Ok`, a quorum has synced
    /// the command and [`latest`](Self::latest) shows it. Dropping the future does not withdraw it.
    ///
    /// It waits through an election, but fails at once when there has been no leader for longer.
    pub async fn write(&self, command: S::Command) -> Result<S::Outcome, WriteError> {
        let command = record::encode(&command, "the command")
            .map(Bytes::from)
            .and_then(|bytes| Self::check_command(&bytes).map(|()| bytes))
            .map_err(|error| WriteError::NotApplied(error.to_string()))?;
        let (call, began) = (Propose { command }, Instant::now());
        loop {
            // Once the command is sent, a stop no longer tells whether it reached the log.
            self.check_running().map_err(|error| WriteError::NotApplied(error.to_string()))?;
            let patience = if self.metrics(votes_alone) { WRITE_TIMEOUT } else { PATIENCE };
            match self.attempt(&call).await {
                Attempt::Applied { outcome, .. } => return Ok(outcome),
                Attempt::Again(_) if self.inner.link.expects_leader() && began.elapsed() < patience => {
                    sleep(RETRY_PAUSE).await;
                }
                Attempt::Again(why) | Attempt::Rejected(why) => return Err(WriteError::NotApplied(why)),
                Attempt::Unknown(why) => return Err(WriteError::OutcomeUnknown(why)),
            }
        }
    }

    /// A committed command that cannot be decoded would stop every node at every start. Serde
    /// attributes make such types easy to write, so each command is read back before it is proposed.
    fn check_command(bytes: &Bytes) -> std::io::Result<()> {
        if bytes.len() > COMMAND_BYTES_MAX {
            let why = format!("the command has {} bytes, over the limit of {COMMAND_BYTES_MAX}", bytes.len());
            return Err(std::io::Error::other(why));
        }
        record::decode_shared::<S::Command>(bytes, "the command").map(drop)
    }

    async fn attempt(&self, call: &Propose) -> Attempt<S::Outcome> {
        let (leader, vote) = self.metrics(|metrics| (metrics.current_leader, metrics.vote));
        // A command for a leader that has gone quiet is better kept than sent and then in doubt.
        let Some(leader) = leader.filter(|_| self.inner.link.had_leader(LEASE)) else {
            return Attempt::Again("there is no leader with a quorum".to_owned());
        };
        let attempt = async {
            if leader == self.id() {
                return self.propose(call.command.clone()).await;
            }
            tokio::select! {
                biased;
                attempt = self.forward(leader, vote, call) => attempt,
                reason = self.stopped() => Attempt::Unknown(reason.to_string()),
            }
        };
        let lost =
            async { if leader == self.id() { self.deposed(vote).await } else { self.leaderless().await } };
        tokio::select! {
            biased;
            attempt = attempt => attempt,
            () = lost => Attempt::Unknown(format!("node {leader} lost its quorum during the write")),
            () = sleep(WRITE_TIMEOUT) => Attempt::Unknown(format!("not applied within {WRITE_TIMEOUT:?}")),
        }
    }

    async fn propose(&self, command: Bytes) -> Attempt<S::Outcome> {
        let _room = match &self.inner.bulk {
            Some(bulk) => bulk.room_to_propose(command.len()).await,
            None => None,
        };
        match self.inner.raft.client_write(EncodedCommand(command)).await {
            Ok(response) => {
                let outcome = response.data.and_then(|outcome| outcome.downcast().ok());
                let outcome = *outcome.expect("Machine<S> answers every command with an S::Outcome");
                Attempt::Applied { index: response.log_id.index, outcome }
            }
            Err(RaftError::APIError(ClientWriteError::ForwardToLeader(_))) => {
                Attempt::Again(format!("node {} is not a leader with a quorum", self.id()))
            }
            Err(RaftError::APIError(other)) => Attempt::Unknown(other.to_string()),
            Err(RaftError::Fatal(fatal)) => Attempt::Unknown(stop_reason(fatal).to_string()),
        }
    }

    async fn forward(&self, leader: u64, vote: Vote, call: &Propose) -> Attempt<S::Outcome> {
        let attempt = tokio::select! {
            biased;
            reply = self.inner.link.ask(leader, call) => match reply {
                Ok(attempt) => attempt,
                Err(PeerError::Broken(why) | PeerError::Remote(why)) => Attempt::Unknown(why),
                Err(unhandled) => Attempt::Again(unhandled.to_string()),
            },
            () = self.deposed(vote) => Attempt::Unknown(format!("node {leader} stopped leading during the write")),
        };
        if let Attempt::Applied { index, .. } = attempt {
            self.until_applied(index).await;
        }
        attempt.convert(|outcome| record::decode(&outcome, "the outcome"))
    }

    /// Resolves when the leader with this vote can no longer be expected to answer.
    async fn deposed(&self, vote: Vote) {
        let replaced = async {
            // These metrics change seldom, so the writes that wait here are not woken by each other.
            if self.inner.raft.server_metrics().wait_until(|now| now.vote != vote).await.is_err() {
                std::future::pending().await
            }
            sleep(AFTER_DEPOSAL).await;
        };
        tokio::select! {
            () = replaced => {}
            () = self.leaderless() => {}
        }
    }

    /// Resolves when this node has been without a working leader for longer than an election takes.
    pub(super) async fn leaderless(&self) {
        while self.inner.link.expects_leader() {
            sleep(5 * RETRY_PAUSE).await;
        }
    }

    pub(super) fn serve_writes(&self) {
        self.serve(Callers::Cluster, Self::on_propose);
    }

    async fn on_propose(self, Propose { command }: Propose) -> Handled<Attempt<ByteBuf>> {
        if let Err(error) = Self::check_command(&command) {
            let why = format!("node {} leads, and may run an older release: {error}", self.id());
            return Ok(Attempt::Rejected(why));
        }
        let attempt = timeout(WRITE_TIMEOUT, self.propose(command)).await;
        let attempt = attempt.unwrap_or_else(|late| Attempt::Unknown(late.to_string()));
        Ok(attempt.convert(|outcome| record::encode(&outcome, "the outcome").map(ByteBuf::from)))
    }
}
