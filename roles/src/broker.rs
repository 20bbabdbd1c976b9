//! The broker role: from a query to its whole answer.
//!
//! A query takes one snapshot of the catalog, so it sees a task's rows all or not at all. Each of its
//! segments is asked of one server. If any server fails, so does the query: no answer is partial.

use std::collections::BTreeMap;
use std::sync::Arc;

use dolmen_metadata::{SegmentRecord, Timeline, Visible};
use dolmen_query::{Answer, Engine, Partial, Plan};
use futures::future::{BoxFuture, try_join_all};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};

use crate::store::Store;
use crate::{Error, Ticket};

/// So much of an answer is held back, so that an error within it can still be reported as one.
const HEAD_BYTES: usize = 1 << 20;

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
    pub(crate) store: Store,
    pub(crate) engine: Arc<Engine>,
    pub(crate) router: Box<dyn Router>,
}

/// A JSON answer.
pub struct Response {
    /// Its start, which is all of a short answer.
    pub head: Vec<u8>,
    /// What follows. After an error in it the answer is incomplete, and must not be ended normally.
    pub rest: Option<BoxStream<'static, Result<Vec<u8>, Error>>>,
}

impl Broker {
    /// Runs a query, holding `ticket` until it ends. Dropping the future or the response cancels it.
    pub async fn query(&self, plan: Plan, ticket: Ticket) -> Result<Response, Error> {
        let deadline = Deadline::after(plan.context.timeout);
        let (head, rest) = deadline.bound(self.start(Arc::new(plan))).await?;
        Ok(Response { head, rest: rest.map(|rest| pump(rest, deadline, ticket)) })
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

    async fn start(&self, plan: Arc<Plan>) -> Result<(Vec<u8>, Option<Answer>), Error> {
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
            let Some(piece) = answer.try_next().await? else { return Ok((head, None)) };
            head.extend(piece);
        }
        Ok((head, Some(answer)))
    }
}

#[derive(Clone, Copy)]
struct Deadline(Option<(Instant, std::time::Duration)>);

impl Deadline {
    fn after(timeout: Option<std::time::Duration>) -> Self {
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
    ticket: Ticket,
) -> BoxStream<'static, Result<Vec<u8>, Error>> {
    let (sender, receiver) = mpsc::channel(1);
    let pumping = tokio::spawn(deadline.bound(async move {
        let _ticket = ticket;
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
            None => pumping
                .await
                .map_err(|failure| Error::Fault(format!("internal error: {failure}")))?
                .map(|()| None),
        }
    });
    pieces.boxed()
}
