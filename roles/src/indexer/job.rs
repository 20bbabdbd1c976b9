//! The life of one task.
//!
//! It does its work, and then ends in success with one command. Raft orders that against any failure,
//! its own or the coordinator's, so exactly one of them takes effect, however often either is sent.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dolmen_ingest::{Phase, Progress};
use dolmen_metadata::{BadRow, Command, Refusal, Report, TaskState};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::{Indexer, Stage};
use crate::store::{Store, now};
use crate::{Error, Ticket};

/// How long finished work waits for a quorum.
const WAIT_TO_PUBLISH: Duration = Duration::from_secs(20);

pub struct Job {
    pub id: Arc<str>,
    pub progress: Progress,
    pub has_slot: AtomicBool,
    /// The first reason to fail. Later ones are only its effects.
    failure: OnceLock<Error>,
    cancelled: CancellationToken,
    is_unrecorded: CancellationToken,
    _ticket: Ticket,
}

impl Job {
    pub fn new(id: Arc<str>, ticket: Ticket) -> Self {
        Self {
            id,
            progress: Progress::default(),
            has_slot: false.into(),
            failure: OnceLock::new(),
            cancelled: CancellationToken::new(),
            is_unrecorded: CancellationToken::new(),
            _ticket: ticket,
        }
    }

    /// Stops the work, and returns the first reason that it was given.
    pub fn cancel(&self, reason: Error) -> Error {
        let reason = self.failure.get_or_init(|| reason).clone();
        self.progress.cancel();
        self.cancelled.cancel();
        reason
    }

    pub fn failure(&self) -> Option<Error> {
        self.failure.get().cloned()
    }

    /// Runs work that can be dropped at any point, unless the job is cancelled first.
    pub async fn unless_cancelled<T>(
        &self,
        work: impl Future<Output = Result<T, Error>>,
    ) -> Result<T, Error> {
        tokio::select! {
            biased;
            () = self.cancelled.cancelled() => Err(self.cancel(Error::stopping())),
            outcome = work => outcome,
        }
    }

    /// Resolves if the job has failed, and there is no quorum to record that.
    pub async fn unrecorded(&self) -> Error {
        self.is_unrecorded.cancelled().await;
        self.cancel(Error::stopping())
    }

    pub fn stage(&self) -> Stage {
        match self.progress.phase() {
            _ if !self.has_slot.load(Ordering::Relaxed) => Stage::Waiting,
            Phase::Reading => Stage::Reading,
            Phase::Merging => Stage::Merging,
        }
    }

    pub fn report(&self) -> Report {
        let report = self.progress.report();
        Report {
            processed: report.processed,
            processed_bytes: report.processed_bytes,
            processed_with_error: report.processed_with_error,
            thrown_away: report.thrown_away,
            unparseable: report.unparseable,
            bad_rows: report.bad_rows.into_iter().map(to_bad_row).collect(),
            detected: report.detected,
            columns: report.columns,
        }
    }

    /// `work` ends with [`succeed`](Self::succeed).
    pub async fn run(&self, indexer: &Indexer, kind: &str, work: impl Future<Output = Result<(), Error>>) {
        let outcome = work.await;
        indexer.tally.count(kind, outcome.is_ok().then(|| self.report()).as_ref());
        match outcome {
            Ok(()) => tracing::debug!(task = &*self.id, "task succeeded"),
            Err(error) => {
                let error = self.cancel(error).to_string();
                tracing::warn!(task = &*self.id, error, "task failed");
                // If the success did commit after all, this is refused.
                let failing =
                    Command::FailTask { task: self.id.clone(), error, report: self.report(), at: now() };
                if indexer.store.write(failing.clone()).await.is_err() {
                    self.is_unrecorded.cancel();
                    let _ = indexer.store.insist(failing).await;
                }
            }
        }
    }

    /// Commits the command that ends the task in success.
    pub async fn succeed(&self, store: &Store, command: Command) -> Result<Result<(), Refusal>, Error> {
        self.failure().map_or(Ok(()), Err)?;
        let unknown = |_| {
            Error::Unavailable(format!(
                "there was no quorum to publish the task {}; its status will tell whether it was loaded",
                self.id
            ))
        };
        let outcome = timeout(WAIT_TO_PUBLISH, store.insist(command)).await.map_err(unknown)?;
        // An earlier attempt, whose outcome was unknown, may be what ended it.
        match store.latest().task(&self.id).map(|task| &task.state) {
            Some(TaskState::Succeeded { .. }) => Ok(Ok(())),
            Some(TaskState::Failed { error }) => Err(Error::Cancelled(error.clone())),
            _ => Ok(outcome),
        }
    }
}

pub fn to_bad_row(dolmen_ingest::BadRow { file, line, cause, input }: dolmen_ingest::BadRow) -> BadRow {
    BadRow { file, line, cause, input }
}
