//! Tasks that replace an interval with one batch, and tasks that compact it.

use std::time::{Duration, Instant};

use fastrand::Rng;
use serde_json::{Value, json};

use super::{Clients, batch};
use crate::history::{Call, Op, Outcome, Workload};

const TASK: &str = "/druid/indexer/v1/task";
/// A task that takes longer is left in doubt.
const WAIT_FOR_TASK: Duration = Duration::from_secs(20);

pub fn replace(clients: &Clients<'_>, machine: usize, random: &mut Rng) {
    let version = clients.number();
    let task = json!({"type": "index_parallel", "spec": {
        "dataSchema": batch::schema(Workload::Swap),
        "ioConfig": {"inputSource": {"type": "inline", "data": batch::lines(version)}, "inputFormat": {"type": "json"}},
    }});
    let run = |op: &mut Op| clients.run_task(op, machine, &task, random);
    clients.history.record(Workload::Swap, Some(machine), Call::Write(version), run);
}

pub fn compact(clients: &Clients<'_>, machine: usize, random: &mut Rng) {
    clients.compact(Workload::Swap, machine, random);
}

impl Clients<'_> {
    pub(super) fn compact(&self, workload: Workload, machine: usize, random: &mut Rng) {
        let granularity = if random.bool() { "day" } else { "month" };
        let task = json!({
            "type": "compact", "dataSource": workload.name(), "interval": batch::DAYS, "segmentGranularity": granularity,
        });
        let call = Call::Stir(format!("compact by {granularity}"));
        self.history.record(workload, Some(machine), call, |op| self.run_task(op, machine, &task, random));
    }

    fn run_task(&self, op: &mut Op, mut machine: usize, task: &Value, random: &mut Rng) {
        let Some(answer) = op.settle(self.api.post(machine, TASK, task), |_| false) else { return };
        let (path, began) =
            (format!("{TASK}/{}/status", answer.body["task"].as_str().unwrap_or_default()), Instant::now());
        (op.outcome, op.error) = (Outcome::Unknown, "the task had not ended".into());
        while self.rest(50) && began.elapsed() < WAIT_FOR_TASK {
            let Some(answer) = self.api.get(machine, &path).ok().filter(|it| it.status == 200) else {
                machine = self.any_member(random);
                continue;
            };
            let status = &answer.body["status"];
            op.outcome = match status["statusCode"].as_str() {
                Some("SUCCESS") => Outcome::Ok,
                Some("FAILED") => Outcome::Failed,
                _ => continue,
            };
            op.error = status["errorMsg"].as_str().unwrap_or_default().into();
            return;
        }
    }
}
