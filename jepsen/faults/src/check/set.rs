//! Batches that are only ever added.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::{Anomaly, Kind, broken};
use crate::history::{Call, Listing, Op, Outcome, Time};

/// From when a batch must be in every fresh answer.
#[derive(PartialEq)]
pub enum Freshness {
    OnceAcknowledged,
    /// It is Kafka that acknowledges, and Dolmen reads it some time later.
    OnceSeen,
}

/// What is known of a batch. A time is `Time::MAX` if that never happened.
struct Batch {
    lane: u32,
    /// The start of the first attempt that did not fail.
    possible_from: Time,
    acknowledged: Time,
    /// The end of the first listing that had it.
    seen: Time,
}

pub fn check(ops: &[&Op], freshness: Freshness) -> Vec<Anomaly> {
    let (mut batches, mut found) = collect(ops);
    let listings = || {
        ops.iter().filter_map(|op| match &op.call {
            Call::List(listing) => Some((*op, op.succeeded()?, listing)),
            _ => None,
        })
    };
    for (_, end, listing) in listings() {
        for &(first, last) in &listing.whole {
            batches.range_mut(first..=last).for_each(|(_, batch)| batch.seen = batch.seen.min(end));
        }
    }
    for (op, end, listing) in listings() {
        found.extend(broken(op, &listing.broken));
        // For each lane, a time before which all that was acknowledged precedes something in the listing.
        let mut reach = HashMap::<u32, Time>::new();
        for number in listing.batches() {
            match batches.get(&number) {
                None => found.push(Anomaly::of(Kind::Invented, op, format!("saw batch {number}"))),
                Some(batch) if batch.possible_from > end => {
                    found.push(Anomaly::of(Kind::FailedButSeen, op, format!("saw batch {number}")));
                }
                Some(batch) => {
                    let reach = reach.entry(batch.lane).or_default();
                    *reach = batch.possible_from.max(*reach);
                }
            }
        }
        found.extend(batches.iter().filter(|(number, _)| !has(listing, **number)).find_map(
            |(number, batch)| {
                let kind = if !listing.is_stale
                    && freshness == Freshness::OnceAcknowledged
                    && batch.acknowledged < op.start
                {
                    Kind::Missing
                } else if !listing.is_stale && batch.seen < op.start {
                    Kind::WentBack
                } else {
                    reach.get(&batch.lane).filter(|&&reach| batch.acknowledged < reach).map(|_| Kind::Gap)?
                };
                Some(Anomaly::of(kind, op, format!("did not see batch {number}")))
            },
        ));
    }
    found
}

fn collect(ops: &[&Op]) -> (BTreeMap<u64, Batch>, Vec<Anomaly>) {
    let (mut batches, mut found, mut stored) = (BTreeMap::new(), Vec::new(), HashSet::new());
    for op in ops {
        let Call::Add { batch: number, lane, is_duplicate } = op.call else { continue };
        let never = Batch { lane, possible_from: Time::MAX, acknowledged: Time::MAX, seen: Time::MAX };
        let batch = batches.entry(number).or_insert(never);
        if let Some(end) = op.succeeded() {
            batch.acknowledged = batch.acknowledged.min(end);
            if is_duplicate && batch.possible_from == Time::MAX {
                found.push(Anomaly::of(
                    Kind::FailedButSeen,
                    op,
                    format!("found batch {number} stored already"),
                ));
            } else if !is_duplicate && !stored.insert(number) {
                found.push(Anomaly::of(Kind::Doubled, op, format!("stored batch {number} again")));
            }
        }
        if op.outcome != Outcome::Failed {
            batch.possible_from = batch.possible_from.min(op.start);
        }
    }
    (batches, found)
}

/// Whole or not.
fn has(listing: &Listing, batch: u64) -> bool {
    let run = listing.whole.get(listing.whole.partition_point(|&(_, last)| last < batch));
    run.is_some_and(|&(first, _)| first <= batch) || listing.broken.iter().any(|it| it.0 == batch)
}
