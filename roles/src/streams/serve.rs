//! A query's share of the events that are not published: from one replica, those after given offsets.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use dolmen_consensus::peer::Call;
use dolmen_metadata::Origin;
use dolmen_model::{Interval, SegmentId};
use dolmen_query::{Partial, Plan, Slice};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout_at};

use super::Streams;
use crate::Error;
use crate::error::blocking;
use crate::historical::rows_of;
use crate::realtime::{Rows, TailKey};
use crate::remote::{Asking, Blame, Failure, Guests};

/// How long a replica that is behind keeps a query waiting, if there is another and if there is none.
const WAIT_WITH_SPARES: Duration = Duration::from_millis(250);
const WAIT_ALONE: Duration = Duration::from_secs(2);

/// One partition's events.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Want {
    pub key: TailKey,
    /// Where the segments of the query's catalog end.
    pub from: u64,
    /// They must reach at least this far. The journal knows its own end, which counts instead.
    pub until: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Request {
    pub wants: Vec<Want>,
    /// Whether what the replica has of the journal will do, with no quorum to confirm it.
    pub takes_stale: bool,
    /// Whether another replica could be asked instead.
    pub has_spares: bool,
}

/// Why a replica that answers cannot serve a request.
#[derive(Debug, Clone, thiserror::Error, Serialize, Deserialize)]
pub enum Miss {
    #[error("they have been handed off since")]
    Gone,
    #[error("it is still reading them")]
    Behind,
    #[error("{0}")]
    NoQuorum(String),
}

#[derive(Default)]
pub struct Found {
    /// `None` if no event is in the query's intervals.
    pub partial: Option<Partial>,
    /// Spans all the events, in those intervals or not.
    pub extent: Option<Interval>,
}

/// Some events of one table, from an offset on.
struct Piece {
    data_source: Arc<str>,
    offset: u64,
    rows: Rows,
}

#[derive(Serialize, Deserialize)]
struct ReadTails {
    plan: String,
    request: Request,
}

#[derive(Serialize, Deserialize)]
struct Reading {
    extent: Option<Interval>,
    /// Whether a result follows, as frames.
    has_partial: bool,
}

impl Call for ReadTails {
    const NAME: &'static str = "query-tails";
    type Reply = Result<Result<Reading, Miss>, Failure>;
}

/// [`Streams::read`] on another node.
pub async fn ask(asking: Asking<'_>, request: Request) -> Result<Result<Found, Miss>, Failure> {
    let (reply, frames) =
        asking.call(ReadTails { plan: String::new(), request }, |call| &mut call.plan).await?;
    Ok(match reply {
        Ok(Reading { extent, has_partial: true }) => {
            Ok(Found { extent, partial: Some(asking.receive(frames).await?) })
        }
        Ok(Reading { extent, has_partial: false }) => Ok(Found { extent, partial: None }),
        Err(miss) => Err(miss),
    })
}

impl Streams {
    pub(super) fn answer_queries(self: &Arc<Self>, guests: Guests) {
        let streams = self.clone();
        self.links.peers.handle_stream(move |ReadTails { plan, request }| {
            let streams = streams.clone();
            guests.clone().host(plan, |plan| async move {
                let (reply, partial) = match streams.read(&plan, request).await? {
                    Ok(Found { extent, partial }) => {
                        (Ok(Reading { extent, has_partial: partial.is_some() }), partial)
                    }
                    Err(miss) => (Err(miss), None),
                };
                Ok((reply, partial, move |error| streams.failure(error)))
            })
        });
    }

    /// Runs `plan` over the events that are wanted, and any that have come since.
    pub(crate) async fn read(
        &self,
        plan: &Arc<Plan>,
        request: Request,
    ) -> Result<Result<Found, Miss>, Failure> {
        let pieces = match self.collect(request).await {
            Ok(pieces) => pieces,
            Err(miss) => return Ok(Err(miss)),
        };
        let rows: Vec<Rows> = pieces.iter().map(|piece| piece.rows.clone()).collect();
        let check = || {
            let damaged = |error: dolmen_segment::Error| Failure {
                error: Error::Unavailable(error.to_string()),
                blame: Blame::Tail,
            };
            self.realtime.check(&rows).map_err(damaged)
        };
        check()?;
        let (are_ready, own_plan) = (rows.iter().all(Rows::are_ready), plan.clone());
        let cut = move || slices(&own_plan, pieces);
        let (slices, extent) = if are_ready { cut() } else { blocking(cut).await }?;
        self.rows_read.fetch_add(rows_of(&slices), Ordering::Relaxed);
        let partial = match slices.is_empty() {
            true => None,
            false => Some(self.engine.execute(plan, slices).await),
        };
        check()?;
        let partial = partial.transpose().map_err(|error| self.failure(error))?;
        let partial = partial.map(|it| it.checked_by(move |_| rows.iter().try_for_each(Rows::check)));
        Ok(Ok(Found { partial, extent }))
    }

    async fn collect(&self, Request { wants, takes_stale, has_spares }: Request) -> Result<Vec<Piece>, Miss> {
        let (mut pieces, mut give_up_at) = (Vec::new(), None);
        for Want { key, from, mut until } in wants {
            if let Origin::Journal(epoch) = key.origin {
                let replica = self.journal.replica().filter(|it| it.epoch == epoch).ok_or(Miss::Behind)?;
                let ledger = match takes_stale {
                    true => replica.group.latest(),
                    false => replica.group.read().await.map_err(|it| Miss::NoQuorum(it.to_string()))?,
                };
                until = ledger.source(&key.data_source).map_or(0, |source| source.end);
                if until <= from {
                    continue;
                }
                // A replica that was away is never given what was published meanwhile.
                let trimmed = ledger.source(&key.data_source).map_or(0, |source| source.trimmed);
                if self.realtime.tail(&key).end() < trimmed && from < trimmed {
                    return Err(Miss::Gone);
                }
            }
            let (tail, patience) =
                (self.realtime.tail(&key), if has_spares { WAIT_WITH_SPARES } else { WAIT_ALONE });
            let give_up_at = *give_up_at.get_or_insert(Instant::now() + patience);
            timeout_at(give_up_at, tail.wait_for(until)).await.map_err(|_| Miss::Behind)?;
            let missed = || if tail.end() < until { Miss::Behind } else { Miss::Gone };
            let piece = |(offset, rows)| Piece { data_source: key.data_source.clone(), offset, rows };
            pieces.extend(tail.rows(from, until).ok_or_else(missed)?.into_iter().map(piece));
        }
        Ok(pieces)
    }

    /// Finds who is to blame for an error of the engine.
    fn failure(&self, error: dolmen_query::Error) -> Failure {
        self.blame_tail(&error).unwrap_or_else(|| Error::from(error).into())
    }

    /// If the error is one of a damaged part, has that read again, and blames this node until then.
    pub(crate) fn blame_tail(&self, error: &dolmen_query::Error) -> Option<Failure> {
        let dolmen_query::Error::Segment(cause) = error else { return None };
        let is_own = self.realtime.discard_damaged(cause);
        is_own.then(|| Failure { error: Error::Unavailable(error.to_string()), blame: Blame::Tail })
    }
}

fn slices(plan: &Plan, pieces: Vec<Piece>) -> Result<(Vec<Slice>, Option<Interval>), Error> {
    let (mut slices, mut extent) = (Vec::new(), None::<Interval>);
    for Piece { data_source, offset, rows } in pieces {
        for segment in rows.segments()? {
            let span = segment.span();
            extent = Some(extent.map_or(span, |extent| extent.hull(span)));
            let intervals: Vec<_> =
                plan.intervals.iter().filter_map(|interval| interval.overlap(span)).collect();
            if !intervals.is_empty() {
                let (data_source, partition) = (data_source.clone(), slices.len() as u32);
                let id = SegmentId { data_source, interval: span, version: offset, partition };
                slices.push(Slice { id, segment, intervals });
            }
        }
    }
    Ok((slices, extent))
}
