//! The engine's front door.

use std::sync::Arc;

use dolmen_model::Interval;
use futures::stream::BoxStream;
use futures::{StreamExt, TryFutureExt};

use crate::group::{self, Groups, KeyCache};
use crate::plan::Body;
use crate::runtime::{Lane, Memory, Pool};
use crate::scan::{self, RowStream};
use crate::{Error, Plan, Slice, finish};

/// Runs the queries of one node.
pub struct Engine {
    pool: Arc<Pool>,
    memory: Memory,
    keys: KeyCache,
}

/// What some segments contribute to an answer.
pub struct Partial(Contribution);

enum Contribution {
    Groups(Box<Groups>),
    Rows(RowStream),
}

/// The pieces of a JSON document. Dropping the stream cancels the query.
pub type Answer = BoxStream<'static, Result<Vec<u8>, Error>>;

impl Engine {
    /// Starts `threads` threads. All queries together, and the cache of group keys, stay within
    /// `memory_bytes`.
    pub fn new(threads: usize, memory_bytes: usize) -> std::io::Result<Self> {
        Ok(Self {
            pool: Pool::new(threads)?,
            memory: Memory::new(memory_bytes),
            keys: KeyCache::new(memory_bytes / 4),
        })
    }

    /// Runs `plan` over `slices`. Dropping the future cancels it.
    pub async fn execute(&self, plan: &Arc<Plan>, slices: Vec<Slice>) -> Result<Partial, Error> {
        self.keys.trim();
        let lane = self.lane(plan);
        Ok(Partial(match &plan.body {
            Body::Groups(grouping) => Contribution::Groups(
                group::execute(plan, grouping, slices, &self.keys, &lane, self.memory.budget()).await?.into(),
            ),
            Body::Rows(projection) => Contribution::Rows(
                scan::execute(plan, projection, slices, &lane, &self.memory.steady_budget()).await?,
            ),
        }))
    }

    /// Combines what [`execute`](Self::execute) gave for `plan`, on any engines, into Druid's answer.
    /// `extent` spans all the rows of the data source. Empty time buckets are filled in within it.
    pub fn merge(&self, plan: &Arc<Plan>, partials: Vec<Partial>, extent: Option<Interval>) -> Answer {
        let (lane, budget) = (self.lane(plan), self.memory.budget());
        let (mut groups, mut rows) = (Vec::new(), Vec::new());
        for Partial(contribution) in partials {
            match contribution {
                Contribution::Groups(partial) => groups.push(*partial),
                Contribution::Rows(partial) => rows.push(partial),
            }
        }
        match &plan.body {
            Body::Rows(projection) => scan::answer(projection, rows, &lane),
            Body::Groups(grouping) => {
                let (grouping, intervals) = (grouping.clone(), plan.intervals.clone());
                let pieces = lane.run(move || {
                    finish::answer(Groups::merge(&grouping, groups, &budget)?, &intervals, extent)
                });
                pieces.map_ok(move |pieces| lane.stream(pieces)).try_flatten_stream().boxed()
            }
        }
    }

    /// Frees what is cached for `data_source`, once some of its segments are gone.
    pub fn forget(&self, data_source: &str) {
        self.keys.forget(data_source);
    }

    /// Frees all that is cached, for a query that was [short of memory](Error::Busy).
    pub fn make_room(&self) {
        self.keys.clear();
    }

    fn lane(&self, plan: &Plan) -> Lane {
        Lane { pool: self.pool.clone(), priority: plan.context.priority }
    }
}
