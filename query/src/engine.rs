//! The engine's front door.

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use dolmen_model::{Interval, SegmentId};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryFutureExt};

use crate::group::{self, Groups, Job, KeyCache};
use crate::metadata::{self, Analyses};
use crate::plan::{Body, Grouping, Input};
use crate::runtime::{Budget, Lane, Memory, Pool};
use crate::scan::{self, RowStream};
use crate::spill::{self, Disk, Pile, Spill, Workspace};
use crate::{Error, Frames, Plan, Slice, derived, finish, wire};

/// Runs the queries of one node.
pub struct Engine {
    pool: Arc<Pool>,
    memory: Memory,
    keys: KeyCache,
    disk: Option<Arc<Disk>>,
    /// In an engine that is made for one query, the account of all its stages.
    pub(crate) account: Option<Budget>,
}

/// What some segments contribute to an answer.
pub struct Partial(Contribution);

impl Partial {
    /// A scan reads its segments long after [`Engine::execute`] has returned. This has `check` asked about
    /// the segment of each run of rows, after they are read and before they are passed on.
    pub fn checked_by(
        self,
        check: impl Fn(&SegmentId) -> Result<(), dolmen_segment::Error> + Send + 'static,
    ) -> Self {
        let Contribution::Rows(rows, budget) = self.0 else { return self };
        let checked = rows.map(move |pieces| {
            let pieces = pieces?;
            for run in pieces.chunk_by(|a, b| a.rows.segment == b.rows.segment) {
                check(&run[0].rows.segment)?;
            }
            Ok(pieces)
        });
        Self(Contribution::Rows(checked.boxed(), budget))
    }
}

enum Contribution {
    Groups(Box<Groups>),
    Spilled(Pile),
    /// With the account that it reads on.
    Rows(RowStream, Budget),
    Segments(Analyses),
}

/// Partials by their kind. Those of one plan are all of one, but that only some groups may have spilled.
#[derive(Default)]
pub(crate) struct Sorted {
    pub groups: Vec<Groups>,
    pub spilled: Pile,
    pub rows: Vec<RowStream>,
    /// The accounts of `rows`.
    pub streams: Vec<Budget>,
    pub segments: Vec<Analyses>,
}

impl Sorted {
    pub fn new(partials: Vec<Partial>) -> Self {
        let mut sorted = Self::default();
        for Partial(contribution) in partials {
            match contribution {
                Contribution::Groups(partial) => sorted.groups.push(*partial),
                Contribution::Spilled(partial) => sorted.spilled.append(partial),
                Contribution::Rows(partial, budget) => {
                    sorted.rows.push(partial);
                    sorted.streams.push(budget);
                }
                Contribution::Segments(partial) => sorted.segments.push(partial),
            }
        }
        sorted
    }
}

impl Partial {
    pub(crate) fn of(groups: Groups) -> Self {
        Self(groups.into())
    }

    /// The account that its groups are on.
    pub(crate) fn budget(&self) -> Option<Budget> {
        if let Contribution::Groups(groups) = &self.0 { Some(groups.budget.clone()) } else { None }
    }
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
            disk: None,
            account: None,
        })
    }

    /// How much of that memory is taken now.
    pub fn reserved_bytes(&self) -> usize {
        self.memory.held()
    }

    /// Lets queries spill to unnamed files in `dir`, for as long as `has_room` allows so many more bytes.
    pub fn with_disk(self, dir: PathBuf, has_room: impl Fn(u64) -> bool + Send + Sync + 'static) -> Self {
        Self { disk: Some(Arc::new(Disk { dir, has_room: Box::new(has_room) })), ..self }
    }

    /// The plan with which to begin a query again that was too large for the memory and
    /// [can spill](Plan::can_spill). It gives the same answer. It holds a share of this engine's memory until
    /// it is dropped, and engines [with a disk](Self::with_disk) keep its groups there.
    pub async fn spilling(&self, plan: &Arc<Plan>) -> Result<Arc<Plan>, Error> {
        let (workspace, own) = (self.claim()?, plan.clone());
        let plan = self.lane(plan).run(move || Ok(own.to_spill()?)).await?;
        if let Some((place, workspace)) = plan.workspace.as_ref().zip(workspace) {
            place.get_or_init(|| workspace);
        }
        Ok(plan.into())
    }

    fn claim(&self) -> Result<Option<Arc<Workspace>>, Error> {
        let claim = |disk| Workspace::claim(&self.memory, disk, self.pool.threads()).map(Arc::new);
        self.disk.as_ref().map(claim).transpose()
    }

    /// `None` if the groups of `plan` stay in memory.
    pub(crate) fn spill(&self, plan: &Arc<Plan>) -> Result<Option<Spill>, Error> {
        let (Some(place), Body::Groups(grouping)) = (&plan.workspace, &plan.body) else { return Ok(None) };
        let workspace = match place.get() {
            _ if !grouping.can_spill() => None,
            Some(workspace) => Some(workspace),
            None => self.claim()?.map(|claimed| place.get_or_init(|| claimed)),
        };
        Ok(workspace.map(|workspace| Spill {
            plan: plan.clone(),
            grouping: grouping.clone(),
            lane: self.lane(plan),
            workspace: workspace.clone(),
        }))
    }

    /// Runs `plan` over `slices`, which are of its [tables](Plan::tables). Dropping the future cancels it.
    pub async fn execute(&self, plan: &Arc<Plan>, slices: Vec<Slice>) -> Result<Partial, Error> {
        if let Input::Query(_) = plan.input {
            return Err(Error::Internal("only the innermost of nested queries reads segments".into()));
        }
        self.run(plan, slices).await
    }

    pub(crate) async fn run(&self, plan: &Arc<Plan>, slices: Vec<Slice>) -> Result<Partial, Error> {
        if let Some(spill) = self.spill(plan)? {
            return Ok(Partial(Contribution::Spilled(spill.scan(slices).await?)));
        }
        Ok(Partial(match &plan.body {
            Body::Segments(inspection) => Contribution::Segments(
                metadata::execute(inspection, slices, &self.lane(plan), &self.budget()).await?,
            ),
            Body::Groups(grouping) if let Some(search) = &grouping.search => {
                let job = self.job(plan, grouping);
                group::search::execute(&job, search, job.views(slices)).await?.into()
            }
            Body::Groups(grouping) => {
                let job = self.job(plan, grouping);
                job.execute(job.views(slices), job.lane.threads(), Vec::new()).await?.into()
            }
            Body::Rows(projection) => {
                self.keys.trim();
                let (lane, budget) = (self.lane(plan), self.memory.steady_budget());
                let slices = derived::views(plan, slices, &budget);
                Contribution::Rows(scan::execute(plan, projection, slices, &lane, &budget).await?, budget)
            }
        }))
    }

    /// Like [`execute`](Self::execute), but gives the result of each slice whose position is in
    /// `wanted` apart and packed, for as long as those results are small. A plan without a
    /// [fingerprint](Plan::fingerprint) packs nothing, nor does one that spills.
    pub async fn execute_packing(
        &self,
        plan: &Arc<Plan>,
        slices: Vec<Slice>,
        wanted: &[usize],
    ) -> Result<Packed, Error> {
        let (Body::Groups(grouping), Some(_), None) = (&plan.body, plan.fingerprint(), &plan.workspace)
        else {
            return Ok(Packed { each: Vec::new(), rest: vec![self.execute(plan, slices).await?] });
        };
        let job = self.job(plan, grouping);
        let (each, rest) = group::execute_packing(job.clone(), job.views(slices), wanted).await?;
        Ok(Packed { each, rest: rest.into_iter().map(Partial::of).collect() })
    }

    /// Merges results that any engines packed for plans with the [fingerprint](Plan::fingerprint) of `plan`.
    pub async fn unpack(&self, plan: &Arc<Plan>, packed: Vec<Bytes>) -> Result<Partial, Error> {
        match &plan.body {
            Body::Groups(grouping) => {
                Ok(Partial(wire::unpack(&self.job(plan, grouping), packed).await?.into()))
            }
            _ if packed.is_empty() => self.execute(plan, Vec::new()).await,
            _ => Err(Error::Malformed("this type of query has no packed results".into())),
        }
    }

    /// Writes a partial of `plan` as frames, each when it is asked for.
    pub fn encode(&self, plan: &Arc<Plan>, partial: Partial) -> Frames {
        match (partial.0, &plan.body) {
            (Contribution::Groups(groups), Body::Groups(_)) => {
                wire::encode_groups(plan, *groups, self.lane(plan))
            }
            (Contribution::Spilled(pile), Body::Groups(_)) => spill::send(plan, pile, self.lane(plan)),
            (Contribution::Rows(rows, _), Body::Rows(projection)) => {
                wire::encode_rows(plan, projection.order, rows, self.lane(plan))
            }
            (Contribution::Segments(analyses), Body::Segments(_)) => {
                wire::encode_analyses(plan, analyses, self.lane(plan))
            }
            _ => stream::iter([Err(of_another_plan())]).boxed(),
        }
    }

    /// Reads what [`encode`](Self::encode) wrote: groups at once, and a scan's rows as the answer
    /// needs them. An error from `frames` comes back as it is.
    pub async fn decode(&self, plan: &Arc<Plan>, mut frames: Frames) -> Result<Partial, Error> {
        if let Some(spill) = self.spill(plan)? {
            let has_spilled;
            (has_spilled, frames) = wire::are_blocks(frames).await?;
            if has_spilled {
                return Ok(Partial(Contribution::Spilled(spill.receive(frames).await?)));
            }
        }
        Ok(Partial(match &plan.body {
            Body::Groups(grouping) => wire::decode_groups(&self.job(plan, grouping), frames).await?.into(),
            Body::Rows(projection) => {
                let (lane, budget) = (self.lane(plan), self.memory.steady_budget());
                Contribution::Rows(wire::decode_rows(plan, projection, frames, lane, budget.clone()), budget)
            }
            Body::Segments(inspection) => {
                let none = Analyses::new(inspection, &self.budget());
                Contribution::Segments(wire::decode_analyses(plan, frames, none, self.lane(plan)).await?)
            }
        }))
    }

    /// Combines what [`execute`](Self::execute) gave for the [innermost](Plan::innermost) of `plan`,
    /// on any engines, into Druid's answer. `extent` spans all the rows of its tables.
    /// Empty time buckets are filled in within it.
    pub fn merge(&self, plan: &Arc<Plan>, partials: Vec<Partial>, extent: Option<Interval>) -> Answer {
        if let Input::Tables(_) = plan.input {
            return self.answer(plan, partials, extent);
        }
        // What other plans read is gone with the query, so no keys of it are cached.
        let own = Self {
            pool: self.pool.clone(),
            memory: self.memory.clone(),
            keys: KeyCache::new(0),
            disk: self.disk.clone(),
            account: None,
        };
        own.answer_nested(plan.clone(), partials, extent).try_flatten_stream().boxed()
    }

    /// Combines partials of `plan` itself.
    pub(crate) fn answer(
        &self,
        plan: &Arc<Plan>,
        partials: Vec<Partial>,
        extent: Option<Interval>,
    ) -> Answer {
        let Sorted { groups, spilled, rows, segments, .. } = Sorted::new(partials);
        match self.spill(plan) {
            Ok(Some(spill)) => return spill.answer(spilled, groups, extent),
            Ok(None) if spilled.groups() == 0 => {}
            Ok(None) => return stream::iter([Err(of_another_plan())]).boxed(),
            Err(error) => return stream::iter([Err(error)]).boxed(),
        }
        match &plan.body {
            Body::Segments(inspection) => {
                metadata::answer(inspection, segments, self.lane(plan), &self.budget())
            }
            Body::Rows(projection) => scan::answer(projection, rows, &self.lane(plan)),
            Body::Groups(grouping) => {
                let job = self.job(plan, grouping);
                let pieces = async move {
                    let (groups, plan) = (job.merge(groups).await?, job.plan.clone());
                    // Most answers are one piece, and each job costs two threads a wake-up.
                    let begin = job.lane.run(move || {
                        let mut pieces = finish::Pieces::new(finish::order(groups, &plan.intervals, extent)?);
                        Ok((pieces.next(), Some(pieces).filter(|rest| !rest.is_done())))
                    });
                    let (first, rest) = begin.await?;
                    let rest = stream::iter(rest).flat_map(move |rest| job.lane.stream(rest));
                    Ok(stream::iter(first.map(Ok)).chain(rest))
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

    pub(crate) fn job(&self, plan: &Arc<Plan>, grouping: &Arc<Grouping>) -> Arc<Job> {
        self.keys.trim();
        // A search's keys are of no column.
        let own = grouping.search.as_ref().map(|_| KeyCache::new(0));
        Job::new(plan, grouping, own.as_ref().unwrap_or(&self.keys), self.lane(plan), self.budget())
    }

    pub(crate) fn budget(&self) -> Budget {
        self.account.clone().unwrap_or_else(|| self.memory.budget())
    }

    pub(crate) fn lane(&self, plan: &Plan) -> Lane {
        Lane::new(&self.pool, plan.context.priority)
    }
}

pub(crate) fn of_another_plan() -> Error {
    Error::Internal("the partial is of another plan".into())
}
