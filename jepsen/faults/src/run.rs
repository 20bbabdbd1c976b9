//! One run: a new cluster, its clients, the episodes, and the last look.

use std::collections::BTreeSet;
use std::path::Path;
use std::{fs, thread};

use anyhow::{Result, ensure};
use fastrand::Rng;
use serde_json::Value;

use crate::check::{Anomaly, Kind, check};
use crate::history::{Call, History, Op, Workload};
use crate::nemesis::{Fault, Nemesis};
use crate::plan::Plan;
use crate::report::Report;
use crate::workload::{Clients, set_suspended};
use crate::world::World;

/// Each workload must have so many successful writes, and as many fresh reads.
const SUCCESSES_LEAST: usize = 10;
/// A fault that took no effect is tried alone so many times more.
const TRIES_MORE: usize = 3;

/// Carries out a plan with a `dolmen` binary, and leaves its seed, history, logs and report in `out`. The run
/// ends at the first anomaly, and then leaves the disks too. An error means that it could not begin.
pub fn run(binary: &Path, plan: &Plan, out: &Path) -> Result<Report> {
    let _ = fs::remove_dir_all(out);
    fs::create_dir_all(out)?;
    fs::write(out.join("seed"), format!("{}\n", plan.seed))?;
    let (mut random, mut world) = (Rng::with_seed(plan.seed), World::new(binary, plan, out)?);
    world.converge(World::is_healthy)?;
    let (api, history) = (world.api.clone(), History::new());
    let clients = Clients::new(&api, &history, &plan.workloads, &mut random)?;
    let mut nemesis = Nemesis::new(&mut world, &history, &plan.workloads, random.fork());
    let outcome = thread::scope(|scope| {
        let _stops_them = Stop(&clients);
        clients.start(scope, &plan.workloads, &mut random);
        torment(&mut nemesis, &history, plan)
    });
    let Nemesis { events, slowest_mending, .. } = nemesis;
    let outcome = outcome.and_then(|()| look_last(&mut world, &clients, &plan.workloads));

    let ops = history.ops().clone();
    let mut anomalies = check(&ops);
    anomalies.extend(world.panics());
    let at_rest_after = match outcome {
        Ok(took) => Some(took),
        Err(error) => {
            let anomaly =
                error.downcast().unwrap_or_else(|it| Anomaly::new(Kind::Inconclusive, format!("{it:#}")));
            anomalies.extend(anomalies.iter().all(|it| it.text != anomaly.text).then_some(anomaly));
            None
        }
    };
    if !anomalies.is_empty() && plan.planted.is_none() {
        world.keep_disks();
    }
    let report = Report { plan: plan.clone(), ops, events, anomalies, slowest_mending, at_rest_after };
    report.save(out)?;
    Ok(report)
}

struct Stop<'a>(&'a Clients<'a>);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.stop();
    }
}

fn torment(nemesis: &mut Nemesis<'_>, history: &History, plan: &Plan) -> Result<()> {
    nemesis.await_progress(0, None, "at the start")?;
    let episode = |nemesis: &mut Nemesis<'_>, faults: &[Fault]| {
        nemesis.episode(faults)?;
        let ops = history.ops().clone();
        check(&ops).into_iter().next().map_or(Ok(()), |anomaly| Err(anyhow::Error::from(anomaly)))
    };
    plan.episodes.iter().try_for_each(|faults| episode(nemesis, faults))?;
    for fault in BTreeSet::from_iter(plan.episodes.concat()) {
        let took_effect =
            |it: &Nemesis<'_>| it.events.iter().any(|event| event.fault == fault && event.took_effect);
        for _ in 0..TRIES_MORE {
            if !took_effect(nemesis) {
                episode(nemesis, &[fault])?;
            }
        }
        ensure!(
            took_effect(nemesis),
            Anomaly::new(Kind::Inconclusive, format!("{fault:?} never took effect"))
        );
    }
    let enough = nemesis.world.converge(|_| has_enough(&history.ops(), &plan.workloads));
    enough.map(drop).map_err(|error| Anomaly::new(Kind::Inconclusive, error.to_string()).into())
}

fn has_enough(ops: &[Op], workloads: &[Workload]) -> Result<()> {
    for &workload in workloads {
        let own = ops.iter().filter(|op| op.workload == workload && op.succeeded().is_some());
        let (writes, reads) =
            (own.clone().filter(|op| op.is_write()).count(), own.filter(|op| op.is_fresh_read()).count());
        ensure!(
            writes.min(reads) >= SUCCESSES_LEAST,
            "{} has only {writes} writes and {reads} reads",
            workload.name()
        );
    }
    Ok(())
}

/// Has every node read everything, before and after the last handoff. Tells how long the cluster took to rest.
fn look_last(
    world: &mut World,
    clients: &Clients<'_>,
    workloads: &[Workload],
) -> Result<std::time::Duration> {
    let members = world.api.members();
    let read_all = |_: &World| {
        for (&workload, &machine) in workloads.iter().flat_map(|it| members.iter().map(move |at| (it, at))) {
            let op = clients.observe(workload, machine);
            ensure!(
                op.succeeded().is_some() && op.is_fresh_read(),
                "machine {machine} gives no fresh answer: {}",
                op.error
            );
        }
        Ok(())
    };
    if workloads.contains(&Workload::Kafka) {
        world.converge(|_| has_read_topic(clients, members[0]))?;
    }
    world.converge(read_all)?;
    let took = world.converge(|world| {
        for workload in workloads {
            let path = format!("/dolmen/v1/datasources/{}/handoff", workload.name());
            let answer = world.api.post(members[0], &path, &Value::Null)?;
            ensure!(answer.status == 200, "a handoff fails: {}", answer.message());
        }
        world.is_at_rest()
    })?;
    world.converge(read_all).map(|_| took)
}

fn has_read_topic(clients: &Clients<'_>, machine: usize) -> Result<()> {
    ensure!(set_suspended(clients, machine, false), "the supervisor cannot be resumed");
    let Call::List(listing) = clients.observe(Workload::Kafka, machine).call else { return Ok(()) };
    let seen: BTreeSet<u64> = listing.batches().collect();
    let is_unread = |op: &&Op| {
        let is_sent = op.workload == Workload::Kafka && op.succeeded().is_some();
        is_sent && matches!(op.call, Call::Add { batch, .. } if !seen.contains(&batch))
    };
    let unread = clients.history.ops().iter().filter(is_unread).count();
    ensure!(unread == 0, "{unread} of Kafka's messages have not been read");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::history::Outcome;

    #[test]
    fn only_successes_count_towards_enough() {
        let history = History::new();
        let add = |call, outcome| history.record(Workload::Register, None, call, |op| op.outcome = outcome);
        for _ in 0..SUCCESSES_LEAST {
            add(Call::Read(0), Outcome::Ok);
            add(Call::Write(1), Outcome::Unknown);
        }
        assert!(has_enough(&history.ops(), &[Workload::Register]).is_err());
        (0..SUCCESSES_LEAST).for_each(|_| _ = add(Call::Write(1), Outcome::Ok));
        assert!(has_enough(&history.ops(), &[Workload::Register]).is_ok());
        assert!(has_enough(&history.ops(), &Workload::ALL).is_err());
    }
}
