//! Grouping and aggregation.
//!
//! Every key of a group, the time bucket included, is a 32-bit id in a table of [`Keys`] that all
//! segments share. Workers take morsels, turn ids into slots of their own [`GroupTable`], and fold
//! values into arrays by slot. Their tables then merge by id, and no string is read until a group
//! is known to be in the answer.

mod accumulator;
mod dimension;
mod keys;
mod measure;
mod queue;
mod slots;
mod table;
mod worker;

use std::sync::Arc;

use dolmen_model::{ColumnType, Interval};
use dolmen_segment::NULL_ID;
use futures::future::try_join_all;
pub use keys::{KeyCache, Keys};
use queue::{Queue, Share};
pub use table::GroupTable;
use worker::{BoundSegment, Worker};

use crate::plan::Grouping;
use crate::runtime::{Budget, Lane};
use crate::{Error, Plan, Slice};

/// The groups of some segments.
pub struct Groups {
    pub grouping: Arc<Grouping>,
    /// One for each dimension, and a last one for the time bucket unless the granularity is `all`.
    pub keys: Vec<Arc<Keys>>,
    pub table: GroupTable,
    pub budget: Budget,
}

impl Groups {
    fn new(grouping: &Arc<Grouping>, mut keys: Vec<Arc<Keys>>, rows: usize, budget: &Budget) -> Self {
        keys.extend((!grouping.granularity.is_all()).then(|| Keys::new(ColumnType::Long, budget)));
        let table = GroupTable::new(grouping, keys.len(), rows, budget);
        Self { grouping: grouping.clone(), keys, table, budget: budget.clone() }
    }

    /// Combines the groups of several nodes, whose ids mean different things.
    pub fn merge(grouping: &Arc<Grouping>, mut partials: Vec<Self>, budget: &Budget) -> Result<Self, Error> {
        if partials.len() == 1 {
            return Ok(partials.remove(0));
        }
        let keys = grouping.dimensions.iter().map(|dimension| Keys::new(dimension.kind, budget)).collect();
        let mut merged = Self::new(grouping, keys, usize::MAX, budget);
        for partial in partials {
            merged
                .table
                .absorb(&partial.table, |key, ids| merged.keys[key].adopt(&partial.keys[key], ids))?;
        }
        Ok(merged)
    }

    /// The slot of a time bucket in a grouping without dimensions. It is made if need be.
    pub fn slot_of_bucket(&mut self, bucket: Interval) -> Result<u32, Error> {
        let id = self.keys.last().map_or(Ok(NULL_ID), |times| times.writer().long(bucket.start))?;
        self.table.slot_of(id)
    }
}

/// What the workers of one query share.
struct Job {
    plan: Arc<Plan>,
    grouping: Arc<Grouping>,
    keys: Vec<Arc<Keys>>,
    budget: Budget,
    queue: Queue,
}

impl Job {
    /// Runs the next morsel of the worker's `share` or finds it another share, unless all is done.
    fn step(&self, worker: &mut Worker, share: &mut Option<Arc<Share>>) -> Result<bool, Error> {
        let Some((current, morsel)) = share.as_deref().and_then(|current| Some((current, current.take()?)))
        else {
            *share = self.queue.next_share()?;
            return Ok(share.is_some());
        };
        match current.bound.get_or_init(|| BoundSegment::new(self, &current.segment)) {
            Ok(Some(segment)) => worker.run(self, segment, morsel).map(|()| true),
            Ok(None) => Ok(true),
            Err(error) => Err(error.clone()),
        }
    }
}

pub async fn execute(
    plan: &Arc<Plan>,
    grouping: &Arc<Grouping>,
    slices: Vec<Slice>,
    cache: &KeyCache,
    lane: &Lane,
    budget: Budget,
) -> Result<Groups, Error> {
    /// Fewer rows than this are not worth waking another thread for.
    const ROWS_PER_WORKER_MIN: usize = 32 << 10;
    let rows: usize = slices.iter().map(|slice| slice.segment.rows()).sum();
    let mut groups =
        Groups::new(grouping, cache.keys(&plan.data_source, &grouping.dimensions, &budget), rows, &budget);

    let queue = Queue::new(slices);
    let job = Arc::new(Job {
        plan: plan.clone(),
        grouping: grouping.clone(),
        keys: groups.keys.clone(),
        budget,
        queue,
    });
    let workers = (0..lane.threads().min(1 + rows / ROWS_PER_WORKER_MIN)).map(|_| {
        let (job, mut worker, mut share) = (job.clone(), None, None);
        lane.run_steps(move || {
            let has_more = job.step(worker.get_or_insert_with(|| Worker::new(&job, rows)), &mut share)?;
            Ok(worker.take_if(|_| !has_more).map(Worker::into_table))
        })
    });
    let mut tables = try_join_all(workers).await?;
    while tables.len() > 1 {
        let others = tables.split_off(tables.len().div_ceil(2));
        let unpaired = tables.split_off(others.len());
        let merges = tables
            .into_iter()
            .zip(others)
            .map(|(mut table, other)| lane.run(move || table.absorb(&other, |_, _| Ok(())).map(|()| table)));
        tables = try_join_all(merges).await?;
        tables.extend(unpaired);
    }
    groups.table = tables.remove(0);
    Ok(groups)
}
