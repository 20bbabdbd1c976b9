//! The broker role: from a query to its whole answer.
//!
//! A query takes one snapshot of the catalog, so it sees a task's rows all or not at all. Each of its
//! segments is asked of one server. If any server fails, so does the query: no answer is partial.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use dolmen_metadata::{SegmentRecord, Timeline, Visible};
use dolmen_query::{Answer, Engine, Partial, Plan};
use futures::future::{BoxFuture, try_join_all};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::{Mutex, mpsc};
use tokio::time::{Instant, timeout_at};

use crate::store::Store;
use crate::{Error, Ticket};

/// So much of an answer is held back, so that an error within it can still be reported as one.
const HEAD_BYTES: usize = 1 << 20;
/// How long a query waits for others to free the memory that it needs.
const WAIT_FOR_ROOM: Duration = Duration::from_secs(30);

/// Something that holds segments and answers for them, here or on another node.
pub trait DataServer: Send + Sync {
    /// Runs `plan` over exactly `segments`, or fails naming one that it cannot read.
    fn query(
        self: Arc<Self>,
        plan: Arc<Plan>,
        segments: Vec<Visible>,
    ) -> BoxFuture<'static, Result<Partial, Error>>;
}

/// Knows which server to ask for a segment.
pub trait Router: Send + Sync {
    /// The id of a node that serves `segment`, and the way to it.
    fn route(&self, segment: &SegmentRecord) -> Result<(u64, Arc<dyn DataServer>), Error>;
}

/// Answers queries.
pub struct Broker {
    store: Store,
    engine: Arc<Engine>,
    router: Box<dyn Router>,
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

impl Broker {
    pub(crate) fn new(store: Store, engine: Arc<Engine>, router: Box<dyn Router>) -> Self {
        Self { store, engine, router, retrying: Mutex::new(()) }
    }

    /// Runs a query, holding `ticket` until it ends. Dropping the future or the response cancels it.
    pub async fn query(&self, plan: Plan, ticket: Ticket) -> Result<Response, Error> {
        let deadline = Deadline::after(plan.context.timeout);
        let Started { head, rest, room } =
            deadline.bound(self.start_when_there_is_room(Arc::new(plan), &ticket)).await?;
        Ok(Response { head, rest: rest.map(|rest| pump(rest, deadline, [ticket, room])) })
    }

    /// The names of the data sources that have segments.
    pub async fn data_sources(&self) -> Result<Vec<Arc<str>>, Error> {
        let catalog = self.store.read().await?;
        Ok(catalog
            .timelines()
            .filter(|(_, timeline)| timeline.used().next().is_some())
            .map(|(name, _)| name.clone())
            .collect())
    }

    /// Queries that compete for memory can all fall short of it. Those that do try again one at a
    /// time, so they are answered in turn, and only a node that stays full refuses them.
    async fn start_when_there_is_room(&self, plan: Arc<Plan>, ticket: &Ticket) -> Result<Started, Error> {
        let busy = match self.start(plan.clone(), ticket.another()).await {
            Err(busy @ Error::Busy(_)) => busy,
            outcome => return outcome,
        };
        let give_up_at = Instant::now() + WAIT_FOR_ROOM;
        let Ok(_turn) = timeout_at(give_up_at, self.retrying.lock()).await else { return Err(busy) };
        let mut pause = Duration::from_millis(10);
        loop {
            match self.start(plan.clone(), ticket.another()).await {
                Err(Error::Busy(_)) if Instant::now() + pause < give_up_at => self.engine.make_room(),
                outcome => return outcome,
            }
            tokio::time::sleep(pause).await;
            pause *= 2;
        }
    }

    async fn start(&self, plan: Arc<Plan>, mut room: Ticket) -> Result<Started, Error> {
        let catalog = self.store.read().await?;
        let (timeline, mut requests) = (catalog.timeline(&plan.data_source), BTreeMap::new());
        for visible in timeline.iter().flat_map(|timeline| timeline.visible(&plan.intervals)) {
            let (node, server) = self.router.route(&visible.segment)?;
            requests.entry(node).or_insert((server, Vec::new())).1.push(visible);
        }
        let partials = try_join_all(
            requests.into_values().map(|(server, segments)| server.query(plan.clone(), segments)),
        )
        .await?;
        let extent = timeline.and_then(Timeline::extent);
        let (mut answer, mut head) = (self.engine.merge(&plan, partials, extent), Vec::new());
        while head.len() < HEAD_BYTES {
            let Some(piece) = answer.try_next().await? else { return Ok(Started { head, rest: None, room }) };
            room.grow(piece.len())?;
            head.extend(piece);
        }
        Ok(Started { head, rest: Some(answer), room })
    }
}

/// An answer whose head has been made.
struct Started {
    head: Vec<u8>,
    rest: Option<Answer>,
    /// Stands for the head, and then for the pieces on their way to the client.
    room: Ticket,
}

#[derive(Clone, Copy)]
struct Deadline(Option<(Instant, Duration)>);

impl Deadline {
    fn after(timeout: Option<Duration>) -> Self {
        Self(timeout.and_then(|timeout| Some((Instant::now().checked_add(timeout)?, timeout))))
    }

    async fn bound<T>(self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let Some((at, timeout)) = self.0 else { return work.await };
        timeout_at(at, work).await.unwrap_or(Err(Error::Timeout(timeout)))
    }
}

/// Reads the answer on a task of its own, so that the deadline frees the query's memory even if the
/// client has stopped reading.
fn pump(
    mut answer: Answer,
    deadline: Deadline,
    tickets: [Ticket; 2],
) -> BoxStream<'static, Result<Vec<u8>, Error>> {
    let (sender, receiver) = mpsc::channel(1);
    let pumping = tokio::spawn(deadline.bound(async move {
        let _tickets = tickets;
        loop {
            tokio::select! {
                () = sender.closed() => return Ok(()),
                piece = answer.try_next() => match piece? {
                    Some(piece) => drop(sender.send(piece).await),
                    None => return Ok(()),
                },
            }
        }
    }));
    let pieces = stream::try_unfold((receiver, pumping), |(mut receiver, pumping)| async {
        match receiver.recv().await {
            Some(piece) => Ok(Some((piece, (receiver, pumping)))),
            None => pumping.await?.map(|()| None),
        }
    });
    pieces.boxed()
}
