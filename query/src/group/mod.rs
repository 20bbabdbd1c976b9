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
mod slots;
mod table;
mod worker;

use std::sync::{Arc, OnceLock, Weak};

use dolmen_model::{ColumnType, Interval};
use dolmen_segment::NULL_ID;
use futures::future::try_join_all;
pub use keys::{KeyCache, Keys};
use parking_lot::Mutex;
pub use table::GroupTable;
use worker::{BoundSegment, Worker};

use crate::morsel::Morsel;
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
    queue: Mutex<Queue>,
    /// Dead once nobody waits for the result.
    awaited: Weak<()>,
}

/// Hands out one segment's morsels after another's. A segment is bound by the first worker to need
/// it, and its binding is freed with its last morsel.
struct Queue {
    slices: std::vec::IntoIter<Slice>,
    ready: Vec<(Arc<Binding>, Morsel)>,
}

struct Binding {
    slice: Slice,
    bound: OnceLock<Result<Option<BoundSegment>, Error>>,
}

impl Job {
    /// Runs one morsel, or says that there are none left.
    fn step(&self, worker: &mut Worker) -> Result<bool, Error> {
        let mut queue = self.queue.lock();
        let Some((binding, morsel)) = queue.ready.pop() else {
            let Some(slice) = queue.slices.next() else { return Ok(false) };
            let morsels = slice.morsels()?;
            let binding = Arc::new(Binding { slice, bound: OnceLock::new() });
            queue.ready.extend(morsels.into_iter().rev().map(|morsel| (binding.clone(), morsel)));
            return Ok(true);
        };
        drop(queue);
        match binding.bound.get_or_init(|| BoundSegment::new(self, &binding.slice.segment)) {
            Ok(Some(segment)) => worker.run(self, segment, &morsel).map(|()| true),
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

    let queue = Mutex::new(Queue { slices: slices.into_iter(), ready: Vec::new() });
    let awaiting = Arc::new(());
    let job = Arc::new(Job {
        plan: plan.clone(),
        grouping: grouping.clone(),
        keys: groups.keys.clone(),
        budget,
        queue,
        awaited: Arc::downgrade(&awaiting),
    });
    let workers = (0..lane.threads().min(1 + rows / ROWS_PER_WORKER_MIN)).map(|_| {
        let (job, mut worker) = (job.clone(), None);
        lane.run_steps(move || {
            let has_more = job.step(worker.get_or_insert_with(|| Worker::new(&job, rows)))?;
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
