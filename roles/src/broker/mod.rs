//! The broker role: from a query to its whole answer.
//!
//! A query takes one snapshot of the catalog, so it sees a task's rows all or not at all. Each of that
//! snapshot's segments counts exactly once, and so do the events after its offsets. If any cannot be had
//! anywhere, the query fails and names them. Only the innermost of nested queries reads tables, so the
//! same holds for them, and for all the tables of a union.

mod gather;
mod room;
mod route;
mod running;
mod tails;

use std::collections::BTreeSet;
use std::sync::Arc;

use dolmen_metadata::{Catalog, Role, Timeline, Visible};
use dolmen_model::{Interval, SegmentId, invalid};
use dolmen_query::{Answer, Engine, Plan};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use gather::Shortfall;
use route::Faults;
use running::Running;
use tokio::sync::{Mutex, mpsc};

use crate::bounds::Bounds;
use crate::cache::{Cache, CacheStats};
use crate::historical::Historical;
use crate::links::{Links, Patience};
use crate::remote::{Asking, Failure};
use crate::store::{Snapshot, Store};
use crate::{Error, Streams, Ticket, journal};

/// So much of an answer is held back, so that an error within it can still be reported as one.
const HEAD_BYTES: usize = 1 << 20;
/// How often a query begins again, because its segments were replaced or a node failed in mid-scan.
const RESTARTS_MAX: usize = 20;

/// Answers queries. On a node without the broker role, it answers for that node's own data.
pub struct Broker {
    store: Store,
    links: Links,
    engine: Arc<Engine>,
    pub(crate) historical: Arc<Historical>,
    streams: Arc<Streams>,
    cache: Cache,
    preferred_tiers: Vec<String>,
    is_broker: bool,
    is_historical: bool,
    has_data: bool,
    running: Running,
    /// Held by the query whose turn it is to try again.
    retrying: Mutex<()>,
}

/// A JSON answer.
pub struct Response {
    /// Its start, which is all of a short answer.
    pub head: Vec<u8>,
    /// What follows. After an error in it the answer is incomplete, and must not be ended normally.
    pub rest: Option<BoxStream<'static, Result<Vec<u8>, Error>>>,
}

/// The ways in which an answer may be less than fresh and whole. The client must be told of each.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Caveats {
    /// There was no quorum, so it is from the last catalog that this node knew.
    pub is_stale: bool,
    /// The node is no broker, so it covers only the segments that the node serves.
    pub is_own_data: bool,
    /// The segments left out of a query that allows that.
    pub missing: Vec<SegmentId>,
}

impl Broker {
    pub(crate) fn new(
        (store, links): (Store, Links),
        (engine, historical, streams): (Arc<Engine>, Arc<Historical>, Arc<Streams>),
        cache: Cache,
        roles: &[Role],
        preferred_tiers: Vec<String>,
    ) -> Self {
        let [is_broker, is_historical, is_realtime] =
            [Role::Broker, Role::Historical, Role::Realtime].map(|role| roles.contains(&role));
        Self {
            running: Running::new(&links),
            retrying: Mutex::new(()),
            has_data: is_historical || is_realtime,
            store,
            links,
            engine,
            historical,
            streams,
            cache,
            preferred_tiers,
            is_broker,
            is_historical,
        }
    }

    /// [`answer`](Self::answer) under the query's own id, for a caller that needs no caveats.
    pub async fn query(&self, plan: Plan, ticket: Ticket) -> Result<Response, Error> {
        let id = plan.context.query_id.clone().unwrap_or_default();
        Ok(self.answer(plan, &id, ticket).await?.0)
    }

    /// Runs a query, holding `ticket` until it ends. Dropping the future or the response cancels it, and
    /// so does [`cancel`](Self::cancel) with its `id`.
    pub async fn answer(&self, plan: Plan, id: &str, ticket: Ticket) -> Result<(Response, Caveats), Error> {
        if !self.is_broker && !self.has_data {
            return Err(invalid!(
                "this node is only a coordinator; send queries to a node with the broker role"
            )
            .into());
        }
        let entry = self.running.enter(id);
        let bounds = Bounds::new(plan.context.timeout, Some(entry.cancelled.clone()));
        let Started { head, rest, room, caveats } =
            bounds.keep(self.start_when_there_is_room(Arc::new(plan), &ticket)).await?;
        let rest = rest.map(|rest| pump(rest, self.judge(), bounds, (ticket, room, entry)));
        Ok((Response { head, rest }, caveats))
    }

    /// Cancels the queries of this id, whichever nodes they were sent to.
    pub async fn cancel(&self, id: &str) {
        running::cancel_everywhere(&self.links, &self.store.latest(), id).await;
    }

    /// The names of the data sources that have rows.
    pub async fn data_sources(&self) -> Result<Vec<Arc<str>>, Error> {
        Ok(self.data_sources_with_caveats().await?.0)
    }

    /// The same, and whether it is stale.
    pub async fn data_sources_with_caveats(&self) -> Result<(Vec<Arc<str>>, Caveats), Error> {
        let (catalog, is_stale) = self.view(true).await?;
        let used = catalog.timelines().filter(|(_, timeline)| timeline.used().next().is_some());
        let mut names: BTreeSet<_> = used.map(|(name, _)| name.clone()).collect();
        let read = catalog.supervisors().filter(|(_, supervisor)| !supervisor.is_drained());
        names.extend(read.map(|(_, supervisor)| supervisor.spec.data_source.clone()));
        let unsure: Vec<_> = catalog.streamed().filter(|name| !names.contains(*name)).collect();
        // Without the journal's word, any of them may have events.
        let ends = if unsure.is_empty() || is_stale {
            None
        } else {
            journal::ends(&catalog, &self.links).await.ok()
        };
        let has_events = |name: &&Arc<str>| {
            let published = catalog.pushed(name).and_then(|pushed| pushed.published);
            ends.as_ref().is_none_or(|ends| ends.get(*name).copied() > published)
        };
        names.extend(unsure.into_iter().filter(has_events).cloned());
        Ok((Vec::from_iter(names), Caveats { is_stale, ..Caveats::default() }))
    }

    /// How the result cache has done since the node started.
    pub fn cache_stats(&self) -> CacheStats {
        self.cache.stats()
    }

    pub(crate) fn running_queries(&self) -> usize {
        self.running.count()
    }

    /// A catalog with every write acknowledged so far or, failing that, a stale one.
    async fn view(&self, allow_stale: bool) -> Result<(Snapshot, bool), Error> {
        match self.store.read().await.map_err(Error::from) {
            Ok(catalog) => Ok((catalog, false)),
            Err(Error::Unavailable(_)) if allow_stale => Ok((self.store.latest(), true)),
            Err(error) => Err(error),
        }
    }

    async fn start(&self, plan: &Arc<Plan>, ticket: &Ticket) -> Result<Started, Error> {
        let (mut faults, mut last, inner) = (Faults::default(), None, plan.innermost());
        for _ in 0..RESTARTS_MAX {
            let (catalog, is_stale) = self.view(plan.context.allow_stale).await?;
            let (segments, shunned) = (self.segments(inner, &catalog), faults.failed_nodes());
            let (mut gathered, tails) = match tokio::try_join!(
                self.gather(inner, (segments, is_stale), &mut faults, ticket.another()),
                self.gather_tails(inner, (&catalog, is_stale), &shunned)
            ) {
                Ok(both) => both,
                Err(Shortfall::Outdated) => continue,
                Err(Shortfall::Failed(error)) => return Err(error),
            };
            gathered.partials.extend(tails.partials);
            gathered.missing.extend(tails.missing);
            let extents =
                inner.tables().iter().filter_map(|table| catalog.timeline(table).and_then(Timeline::extent));
            let extent = extents.chain(tails.extent).reduce(Interval::hull);
            let answer = self.engine.merge(plan, gathered.partials, extent);
            let caveats =
                Caveats { is_stale: tails.is_stale, is_own_data: !self.is_broker, missing: gathered.missing };
            match self.read_head(answer, ticket.another(), caveats).await {
                Ok(started) => return Ok(started),
                Err(failure) => {
                    last = Some(failure.error.clone());
                    faults.record(failure)?;
                }
            }
        }
        Err(last.unwrap_or_else(|| {
            Error::Unavailable("the query's segments keep being replaced; try again".into())
        }))
    }

    /// The published segments that `plan` reads.
    fn segments(&self, plan: &Plan, catalog: &Catalog) -> Vec<Visible> {
        let mut all = Vec::new();
        for timeline in plan.tables().iter().filter_map(|table| catalog.timeline(table)) {
            let (mut segments, end) =
                (timeline.visible(&plan.intervals), |it: &Visible| it.segment.id.interval.end);
            if let Some(millis) = plan.recent_millis() {
                let last_end = segments.iter().map(end).max().unwrap_or(0);
                segments.retain(|it| end(it) > last_end - millis);
            }
            plan.prune(&mut segments, |it| catalog.file(&it.segment.file.key)?.shard());
            all.append(&mut segments);
        }
        if !self.is_broker {
            let replica = |key: &str| catalog.file(key)?.replica(self.links.own_id());
            all.retain(|it| replica(&it.segment.file.key).is_some_and(|replica| replica.is_serving()));
        }
        all
    }

    fn asking<'a>(&'a self, plan: &'a Arc<Plan>, node: u64, patience: Patience) -> Asking<'a> {
        Asking { links: &self.links, engine: &self.engine, plan, node, patience }
    }

    /// Finds who is to blame for an error in an answer, which a scan may meet long after it began.
    fn judge(&self) -> impl Fn(dolmen_query::Error) -> Failure + Send + Sync + 'static {
        let (streams, historical) = (self.streams.clone(), self.historical.clone());
        move |error| streams.blame_tail(&error).unwrap_or_else(|| historical.failure(error))
    }

    async fn read_head(
        &self,
        mut answer: Answer,
        mut room: Ticket,
        caveats: Caveats,
    ) -> Result<Started, Failure> {
        let mut head = Vec::new();
        while head.len() < HEAD_BYTES {
            let Some(piece) = answer.try_next().await.map_err(self.judge())? else {
                return Ok(Started { head, rest: None, room, caveats });
            };
            room.grow(piece.len())?;
            head.extend(piece);
        }
        Ok(Started { head, rest: Some(answer), room, caveats })
    }
}

/// An answer whose head has been made.
struct Started {
    head: Vec<u8>,
    rest: Option<Answer>,
    /// Stands for the head, and then for the pieces on their way to the client.
    room: Ticket,
    caveats: Caveats,
}

/// Reads the answer on a task of its own, so that its bounds free the query's memory even if the client
/// has stopped reading. `held` is dropped when it ends.
fn pump(
    mut answer: Answer,
    judge: impl Fn(dolmen_query::Error) -> Failure + Send + Sync + 'static,
    bounds: Bounds,
    held: impl Send + 'static,
) -> BoxStream<'static, Result<Vec<u8>, Error>> {
    let (sender, receiver) = mpsc::channel(1);
    let work = async move {
        let _held = held;
        loop {
            tokio::select! {
                () = sender.closed() => return Ok(()),
                piece = answer.try_next() => match piece.map_err(|error| judge(error).error)? {
                    Some(piece) => drop(sender.send(piece).await),
                    None => return Ok::<_, Error>(()),
                },
            }
        }
    };
    let pumping = tokio::spawn(async move { bounds.keep(work).await });
    let pieces = stream::try_unfold((receiver, pumping), |(mut receiver, pumping)| async {
        match receiver.recv().await {
            Some(piece) => Ok(Some((piece, (receiver, pumping)))),
            None => pumping.await?.map(|()| None),
        }
    });
    pieces.boxed()
}
