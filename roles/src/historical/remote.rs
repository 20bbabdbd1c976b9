//! A query between nodes: the plan's JSON one way, and binary partial results the other.
//!
//! The call's connection stands for the query. When the broker drops it, for a timeout, a cancellation
//! or a client that hung up, the historical's work is dropped too.

use std::sync::Arc;

use bytes::Bytes;
use dolmen_consensus::peer::{Call, Frames, PeerError, Peers};
use dolmen_query::{Engine, Packed, Plan};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::{Blame, Failure, Historical, Part};
use crate::bounds::Bounds;
use crate::error::blocking;
use crate::links::{Links, Patience};
use crate::{Admission, Error};

/// What a parsed plan costs for each byte of its text, about.
const BYTES_PER_SOURCE_BYTE: usize = 16;
/// A longer plan is parsed on a thread that may block.
const INLINE_SOURCE_BYTES_MAX: usize = 16 << 10;

#[derive(Serialize, Deserialize)]
struct RunQuery {
    plan: String,
    parts: Vec<Part>,
}

#[derive(Serialize, Deserialize)]
struct Ran {
    /// The results of single parts, by their place in the request.
    each: Vec<(usize, Bytes)>,
    /// Whether the result of all the other parts follows, as frames.
    has_rest: bool,
}

impl Call for RunQuery {
    const NAME: &'static str = "query";
    type Reply = Result<Ran, Failure>;
}

/// Has another node run `plan` over exactly `parts`.
pub async fn ask(
    links: &Links,
    engine: &Engine,
    (node, patience): (u64, Patience),
    plan: &Arc<Plan>,
    parts: Vec<Part>,
) -> Result<Packed, Failure> {
    let blame_node = move |error: Error| Failure { error, blame: Blame::Node(node) };
    let call = RunQuery { plan: plan.source().into(), parts };
    let calling =
        async { Ok(links.peers.call_stream(node, &call).await.inspect_err(|_| links.suspect(node))?) };
    let (reply, frames) = links.watch(node, patience, calling).await.map_err(blame_node)?;
    let Ran { each, has_rest } = reply?;
    if !has_rest {
        return Ok(Packed { each, rest: Vec::new() });
    }
    // Once a scan's rows have gone to the client no other node can take over, so this one is waited for.
    let patience = if plan.fingerprint().is_some() { patience } else { Patience::LONG };
    let next = move |(mut frames, links): (Frames, Links)| async move {
        let frame = links.watch(node, patience, async { Ok::<_, Error>(frames.try_next().await) }).await;
        let text = match frame {
            Ok(Ok(frame)) => return Ok(frame.map(|frame| (frame, (frames, links)))),
            Ok(Err(PeerError::Remote(text))) => text,
            Ok(Err(broken)) => write_failure(&blame_node(broken.into())),
            Err(silent) => write_failure(&blame_node(silent)),
        };
        Err(dolmen_query::Error::Peer(text))
    };
    match engine.decode(plan, stream::try_unfold((frames, links.clone()), next).boxed()).await {
        Ok(rest) => Ok(Packed { each, rest: vec![rest] }),
        Err(dolmen_query::Error::Peer(text)) => Err(parse_failure(&text)),
        Err(error @ dolmen_query::Error::Malformed(_)) => Err(blame_node(error.into())),
        Err(error) => Err(Error::from(error).into()),
    }
}

/// Streams carry their errors as text.
fn write_failure(failure: &Failure) -> String {
    serde_json::to_string(failure).unwrap_or_else(|_| failure.error.to_string())
}

pub fn parse_failure(text: &str) -> Failure {
    serde_json::from_str(text).unwrap_or_else(|_| Error::Fault(text.into()).into())
}

impl Historical {
    /// Takes queries from other nodes, with the memory for their plans from `requests`.
    pub fn answer_peers(self: &Arc<Self>, peers: &Peers, requests: Admission) {
        let historical = self.clone();
        peers.handle_stream(move |call: RunQuery| {
            let (historical, requests) = (historical.clone(), requests.clone());
            async move {
                match historical.run_for_peer(call, &requests).await {
                    Ok((ran, frames)) => (Ok(ran), frames),
                    Err(failure) => (Err(failure), stream::empty().boxed()),
                }
            }
        });
    }

    async fn run_for_peer(
        self: Arc<Self>,
        call: RunQuery,
        requests: &Admission,
    ) -> Result<(Ran, Frames), Failure> {
        let (guest, mut ticket) = (self.guests.token(), requests.ticket());
        let blame_self = |error| Failure { error, blame: Blame::Node(self.node) };
        if self.guests.is_closed() {
            return Err(blame_self(Error::stopping()));
        }
        ticket.grow(call.plan.len() * BYTES_PER_SOURCE_BYTE)?;
        let is_short = call.plan.len() <= INLINE_SOURCE_BYTES_MAX;
        let parse = move || Ok(Arc::new(Plan::from_source(&call.plan)?));
        // The broker has accepted the query, so this node must be of an earlier release.
        let plan = if is_short { parse() } else { blocking(parse).await }.map_err(blame_self)?;

        // The broker keeps the time too, but it may be frozen or cut off.
        let bounds = Bounds::new(plan.context.timeout, None);
        let counted = self.activity.count(&plan);
        let outcome = bounds.keep(self.query(&plan, call.parts)).await;
        if matches!(outcome, Err(Failure { error: Error::Busy(_), .. })) {
            self.engine.make_room();
        }
        let Packed { each, mut rest } = outcome?;
        let partial = rest.pop();
        if !rest.is_empty() {
            return Err(Error::Fault("internal error: a node's result is in several parts".into()).into());
        }
        let has_rest = partial.is_some();
        let frames =
            partial.map_or_else(|| stream::empty().boxed(), |partial| self.engine.encode(&plan, partial));
        let frames = frames.map_err(move |error| {
            let _held_until_the_stream_ends = (&guest, &ticket, &counted);
            PeerError::Remote(write_failure(&self.failure(error)))
        });
        Ok((Ran { each, has_rest }, frames.boxed()))
    }
}
