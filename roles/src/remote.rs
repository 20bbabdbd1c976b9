//! A query between nodes: the plan's JSON one way, and binary partial results the other.
//!
//! The call's connection stands for the query. When the broker drops it, for a timeout, a cancellation
//! or a client that hung up, the other node's work is dropped too.

use std::sync::Arc;

use dolmen_consensus::peer::{Call, Frames, PeerError};
use dolmen_metadata::FileKey;
use dolmen_query::{Engine, Partial, Plan};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio_util::task::TaskTracker;

use crate::bounds::Bounds;
use crate::error::blocking;
use crate::links::{Links, Patience};
use crate::{Admission, Error, LookupStore};

/// What a parsed plan costs for each byte of its text, about.
const BYTES_PER_SOURCE_BYTE: usize = 16;
/// A longer plan is parsed on a thread that may block.
const INLINE_SOURCE_BYTES_MAX: usize = 16 << 10;

/// Why a node has no result.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Failure {
    pub error: Error,
    pub blame: Blame,
}

/// What a failure says about where else to ask.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Blame {
    /// Any node would fail, or none should be asked to try.
    Query,
    Node(u64),
    /// The node could read its other files.
    Files(u64, Vec<FileKey>),
    /// The node had damaged unpublished events, which it is reading again.
    Tail,
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self { error, blame: Blame::Query }
    }
}

impl Failure {
    pub fn of_node(node: u64, error: impl Into<Error>) -> Self {
        Self { error: error.into(), blame: Blame::Node(node) }
    }

    /// Streams carry their errors as text.
    fn to_text(&self) -> String {
        serde_json::to_string(self).unwrap_or_else(|_| self.error.to_string())
    }

    pub fn from_text(text: &str) -> Self {
        serde_json::from_str(text).unwrap_or_else(|_| Error::Fault(text.into()).into())
    }
}

/// The broker's side.
pub struct Asking<'a> {
    pub links: &'a Links,
    pub engine: &'a Engine,
    pub plan: &'a Arc<Plan>,
    pub node: u64,
    pub patience: Patience,
}

impl Asking<'_> {
    /// Makes the call with the plan's text in the field that `plan` gives. Large lookups are left out,
    /// unless the node then turns the query down, as it does if it has another version of one.
    pub async fn call<T, C>(
        &self,
        mut call: C,
        plan: fn(&mut C) -> &mut String,
    ) -> Result<(T, Frames), Failure>
    where
        C: Call<Reply = Result<T, Failure>>,
    {
        if let Some(brief) = self.plan.brief_source() {
            *plan(&mut call) = brief;
            match self.send(&call).await? {
                (Err(Failure { blame: Blame::Node(_), .. }), _) => {}
                (reply, frames) => return Ok((reply?, frames)),
            }
        }
        *plan(&mut call) = self.plan.source().into();
        let (reply, frames) = self.send(&call).await?;
        Ok((reply?, frames))
    }

    async fn send<C: Call>(&self, call: &C) -> Result<(C::Reply, Frames), Failure> {
        let Self { links, node, patience, .. } = *self;
        let calling =
            async { Ok(links.peers.call_stream(node, call).await.inspect_err(|_| links.suspect(node))?) };
        let watched = links.watch(node, patience, calling).await;
        watched.map_err(|error: Error| Failure::of_node(node, error))
    }

    /// Reads the result that follows a reply.
    pub async fn receive(&self, frames: Frames) -> Result<Partial, Failure> {
        let Self { links, engine, plan, node, patience } = *self;
        // Once a scan's rows have gone to the client no other node can take over, so this one is waited for.
        let patience = if plan.fingerprint().is_some() { patience } else { Patience::LONG };
        let next = move |(mut frames, links): (Frames, Links)| async move {
            let frame = links.watch(node, patience, async { Ok::<_, Error>(frames.try_next().await) }).await;
            let text = match frame {
                Ok(Ok(frame)) => return Ok(frame.map(|frame| (frame, (frames, links)))),
                Ok(Err(PeerError::Remote(text))) => text,
                Ok(Err(broken)) => Failure::of_node(node, broken).to_text(),
                Err(silent) => Failure::of_node(node, silent).to_text(),
            };
            Err(dolmen_query::Error::Peer(text))
        };
        let decoded = engine.decode(plan, stream::try_unfold((frames, links.clone()), next).boxed()).await;
        decoded.map_err(|error| match error {
            dolmen_query::Error::Peer(text) => Failure::from_text(&text),
            dolmen_query::Error::Malformed(_) => Failure::of_node(node, error),
            _ => Error::from(error).into(),
        })
    }
}

/// The other side: the queries that this node runs for other nodes.
#[derive(Clone)]
pub struct Guests {
    node: u64,
    engine: Arc<Engine>,
    /// The memory for their plans.
    requests: Admission,
    lookups: LookupStore,
    /// It is closed when the node is stopping.
    tracker: TaskTracker,
}

impl Guests {
    pub fn new(node: u64, engine: Arc<Engine>, requests: Admission, lookups: LookupStore) -> Self {
        Self { node, engine, requests, lookups, tracker: TaskTracker::new() }
    }

    /// Runs `work` on the plan whose text is `source`. It gives a reply, perhaps a result to follow that,
    /// and a way to place the blame for an error in the result, which lives until that has been sent.
    pub async fn host<T, Judge, Work>(
        self,
        source: String,
        work: impl FnOnce(Arc<Plan>) -> Work,
    ) -> (Result<T, Failure>, Frames)
    where
        Work: Future<Output = Result<(T, Option<Partial>, Judge), Failure>>,
        Judge: Fn(dolmen_query::Error) -> Failure + Send + 'static,
    {
        let hosting = async {
            let (guest, mut ticket) = (self.tracker.token(), self.requests.ticket());
            if self.tracker.is_closed() {
                return Err(Failure::of_node(self.node, Error::stopping()));
            }
            ticket.grow(source.len() * BYTES_PER_SOURCE_BYTE)?;
            // A second line is a lookup, which this node may have to build.
            let is_short = source.len() <= INLINE_SOURCE_BYTES_MAX && !source.contains('\n');
            let lookups = self.lookups.clone();
            let own = move |name: &str| lookups.latest().find(name);
            let parse = move || Ok(Arc::new(Plan::from_source_with(&source, &own)?));
            // The broker has accepted the query, so this node lacks a lookup or is of an earlier release.
            let parsed = if is_short { parse() } else { blocking(parse).await };
            let plan = parsed.map_err(|error| Failure::of_node(self.node, error))?;

            // The broker keeps the time too, but it may be frozen or cut off.
            let outcome = Bounds::new(plan.context.timeout, None).keep(work(plan.clone())).await;
            if matches!(outcome, Err(Failure { error: Error::Busy(_), .. })) {
                self.engine.make_room();
            }
            let (reply, partial, judge) = outcome?;
            let frames = partial.map_or_else(|| stream::empty().boxed(), |it| self.engine.encode(&plan, it));
            let frames = frames.map_err(move |error| {
                let _held_until_the_stream_ends = (&guest, &ticket);
                PeerError::Remote(judge(error).to_text())
            });
            Ok((reply, frames.boxed()))
        };
        match hosting.await {
            Ok((reply, frames)) => (Ok(reply), frames),
            Err(failure) => (Err(failure), stream::empty().boxed()),
        }
    }

    /// Sends new queries elsewhere, and waits for those under way.
    pub async fn finish(&self) {
        self.tracker.close();
        self.tracker.wait().await;
    }
}
