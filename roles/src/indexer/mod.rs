//! Batch tasks: accepting them, queueing them, and telling how they stand.

mod job;
mod kill;
mod upload;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use dolmen_ingest::{Inputs, LoadSpec};
use dolmen_metadata::{Command, Report, Task, TaskState};
use dolmen_model::{check_data_source_name, invalid, time};
use job::Job;
pub use kill::KillSpec;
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
        // One load keeps every core busy. Further slots let others run beside a slow upload, but an
        // upload keeps its slot while it waits for bytes, so as many slow ones as slots hold up the rest.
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
        Ok(self.start(spec.id().map(String::from), spec, inputs, ticket).await?.id.clone())
    }

    /// Starts a task that reads the files which are sent to the returned [`Upload`].
    pub async fn submit_upload(
        self: &Arc<Self>,
        id: Option<String>,
        spec: LoadSpec,
        mut ticket: Ticket,
    ) -> Result<Upload, Error> {
        ticket.grow(upload::BUFFER_BYTES)?;
        let (messages, inputs) = upload::channel();
        Ok(Upload::new(messages, self.clone(), self.start(id, spec, inputs, ticket).await?))
    }

    async fn start(
        self: &Arc<Self>,
        id: Option<String>,
        spec: LoadSpec,
        inputs: Box<dyn Inputs>,
        mut ticket: Ticket,
    ) -> Result<Arc<Job>, Error> {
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
            indexer.jobs.lock().insert(id, job.clone());
            tokio::spawn(job.clone().run(indexer, spec, inputs));
            Ok(job)
        });
        starting.await?
    }

    /// How a task stands, if it is known.
    pub async fn status(&self, id: &str) -> Result<Option<TaskStatus>, Error> {
        // The job comes first: it is gone only once the catalog shows that its task has ended.
        let job = self.job(id);
        let Some(mut task) = self.store.read().await?.task(id).map(|task| Task::clone(task)) else {
            return Ok(None);
        };
        let stage = stage(&task, job.as_ref());
        if let Some(job) = job.filter(|_| stage.is_some()) {
            task.report = job.report();
        }
        Ok(Some(TaskStatus { task, stage }))
    }

    /// Every known task, newest first, without its report.
    pub async fn list(&self) -> Result<Vec<TaskStatus>, Error> {
        let jobs = self.jobs.lock().clone();
        let status = |task: &Arc<Task>| TaskStatus {
            task: Task { report: Report::default(), ..Task::clone(task) },
            stage: stage(task, jobs.get(&task.id)),
        };
        let mut tasks: Vec<TaskStatus> = self.store.read().await?.tasks().map(status).collect();
        tasks.sort_by_key(|status| std::cmp::Reverse(status.task.version));
        Ok(tasks)
    }

    /// Fails a task at a user's request, unless it has ended already.
    pub async fn shut_down(&self, id: &str) -> Result<(), Error> {
        self.fail(id, Error::Cancelled("the task was shut down by request, so nothing was loaded".into()))
            .await
    }

    /// Fails every task of this node.
    pub(crate) async fn shut_down_all(&self) {
        let ids: Vec<Arc<str>> = self.jobs.lock().keys().cloned().collect();
        for id in ids {
            let reason = "the node was shut down while the task was running, so nothing was loaded";
            // If this cannot be recorded now, the next start records it.
            let _ = self.fail(&id, Error::Unavailable(reason.into())).await;
        }
    }

    /// Stops a task's work and records its failure, unless it has ended already.
    async fn fail(&self, id: &str, reason: Error) -> Result<(), Error> {
        let (reason, report) = match self.job(id) {
            Some(job) => (job.cancel(reason), job.report()),
            None => (reason, Report::default()),
        };
        // Raft orders this against the task's own publish, so only one of the two takes effect.
        let failing = Command::FailTask { task: id.into(), error: reason.to_string(), report, at: now() };
        Ok(self.store.write(failing).await.map(drop)?)
    }

    fn job(&self, id: &str) -> Option<Arc<Job>> {
        self.jobs.lock().get(id).cloned()
    }
}

fn stage(task: &Task, job: Option<&Arc<Job>>) -> Option<Stage> {
    (task.state == TaskState::Running).then(|| job.map_or(Stage::Waiting, |job| job.stage()))
}
