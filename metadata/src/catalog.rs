//! The state machine.

use std::collections::HashMap;
use std::sync::Arc;

use dolmen_model::{Interval, SegmentId, Timestamp};
use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::{Command, Refusal, Report, SegmentFile, SegmentRecord, Task, TaskState, Timeline};

/// How many ended tasks are remembered.
const ENDED_TASKS_MAX: usize = 1000;

/// Everything that the cluster agrees on.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Catalog {
    /// The last version given out. It orders tasks and segments without a clock.
    version: u64,
    timelines: OrdMap<Arc<str>, Timeline>,
    tasks: OrdMap<Arc<str>, Arc<Task>>,
    /// The ids of the ended tasks, oldest first.
    ended: imbl::Vector<Arc<str>>,
}

impl Catalog {
    /// Makes a change, or refuses it and changes nothing.
    pub fn apply(&mut self, command: Command) -> Result<(), Refusal> {
        match command {
            Command::StartTask { id, .. } if self.tasks.contains_key(&id) => {
                return Err(Refusal::TaskExists(id));
            }
            Command::StartTask { id, kind, data_source, node, at } => {
                let (version, state, report) = (self.next_version(), TaskState::Running, Report::default());
                let task = Task {
                    id: id.clone(),
                    kind,
                    data_source,
                    node,
                    version,
                    created: at,
                    ended: None,
                    state,
                    report,
                };
                self.tasks.insert(id, task.into());
            }
            Command::Publish { task, segments, replaced, report, at } => {
                let task =
                    self.end_task(task, TaskState::Succeeded { segments: segments.len() }, report, at)?;
                self.publish(&task, segments, &replaced);
            }
            Command::FailTask { task, error, report, at } => {
                self.end_task(task, TaskState::Failed { error }, report, at)?;
            }
        }
        Ok(())
    }

    /// The last version given to a task or a segment.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// The segments of a data source, if it ever had any.
    pub fn timeline(&self, data_source: &str) -> Option<&Timeline> {
        self.timelines.get(data_source)
    }

    /// Every data source, by name.
    pub fn timelines(&self) -> impl Iterator<Item = (&Arc<str>, &Timeline)> {
        self.timelines.iter()
    }

    /// A running task, or one of the last thousand to end.
    pub fn task(&self, id: &str) -> Option<&Arc<Task>> {
        self.tasks.get(id)
    }

    /// The tasks that [`task`](Self::task) knows, by id.
    pub fn tasks(&self) -> impl Iterator<Item = &Arc<Task>> {
        self.tasks.values()
    }

    fn next_version(&mut self) -> u64 {
        self.version += 1;
        self.version
    }

    fn end_task(
        &mut self,
        id: Arc<str>,
        state: TaskState,
        report: Report,
        at: Timestamp,
    ) -> Result<Arc<Task>, Refusal> {
        let Some(running) = self.tasks.get(&id).filter(|task| task.state == TaskState::Running) else {
            return Err(Refusal::TaskNotRunning(id));
        };
        let task = Arc::new(Task { ended: Some(at), state, report, ..Task::clone(running) });
        self.tasks.insert(id.clone(), task.clone());
        self.ended.push_back(id);
        if self.ended.len() > ENDED_TASKS_MAX
            && let Some(oldest) = self.ended.pop_front()
        {
            self.tasks.remove(&oldest);
        }
        Ok(task)
    }

    fn publish(&mut self, task: &Task, segments: Vec<(Interval, SegmentFile)>, replaced: &[Interval]) {
        let version = if replaced.is_empty() { self.next_version() } else { task.version };
        let mut partitions: HashMap<Interval, u32> = HashMap::new();
        let records = segments.into_iter().map(|(interval, file)| {
            let partition = *partitions.entry(interval).and_modify(|last| *last += 1).or_default();
            SegmentRecord {
                id: SegmentId { data_source: task.data_source.clone(), interval, version, partition },
                file,
            }
        });
        self.timelines.entry(task.data_source.clone()).or_default().publish(
            records.collect(),
            replaced,
            version,
        );
    }
}
