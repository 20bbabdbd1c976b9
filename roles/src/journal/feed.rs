//! Hands committed batches to the realtime role.
//!
//! It compares the ledger with each tail, and remembers nothing. So a restart, a snapshot from the leader
//! and a tail that was thrown away are all caught up with in the same way.

use std::sync::Arc;
use std::time::Duration;

use dolmen_ingest::stream::Events;
use dolmen_metadata::{Catalog, Origin, Report};
use tokio::time::timeout;

use super::ledger::Source;
use super::{Entry, Journal, Replica};
use crate::Error;
use crate::error::blocking;
use crate::realtime::{Stretch, Tail, TailKey};

/// The catalog and the tails can change while the ledger does not.
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// One turn of one data source.
const BATCHES_AT_ONCE: usize = 1024;
const BYTES_AT_ONCE: usize = 1 << 20;
/// More than this is decoded on a thread that may block.
const INLINE_BYTES_MAX: usize = 32 << 10;

impl Replica {
    pub fn tail_key(&self, data_source: &Arc<str>) -> TailKey {
        TailKey { origin: Origin::Journal(self.epoch), data_source: data_source.clone(), partition: 0 }
    }
}

impl Journal {
    /// Returns only if the log is damaged.
    pub(super) async fn feed(&self, replica: &Replica) -> Error {
        let mut changes = replica.group.watch();
        loop {
            let (ledger, catalog) = (changes.borrow_and_update().clone(), self.store.latest());
            let is_member = catalog.journal().is_some_and(|it| it.members.contains(&self.links.own_id()));
            let (mut fed, mut has_moved) = (ledger.position, false);
            for (name, source) in ledger.unpublished().filter(|_| is_member) {
                let tail = self.realtime.tail(&replica.tail_key(name));
                match self.feed_tail(replica, &catalog, source, &tail).await {
                    Ok(has_grown) => has_moved |= has_grown,
                    Err(error) => return error,
                }
                fed = source.batches_from(tail.end()).next().map_or(fed, |(_, position)| fed.min(position));
            }
            replica.fed.send_replace(fed);
            if fed == ledger.position || !has_moved {
                drop((ledger, catalog));
                let _ = timeout(LOOK_EVERY, changes.changed()).await;
            }
        }
    }

    /// Gives a tail its next batches, and tells whether there were any.
    async fn feed_tail(
        &self,
        replica: &Replica,
        catalog: &Catalog,
        source: &Source,
        tail: &Arc<Tail>,
    ) -> Result<bool, Error> {
        let published = tail.key.published(catalog).unwrap_or_default().max(source.trimmed);
        let mut from = tail.resume(published);
        let offsets: Vec<u64> = source.batches_from(from).take(BATCHES_AT_ONCE).map(|(it, _)| it).collect();
        if offsets.is_empty() {
            return Ok(false);
        }
        self.realtime.wait_for_room().await;
        let entries = match replica.group.commands(&offsets, BYTES_AT_ONCE).await {
            Ok(entries) => entries,
            Err(error @ dolmen_consensus::Error::Failed(_)) => return Err(error.into()),
            // They have been published and purged since, or the node is stopping.
            Err(_) => return Ok(false),
        };
        let encoded = |entry| if let Entry::Push(push) = entry { push.events } else { Default::default() };
        let batches: Vec<_> = entries.into_iter().map(encoded).collect();
        let is_short = batches.iter().map(|batch| batch.len()).sum::<usize>() <= INLINE_BYTES_MAX;
        let (tail, slice_starts) = (tail.clone(), [Some(published), source.cut]);
        let append = move || {
            for (offset, batch) in offsets.into_iter().zip(batches) {
                let events = Events::decode(&batch).map_err(|cause| {
                    Error::Fault(format!("cannot read entry {offset} of the journal: {cause}"))
                })?;
                let report = Report { processed: events.rows() as u64, ..Report::default() };
                let starts_slice = slice_starts.contains(&Some(from));
                tail.append(Stretch { from, to: offset + 1, events: Some(events), report, starts_slice });
                from = offset + 1;
            }
            Ok(true)
        };
        if is_short { append() } else { blocking(append).await }
    }
}
