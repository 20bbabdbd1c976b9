//! The inner loop: from the passing rows of a block to the groups that they fall into.

use std::sync::Arc;

use dolmen_segment::{BLOCK_ROWS, Mask, NULL_ID, NumberColumn, Pick, Segment, Total};

use super::aggregate::BoundAggregator;
use super::dimension::{BoundDimension, Buckets, Seen};
use super::measure::Scratch;
use super::slots::KeyBatch;
use super::{GroupTable, Job};
use crate::Error;
use crate::filter::BoundFilter;
use crate::morsel::Morsel;
use crate::plan::Shape;
use crate::runtime::{Reservation, check_awaited};

/// A row counts once for each combination of its multi-value dimensions, up to this many.
const COMBINATIONS_PER_ROW_MAX: usize = 1 << 16;

/// A grouping bound to the columns of one segment.
pub struct BoundSegment {
    filter: BoundFilter,
    /// `None` when the granularity is `all`.
    times: Option<Arc<NumberColumn>>,
    dimensions: Vec<BoundDimension>,
    aggregators: Vec<BoundAggregator>,
    _memory: Reservation,
}

impl BoundSegment {
    /// `None` if the filter passes no row of the segment.
    pub fn new(job: &Job, segment: &Segment) -> Result<Option<Self>, Error> {
        let (mut memory, grouping) = (job.budget.reservation(), &job.grouping);
        let filter = BoundFilter::new(&job.plan.filter, segment, &mut memory)?;
        if filter.constant() == Some(false) {
            return Ok(None);
        }
        let aggregators =
            grouping.aggregators.iter().map(|it| BoundAggregator::new(it, segment, &job.budget, &mut memory));
        Ok(Some(Self {
            filter,
            times: if grouping.granularity.is_all() { None } else { Some(segment.times()?.clone()) },
            dimensions: dimensions_of(job, segment)?,
            aggregators: aggregators.collect::<Result<_, _>>()?,
            _memory: memory,
        }))
    }

    /// Makes it serve another job of the same plan, which has other keys.
    pub fn bind_dimensions(&mut self, job: &Job, segment: &Segment) -> Result<(), Error> {
        dimensions_of(job, segment).map(|dimensions| self.dimensions = dimensions)
    }
}

fn dimensions_of(job: &Job, segment: &Segment) -> Result<Vec<BoundDimension>, Error> {
    let (pairs, is_top_n) =
        (job.grouping.dimensions.iter().zip(&job.keys), job.grouping.shape == Shape::TopN);
    pairs.map(|(it, keys)| BoundDimension::new(segment, it, keys, is_top_n)).collect()
}

pub struct Worker {
    table: GroupTable,
    batch: Vec<KeyBatch>,
    buckets: Buckets,
    seen: Vec<Seen>,
    seen_memory: Reservation,
    scratch: Box<Scratch>,
}

/// The passing rows of one block.
struct Block<'a> {
    job: &'a Job,
    segment: &'a BoundSegment,
    number: usize,
    rows: Mask,
    /// The id of the time bucket, if all the rows share it.
    bucket: Option<u32>,
}

impl Worker {
    pub fn new(job: &Job, table: GroupTable) -> Self {
        Self {
            table,
            batch: vec![[NULL_ID; BLOCK_ROWS]; job.keys.len()],
            buckets: Buckets::NEW,
            seen: job.grouping.dimensions.iter().map(|_| Seen::new(&job.budget)).collect(),
            seen_memory: job.budget.reservation(),
            scratch: Scratch::new(),
        }
    }

    pub fn into_table(self) -> GroupTable {
        self.table
    }

    /// Takes the groups found so far, and goes on with `next`.
    pub fn replace_table(&mut self, next: GroupTable) -> GroupTable {
        std::mem::replace(&mut self.table, next)
    }

    pub fn run(&mut self, job: &Job, segment: &BoundSegment, morsel: &Morsel) -> Result<(), Error> {
        let is_multi_value = segment.dimensions.iter().any(BoundDimension::has_lists);
        for (number, rows) in morsel.blocks(&segment.filter) {
            let bucket = match segment.times.as_ref().zip(job.keys.last()) {
                Some((times, keys)) => {
                    self.buckets.of_block(times, number, &job.grouping.granularity, keys)?
                }
                None => Some(NULL_ID),
            };
            let block = Block { job, segment, number, rows, bucket };
            let only_key = match &segment.dimensions[..] {
                [] => bucket,
                [only] if segment.times.is_none() => {
                    only.of_block(number, &job.keys[0], &mut self.seen[0])?
                }
                _ => None,
            };
            match only_key {
                Some(id) => self.reduce(&block, id)?,
                _ if is_multi_value => self.explode(&block)?,
                _ => self.scatter(&block, block.rows.pick(&mut [0; BLOCK_ROWS]))?,
            }
        }
        self.seen_memory.cover(2 * self.seen.iter().map(Seen::heap_bytes).sum::<usize>())
    }

    /// All the rows are of one group.
    fn reduce(&mut self, block: &Block<'_>, id: u32) -> Result<(), Error> {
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
    fn scatter(&mut self, block: &Block<'_>, pick: Pick<'_>) -> Result<(), Error> {
        let (Block { job, segment, number, .. }, count) = (block, pick.len());
        for (key, dimension) in segment.dimensions.iter().enumerate() {
            dimension.read(
                *number,
                pick,
                &job.keys[key],
                &mut self.seen[key],
                &mut self.batch[key][..count],
            )?;
        }
        if let Some(times) = &segment.times {
            let key = segment.dimensions.len();
            let ids = &mut self.batch[key][..count];
            match block.bucket {
                Some(bucket) => ids.fill(bucket),
                None => {
                    let mut buffer = [0; BLOCK_ROWS];
                    let times = times.read_longs(*number, pick, &mut buffer);
                    self.buckets.of_rows(times, &job.grouping.granularity, &job.keys[key], ids)?;
                }
            }
        }
        let mut slots = [0; BLOCK_ROWS];
        let targets = self.table.assign(&self.batch, &mut slots[..count])?;
        self.table.rows.fold_longs(targets, &[1; BLOCK_ROWS], true);
        for (aggregator, aggregate) in segment.aggregators.iter().zip(&mut self.table.aggregates) {
            aggregator.scatter(*number, &block.rows, pick, targets, aggregate, &mut self.scratch)?;
        }
        Ok(())
    }

    /// Repeats each row for every combination of its values, and scatters the repeats in batches.
    fn explode(&mut self, block: &Block<'_>) -> Result<(), Error> {
        let mut columns = Vec::new();
        for (key, dimension) in block.segment.dimensions.iter().enumerate() {
            if dimension.has_lists() {
                let lists = dimension.read_lists(
                    block.number,
                    &block.rows,
                    &block.job.keys[key],
                    &mut self.seen[key],
                )?;
                columns.push((key, lists));
            }
        }
        let (mut repeats, mut count) = ([0; BLOCK_ROWS], 0);
        for row in block.rows.pick(&mut [0; BLOCK_ROWS]).iter() {
            let combinations = columns
                .iter()
                .fold(1, |product: usize, (_, lists)| product.saturating_mul(lists.row(row).len()));
            if combinations > COMBINATIONS_PER_ROW_MAX {
                return Err(Error::TooLarge(format!(
                    "the multi-value dimensions of one row make more than {COMBINATIONS_PER_ROW_MAX} groups; group by fewer of them"
                )));
            }
            // A morsel of such rows can take far longer than a step of the pool should.
            check_awaited()?;
            for combination in 0..combinations {
                let mut rest = combination;
                for (key, lists) in &columns {
                    let ids = lists.row(row);
                    let position;
                    (position, rest) =
                        if rest < ids.len() { (rest, 0) } else { (rest % ids.len(), rest / ids.len()) };
                    self.batch[*key][count] = ids[position];
                }
                repeats[count] = row as u16;
                count += 1;
                if count == BLOCK_ROWS {
                    self.scatter(block, Pick::Rows(&repeats))?;
                    count = 0;
                }
            }
        }
        if count > 0 { self.scatter(block, Pick::Rows(&repeats[..count])) } else { Ok(()) }
    }
}
