//! What every member tells the journal: whether its disk has room, and that time has passed.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::{Entry, Journal, Replica};

const CHECK_EVERY: Duration = Duration::from_millis(200);
/// A key outlives its stated time by up to two of these parts of it.
const GENERATIONS: u32 = 8;

impl Journal {
    /// A write that fails is made again in the next round, if it is still called for.
    pub(super) async fn keep_up(&self, replica: &Replica) {
        let (group, node, keep) = (&replica.group, self.links.own_id(), self.settings.keep_keys);
        let (mut tick, mut since) = (None, Instant::now());
        loop {
            let (ledger, is_full) = (group.latest(), self.realtime.is_disk_full());
            if tick.replace(ledger.keys.tick()) != tick {
                since = Instant::now();
            }
            let age =
                (since.elapsed() >= keep / GENERATIONS && ledger.keys.count() > 0).then(|| Entry::Age {
                    tick: ledger.keys.tick(),
                    elapsed_millis: since.elapsed().as_millis() as u64,
                    keep_millis: keep.as_millis() as u64,
                });
            let room = (is_full != ledger.full.contains(&node)).then_some(Entry::Room { node, is_full });
            drop(ledger);
            for entry in [room, age].into_iter().flatten() {
                let _ = group.write(entry).await;
            }
            sleep(CHECK_EVERY).await;
        }
    }
}
