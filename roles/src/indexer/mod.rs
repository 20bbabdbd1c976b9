//! Batch tasks: accepting them, queueing them, and telling how they stand.

mod job;
mod upload;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use dolmen_ingest::{Inputs, LoadSpec};
use dolmen_metadata::{Command, Report, Task, TaskState};
use dolmen_model::{check_data_source_name, invalid, time};
use job::Job;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
pub use upload::Upload;

use crate::deep_storage::DeepStorage;
use crate::store::{Store, now};
use crate::{Error, Ticket};

/// What a waiting task costs besides its spec. It bounds the length of the queue.
const BYTES_PER_TASK: usize = 64 << 10;

/// Runs the batch tasks of one node.
pub struct Indexer {
    store: Store,
    storage: DeepStorage,
    node_id: u64,
    scratch: PathBuf,
    threads: usize,
    /// A running load holds one slot, and may use that slot's memory.
    slots: Semaphore,
    bytes_per_slot: usize,
    jobs: Mutex<HashMap<Arc<str>, Arc<Job>>>,
}

/// Where a running task is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// Other tasks hold the memory for loads.
    Waiting,
    /// Its input is being read.
    Reading,
    /// Its segments are being built and stored.
    Merging,
}

/// A task, with its report up to now.
#[derive(Debug, Clone)]
pub struct TaskStatus {
    /// What the catalog knows.
    pub task: Task,
    /// `None` once it has ended.
    pub stage: Option<Stage>,
}

impl Indexer {
    pub(crate) fn new(
        store: Store,
        storage: DeepStorage,
        node_id: u64,
        scratch: PathBuf,
        threads: usize,
        memory_bytes: usize,
    ) -> Arc<Self> {
        // One load keeps every core busy. Further slots are there so that a slow upload blocks no one.
        const SLOT_BYTES_MIN: usize = 1 << 30;
        let slots = (memory_bytes / SLOT_BYTES_MIN).clamp(2, 4);
        let (bytes_per_slot, slots) = (memory_bytes / slots, Semaphore::new(slots));
        Arc::new(Self {
            store,
            storage,
            node_id,
            scratch,
            threads,
            slots,
            bytes_per_slot,
            jobs: Mutex::default(),
        })
    }

    /// Starts a task that names its own input, and returns its id. `ticket` is held until it ends.
    pub async fn submit(self: &Arc<Self>, spec: LoadSpec, ticket: Ticket) -> Result<Arc<str>, Error> {
        let inputs = spec.inputs().ok_or_else(|| invalid!("the task has no input source"))?;
        self.start(spec.id().map(String::from), spec, inputs, ticket).await
    }

    /// Starts a task that reads the files which are sent to the returned [`Upload`].
    pub async fn submit_upload(
        self: &Arc<Self>,
        id: Option<String>,
        spec: LoadSpec,
        ticket: Ticket,
    ) -> Result<(Arc<str>, Upload), Error> {
        let (upload, inputs) = upload::channel();
        Ok((self.start(id, spec, inputs, ticket).await?, upload))
    }

    async fn start(
        self: &Arc<Self>,
        id: Option<String>,
        spec: LoadSpec,
        inputs: Box<dyn Inputs>,
        mut ticket: Ticket,
    ) -> Result<Arc<str>, Error> {
        ticket.grow(BYTES_PER_TASK)?;
        let id: Arc<str> = match id {
            Some(id) => {
                check_data_source_name(&id).map(|()| id.into()).map_err(|cause| invalid!("id: {cause}"))?
            }
            None => {
                let token: String = std::iter::repeat_with(fastrand::lowercase).take(8).collect();
                format!("{}_{}_{token}_{}", spec.task_type(), spec.data_source(), time::format(now())).into()
            }
        };
        // On a task of its own, so that a client that hangs up cannot leave it recorded but not run.
        let indexer = self.clone();
        let starting = tokio::spawn(async move {
            let (kind, data_source) = (spec.task_type().into(), spec.data_source().into());
            indexer
                .store
                .write(Command::StartTask {
                    id: id.clone(),
                    kind,
                    data_source,
                    node: indexer.node_id,
                    at: now(),
                })
                .await??;
            let job = Arc::new(Job::new(id.clone(), ticket));
            indexer.jobs.lock().insert(id.clone(), job.clone());
            tokio::spawn(job.run(indexer, spec, inputs));
            Ok(id)
        });
        starting.await.map_err(|failure| Error::Fault(format!("internal error: {failure}")))?
    }

    /// How a task stands, if it is known.
    pub async fn status(&self, id: &str) -> Result<Option<TaskStatus>, Error> {
        let Some(mut task) = self.store.read().await?.task(id).map(|task| Task::clone(task)) else {
            return Ok(None);
        };
        let stage = self.stage(&task);
        if let Some(job) = self.job(id).filter(|_| stage.is_some()) {
            task.report = job.report();
        }
        Ok(Some(TaskStatus { task, stage }))
    }

    /// Every known task, newest first, without its report.
    pub async fn list(&self) -> Result<Vec<TaskStatus>, Error> {
        let status = |task: &Arc<Task>| TaskStatus {
            task: Task { report: Report::default(), ..Task::clone(task) },
            stage: self.stage(task),
        };
        let mut tasks: Vec<TaskStatus> = self.store.read().await?.tasks().map(status).collect();
        tasks.sort_by_key(|status| std::cmp::Reverse(status.task.version));
        Ok(tasks)
    }

    /// Waits until a task is no longer running.
    pub async fn ended(&self, id: &str) -> Result<(), Error> {
        let mut changes = self.store.watch();
        let ended = changes
            .wait_for(|catalog| catalog.task(id).is_none_or(|task| task.state != TaskState::Running))
            .await;
        ended.map(drop).map_err(|_| Error::Unavailable("the node is shutting down".into()))
    }

    /// Fails a task and stops its work, unless it has ended already.
    pub async fn shut_down(&self, id: &str, reason: &str) -> Result<(), Error> {
        let job = self.job(id);
        let report = job.as_ref().map(|job| job.report()).unwrap_or_default();
        // Raft orders this against the task's own publish, so only one of the two takes effect.
        let failing = self
            .store
            .write(Command::FailTask { task: id.into(), error: reason.into(), report, at: now() })
            .await;
        job.inspect(|job| job.cancel());
        Ok(failing.map(drop)?)
    }

    /// Shuts down every task of this node.
    pub(crate) async fn shut_down_all(&self) {
        let ids: Vec<Arc<str>> = self.jobs.lock().keys().cloned().collect();
        for id in ids {
            // If this cannot be recorded now, the next start records it.
            let _ = self
                .shut_down(&id, "the node was shut down while the task was running, so nothing was loaded")
                .await;
        }
    }

    fn job(&self, id: &str) -> Option<Arc<Job>> {
        self.jobs.lock().get(id).cloned()
    }

    fn stage(&self, task: &Task) -> Option<Stage> {
        (task.state == TaskState::Running)
            .then(|| self.job(&task.id).map_or(Stage::Waiting, |job| job.stage()))
    }
}
