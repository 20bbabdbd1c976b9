//! A killed leader, a frozen node and busy neighbours, as a client sees them.

use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use dolmen_jepsen::{Client, Cluster, wait_until};
use serde_json::json;

use super::Probe;
use crate::measure::{Repeats, cores};

const CHEAP: &str = "sum_all";
const HEAVY: &str = "top_100_parts_details";
const ONCE: Repeats = Repeats { warmups: 0, runs: NonZeroUsize::MIN, budget: f64::INFINITY };
/// Time for the nodes to trust one that has come back, so that no trial gains from the last one's fault.
const REST: Duration = Duration::from_secs(1);

/// Reports each case with the seconds of its trials.
pub fn measure(
    cluster: &mut Cluster,
    probes: &[Probe],
    trials: usize,
    mut report: impl FnMut(&str, &[f64]),
) -> Result<()> {
    let find = |name| probes.iter().find(|probe| probe.query.name == name).context("a query is missing");
    let (cheap, heavy) = (find(CHEAP)?, find(HEAVY)?);
    let repeats = Repeats { warmups: 1, runs: trials.try_into()?, ..ONCE };
    let client = cluster[0].client();
    report(&format!("{CHEAP}, with all well and idle"), &cheap.time(&client, repeats)?);
    let crowd = 2 * cores();
    let crowded = amid(&client, heavy, crowd, || cheap.time(&client, repeats))?;
    report(&format!("{CHEAP}, beside {crowd} loops of {HEAVY}"), &crowded);

    for (role, offset) in [("a follower", 1), ("the leader", 0)] {
        let (mut first, mut next) = (Vec::new(), Vec::new());
        for _ in 0..trials {
            let leader = rest(cluster)?;
            let (frozen, client) = ((leader + offset) % 3, cluster[(leader + 2) % 3].client());
            cheap.time(&client, ONCE)?;
            cluster[frozen].freeze()?;
            first.extend(cheap.time(&client, ONCE)?);
            next.extend(cheap.time(&client, ONCE)?);
            cluster[frozen].thaw()?;
        }
        report(&format!("{CHEAP}, the first with {role} frozen"), &first);
        report(&format!("{CHEAP}, the next with {role} frozen"), &next);
    }

    let failovers: Vec<f64> = (0..trials).map(|_| fail_over(cluster)).collect::<Result<_>>()?;
    report("From kill -9 of the leader to a write", &failovers);
    Ok(())
}

/// Returns the leader once all is well.
fn rest(cluster: &Cluster) -> Result<usize> {
    cluster.await_settled()?;
    thread::sleep(REST);
    cluster.leader()
}

/// Does `work` while `count` clients ask `heavy` over and over.
fn amid<T>(client: &Client, heavy: &Probe, count: usize, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let (is_over, answered) = (AtomicBool::new(false), AtomicUsize::new(0));
    let ask = || {
        while !is_over.load(Ordering::Relaxed) {
            let outcome = heavy.time(client, ONCE);
            answered.fetch_add(1, Ordering::Relaxed);
            outcome?;
        }
        Ok::<_, anyhow::Error>(())
    };
    thread::scope(|scope| {
        let loops: Vec<_> = (0..count).map(|_| scope.spawn(ask)).collect();
        let outcome = wait_until("the heavy queries", || answered.load(Ordering::Relaxed) >= count);
        let outcome = outcome.and_then(|()| work());
        is_over.store(true, Ordering::Relaxed);
        loops.into_iter().try_for_each(|it| it.join().map_err(|_| anyhow!("a client panicked"))?)?;
        outcome
    })
}

/// The seconds from the leader's death until a survivor acknowledges a change of rules.
fn fail_over(cluster: &mut Cluster) -> Result<f64> {
    let leader = rest(cluster)?;
    let client = cluster[(leader + 1) % 3].client();
    let rules = json!([{"type": "dropForever"}]);
    let start = Instant::now();
    cluster[leader].kill();
    let write = || client.post("/druid/coordinator/v1/rules/failover", &rules);
    wait_until("a write to succeed", || matches!(write(), Ok((200, _))))?;
    let seconds = start.elapsed().as_secs_f64();
    cluster[leader].start().map(|()| seconds)
}
