//! Cutting and handing off. This is apart from the readers, so that it goes on while Kafka is away.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use dolmen_metadata::{Catalog, Command, Move, Origin, Run, StreamCommand, Supervisor};
use futures::future::join_all;
use tokio::time::sleep;

use super::Supervisors;
use crate::realtime::Backlog;

const CHECK_EVERY: Duration = Duration::from_millis(50);
/// Then another owner hands off too, as the first may be unable to.
const STEP_IN_AFTER: Duration = Duration::from_secs(20);

/// When this node first saw each cut, by its run, partition and offset.
type Cuts = HashMap<(Run, u32, u64), Instant>;

impl Supervisors {
    pub(super) async fn tend_slices(&self) {
        let mut cuts = Cuts::new();
        loop {
            let catalog = self.store.wait_for(|it| it.supervisors().any(|(_, it)| !it.is_drained())).await;
            let (earlier, mut writes) = (std::mem::take(&mut cuts), Vec::new());
            for (run, supervisor) in catalog.supervisors() {
                self.hand_off(&run, supervisor, &earlier, &mut cuts);
                let due = self.due(&catalog, &run, supervisor);
                if !due.is_empty() {
                    writes.push(self.store.write(Command::Stream(StreamCommand::Cut(run, due))));
                }
            }
            drop(catalog);
            // What fails is found again in the next round.
            join_all(writes).await;
            sleep(CHECK_EVERY).await;
        }
    }

    fn hand_off(&self, run: &Run, supervisor: &Supervisor, earlier: &Cuts, cuts: &mut Cuts) {
        let (own_id, mut moves) = (self.links.own_id(), Vec::new());
        for (&partition, own) in supervisor.partitions.iter().filter(|(_, it)| it.owners.contains(&own_id)) {
            let Some(to) = own.cut else { continue };
            let key = (run.clone(), partition, to);
            let seen_at = earlier.get(&key).copied().unwrap_or_else(Instant::now);
            cuts.insert(key, seen_at);
            if own.owners[0] == own_id || seen_at.elapsed() >= STEP_IN_AFTER {
                moves.push(Move { partition, from: own.published, to });
            }
        }
        self.realtime.hand_off(&Origin::Kafka(run.clone()), &supervisor.spec.data_source, moves);
    }

    /// The partitions to cut. Those of a node go together, so that they share their segments.
    fn due(&self, catalog: &Catalog, run: &Run, supervisor: &Supervisor) -> Vec<u32> {
        let uncut = supervisor.partitions.iter().filter(|(_, it)| {
            it.owners.first() == Some(&self.links.own_id()) && it.cut.is_none() && it.published < it.visible
        });
        let tails: Vec<_> =
            uncut.map(|(&number, it)| (self.tail(run, supervisor, number), it.published)).collect();
        let backlog: Backlog = tails.iter().map(|(tail, published)| tail.backlog(*published)).sum();
        let is_due = !supervisor.is_reading()
            || self.is_leaving(catalog)
            || tails.first().is_some_and(|(tail, _)| backlog.is_due(&tail.pace()));
        tails.iter().filter(|_| is_due).map(|(tail, _)| tail.key.partition).collect()
    }
}
