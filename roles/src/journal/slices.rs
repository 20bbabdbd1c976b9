//! The life of a slice, as the leader drives it: it is cut, handed off, and then trimmed away.
//!
//! Each step follows from the ledger and the catalog alone, so a new leader goes on where the last stopped.

use std::sync::Arc;
use std::time::Duration;

use dolmen_metadata::{Catalog, Move};
use dolmen_sabotage::step;
use futures::future::join_all;
use tokio::time::sleep;

use super::ledger::Source;
use super::{Entry, Journal, Ledger, Replica};

const CHECK_EVERY: Duration = Duration::from_millis(50);
/// A data source is handed off once it pins this part of the journal, however few events it has itself.
const PARTS_OF_JOURNAL: u64 = 4;

impl Journal {
    pub(super) async fn tend_slices(&self, replica: &Replica) {
        loop {
            let (ledger, catalog) = (replica.group.latest(), self.store.latest());
            let steps = ledger.unpublished().filter_map(|it| self.next_step(replica, &ledger, &catalog, it));
            let writes: Vec<_> = steps.map(|entry| replica.group.write(entry)).collect();
            drop((ledger, catalog));
            // What fails is found again in the next round.
            join_all(writes).await;
            sleep(CHECK_EVERY).await;
        }
    }

    fn next_step(
        &self,
        replica: &Replica,
        ledger: &Ledger,
        catalog: &Catalog,
        (name, source): (&Arc<str>, &Source),
    ) -> Option<Entry> {
        let key = replica.tail_key(name);
        let published = key.published(catalog)?;
        if published > source.trimmed {
            step("journal", "trimming");
            return Some(Entry::Trim(name.clone(), published));
        }
        if let Some(to) = source.cut {
            step("journal", "cut");
            self.realtime.hand_off(&key.origin, name, vec![Move { partition: 0, from: source.trimmed, to }]);
            return None;
        }
        // A handoff gives back the room of the log and of the parts.
        let is_due = !ledger.full.is_empty() && self.full_member(ledger).is_some()
            || ledger.pinned_by(source) >= self.settings.journal_bytes / PARTS_OF_JOURNAL
            || self.realtime.tail(&key).backlog(source.trimmed).is_due(&self.realtime.pace);
        is_due.then(|| Entry::Cut(name.clone()))
    }
}
