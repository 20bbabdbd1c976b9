//! Folding rows into a worker's table by their slots.

use std::ops::Range;

use dolmen_segment::{BLOCK_ROWS, NULL_ID, Pick, Total};

use super::accumulator::Targets;
use super::aggregate::{Aggregate, BoundAggregator};
use super::buckets::Buckets;
use super::dimension::{Seen, long_extremes};
use super::measure::{BoundFold, Scratch};
use super::pad::{Pad, Rows};
use super::worker::{Block, BoundSegment};
use super::{GroupTable, Job, KeyBatch};
use crate::Error;

/// The arrays of fewer slots stay in a near cache, where a pad would gain nothing.
const PADDED_SLOTS_MIN: usize = 1 << 10;

/// A table, and what is needed to fold rows into it by their slots.
pub(super) struct Sink {
    pub table: GroupTable,
    /// Its cells are the table's slots.
    pad: Option<Pad>,
    pub buckets: Buckets,
    pub seen: Vec<Seen>,
    scratch: Box<Scratch>,
}

impl Sink {
    pub fn new(job: &Job, table: GroupTable, pad: Option<Pad>) -> Self {
        Self {
            table,
            // Rows alone are counted in one array as it is.
            pad: pad.filter(|pad| pad.stride() > 1),
            buckets: Buckets::NEW,
            seen: job.grouping.dimensions.iter().map(|_| Seen::new(&job.budget)).collect(),
            scratch: Scratch::new(),
        }
    }

    /// Folds whole `blocks` of `count` rows from their statistics, if that is all that they need.
    pub fn reduce_blocks(
        &mut self,
        job: &Job,
        segment: &BoundSegment,
        blocks: Range<usize>,
        count: usize,
    ) -> Result<bool, Error> {
        let folds = || segment.aggregators.iter().map(BoundAggregator::as_fold);
        if !job.plan.context.use_block_statistics
            || !segment.dimensions.is_empty()
            || segment.filter.constant() != Some(true)
            || !folds().all(|fold| fold.is_some_and(BoundFold::takes_statistics))
        {
            return Ok(false);
        }
        let mut id = NULL_ID;
        if let Some(times) = &segment.times {
            let extremes = long_extremes(times, blocks.start).zip(long_extremes(times, blocks.end - 1));
            let Some(((min, _), (_, max))) = extremes else { return Ok(false) };
            let bucket;
            (bucket, id) = self.buckets.of(min, &job.grouping.granularity, &job.keys[0])?;
            if !bucket.contains(max) {
                return Ok(false);
            }
        }
        let slot = self.table.slot_of(id)?;
        self.table.rows.fold_total(slot, Total::Long(count as i128));
        for (fold, aggregate) in folds().flatten().zip(&mut self.table.aggregates) {
            if let Aggregate::Folds(into) | Aggregate::Means(into) = aggregate {
                fold.reduce_blocks(blocks.clone(), count, slot, into);
            }
        }
        Ok(true)
    }

    /// All the rows are of one group.
    pub fn reduce(&mut self, block: &Block<'_>, id: u32) -> Result<(), Error> {
        let (slot, count) = (self.table.slot_of(id)?, block.rows.count());
        self.table.rows.fold_total(slot, Total::Long(count as i128));
        let use_statistics = block.job.plan.context.use_block_statistics;
        for (aggregator, aggregate) in block.segment.aggregators.iter().zip(&mut self.table.aggregates) {
            aggregator.reduce(
                block.number,
                (&block.rows, count),
                slot,
                use_statistics,
                aggregate,
                &mut self.scratch,
            )?;
        }
        Ok(())
    }

    /// Each picked row has a group of its own.
    pub fn scatter(
        &mut self,
        block: &Block<'_>,
        pick: Pick<'_>,
        batch: &mut [KeyBatch],
    ) -> Result<(), Error> {
        let (&Block { job, segment, number, .. }, count) = (block, pick.len());
        for (key, dimension) in segment.dimensions.iter().enumerate() {
            dimension.read(number, pick, &job.keys[key], &mut self.seen[key], &mut batch[key][..count])?;
        }
        if let Some(times) = &segment.times {
            let key = segment.dimensions.len();
            let ids = &mut batch[key][..count];
            match block.bucket {
                Some(bucket) => ids.fill(bucket),
                None => {
                    let mut buffer = [0; BLOCK_ROWS];
                    let times = times.read_longs(number, pick, &mut buffer);
                    self.buckets.of_rows(times, &job.grouping.granularity, &job.keys[key], ids)?;
                }
            }
        }
        let (mut slots, aggregators) = (vec![0; count], &segment.aggregators[..]);
        let targets = self.table.assign(batch, &mut slots)?;
        let length = self.table.slot_count();
        // Each slot is read once more when the pad is drained, which only many rows make up for.
        if let Some(pad) = &mut self.pad
            && (targets.greatest - targets.least) as usize >= PADDED_SLOTS_MIN
            && count >= BLOCK_ROWS / 8
            && let Some(magnitude) = Pad::magnitude(aggregators, number)
            && pad.grow(length)
        {
            let rows = Rows { aggregators, block: number, passing: &block.rows, pick, magnitude };
            if pad.is_full(&rows) {
                drain(pad, &mut self.table);
            }
            pad.add(&rows, targets.slots);
            return Ok(());
        }
        self.table.rows.fold_longs(targets, &[1; BLOCK_ROWS], true);
        for (aggregator, aggregate) in aggregators.iter().zip(&mut self.table.aggregates) {
            aggregator.scatter(number, &block.rows, pick, targets, aggregate, &mut self.scratch)?;
        }
        Ok(())
    }

    /// Gives the table all that is on the pad.
    pub fn drain(&mut self) {
        self.pad.iter_mut().for_each(|pad| drain(pad, &mut self.table));
    }
}

/// Moves the states on a pad whose cells are the slots of `table`.
fn drain(pad: &mut Pad, table: &mut GroupTable) {
    let length = pad.len().min(table.slot_count());
    for first in (0..length).step_by(BLOCK_ROWS / 4) {
        let drained = pad.drain(first..length.min(first + BLOCK_ROWS / 4), 1);
        let Some((&least, &greatest)) = drained.cells.first().zip(drained.cells.last()) else { continue };
        let targets = Targets { slots: &drained.cells, least, greatest };
        table.rows.fold_longs(targets, &drained.rows, false);
        for (aggregate, states) in table.aggregates.iter_mut().zip(&drained.states) {
            if let Aggregate::Folds(into) | Aggregate::Means(into) = aggregate {
                into.absorb(targets, states);
            }
        }
    }
    pad.reset(0..0);
}
