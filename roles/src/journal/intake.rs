//! Whether the journal can take a push now.

use std::time::Duration;

use dolmen_metadata::Health;
use tokio::time::{Instant, sleep};

use super::{Journal, Ledger, Replica};
use crate::Error;

/// Senders are slowed down for this long before they are turned away.
const WAIT_FOR_ROOM: Duration = Duration::from_secs(2);
const CHECK_EVERY: Duration = Duration::from_millis(5);
/// Queries wait for what has been acknowledged and not yet indexed, so that is kept small.
const UNINDEXED_BYTES_MAX: u64 = 16 << 20;

impl Journal {
    /// Fails, saying why, unless there is room for a push or soon will be.
    pub async fn wait_for_room(&self, replica: &Replica, has_key: bool) -> Result<(), Error> {
        if let Some(node) = self.full_member(&replica.group.latest()) {
            return Err(Error::Unavailable(format!(
                "the disk of {} is nearly full; free some room there, or lower its --disk-reserve",
                self.links.name(node)
            )));
        }
        if has_key && replica.group.latest().keys.count() >= self.keys_max {
            return Err(Error::Busy(format!(
                "{} idempotency keys are remembered, which is all that there is memory for; \
                 send larger batches, shorten --keep-keys or raise --memory",
                self.keys_max
            )));
        }
        let give_up_at = Instant::now() + WAIT_FOR_ROOM;
        loop {
            match self.check_backlog(replica) {
                Err(_) if Instant::now() < give_up_at => sleep(CHECK_EVERY).await,
                outcome => return outcome,
            }
        }
    }

    /// A member whose disk fills up stops, so it holds back the pushes to all of them while it is up.
    pub(super) fn full_member(&self, ledger: &Ledger) -> Option<u64> {
        let (catalog, own_id) = (self.store.latest(), self.links.own_id());
        let is_other_member = |&id: &u64| {
            id != own_id
                && catalog.journal().is_some_and(|journal| journal.members.contains(&id))
                && catalog.node(id).is_some_and(|node| node.health == Health::Up)
        };
        self.realtime
            .is_disk_full()
            .then_some(own_id)
            .or_else(|| ledger.full.iter().copied().find(is_other_member))
    }

    fn check_backlog(&self, replica: &Replica) -> Result<(), Error> {
        let ledger = replica.group.latest();
        if let Some((name, _)) = ledger.unpublished().next()
            && ledger.bytes() >= self.settings.journal_bytes
        {
            return Err(Error::Busy(format!(
                "the journal is at its --journal-size, and waits for a handoff of {}; \
                 if this lasts, see the tasks of the type handoff",
                dolmen_model::text::quote(name)
            )));
        }
        match ledger.position.saturating_sub(*replica.fed.borrow()) > UNINDEXED_BYTES_MAX {
            true => Err(Error::Busy(format!("{} is still indexing earlier events", self.name()))),
            false => Ok(()),
        }
    }
}
