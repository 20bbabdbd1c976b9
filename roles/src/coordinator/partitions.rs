//! Which nodes read Kafka's partitions, and when a supervisor's change has waited long enough.
//!
//! Exactly-once does not rest on these commands, so they need no term: any owners are safe ones.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use dolmen_metadata::{Catalog, Change, Command, Health, Partition, Run, StreamCommand, Supervisor, Task};
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use super::Term;
use crate::supervisor::glance::{Sights, look_at, owners};
use crate::supervisor::spread::{step, targets};

const CHECK_EVERY: Duration = Duration::from_millis(250);
/// A change is forced once nothing has been read or published for it in this long.
const FORCE_AFTER: Duration = Duration::from_secs(30);

/// What the last round found of a supervisor.
struct Seen {
    visible: BTreeMap<u32, u64>,
    /// While a change is pending: every offset that should move, and since when none has.
    standstill: Option<(Vec<u64>, Instant)>,
}

impl Term<'_> {
    pub(super) async fn place_partitions(&self) {
        let mut seen = HashMap::new();
        loop {
            let catalog = self.of.store.wait_for(|catalog| catalog.supervisors().next().is_some()).await;
            let rounds: Vec<_> = catalog
                .supervisors()
                .map(|(run, supervisor)| {
                    let earlier = seen.remove(&run);
                    self.tend_supervisor(&catalog, run, supervisor, earlier)
                })
                .collect();
            seen = join_all(rounds).await.into_iter().collect();
            sleep(CHECK_EVERY).await;
        }
    }

    async fn tend_supervisor(
        &self,
        catalog: &Catalog,
        run: Run,
        supervisor: &Supervisor,
        earlier: Option<Seen>,
    ) -> (Run, Seen) {
        let Supervisor { partitions, pending, .. } = supervisor;
        let mut targets = targets(catalog, &run, supervisor);
        targets.retain(|number, target| partitions[number].owners != *target);
        let mut nodes = owners(supervisor);
        let is_settled = targets.is_empty() && pending.is_empty() || supervisor.is_drained();
        nodes.retain(|&id| !is_settled && catalog.node(id).is_some_and(|node| node.health == Health::Up));
        let sights = look_at(&self.of.links, nodes, &run, supervisor, false).await;

        let mut assignments = BTreeMap::new();
        for (number, target) in targets {
            // A follower of a busy partition is always a little behind, so the last round's end will do.
            let partition = &partitions[&number];
            let goal = earlier.as_ref().and_then(|it| it.visible.get(&number)).unwrap_or(&partition.visible);
            let has_caught_up =
                |node| matches!(sights.get(&node), Some(Ok(sight)) if sight.end(number) >= *goal);
            let owners = step(catalog, partition, &target, has_caught_up);
            assignments.extend((owners != partition.owners).then_some((number, owners)));
        }
        let standstill = (!pending.is_empty()).then(|| {
            let ends = sights.values().flatten().flat_map(|sight| sight.tails.values().map(|tail| tail.end));
            let offsets: Vec<u64> = partitions.values().map(|it| it.published).chain(ends).collect();
            earlier
                .and_then(|it| it.standstill)
                .filter(|it| it.0 == offsets)
                .unwrap_or((offsets, Instant::now()))
        });

        // Reading has stopped already, so a pause is not worth taking rows out of the answers for.
        let can_wait = pending.iter().all(|change| matches!(change, Change::Suspend(_)));
        let is_overdue = |since: Instant| {
            !can_wait && since.elapsed() >= FORCE_AFTER || is_beyond_saving(supervisor, &sights)
        };
        let command = if standstill.as_ref().is_some_and(|it| is_overdue(it.1))
            && !is_handing_off(catalog, supervisor)
        {
            tracing::warn!(supervisor = ?run.id, "changing a supervisor whose latest events cannot be published");
            Some(StreamCommand::Force(run.clone()))
        } else {
            (!assignments.is_empty()).then(|| StreamCommand::Assign(run.clone(), assignments))
        };
        if let Some(command) = command {
            // If this fails, the next round finds the same again.
            let _ = self.of.store.write(Command::Stream(command)).await;
        }
        let visible = partitions.iter().map(|(&number, it)| (number, it.visible)).collect();
        (run, Seen { visible, standstill })
    }
}

/// An owner's other handoffs count too, as this one may be waiting for their memory.
fn is_handing_off(catalog: &Catalog, supervisor: &Supervisor) -> bool {
    let owners = owners(supervisor);
    catalog.running_tasks().any(|task| task.kind == Task::HANDOFF && owners.contains(&task.node))
}

/// Whether, for each partition that is left to publish, no owner has its next slice or can get it.
fn is_beyond_saving(supervisor: &Supervisor, sights: &Sights) -> bool {
    let is_lost = |number: &u32, partition: &Partition| {
        let lacks = |node| {
            let tail = sights.get(node).and_then(|sight| sight.as_ref().ok()?.tails.get(number));
            tail.is_some_and(|tail| tail.is_stuck && tail.end < partition.cut.unwrap_or(partition.visible))
        };
        !partition.owners.is_empty() && partition.owners.iter().all(lacks)
    };
    supervisor.partitions.iter().all(|(number, it)| it.published == it.visible || is_lost(number, it))
}
