//! The engine's front door.

use std::sync::Arc;

use bytes::Bytes;
use dolmen_model::Interval;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryFutureExt};

use crate::group::{self, Groups, Job, KeyCache};
use crate::plan::{Body, Grouping};
use crate::runtime::{Lane, Memory, Pool};
use crate::scan::{self, RowStream};
use crate::{Error, Frames, Plan, Slice, derived, finish, wire};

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

impl From<Groups> for Contribution {
    fn from(groups: Groups) -> Self {
        Self::Groups(groups.into())
    }
}

/// What [`Engine::execute_packing`] gives. The two parts cover every slice exactly once.
pub struct Packed {
    /// The position of a slice, and its result in the form that [`Engine::unpack`] takes.
    pub each: Vec<(usize, Bytes)>,
    /// The result of the other slices, if there are any.
    pub rest: Vec<Partial>,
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
        Ok(Partial(match &plan.body {
            Body::Groups(grouping) => {
                let job = self.job(plan, grouping);
                job.execute(job.views(slices), job.lane.threads(), Vec::new()).await?.into()
            }
            Body::Rows(projection) => {
                self.keys.trim();
                let (lane, budget) = (self.lane(plan), self.memory.steady_budget());
                let slices = derived::views(plan, slices, &budget);
                Contribution::Rows(scan::execute(plan, projection, slices, &lane, &budget).await?)
            }
        }))
    }

    /// Like [`execute`](Self::execute), but gives the result of each slice whose position is in
    /// `wanted` apart and packed, for as long as those results are small. A scan packs nothing.
    pub async fn execute_packing(
        &self,
        plan: &Arc<Plan>,
        slices: Vec<Slice>,
        wanted: &[usize],
    ) -> Result<Packed, Error> {
        let Body::Groups(grouping) = &plan.body else {
            return Ok(Packed { each: Vec::new(), rest: vec![self.execute(plan, slices).await?] });
        };
        let job = self.job(plan, grouping);
        let (each, rest) = group::execute_packing(job.clone(), job.views(slices), wanted).await?;
        Ok(Packed { each, rest: rest.into_iter().map(|groups| Partial(groups.into())).collect() })
    }

    /// Merges results that any engines packed for plans with the [fingerprint](Plan::fingerprint) of `plan`.
    pub async fn unpack(&self, plan: &Arc<Plan>, packed: Vec<Bytes>) -> Result<Partial, Error> {
        match &plan.body {
            Body::Groups(grouping) => {
                Ok(Partial(wire::unpack(&self.job(plan, grouping), packed).await?.into()))
            }
            Body::Rows(_) if packed.is_empty() => self.execute(plan, Vec::new()).await,
            Body::Rows(_) => Err(Error::Malformed("a scan has no packed results".into())),
        }
    }

    /// Writes a partial of `plan` as frames, each when it is asked for.
    pub fn encode(&self, plan: &Arc<Plan>, partial: Partial) -> Frames {
        match (partial.0, &plan.body) {
            (Contribution::Groups(groups), Body::Groups(_)) => {
                wire::encode_groups(plan, *groups, self.lane(plan))
            }
            (Contribution::Rows(rows), Body::Rows(projection)) => {
                wire::encode_rows(plan, projection.order, rows, self.lane(plan))
            }
            _ => stream::iter([Err(Error::Internal("the partial is of another plan".into()))]).boxed(),
        }
    }

    /// Reads what [`encode`](Self::encode) wrote: groups at once, and a scan's rows as the answer
    /// needs them. An error from `frames` comes back as it is.
    pub async fn decode(&self, plan: &Arc<Plan>, frames: Frames) -> Result<Partial, Error> {
        Ok(Partial(match &plan.body {
            Body::Groups(grouping) => wire::decode_groups(&self.job(plan, grouping), frames).await?.into(),
            Body::Rows(projection) => {
                let (lane, budget) = (self.lane(plan), self.memory.steady_budget());
                Contribution::Rows(wire::decode_rows(plan, projection, frames, lane, budget))
            }
        }))
    }

    /// Combines what [`execute`](Self::execute) gave for `plan`, on any engines, into Druid's answer.
    /// `extent` spans all the rows of the data source. Empty time buckets are filled in within it.
    pub fn merge(&self, plan: &Arc<Plan>, partials: Vec<Partial>, extent: Option<Interval>) -> Answer {
        let (mut groups, mut rows) = (Vec::new(), Vec::new());
        for Partial(contribution) in partials {
            match contribution {
                Contribution::Groups(partial) => groups.push(*partial),
                Contribution::Rows(partial) => rows.push(partial),
            }
        }
        match &plan.body {
            Body::Rows(projection) => scan::answer(projection, rows, &self.lane(plan)),
            Body::Groups(grouping) => {
                let job = self.job(plan, grouping);
                let pieces = async move {
                    let (groups, plan) = (job.merge(groups).await?, job.plan.clone());
                    let pieces =
                        job.lane.run(move || finish::answer(groups, &plan.intervals, extent)).await?;
                    Ok(job.lane.stream(pieces))
                };
                pieces.try_flatten_stream().boxed()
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

    fn job(&self, plan: &Arc<Plan>, grouping: &Arc<Grouping>) -> Arc<Job> {
        self.keys.trim();
        Job::new(plan, grouping, &self.keys, self.lane(plan), self.memory.budget())
    }

    fn lane(&self, plan: &Plan) -> Lane {
        Lane::new(&self.pool, plan.context.priority)
    }
}
