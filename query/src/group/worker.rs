//! The inner loop: from the passing rows of a block to the groups that they fall into.

use std::sync::Arc;

use dolmen_segment::{BLOCK_ROWS, Mask, NULL_ID, NumberColumn, Pick, Segment};

use super::aggregate::{Aggregate, BoundAggregator};
use super::dimension::{BoundDimension, Seen, long_extremes};
use super::explode::explode;
use super::grid::{Grid, Outlet};
use super::pad::{Pad, Rows};
use super::sink::Sink;
use super::{GroupTable, Job, KeyBatch, Keys, by_value};
use crate::Error;
use crate::filter::BoundFilter;
use crate::morsel::Morsel;
use crate::plan::Shape;
use crate::runtime::Reservation;

/// A block is cut at its time buckets if they have about so many of its passing rows each.
const ROWS_PER_RUN_MIN: usize = 128;

/// A grouping bound to the columns of one segment.
pub struct BoundSegment {
    pub(super) filter: BoundFilter,
    /// `None` when the granularity is `all`.
    pub(super) times: Option<Arc<NumberColumn>>,
    pub(super) dimensions: Vec<BoundDimension>,
    pub(super) aggregators: Vec<BoundAggregator>,
    rows: usize,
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
            grouping.aggregators.iter().zip(&job.codes).map(|(it, codes)| {
                BoundAggregator::new(it, codes.as_ref(), segment, &job.budget, &mut memory)
            });
        Ok(Some(Self {
            filter,
            times: if grouping.granularity.is_all() { None } else { Some(segment.times()?.clone()) },
            dimensions: dimensions_of(job, segment)?,
            aggregators: aggregators.collect::<Result<_, _>>()?,
            rows: segment.rows(),
            _memory: memory,
        }))
    }

    /// Makes it serve another job of the same plan, which has other keys.
    pub fn bind_dimensions(&mut self, job: &Job, segment: &Segment) -> Result<(), Error> {
        dimensions_of(job, segment).map(|dimensions| self.dimensions = dimensions)
    }
}

fn dimensions_of(job: &Job, segment: &Segment) -> Result<Vec<BoundDimension>, Error> {
    let bind = |(dimension, keys): (_, &Arc<Keys>)| {
        if let Some((expression, _)) = by_value::expression_of(&job.plan, dimension)
            && let Some(strings) = by_value::bind(expression, segment, keys, job.plan.filter.keeps_all())?
        {
            return Ok(BoundDimension::Strings(strings));
        }
        BoundDimension::new(segment, dimension, keys, job.grouping.shape == Shape::TopN)
    };
    job.grouping.dimensions.iter().zip(&job.keys).map(bind).collect()
}

pub struct Worker {
    sink: Sink,
    grid: Option<Grid>,
    batch: Vec<KeyBatch>,
    seen_memory: Reservation,
}

/// The passing rows of one block, or those of them that are in one time bucket.
pub(super) struct Block<'a> {
    pub(super) job: &'a Job,
    pub(super) segment: &'a BoundSegment,
    pub(super) number: usize,
    pub(super) rows: Mask,
    /// The id of the time bucket, if all the rows share it.
    pub(super) bucket: Option<u32>,
    /// About how many rows of the segment pass and are in that bucket.
    expected: usize,
}

impl Worker {
    pub fn new(job: &Job, table: GroupTable) -> Self {
        // A pad only saves time, so it gets no more than a part of the memory.
        let bytes_max = if job.budget.is_frugal() { 0 } else { job.budget.limit() / 8 / job.lane.threads() };
        let pad = || Pad::new(&job.grouping.aggregators, bytes_max, &job.budget);
        let has_keys = !job.grouping.dimensions.is_empty();
        Self {
            sink: Sink::new(job, table, pad()),
            grid: pad().filter(|_| has_keys).map(Grid::new),
            batch: vec![[NULL_ID; BLOCK_ROWS]; job.keys.len()],
            seen_memory: job.budget.reservation(),
        }
    }

    /// All that it has [gathered](Self::gather) must be settled.
    pub fn into_table(mut self) -> GroupTable {
        assert!(self.grid.as_ref().is_none_or(Grid::is_empty), "some rows are not settled");
        self.sink.drain();
        self.sink.table
    }

    /// Takes the groups found so far, and goes on with `next`.
    pub fn replace_table(&mut self, next: GroupTable) -> GroupTable {
        self.sink.drain();
        std::mem::replace(&mut self.sink.table, next)
    }

    pub fn run(&mut self, job: &Job, segment: &BoundSegment, morsel: &Morsel) -> Result<(), Error> {
        self.gather(job, segment, morsel)?;
        self.settle(job, segment)
    }

    /// Like [`run`](Self::run), but some rows may stay under the segment's own ids, so that the
    /// segment must be [settled](Self::settle) before another is read.
    pub(super) fn gather(&mut self, job: &Job, segment: &BoundSegment, morsel: &Morsel) -> Result<(), Error> {
        if let Some(blocks) = morsel.whole_blocks(segment.rows)
            && self.sink.reduce_blocks(job, segment, blocks, morsel.rows())?
        {
            return Ok(());
        }
        for (number, rows) in morsel.blocks(&segment.filter) {
            let expected = rows.count() * segment.rows.div_ceil(BLOCK_ROWS);
            let block = Block { job, segment, number, rows, bucket: Some(NULL_ID), expected };
            match &segment.times {
                Some(times) => self.take_by_bucket(times, block)?,
                None => self.take(&block)?,
            }
        }
        self.sink.table.aggregates.iter_mut().try_for_each(Aggregate::settle)?;
        self.seen_memory.cover(2 * self.sink.seen.iter().map(Seen::heap_bytes).sum::<usize>())
    }

    pub(super) fn settle(&mut self, job: &Job, segment: &BoundSegment) -> Result<(), Error> {
        let mut outlet = Outlet { job, dimensions: &segment.dimensions, table: &mut self.sink.table };
        self.grid.iter_mut().try_for_each(|grid| grid.settle(&mut outlet))
    }

    /// Rows are in time order, so each bucket has one run of them.
    fn take_by_bucket(&mut self, times: &NumberColumn, mut block: Block<'_>) -> Result<(), Error> {
        let Block { job, number, .. } = block;
        let (granularity, keys) = (&job.grouping.granularity, &job.keys[job.grouping.dimensions.len()]);
        let Some((min, max)) = long_extremes(times, number) else {
            return self.take(&Block { bucket: None, ..block });
        };
        let (bucket, id) = self.sink.buckets.of(min, granularity, keys)?;
        let share = (bucket.end - bucket.start) as f64 / (max - min + 1) as f64;
        let rows_per_bucket = (block.rows.count() as f64 * share) as usize;
        block.expected = block.expected.min(rows_per_bucket);
        if bucket.contains(max) {
            return self.take(&Block { bucket: Some(id), ..block });
        }
        if rows_per_bucket < ROWS_PER_RUN_MIN {
            return self.take(&Block { bucket: None, ..block });
        }
        let (mut rest, end) = (block.rows.clone(), block.rows.end());
        while !rest.is_empty() {
            let start = rest.start();
            let (bucket, id) = self.sink.buckets.of(times.long_at(number, start), granularity, keys)?;
            let mut rows = Mask::span(start, times.first_from(number, start + 1..end, bucket.end));
            rows &= &rest;
            rest &= &!&rows;
            self.take(&Block { rows, bucket: Some(id), ..block })?;
        }
        Ok(())
    }

    fn take(&mut self, block: &Block<'_>) -> Result<(), Error> {
        let (Self { sink, grid, batch, .. }, &Block { job, segment, number, .. }) = (self, block);
        let only_key = match &segment.dimensions[..] {
            [] => block.bucket,
            [only] if segment.times.is_none() => only.of_block(number, &job.keys[0], &mut sink.seen[0])?,
            _ => None,
        };
        if let Some(id) = only_key {
            return sink.reduce(block, id);
        }
        let mut lists = Vec::new();
        for (key, dimension) in segment.dimensions.iter().enumerate().filter(|(_, it)| it.has_lists()) {
            lists
                .push((key, dimension.read_lists(number, &block.rows, &job.keys[key], &mut sink.seen[key])?));
        }
        let (mut buffer, aggregators) = ([0; BLOCK_ROWS], &segment.aggregators[..]);
        let mut outlet = Outlet { job, dimensions: &segment.dimensions, table: &mut sink.table };
        if let (Some(grid), Some(bucket)) = (grid, block.bucket)
            && let Some(axes) = Grid::axes_for(&segment.dimensions, number, block.expected)
            && let Some(magnitude) = Pad::magnitude(aggregators, number)
            && grid.admit(axes, bucket, &mut outlet)?
        {
            let mut add = |pick: Pick<'_>, batch: &[KeyBatch]| {
                let rows = Rows { aggregators, block: number, passing: &block.rows, pick, magnitude };
                grid.add(&rows, batch, &mut outlet)
            };
            if !lists.is_empty() {
                return explode(&lists, &block.rows, batch, |rows, batch| add(Pick::Rows(rows), batch));
            }
            // Where most rows pass, folding the others into spare cells costs less than picking.
            let all = Pick::Span(block.rows.start(), block.rows.end());
            let is_dense = 2 * block.rows.count() > all.len();
            return add(if is_dense { all } else { block.rows.pick(&mut buffer) }, batch);
        }
        match lists.is_empty() {
            true => sink.scatter(block, block.rows.pick(&mut buffer), batch),
            false => explode(&lists, &block.rows, batch, |rows, batch| {
                sink.scatter(block, Pick::Rows(rows), batch)
            }),
        }
    }
}
