//! The state machine as openraft sees it: it applies entries, publishes states and takes snapshots.
//!
//! A published state is never changed. A batch of commands works on a clone, which is published
//! before any of their proposers is answered. A snapshot is made from a published state on another
//! thread, so it does not hold up applying. In a bulk group that state is an earlier one.

use std::fs::File;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;

use futures::{Stream, TryStreamExt, stream};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::{EntryPayload, LogIdOptionExt, RaftSnapshotBuilder};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::bulk::{Backlog, Reader, Trail, command_bytes};
use super::{Store, damaged, record, snapshot};
use crate::StateMachine;
use crate::raft::{AnyOutcome, AppliedMembership, EncodedCommand, LogId, Snapshot, SnapshotMeta, Types};

pub struct Machine<S> {
    store: Store,
    /// The last entry and the last membership applied: what a snapshot taken now would cover.
    applied: SnapshotMeta,
    state: watch::Sender<Arc<S>>,
    bulk: Option<Bulk<S>>,
}

#[derive(Clone)]
struct Bulk<S> {
    trail: Arc<Mutex<Trail<S>>>,
    backlog: Backlog,
}

impl<S: StateMachine> Machine<S> {
    /// Starts from the snapshot, if there is one. Raft replays the log after it.
    pub async fn restore(store: Store) -> io::Result<Self> {
        let (applied, state) = store.run(|dir| snapshot::load(&dir.snapshot)).await?;
        Ok(Self { store, applied, state: watch::Sender::new(Arc::new(state)), bulk: None })
    }

    /// Starts from the snapshot and replays the committed log, of which Raft would read too much at once.
    pub async fn restore_bulk(store: Store, log: &Reader) -> io::Result<(Self, Arc<Mutex<Trail<S>>>)> {
        let committed = *store.committed.lock();
        let mut machine = Self::restore(store.clone()).await?;
        // A crash can come between a snapshot and its purge.
        if let Some(covered) = machine.applied.last_log_id {
            store.run(move |dir| dir.remove_purged(&dir.purge(covered)?)).await?;
        }
        let trail = Arc::new(Mutex::new(Trail::after(&machine.applied)));
        machine.bulk = Some(Bulk { trail: trail.clone(), backlog: log.backlog.clone() });
        let mut batches = pin!(log.batches(machine.applied.last_log_id.next_index()..committed.next_index()));
        while let Some(batch) = batches.try_next().await? {
            let next = machine.applied.last_log_id.next_index();
            if batch.first().is_some_and(|first| first.log_id.index != next) {
                return Err(damaged(format!("log entry {next} is missing")));
            }
            machine.apply(stream::iter(batch.into_iter().map(|entry| Ok((entry, None))))).await?;
        }
        Ok((machine, trail))
    }

    fn builder(&self, meta: SnapshotMeta, state: Arc<S>) -> SnapshotBuilder<S> {
        SnapshotBuilder { store: self.store.clone(), meta, state, bulk: self.bulk.clone() }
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
    let command = record::decode_shared(&command.0, &what)?;
    // openraft does not notice the death of the task that applies, but it does stop on an error.
    // The half-changed state is dropped unpublished.
    match catch_unwind(AssertUnwindSafe(|| state.apply_at(index, command))) {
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
        let mut bytes = 0;
        while let Some((entry, responder)) = entries.try_next().await? {
            bytes += command_bytes(&entry) as u64;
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
        let changed = changed.map(Arc::new);
        // Before the state is published, as whoever sees it may ask for these commands.
        let _dropped = self.bulk.as_ref().map(|bulk| {
            let state = changed.clone().unwrap_or_else(|| self.published());
            bulk.trail.lock().advance(&self.applied, &state, bytes)
        });
        if let Some(state) = changed {
            self.state.send_replace(state);
        }
        for (responder, outcome) in answers {
            responder.send(outcome);
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder<S> {
        self.builder(self.applied.clone(), self.published())
    }

    /// Raft forces one only for a purged log without a snapshot, which is refused as damaged before that.
    async fn try_create_snapshot_builder(&mut self, force: bool) -> Option<SnapshotBuilder<S>> {
        match self.bulk.as_ref().filter(|_| !force).map(|bulk| bulk.trail.lock().take_ripe()) {
            Some(ripe) => ripe.map(|(meta, state)| self.builder(meta, state)),
            None => Some(self.get_snapshot_builder().await),
        }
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
        let state = Arc::new(install.await?);
        if let Some(bulk) = &self.bulk {
            *bulk.trail.lock() = Trail::after(meta);
        }
        self.state.send_replace(state);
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
    bulk: Option<Bulk<S>>,
}

impl<S: StateMachine> RaftSnapshotBuilder<Types> for SnapshotBuilder<S> {
    type SnapshotData = File;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let (meta, state) = (self.meta.clone(), self.state.clone());
        let bulk = self.bulk.clone();
        if let Some(bulk) = &bulk {
            bulk.backlog.settled().await?;
        }
        let build = self.store.run(move |dir| {
            let bytes = snapshot::encode_state(&*state)?;
            if let Some(bulk) = bulk {
                bulk.trail.lock().snapshot_bytes = bytes.len() as u64;
                // This state may need commands that are about to be purged, so a restart must get past it,
                // as far as the entry that made them needless.
                dir.record_committed()?;
                dir.db.sync()?;
            }
            dir.snapshot.save(&meta, &bytes)
        });
        build.await
    }
}
