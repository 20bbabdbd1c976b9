//! The call by which a broker has another node read segments.

use std::sync::Arc;

use bytes::Bytes;
use dolmen_consensus::peer::{Call, Peers};
use dolmen_query::Packed;
use serde::{Deserialize, Serialize};

use super::{Historical, Part};
use crate::Error;
use crate::remote::{Asking, Failure, Guests};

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

/// Has another node run a plan over exactly `parts`.
pub async fn ask(asking: Asking<'_>, parts: Vec<Part>) -> Result<Packed, Failure> {
    let (Ran { each, has_rest }, frames) =
        asking.call(RunQuery { plan: String::new(), parts }, |call| &mut call.plan).await?;
    Ok(Packed { each, rest: if has_rest { vec![asking.receive(frames).await?] } else { Vec::new() } })
}

impl Historical {
    pub fn answer_peers(self: &Arc<Self>, peers: &Peers, guests: Guests) {
        let historical = self.clone();
        peers.handle_stream(move |RunQuery { plan, parts }| {
            let historical = historical.clone();
            guests.clone().host(plan, |plan| async move {
                let counted = historical.activity.count(&plan);
                let Packed { each, mut rest } = historical.query(&plan, parts).await?;
                let partial = rest.pop();
                if !rest.is_empty() {
                    return Err(
                        Error::Fault("internal error: a node's result is in several parts".into()).into()
                    );
                }
                Ok((Ran { each, has_rest: partial.is_some() }, partial, move |error| {
                    let _held_until_the_stream_ends = &counted;
                    historical.failure(error)
                }))
            })
        });
    }
}
