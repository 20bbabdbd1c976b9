//! Pushed events.

use fastrand::Rng;
use serde_json::Value;

use super::{Clients, batch};
use crate::history::{Call, Outcome, Workload};

const ATTEMPTS_MAX: usize = 4;

/// Most batches have a key, and are sent until they are acknowledged, or even once more.
pub fn push(clients: &Clients<'_>, mut machine: usize, random: &mut Rng) {
    let number = clients.number();
    let (body, key) = (batch::lines(number), (random.u8(..4) > 0).then(|| format!("batch {number}")));
    for _ in 0..ATTEMPTS_MAX {
        let call = |is_duplicate| Call::Add { batch: number, lane: 0, is_duplicate };
        let op = clients.history.record(Workload::Set, Some(machine), call(false), |op| {
            let answer =
                clients.api.send(machine, "POST", "/dolmen/v1/datasources/set/events", key.as_deref(), &body);
            if let Some(answer) = op.settle(answer, |answer| answer.body["outcome"] == "absent") {
                op.call = call(answer.body["duplicate"] == true);
            }
        });
        let is_sent_again = match op.outcome {
            Outcome::Ok => key.is_some() && random.u8(..8) == 0,
            Outcome::Unknown => key.is_some(),
            Outcome::Failed => random.bool(),
        };
        if !is_sent_again || !clients.rest(random.u64(..200)) {
            return;
        }
        machine = clients.any_member(random);
    }
}

/// Has the events handed off, or compacted.
pub fn stir(clients: &Clients<'_>, machine: usize, random: &mut Rng) {
    if random.bool() {
        return clients.compact(Workload::Set, machine, random);
    }
    clients.history.record(Workload::Set, Some(machine), Call::Stir("handoff".into()), |op| {
        op.settle(clients.api.post(machine, "/dolmen/v1/datasources/set/handoff", &Value::Null), |_| false);
    });
}
