//! The state machine as openraft sees it: it applies entries, publishes states and takes snapshots.
//!
//! A published state is never changed. A batch of commands works on a clone, which is published
//! before any of their proposers is answered. A snapshot is made from a published state on another
//! thread, so it does not hold up applying.

use std::fs::File;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use futures::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::{EntryPayload, RaftSnapshotBuilder};
use tokio::sync::watch;

use super::{Store, record, snapshot};
use crate::StateMachine;
use crate::raft::{AnyOutcome, AppliedMembership, EncodedCommand, LogId, Snapshot, SnapshotMeta, Types};

pub struct Machine<S> {
    store: Store,
    /// The last entry and the last membership applied: what a snapshot taken now would cover.
    applied: SnapshotMeta,
    state: watch::Sender<Arc<S>>,
}

impl<S: StateMachine> Machine<S> {
    /// Starts from the snapshot, if there is one. Raft replays the log after it.
    pub async fn restore(store: Store) -> io::Result<Self> {
        let (applied, state) = store.run(|dir| snapshot::load(&dir.snapshot)).await?;
        Ok(Self { store, applied, state: watch::Sender::new(Arc::new(state)) })
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<S>> {
        self.state.subscribe()
    }

    fn published(&self) -> Arc<S> {
        self.state.borrow().clone()
    }
}

/// Any failure here stops the node: skipping a command would make its state differ from its peers'.
pub fn apply_command<S: StateMachine>(
    state: &mut S,
    command: &EncodedCommand,
    index: u64,
) -> io::Result<AnyOutcome> {
    let what = format!("the command in log entry {index}");
    let command = record::decode(&command.0, &what)?;
    // openraft does not notice the death of the task that applies, but it does stop on an error.
    // The half-changed state is dropped unpublished.
    match catch_unwind(AssertUnwindSafe(|| state.apply(command))) {
        Ok(outcome) => Ok(Some(Box::new(outcome))),
        Err(_) => Err(io::Error::other(format!("the state machine panicked on {what}"))),
    }
}

impl<S: StateMachine> RaftStateMachine<Types> for Machine<S> {
    type SnapshotData = File;
    type SnapshotBuilder = SnapshotBuilder<S>;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, AppliedMembership)> {
        Ok((self.applied.last_log_id, self.applied.last_membership.clone()))
    }

    async fn apply<Entries>(&mut self, mut entries: Entries) -> io::Result<()>
    where
        Entries: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut changed = None;
        let mut answers = Vec::new();
        while let Some((entry, responder)) = entries.try_next().await? {
            let outcome = match entry.payload {
                EntryPayload::Blank => None,
                EntryPayload::Normal(command) => {
                    let state = changed.get_or_insert_with(|| S::clone(&self.published()));
                    apply_command(state, &command, entry.log_id.index)?
                }
                EntryPayload::Membership(membership) => {
                    self.applied.last_membership = AppliedMembership::new(Some(entry.log_id), membership);
                    None
                }
            };
            self.applied.last_log_id = Some(entry.log_id);
            answers.extend(responder.map(|responder| (responder, outcome)));
        }
        if let Some(state) = changed {
            self.state.send_replace(Arc::new(state));
        }
        for (responder, outcome) in answers {
            responder.send(outcome);
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder<S> {
        SnapshotBuilder { store: self.store.clone(), meta: self.applied.clone(), state: self.published() }
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, file: File) -> io::Result<()> {
        let expected = meta.clone();
        let install = self.store.run(move |dir| {
            let bytes = snapshot::read_state(file, &expected)?;
            // Decoded first, so that a snapshot that we cannot read never replaces one that we can.
            let state = snapshot::decode_state::<S>(&bytes)?;
            dir.snapshot.save(&expected, &bytes)?;
            Ok(state)
        });
        self.state.send_replace(Arc::new(install.await?));
        self.applied = meta.clone();
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        self.store.run(|dir| dir.snapshot.current()).await
    }
}

pub struct SnapshotBuilder<S> {
    store: Store,
    meta: SnapshotMeta,
    state: Arc<S>,
}

impl<S: StateMachine> RaftSnapshotBuilder<Types> for SnapshotBuilder<S> {
    type SnapshotData = File;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let (meta, state) = (self.meta.clone(), self.state.clone());
        self.store.run(move |dir| dir.snapshot.save(&meta, &snapshot::encode_state(&*state)?)).await
    }
}
