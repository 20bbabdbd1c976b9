//! Grouping and aggregation.
//!
//! Every key of a group, the time bucket included, is a 32-bit id in a table of [`Keys`] that all
//! segments share. Workers take morsels, turn ids into slots of their own [`GroupTable`], and fold
//! values into arrays by slot. Their tables then merge by id, and no string is read until a group
//! is known to be in the answer.

mod accumulator;
mod aggregate;
mod axis;
mod buckets;
mod by_value;
mod dimension;
mod explode;
mod extracted;
mod grid;
mod keys;
mod measure;
mod merge;
mod packing;
mod pad;
mod places;
mod queue;
mod regroup;
pub mod search;
mod sink;
mod slots;
mod table;
mod worker;

use std::sync::Arc;

pub use accumulator::Folded;
pub use aggregate::{Aggregate, Choice, Choices, Held, States};
use dolmen_model::{ColumnType, Interval};
use dolmen_segment::NULL_ID;
pub use extracted::Extractor;
use futures::future::try_join_all;
pub use keys::{KeyCache, Keys};
pub use packing::execute_packing;
use queue::{Queue, Share};
pub use slots::KeyBatch;
pub use table::GroupTable;
pub use worker::{BoundSegment, Worker};

use crate::plan::{Dimension, Grouping};
use crate::runtime::{Budget, Lane};
use crate::{Error, Plan, Slice, derived};

/// The groups of some segments.
pub struct Groups {
    pub grouping: Arc<Grouping>,
    /// One for each dimension, and a last one for the time bucket unless the granularity is `all`.
    pub keys: Vec<Arc<Keys>>,
    pub table: GroupTable,
    pub budget: Budget,
}

impl Groups {
    /// The slot of a time bucket in a grouping without dimensions. It is made if need be.
    pub fn slot_of_bucket(&mut self, bucket: Interval) -> Result<u32, Error> {
        let id = self.keys.last().map_or(Ok(NULL_ID), |times| times.writer().long(bucket.start))?;
        self.table.slot_of(id)
    }
}

/// What the workers of one query share.
pub struct Job {
    pub plan: Arc<Plan>,
    pub lane: Lane,
    grouping: Arc<Grouping>,
    keys: Vec<Arc<Keys>>,
    /// By aggregator, where the node keeps the hashes of its strings.
    codes: Vec<Option<Arc<Keys>>>,
    budget: Budget,
}

impl Job {
    pub fn new(
        plan: &Arc<Plan>,
        grouping: &Arc<Grouping>,
        cache: &KeyCache,
        lane: Lane,
        budget: Budget,
    ) -> Arc<Self> {
        let cached =
            |dimension: &Dimension| cache.keys(&plan.data_source, std::slice::from_ref(dimension), &budget);
        // The name of a virtual column means something else in the next query.
        let is_stored = |dimension: &Dimension| !plan.virtual_columns.has(&dimension.column);
        let find = |dimension: &Dimension| match by_value::expression_of(plan, dimension) {
            Some((_, name)) => cached(&name),
            None if is_stored(dimension) => cached(dimension),
            None => vec![Keys::new(dimension.kind, &budget)],
        };
        let codes = grouping.aggregators.iter().map(|aggregator| {
            cached(
                &aggregate::cached_as(aggregator.sketching()?)
                    .filter(|it| is_stored(it) && !budget.is_frugal())?,
            )
            .pop()
        });
        let (mut keys, codes) = (Vec::from_iter(grouping.dimensions.iter().flat_map(find)), codes.collect());
        keys.extend((!grouping.granularity.is_all()).then(|| Keys::new(ColumnType::Long, &budget)));
        Arc::new(Self { plan: plan.clone(), lane, grouping: grouping.clone(), keys, codes, budget })
    }

    /// Gives the segments the plan's virtual columns.
    pub fn views(&self, slices: Vec<Slice>) -> Vec<Slice> {
        derived::views(&self.plan, slices, &self.budget)
    }

    /// No groups yet, and room to index those of `expected_rows`.
    pub fn empty(&self, expected_rows: usize) -> Groups {
        self.groups(self.table(expected_rows))
    }

    fn table(&self, expected_rows: usize) -> GroupTable {
        GroupTable::new(&self.grouping, self.keys.len(), expected_rows, &self.budget)
    }

    fn groups(&self, table: GroupTable) -> Groups {
        Groups {
            grouping: self.grouping.clone(),
            keys: self.keys.clone(),
            table,
            budget: self.budget.clone(),
        }
    }

    /// Combines any number of partials of this job's plan.
    pub async fn merge(&self, partials: Vec<Groups>) -> Result<Groups, Error> {
        Ok(Groups::merge(partials, &self.lane).await?.unwrap_or_else(|| self.empty(0)))
    }

    /// Finds the groups of `slices` on `threads` threads at most, and adds them to those `begun`,
    /// which this job found earlier. Workers go on with those tables, which saves merging them.
    pub async fn execute(
        self: &Arc<Self>,
        slices: Vec<Slice>,
        threads: usize,
        mut begun: Vec<Groups>,
    ) -> Result<Groups, Error> {
        let (rows, queue) = (stored_rows(&slices), Arc::new(Queue::new(slices)));
        let workers = (0..workers_for(rows, threads)).map(|_| {
            let (job, queue, mut begun, mut worker, mut share) =
                (self.clone(), queue.clone(), begun.pop(), None, None);
            self.lane.run_steps(move || {
                let start = || {
                    let mut table = begun.take().map_or_else(|| job.table(rows), |groups| groups.table);
                    table.expect(rows, if job.budget.is_frugal() { usize::MAX } else { job.lane.threads() });
                    Worker::new(&job, table)
                };
                let has_more = job.step(&queue, worker.get_or_insert_with(start), &mut share)?;
                Ok(worker.take_if(|_| !has_more).map(|worker| job.groups(worker.into_table())))
            })
        });
        let found = try_join_all(workers).await?;
        begun.extend(found);
        self.merge(begun).await
    }

    /// Runs the next morsel of the worker's `share` or finds it another share, unless all is done.
    fn step(
        &self,
        queue: &Queue,
        worker: &mut Worker,
        share: &mut Option<Arc<Share>>,
    ) -> Result<bool, Error> {
        let Some((current, morsel)) = share.as_deref().and_then(|current| Some((current, current.take()?)))
        else {
            if let Some(Ok(Some(segment))) = share.as_deref().and_then(|done| done.bound.get()) {
                worker.settle(self, segment)?;
            }
            *share = queue.next_share()?;
            return Ok(share.is_some());
        };
        match current.bound.get_or_init(|| BoundSegment::new(self, &current.segment)) {
            Ok(Some(segment)) => worker.gather(self, segment, morsel).map(|()| true),
            Ok(None) => Ok(true),
            Err(error) => Err(error.clone()),
        }
    }
}

fn stored_rows<'a>(slices: impl IntoIterator<Item = &'a Slice>) -> usize {
    slices.into_iter().map(|slice| slice.segment.rows()).sum()
}

fn workers_for(rows: usize, threads: usize) -> usize {
    /// Fewer rows than this are not worth waking another thread for.
    const ROWS_PER_WORKER_MIN: usize = 32 << 10;
    threads.min(1 + rows / ROWS_PER_WORKER_MIN)
}
