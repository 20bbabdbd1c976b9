//! Episodes: some faults are injected, left for a while, and healed.

mod fault;
mod inject;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use dolmen_shim::Knob;
use fastrand::Rng;
pub use fault::Fault;
use inject::{Injected, Proof};
use rustix::process::Signal;
use serde::Serialize;
use serde_json::Value;

use crate::check::{Anomaly, Kind};
use crate::history::{Call, History, Op, Time, Workload};
use crate::workload::PARTITIONS;
use crate::world::{World, disk};

/// P6: how long a fault that leaves a quorum may keep a workload from any success.
pub const RECOVERS_WITHIN: Duration = Duration::from_secs(30);
const RESUME_ALL: &str = "/druid/indexer/v1/supervisor/resumeAll";
const HOLD_MILLIS: std::ops::Range<u64> = 500..6000;

/// One fault as it happened.
#[derive(Debug, Clone, Serialize)]
pub struct Event {
    pub fault: Fault,
    pub is_alone: bool,
    pub machine: Option<usize>,
    pub detail: String,
    pub start: Time,
    /// `None` if the run ended first.
    pub end: Option<Time>,
    pub took_effect: bool,
}

pub struct Nemesis<'a> {
    pub world: &'a mut World,
    pub events: Vec<Event>,
    /// The longest that the cluster has taken to be mended after an episode.
    pub slowest_mending: Duration,
    history: &'a History,
    workloads: &'a [Workload],
    random: Rng,
    /// The machine and the id of a node that is to be removed.
    leaving: Option<(usize, u64)>,
}

impl<'a> Nemesis<'a> {
    pub fn new(world: &'a mut World, history: &'a History, workloads: &'a [Workload], random: Rng) -> Self {
        Self {
            world,
            events: Vec::new(),
            slowest_mending: Duration::ZERO,
            history,
            workloads,
            random,
            leaving: None,
        }
    }

    /// It begins and ends with a cluster that is mended, and whose clients are getting on.
    pub fn episode(&mut self, faults: &[Fault]) -> Result<()> {
        let (leader, first, ids) = (self.leader(), self.events.len(), self.ids());
        let (mut faults, mut proofs) = (faults.to_vec(), Vec::new());
        // Those that wait for the cluster to do something come first.
        faults.sort_by_key(|&fault| (fault != Fault::Replace, fault.step().is_none()));
        for &fault in &faults {
            let Injected { victim: machine, detail, proof } = self.inject(fault, leader)?;
            self.note(&format!(
                "{fault:?} {} {detail}",
                machine.map_or_else(String::new, |it| format!("on {it}"))
            ));
            let (start, is_alone) = (self.history.now(), faults.len() == 1);
            self.events.push(Event {
                fault,
                is_alone,
                machine,
                detail,
                start,
                end: None,
                took_effect: false,
            });
            proofs.push(proof);
            self.world.pass(Duration::from_millis(self.random.u64(..1500)))?;
        }
        self.world.pass(Duration::from_millis(self.random.u64(HOLD_MILLIS)))?;
        if let [Event { fault, machine, .. }] = self.events[first..] {
            // From now, as an outage may begin only once the cluster has noticed the fault.
            self.check_availability(fault, self.history.now(), machine)?;
        }
        self.heal(first, proofs)?;
        self.await_mending()?;
        let may_change = |machine: usize| {
            self.events[first..].iter().any(|it| it.fault.takes_the_store() && it.machine == Some(machine))
        };
        for (machine, id) in self.ids() {
            let text = format!("machine {machine} gave up its store, which nothing had damaged");
            ensure!(
                ids.get(&machine).is_none_or(|old| *old == id) || may_change(machine),
                Anomaly::new(Kind::Crashed, text)
            );
        }
        Ok(())
    }

    /// The node's id on each machine.
    fn ids(&self) -> BTreeMap<usize, u64> {
        let id = |machine| {
            Some((machine, self.world.fetch(machine, "/dolmen/v1/cluster").ok()?["node"].as_u64()?))
        };
        self.world.api.members().into_iter().filter_map(id).collect()
    }

    fn leader(&self) -> usize {
        let members = self.world.api.members();
        let status = self.world.fetch(members[0], "/dolmen/v1/cluster").unwrap_or_default();
        let leads = |&machine: &usize| status["leader"] == self.world.api.address(machine).to_string();
        members.iter().copied().find(leads).unwrap_or(members[0])
    }

    fn note(&self, text: &str) {
        let line = format!("{:.3} s: {text}", self.history.now() as f64 / 1e6);
        self.world.machines.iter().for_each(|machine| machine.note(&line));
    }

    fn check_availability(&mut self, fault: Fault, since: Time, victim: Option<usize>) -> Result<()> {
        if fault.leaves_a_quorum() {
            self.await_progress(since, victim, &format!("during {fault:?}"))?;
        }
        let is_cut_off = matches!(fault, Fault::Isolate | Fault::IsolateLeader | Fault::IsolateAll);
        if !is_cut_off || !self.workloads.contains(&Workload::Set) {
            return Ok(());
        }
        let is_there =
            move |op: &Op| op.workload == Workload::Set && victim.is_none_or(|it| op.machine == Some(it));
        let refused = |op: &Op| is_there(op) && op.is_write() && op.status == Some(503);
        self.await_call(since, &format!("a push was refused with 503 during {fault:?}"), refused)?;
        // With external storage a node need not have every segment, and it then names one that it lacks.
        let may_lack = self.world.s3.is_some();
        let lacks = |op: &Op| may_lack && matches!(op.call, Call::List(_)) && op.error.contains("segment");
        let answered = |op: &Op| is_there(op) && (op.is_stale() || lacks(op));
        self.await_call(since, &format!("a query was answered as stale during {fault:?}"), answered)
    }

    /// Waits until every workload has both written and read, elsewhere than at a `victim`.
    pub fn await_progress(&mut self, since: Time, victim: Option<usize>, when: &str) -> Result<()> {
        if self.workloads.contains(&Workload::Kafka) {
            (0..PARTITIONS).try_for_each(|partition| self.await_reading(since, partition, victim, when))?;
        }
        for &workload in self.workloads {
            let is_elsewhere = move |op: &Op| victim.is_none() || op.machine != victim;
            let is_own =
                move |op: &Op| op.workload == workload && op.succeeded().is_some() && is_elsewhere(op);
            let name = workload.name();
            self.await_call(since, &format!("{name} wrote {when}"), |op| is_own(op) && op.is_write())?;
            self.await_call(since, &format!("{name} read {when}"), |op| is_own(op) && op.is_fresh_read())?;
        }
        Ok(())
    }

    /// Waits until a query shows a message that a partition has got since a time.
    fn await_reading(
        &mut self,
        since: Time,
        partition: u32,
        victim: Option<usize>,
        when: &str,
    ) -> Result<()> {
        let first = Cell::new(0);
        self.await_call(since, "Kafka took a message", |op| match op.call {
            Call::Add { batch, lane, .. } if op.workload == Workload::Kafka && lane == partition => {
                first.set(batch);
                op.succeeded().is_some()
            }
            _ => false,
        })?;
        let shows =
            |op: &Op| matches!(&op.call, Call::List(it) if it.batches().any(|batch| batch == first.get()));
        // A client may have suspended the supervisor, and then found its node down.
        let other = self.world.api.members().into_iter().find(|&it| Some(it) != victim).unwrap_or_default();
        let resume = |world: &World| _ = world.api.post(other, RESUME_ALL, &Value::Null);
        self.await_call_while(since, &format!("partition {partition} was read {when}"), shows, resume)
    }

    fn await_call(&mut self, since: Time, what: &str, holds: impl Fn(&Op) -> bool) -> Result<()> {
        self.await_call_while(since, what, holds, |_| {})
    }

    fn await_call_while(
        &mut self,
        since: Time,
        what: &str,
        holds: impl Fn(&Op) -> bool,
        prod: impl Fn(&World),
    ) -> Result<()> {
        let look = |world: &mut World| {
            if !self.history.has_since(since, &holds) {
                prod(world);
            }
            self.history.has_since(since, &holds).then_some(())
        };
        let found = self.world.wait(RECOVERS_WITHIN, look)?;
        let text = format!("{RECOVERS_WITHIN:?} passed, from {:.3} s, before {what}", since as f64 / 1e6);
        found.ok_or_else(|| Anomaly::new(Kind::Unavailable, text).into())
    }

    fn heal(&mut self, first: usize, proofs: Vec<Proof>) -> Result<()> {
        let (met, now) = (self.world.network.heal()?, self.history.now());
        for (event, proof) in self.events[first..].iter_mut().zip(proofs) {
            event.end = Some(now);
            event.took_effect = match proof {
                Proof::Known(took_effect) => took_effect,
                Proof::Knob(machine, knob) => self.world.machines[machine].home.was_felt(knob),
                Proof::Links(links) => links.iter().any(|link| met.contains(link)),
                Proof::Refusals(before) => {
                    self.world.s3.as_ref().is_some_and(|s3| s3.proxy().refused() > before)
                }
            };
        }
        self.world.s3.iter().for_each(|s3| s3.heal());
        for number in self.world.api.members().into_iter().chain(self.leaving.map(|(machine, _)| machine)) {
            let machine = &mut self.world.machines[number];
            [Knob::Full, Knob::Slow, Knob::Clock].into_iter().for_each(|knob| machine.home.clear(knob));
            machine.signal(Signal::CONT);
            machine.should_run = true;
        }
        self.note("healed");
        Ok(())
    }

    fn await_mending(&mut self) -> Result<()> {
        let (leaving, healed) = (self.leaving.take(), self.history.now());
        let took = self.world.converge(|world| {
            leaving.map(|(_, id)| world.remove(id)).transpose()?;
            world.is_mended()
        })?;
        self.slowest_mending = self.slowest_mending.max(took);
        if let Some((machine, _)) = leaving {
            self.world.machines[machine].kill();
            disk::wipe(&self.world.machines[machine].home)?;
        }
        self.await_progress(healed, None, "after the healing")?;
        self.world.machines.iter_mut().for_each(|machine| machine.may_exit = false);
        Ok(())
    }
}
