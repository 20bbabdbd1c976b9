//! The handle to a running Raft group.
//!
//! A node opens its group, founds it if nobody has, and waits until it is ready. After that it
//! writes commands and reads states, and watches [`Group::failed`]: a storage fault stops Raft for
//! good, and the process should exit rather than serve a state that no longer moves.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use openraft::async_runtime::WatchReceiver;
use openraft::errors::{ClientWriteError, RaftError};
use openraft::{Raft, ReadPolicy};
use tokio::sync::watch;

use crate::network::Isolated;
use crate::raft::{self, EncodedCommand, Peer, Types, stop_reason};
use crate::storage::{Log, Machine, Store, record};
use crate::{Error, StateMachine, Status, WriteError};

/// Raft keeps an accepted write pending for as long as it has no quorum or its disk hangs.
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

/// How to open a group.
#[derive(Debug, Clone)]
pub struct Config {
    /// A directory for this group alone. It is created if it is missing.
    pub dir: PathBuf,
    /// This node's id. A node that has lost its directory must come back under a new one.
    pub node_id: u64,
    /// Where peers reach this node. It is recorded in the membership when the group is founded.
    pub peer_address: String,
    /// How many log entries pass between snapshots. The log is purged behind them.
    pub snapshot_every: u64,
}

/// A node's membership of one Raft group. Clones are cheap and share the node.
#[derive(Clone)]
pub struct Group<S: StateMachine> {
    inner: Arc<Inner<S>>,
}

struct Inner<S: StateMachine> {
    config: Config,
    raft: Raft<Types, Machine<S>>,
    store: Store,
    state: watch::Receiver<Arc<S>>,
}

impl<S: StateMachine> Group<S> {
    /// Opens or creates the group's directory, restores the state and starts Raft.
    pub async fn open(config: Config) -> Result<Self, Error> {
        let settings = raft::settings(config.snapshot_every)?;
        let store = Store::open(config.dir.clone(), config.node_id).await?;
        match Self::start(config.node_id, settings, &store).await {
            Ok((raft, state)) => Ok(Self { inner: Arc::new(Inner { config, raft, store, state }) }),
            Err(cause) => {
                store.close().await;
                Err(Error::Open { dir: config.dir, cause })
            }
        }
    }

    async fn start(
        node_id: u64,
        settings: openraft::Config,
        store: &Store,
    ) -> io::Result<(Raft<Types, Machine<S>>, watch::Receiver<Arc<S>>)> {
        let machine = Machine::restore(store.clone()).await?;
        let state = machine.subscribe();
        let raft = Raft::new(node_id, Arc::new(settings), Isolated, Log::new(store.clone()), machine)
            .await
            .map_err(io::Error::other)?;
        // A lone voter has nobody to hear from, so it need not wait for the first tick.
        let alone =
            raft.with_raft_state(move |raft| raft.membership_state.effective().voter_ids().eq([node_id]));
        if alone.await.map_err(io::Error::other)? {
            raft.trigger().elect(false).await.map_err(io::Error::other)?;
        }
        Ok((raft, state))
    }

    /// Whether this node has ever belonged to a group.
    pub async fn is_founded(&self) -> Result<bool, Error> {
        self.inner.raft.is_initialized().await.map_err(stop_reason)
    }

    /// Founds a group with this node as its only voter.
    pub async fn found(&self) -> Result<(), Error> {
        let Config { node_id, peer_address, .. } = &self.inner.config;
        let members = BTreeMap::from([(*node_id, Peer { address: peer_address.clone() })]);
        self.inner.raft.initialize(members).await.map_err(|error| match error {
            // The only other refusal is for a founder that is not among the members.
            RaftError::APIError(_) => Error::AlreadyFounded,
            RaftError::Fatal(fatal) => stop_reason(fatal),
        })
    }

    /// Waits until there is a leader and everything committed before the restart is applied.
    /// It has no deadline: a node that belongs to no group waits until it does.
    pub async fn ready(&self) -> Result<(), Error> {
        tokio::select! {
            biased;
            reason = self.stopped() => Err(reason),
            Ok(_) = self.inner.raft.wait_for_recovery(None) => Ok(()),
        }
    }

    /// Commits and applies a command. When this returns `Ok`, a quorum has synced the command and
    /// [`latest`](Self::latest) shows it. Dropping the future does not withdraw the command.
    pub async fn write(&self, command: S::Command) -> Result<S::Outcome, WriteError> {
        let command = Self::encode(&command).map_err(|error| WriteError::NotApplied(error.to_string()))?;
        // Once the command is sent, a stop no longer tells whether it reached the log.
        let running = self.inner.raft.metrics().borrow_watched().running_state.clone();
        running.map_err(|fatal| WriteError::NotApplied(stop_reason(fatal).to_string()))?;

        let response = tokio::time::timeout(WRITE_TIMEOUT, self.inner.raft.client_write(command))
            .await
            .map_err(|_| WriteError::OutcomeUnknown(format!("not committed within {WRITE_TIMEOUT:?}")))?
            .map_err(|error| match error {
                RaftError::APIError(ClientWriteError::ForwardToLeader(_)) => {
                    WriteError::NotApplied("this node is not a leader with a quorum".to_owned())
                }
                RaftError::APIError(other) => WriteError::OutcomeUnknown(other.to_string()),
                RaftError::Fatal(fatal) => WriteError::OutcomeUnknown(stop_reason(fatal).to_string()),
            })?;
        let outcome = response.data.and_then(|outcome| outcome.downcast().ok());
        Ok(*outcome.expect("Machine<S> answers every command with an S::Outcome"))
    }

    /// A committed command that cannot be decoded would stop every node at every start. Serde
    /// attributes make such types easy to write, so each command is read back before it is proposed.
    fn encode(command: &S::Command) -> io::Result<EncodedCommand> {
        let bytes = record::encode(command, "the command")?;
        record::decode::<S::Command>(&bytes, "the command")?;
        Ok(EncodedCommand(bytes))
    }

    /// A state that shows every write acknowledged before this call. It confirms the leadership
    /// with a quorum (Raft's ReadIndex) and touches no disk.
    pub async fn read(&self) -> Result<Arc<S>, Error> {
        match self.inner.raft.ensure_linearizable(ReadPolicy::ReadIndex).await {
            Ok(_) => Ok(self.latest()),
            Err(RaftError::APIError(error)) => Err(Error::Unavailable(error.to_string())),
            Err(RaftError::Fatal(fatal)) => Err(stop_reason(fatal)),
        }
    }

    /// The newest state that this node has applied. It may be behind the group's.
    pub fn latest(&self) -> Arc<S> {
        self.inner.state.borrow().clone()
    }

    /// Follows [`latest`](Self::latest), starting with the present state marked as seen. Clone the
    /// `Arc` out of a borrow at once, because applying waits while one is held.
    pub fn watch(&self) -> watch::Receiver<Arc<S>> {
        let mut receiver = self.inner.state.clone();
        receiver.mark_unchanged();
        receiver
    }

    /// This node's view of the group.
    pub fn status(&self) -> Status {
        Status::new(&self.inner.raft.metrics().borrow_watched())
    }

    /// Resolves when Raft stops on a fault. After an orderly shutdown it never does.
    pub async fn failed(&self) -> Error {
        match self.stopped().await {
            Error::Stopped => std::future::pending().await,
            fault => fault,
        }
    }

    async fn stopped(&self) -> Error {
        match self.inner.raft.metrics().wait_until(|metrics| metrics.running_state.is_err()).await {
            Ok(metrics) => metrics.running_state.err().map_or(Error::Stopped, stop_reason),
            Err(_) => Error::Failed("the Raft task panicked".to_owned()),
        }
    }

    /// Stops Raft and releases the directory, whatever clones of this handle remain.
    pub async fn shutdown(&self) {
        // An error here is a fault that has stopped Raft already, which `failed` reports.
        let _ = self.inner.raft.shutdown().await;
        self.inner.store.close().await;
    }
}
