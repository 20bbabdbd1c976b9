//! Batch tasks: accepting them, queueing them, and seeing that each of them ends.
//!
//! A task runs on the node that it was sent to, which is where its upload arrives and its local files are.

mod compact;
mod job;
mod kill;
mod load;
mod preview;
mod publish;
mod sources;
mod status;
mod upload;

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use compact::{CompactSpec, Compactor};
use dolmen_ingest::{LoadSpec, Remote};
use dolmen_metadata::{Catalog, Command, Refusal, Report, TaskState};
use dolmen_model::{check_data_source_name, invalid, time};
use futures::FutureExt;
use futures::future::join_all;
use job::Job;
pub(crate) use job::to_bad_row;
pub use kill::KillSpec;
use parking_lot::Mutex;
pub use sources::AllowedHost;
use sources::{Access, Source};
pub use status::{Stage, TaskStatus};
use tokio::sync::{Semaphore, oneshot};
pub use upload::Upload;

use crate::error::blocking;
use crate::links::Links;
use crate::memory::Shares;
use crate::monitor::TaskTally;
use crate::storage::DeepStorage;
use crate::store::{Store, now};
use crate::streams::flush;
use crate::{Admission, Error, Settings, Ticket};

/// What a waiting task costs besides its spec. It bounds the length of the queue.
const BYTES_PER_TASK: usize = 64 << 10;
const CHECK_TASKS_EVERY: Duration = Duration::from_secs(1);

/// Runs the batch tasks of one node.
pub struct Indexer {
    store: Store,
    links: Links,
    pub(crate) storage: Arc<DeepStorage>,
    pub(crate) tally: TaskTally,
    scratch: PathBuf,
    threads: usize,
    access: Access,
    /// A running load holds one slot, and may use that slot's memory.
    slots: Semaphore,
    /// While the cluster has no stream, and while it has.
    slot_bytes: [usize; 2],
    /// A job is here from before its task is recorded until after its end is.
    jobs: Mutex<HashMap<Arc<str>, Arc<Job>>>,
    is_stopping: AtomicBool,
}

/// What the catalog is told of a task that starts.
struct Heading {
    /// `None` to have one made up.
    id: Option<String>,
    kind: String,
    data_source: Arc<str>,
}

impl Indexer {
    pub(crate) fn new(
        (store, links): (Store, Links),
        storage: Arc<DeepStorage>,
        scratch: PathBuf,
        threads: usize,
        shares: &Shares,
        settings: &Settings,
    ) -> Arc<Self> {
        // One load keeps every core busy. Further slots let others run beside a slow upload, but an
        // upload keeps its slot while it waits for bytes, so as many slow ones as slots hold up the rest.
        const SLOT_BYTES_MIN: usize = 1 << 30;
        let memory_bytes = [shares.loads + shares.streams, shares.loads];
        let slots = (memory_bytes[0] / SLOT_BYTES_MIN).clamp(2, 4);
        let (slot_bytes, slots) = (memory_bytes.map(|bytes| bytes / slots), Semaphore::new(slots));
        let indexer = Arc::new(Self {
            store,
            links,
            storage,
            tally: TaskTally::default(),
            scratch,
            threads,
            access: Access::new(settings),
            slots,
            slot_bytes,
            jobs: Mutex::default(),
            is_stopping: false.into(),
        });
        indexer.answer_peers();
        indexer
    }

    fn bytes_per_slot(&self) -> usize {
        self.slot_bytes[usize::from(self.store.latest().has_streams())]
    }

    /// Starts a task that names its own input, and returns its id. `ticket` is held until it ends.
    pub async fn submit(self: &Arc<Self>, spec: LoadSpec, ticket: Ticket) -> Result<Arc<str>, Error> {
        let indexer = self.clone();
        let (source, spec) = blocking(move || Ok((Source::of(&spec, &indexer.access)?, spec))).await?;
        Ok(self.start_load(spec.id().map(String::from), spec, source, ticket).await?.id.clone())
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
        Ok(Upload::new(
            messages,
            self.clone(),
            self.start_load(id, spec, Source::Ready(inputs), ticket).await?,
        ))
    }

    async fn start_load(
        self: &Arc<Self>,
        id: Option<String>,
        spec: LoadSpec,
        source: Source,
        ticket: Ticket,
    ) -> Result<Arc<Job>, Error> {
        self.store.check_spec(spec.computes_metrics())?;
        // It must hide the events that were acknowledged before it, so those need a lower version.
        if spec.replaces() {
            flush(&self.store, &self.links, spec.data_source()).await?;
        }
        if let Some(Remote::Druid(read)) = spec.remote() {
            flush(&self.store, &self.links, &read.data_source).await?;
        }
        let (heading, indexer) = (
            Heading { id, kind: spec.task_type().into(), data_source: spec.data_source().into() },
            self.clone(),
        );
        self.start(heading, ticket, move |job| indexer.load(job, spec, source)).await
    }

    /// Runs a task that the cluster begins by itself, and waits for its work to end.
    pub(crate) async fn run_in_background<Work: Future<Output = Result<(), Error>> + Send + 'static>(
        self: &Arc<Self>,
        kind: &str,
        data_source: Arc<str>,
        work: impl FnOnce(Arc<Job>) -> Work,
    ) -> Result<(), Error> {
        if self.is_stopping.load(Ordering::Relaxed) {
            return Err(Error::stopping());
        }
        let (ended, outcome) = oneshot::channel();
        let work = |job| work(job).inspect(|outcome| _ = ended.send(outcome.clone()));
        // Their callers keep them few.
        let ticket = Admission::new(BYTES_PER_TASK).ticket();
        self.start(Heading { id: None, kind: kind.into(), data_source }, ticket, work).await?;
        outcome.await.unwrap_or_else(|_| Err(Error::stopping()))
    }

    /// Records a task and runs its work.
    async fn start<Work: Future<Output = Result<(), Error>> + Send + 'static>(
        self: &Arc<Self>,
        Heading { id, kind, data_source }: Heading,
        mut ticket: Ticket,
        work: impl FnOnce(Arc<Job>) -> Work,
    ) -> Result<Arc<Job>, Error> {
        ticket.grow(BYTES_PER_TASK)?;
        let id: Arc<str> = match id {
            Some(id) => {
                check_data_source_name(&id).map(|()| id.into()).map_err(|cause| invalid!("id: {cause}"))?
            }
            None => {
                let token: String = std::iter::repeat_with(fastrand::lowercase).take(8).collect();
                format!("{kind}_{data_source}_{token}_{}", time::format(now())).into()
            }
        };
        let job = match self.jobs.lock().entry(id.clone()) {
            Entry::Occupied(_) => return Err(Refusal::TaskExists(id).into()),
            Entry::Vacant(entry) => entry.insert(Arc::new(Job::new(id.clone(), ticket))).clone(),
        };
        let (node, at) = (self.links.own_id(), now());
        let start = Command::StartTask { id: id.clone(), kind: kind.clone(), data_source, node, at };
        let is_recorded =
            move |it: &Catalog| it.task(&id).is_some_and(|task| (task.node, task.created) == (node, at));
        let (indexer, running, work, (recorded, outcome)) =
            (self.clone(), job.clone(), work(job.clone()), oneshot::channel());
        // On a task of its own, so that a client that hangs up cannot leave it recorded but not run.
        let life = tokio::spawn(async move {
            let started = indexer.store.write_once(start, is_recorded).await.and_then(|outcome| Ok(outcome?));
            if started.is_ok() {
                let _ = recorded.send(());
                running.run(&indexer, &kind, work).await;
            }
            started
        });
        let (indexer, id) = (self.clone(), job.id.clone());
        // However it ends, a panic included, a task without its job is then failed by `follow`.
        let ended = tokio::spawn(async move {
            let outcome = life.await;
            indexer.jobs.lock().remove(&id);
            outcome?
        });
        if outcome.await.is_err() {
            ended.await??;
        }
        Ok(job)
    }

    /// Fails this node's tasks that have no job, as after a restart, and stops the jobs whose tasks were
    /// failed from elsewhere. Runs until it is dropped.
    pub(crate) async fn follow(self: Arc<Self>) {
        loop {
            let catalog = self.store.latest();
            for job in self.jobs.lock().values() {
                if let Some(TaskState::Failed { error }) = catalog.task(&job.id).map(|task| &task.state) {
                    job.cancel(Error::Cancelled(error.clone()));
                }
            }
            self.fail_abandoned().await;
            self.store.wait_for_change(&catalog, CHECK_TASKS_EVERY).await;
        }
    }

    pub(crate) async fn fail_abandoned(&self) {
        let (catalog, node) = (self.store.latest(), self.links.own_id());
        for task in catalog.running_tasks().filter(|task| task.node == node && self.job(&task.id).is_none()) {
            let reason = format!("the node stopped while the task was running, {}", task.consequence());
            // If it has ended since, this is refused. If it cannot be recorded, it is tried again.
            let _ = self.fail(&task.id, Error::Unavailable(reason)).await;
        }
    }

    /// Fails a task at a user's request, unless it has ended already.
    pub async fn shut_down(&self, id: &str) -> Result<(), Error> {
        self.fail(id, Error::Cancelled("the task was shut down by request, so nothing was loaded".into()))
            .await
    }

    /// Fails every task of this node. What cannot be recorded now, the coordinator or the next start records.
    pub(crate) async fn shut_down_all(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        let ids: Vec<Arc<str>> = self.jobs.lock().keys().cloned().collect();
        let reason = "the node was shut down while the task was running, so nothing was loaded";
        join_all(ids.iter().map(|id| self.fail(id, Error::Unavailable(reason.into())))).await;
    }

    /// Stops a task's work and records its failure, unless it has ended already.
    async fn fail(&self, id: &str, reason: Error) -> Result<(), Error> {
        let (reason, report) = match self.job(id) {
            Some(job) => (job.cancel(reason), job.report()),
            None => (reason, Report::default()),
        };
        let failing = Command::FailTask { task: id.into(), error: reason.to_string(), report, at: now() };
        self.store.write(failing).await.map(drop)
    }

    fn job(&self, id: &str) -> Option<Arc<Job>> {
        self.jobs.lock().get(id).cloned()
    }
}
