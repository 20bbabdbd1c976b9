//! Starting and ending tasks.

use std::sync::Arc;

use dolmen_model::Timestamp;

use super::Catalog;
use crate::{Refusal, Report, Task, TaskState};

/// How many ended tasks are remembered.
const ENDED_TASKS_MAX: usize = 1000;
/// Those that the cluster began by itself are counted apart, so that they push out no user's.
const ENDED_BACKGROUND_TASKS_MAX: usize = 100;

impl Catalog {
    pub(super) fn next_version(&mut self) -> u64 {
        self.version += 1;
        self.version
    }

    pub(super) fn start_task(
        &mut self,
        id: Arc<str>,
        kind: String,
        data_source: Arc<str>,
        node: u64,
        created: Timestamp,
    ) -> Result<(), Refusal> {
        if self.tasks.contains_key(&id) {
            return Err(Refusal::TaskExists(id));
        }
        let (version, state, report) = (self.next_version(), TaskState::Running, Report::default());
        let task =
            Task { id: id.clone(), kind, data_source, node, version, created, ended: None, state, report };
        self.tasks.insert(id, task.into());
        Ok(())
    }

    pub(super) fn running_task(&self, id: &Arc<str>) -> Result<&Arc<Task>, Refusal> {
        let running = self.tasks.get(id).filter(|task| task.state == TaskState::Running);
        running.ok_or_else(|| Refusal::TaskNotRunning(id.clone()))
    }

    pub(super) fn end_task(
        &mut self,
        id: Arc<str>,
        state: TaskState,
        report: Report,
        at: Timestamp,
    ) -> Result<Arc<Task>, Refusal> {
        let running = self.running_task(&id)?;
        let task = Arc::new(Task { ended: Some(at), state, report, ..Task::clone(running) });
        self.tasks.insert(id.clone(), task.clone());
        let (ended, most) = match task.is_background() {
            true => (&mut self.ended_background, ENDED_BACKGROUND_TASKS_MAX),
            false => (&mut self.ended, ENDED_TASKS_MAX),
        };
        ended.push_back(id);
        if ended.len() > most
            && let Some(oldest) = ended.pop_front()
        {
            self.tasks.remove(&oldest);
        }
        Ok(task)
    }
}
