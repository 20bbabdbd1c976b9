//! Combining the groups of several workers or nodes.

use std::sync::Arc;

use dolmen_segment::{BLOCK_ROWS, NULL_ID};
use futures::future::{Either, ready, try_join_all};

use super::{Groups, KeyBatch, Keys};
use crate::Error;
use crate::runtime::Lane;

/// How many aggregator states one step of the pool folds.
const STATES_PER_STEP: usize = 64 << 10;

impl Groups {
    /// Merges in pairs, in parallel, the smaller of each pair into the larger.
    pub(super) async fn merge(mut partials: Vec<Self>, lane: &Lane) -> Result<Option<Self>, Error> {
        while partials.len() > 1 {
            let others = partials.split_off(partials.len().div_ceil(2));
            let unpaired = partials.split_off(others.len());
            let merges = partials.into_iter().zip(others).map(|(one, other)| {
                let mut pair = Pair::new(one, other);
                if pair.is_slight() {
                    return Either::Left(ready(pair.step().map(|_| pair.into)));
                }
                let mut pair = Some(pair);
                Either::Right(lane.run_steps(move || {
                    let is_done = pair.as_mut().map_or(Ok(false), Pair::step)?;
                    Ok(pair.take_if(|_| is_done).map(|pair| pair.into))
                }))
            });
            partials = try_join_all(merges).await?;
            partials.extend(unpaired);
        }
        Ok(partials.pop())
    }
}

struct Pair {
    into: Groups,
    from: Groups,
    /// How many slots of `from` are merged.
    done: usize,
    /// For each key whose tables differ, the id in `into` of each id of `from` that was met so far.
    translations: Vec<Vec<u32>>,
    batch: Vec<KeyBatch>,
}

impl Pair {
    fn new(one: Groups, other: Groups) -> Self {
        let (into, from) =
            if one.table.slot_count() < other.table.slot_count() { (other, one) } else { (one, other) };
        Self { translations: vec![Vec::new(); into.keys.len()], into, from, done: 0, batch: Vec::new() }
    }

    fn have_same_ids(&self) -> bool {
        self.from.keys.iter().zip(&self.into.keys).all(|(theirs, ours)| Arc::ptr_eq(theirs, ours))
    }

    /// Whether it is one step that takes less time than waking a thread for it would.
    fn is_slight(&self) -> bool {
        let (table, aggregators) = (&self.from.table, &self.from.grouping.aggregators);
        self.have_same_ids()
            && self.into.table.slot_count() <= BLOCK_ROWS
            && table.slot_count() * (1 + aggregators.len()) <= BLOCK_ROWS
            && (0..aggregators.len()).all(|index| table.aggregate(index).is_numbers())
    }

    /// Merges some more, and says whether that was all.
    fn step(&mut self) -> Result<bool, Error> {
        let have_same_ids = self.have_same_ids();
        let Self { into, from, done, translations, batch } = self;
        batch.resize(into.keys.len(), [NULL_ID; BLOCK_ROWS]);
        let slots = STATES_PER_STEP.div_ceil(1 + from.grouping.aggregators.len()).max(BLOCK_ROWS);
        let end = from.table.slot_count().min(*done + slots);
        if have_same_ids && into.table.absorb_alike(&from.table, *done..end)? {
            *done = end;
        }
        for theirs in from.table.groups_in(*done..end).chunks(BLOCK_ROWS) {
            for (key, known) in translations.iter_mut().enumerate() {
                let mut ids = from.table.ids(key, theirs);
                if !Arc::ptr_eq(&from.keys[key], &into.keys[key]) {
                    translate(&mut ids, known, &from.keys[key], &into.keys[key])?;
                }
                batch[key][..ids.len()].copy_from_slice(&ids);
            }
            into.table
                .absorb(batch, &from.table.rows(theirs), |index| Ok(from.table.states(index, theirs)))?;
        }
        *done = end;
        Ok(end == from.table.slot_count())
    }
}

/// The values are copied out first, as two merges that each held both tables could deadlock.
fn translate(ids: &mut [u32], known: &mut Vec<u32>, from: &Keys, into: &Keys) -> Result<(), Error> {
    known.resize(known.len().max(ids.iter().max().map_or(0, |&id| id as usize + 1)), NULL_ID);
    let unknown: Vec<u32> =
        ids.iter().copied().filter(|&id| id != NULL_ID && known[id as usize] == NULL_ID).collect();
    for (&theirs, ours) in unknown.iter().zip(into.adopt(&from.values(unknown.clone()))?) {
        known[theirs as usize] = ours;
    }
    ids.iter_mut().for_each(|id| *id = known[*id as usize]);
    Ok(())
}
