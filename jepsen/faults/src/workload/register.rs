//! A rule whose period is the value.

use fastrand::Rng;
use serde_json::json;

use super::Clients;
use crate::history::{Call, Op, Workload};

const RULES: &str = "/druid/coordinator/v1/rules/register";

pub fn write(clients: &Clients<'_>, machine: usize, _: &mut Rng) {
    let value = clients.number();
    let rules = json!([{"type": "loadByPeriod", "period": format!("P{value}D")}]);
    clients.history.record(Workload::Register, Some(machine), Call::Write(value), |op| {
        op.settle(clients.api.post(machine, RULES, &rules), |it| it.message().contains("was not applied"));
    });
}

pub fn read(clients: &Clients<'_>, machine: usize, _: &mut Rng) {
    clients.read_rule(machine);
}

impl Clients<'_> {
    pub(super) fn read_rule(&self, machine: usize) -> Op {
        self.history.record(Workload::Register, Some(machine), Call::Read(0), |op| {
            if let Some(answer) = op.settle(self.api.get(machine, RULES), |_| true) {
                let period = answer.body[0]["period"].as_str().unwrap_or("P0D");
                op.call = Call::Read(period.trim_matches(['P', 'D']).parse().unwrap_or(u64::MAX));
            }
        })
    }
}
