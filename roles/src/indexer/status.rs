//! How tasks stand, on whichever node they run.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use dolmen_consensus::peer::Call;
use dolmen_metadata::{Catalog, Report, Task, TaskState};
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::Indexer;
use crate::Error;
use crate::links::Patience;
use crate::store::now;

/// How long the news of a success is held back for the catalog to reach external deep storage.
const WAIT_FOR_ARCHIVE: Duration = Duration::from_secs(10);

/// Where a running task is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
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

/// Asks a node for the stage of each of its jobs, and for the report of one.
#[derive(Serialize, Deserialize)]
struct ReadJobs {
    report_of: Option<String>,
}

#[derive(Default, Serialize, Deserialize)]
struct Jobs {
    stages: HashMap<Arc<str>, Stage>,
    report: Option<Report>,
}

impl Call for ReadJobs {
    const NAME: &'static str = "read-jobs";
    type Reply = Result<Jobs, Error>;
}

impl Indexer {
    pub(super) fn answer_peers(self: &Arc<Self>) {
        let indexer = self.clone();
        self.links.peers.handle(move |ReadJobs { report_of }| {
            let stages = indexer.jobs.lock().iter().map(|(id, job)| (id.clone(), job.stage())).collect();
            let report = report_of.and_then(|id| Some(indexer.job(&id)?.report()));
            async { Ok(Jobs { stages, report }) }
        });
    }

    /// How a task stands, if it is known.
    pub async fn status(&self, id: &str) -> Result<Option<TaskStatus>, Error> {
        let (mut catalog, mut jobs) = (self.store.read().await?, Jobs::default());
        if let Some(running) = catalog.task(id).filter(|task| task.ended.is_none()) {
            jobs = self.jobs_of(&catalog, running.node, Some(id)).await;
            // A job is gone only once the catalog shows that its task has ended.
            if jobs.report.is_none() {
                catalog = self.store.read().await?;
            }
        }
        let Some(mut task) = catalog.task(id).map(|task| Task::clone(task)) else { return Ok(None) };
        let stage = stage(&task, &jobs.stages);
        if let Some(report) = jobs.report.filter(|_| stage.is_some()) {
            task.report = report;
        }
        self.wait_for_archive(&catalog, &task).await;
        Ok(Some(TaskStatus { task, stage }))
    }

    /// Every known task, newest first, without its report.
    pub async fn list(&self) -> Result<Vec<TaskStatus>, Error> {
        let earlier = self.store.read().await?;
        let nodes: BTreeSet<u64> = earlier.running_tasks().map(|task| task.node).collect();
        let jobs = join_all(nodes.into_iter().map(|node| self.jobs_of(&earlier, node, None))).await;
        let stages = jobs.into_iter().flat_map(|jobs| jobs.stages).collect();
        let status = |task: &Arc<Task>| TaskStatus {
            task: Task { report: Report::default(), ..Task::clone(task) },
            stage: stage(task, &stages),
        };
        let mut tasks: Vec<TaskStatus> = self.store.read().await?.tasks().map(status).collect();
        tasks.sort_by_key(|status| std::cmp::Reverse(status.task.version));
        Ok(tasks)
    }

    /// None, if the node does not answer. The coordinator will then fail its tasks.
    async fn jobs_of(&self, catalog: &Catalog, node: u64, report_of: Option<&str>) -> Jobs {
        if catalog.node(node).is_some_and(|node| !self.links.trusts(node)) {
            return Jobs::default();
        }
        let call = ReadJobs { report_of: report_of.map(Into::into) };
        self.links.call(node, Patience::SHORT, &call).await.unwrap_or_default()
    }

    /// So whoever has seen SUCCESS can rebuild the cluster, with that task's rows, from deep storage alone.
    async fn wait_for_archive(&self, catalog: &Catalog, task: &Task) {
        let age = task.ended.map(|ended| Duration::from_millis(now().saturating_sub(ended).max(0) as u64));
        if let (Some(_), TaskState::Succeeded { .. }, Some(age)) = (catalog.storage(), &task.state, age) {
            let archived = self.store.wait_for(|later| later.archived() >= catalog.revision());
            let _ = timeout(WAIT_FOR_ARCHIVE.saturating_sub(age), archived).await;
        }
    }
}

fn stage(task: &Task, stages: &HashMap<Arc<str>, Stage>) -> Option<Stage> {
    (task.state == TaskState::Running).then(|| stages.get(&task.id).copied().unwrap_or(Stage::Waiting))
}
