//! Streams as users meet them.
//!
//! | Part | Its job |
//! |---|---|
//! | `push` | Takes a batch of events to the journal. |
//! | `parse` | Turns its body into rows, by the data source's schema. |
//! | `flush` | Has everything that was acknowledged published, for work that knows only segments. |
//! | `serve` | Runs a query on the events that are not published yet. |

mod disks;
mod flush;
mod parse;
mod push;
pub(crate) mod serve;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use dolmen_ingest::events::EventSchema;
use dolmen_metadata::{Command, Role, StreamCommand};
use dolmen_model::text::quote;
use dolmen_model::{Invalid, check_data_source_name, invalid};
use dolmen_query::Engine;
pub(crate) use flush::flush;
pub use push::{Push, PushError, Receipt};
use serde_json::Value;

use crate::journal::Journal;
use crate::links::Links;
use crate::memory::Shares;
use crate::realtime::Realtime;
use crate::remote::Guests;
use crate::store::Store;
use crate::voters::are_too_few;
use crate::{Admission, Error};

/// Takes pushed events, and keeps their schemas.
pub struct Streams {
    /// The memory for the bodies of pushes. It is apart from that of other requests, so queries get theirs.
    pub bodies: Admission,
    pub(crate) journal: Arc<Journal>,
    pub(crate) realtime: Arc<Realtime>,
    /// The unpublished events that queries have read.
    pub(crate) rows_read: AtomicU64,
    store: Store,
    links: Links,
    engine: Arc<Engine>,
    parser: parse::Parser,
}

/// A `dataSchema` that has been checked.
#[derive(Debug, Clone)]
pub struct PushSchema {
    data_source: Arc<str>,
    json: Arc<str>,
    /// Whether it needs [`Command::SPEC_LEVEL`].
    is_new: bool,
}

impl PushSchema {
    /// Reads Druid's JSON, for the events of `data_source`.
    pub fn from_json(data_source: &str, json: &Value) -> Result<Self, Invalid> {
        check_data_source_name(data_source)?;
        let schema = EventSchema::from_json(json)?;
        let is_new = schema.computes_metrics() || schema.flattens();
        match schema.data_source().filter(|&named| named != data_source) {
            Some(named) => {
                Err(invalid!("dataSource is {}, but the path has {}", quote(named), quote(data_source)))
            }
            None => Ok(Self { data_source: data_source.into(), json: json.to_string().into(), is_new }),
        }
    }
}

/// Who holds the journal.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct JournalState {
    /// The ids of the nodes that vote in it.
    pub voters: Vec<u64>,
    /// The ids of those that are joining or leaving it.
    pub learners: Vec<u64>,
    /// Whether it has as many voters as it should, all of them staying, and no learner.
    pub is_whole: bool,
    /// Whether it can never have a quorum again.
    pub is_lost: bool,
}

impl Streams {
    pub(crate) fn new(
        (store, links): (Store, Links),
        (journal, realtime): (Arc<Journal>, Arc<Realtime>),
        (engine, guests): (Arc<Engine>, Guests),
        shares: &Shares,
        threads: usize,
    ) -> Arc<Self> {
        let (bodies, parser) = (Admission::new(shares.pushes), parse::Parser::new(shares.parsing, threads));
        let streams =
            Arc::new(Self { bodies, journal, realtime, rows_read: 0.into(), store, links, engine, parser });
        streams.answer_pushes();
        streams.answer_about_disk();
        streams.answer_queries(guests);
        streams
    }

    /// Stores a schema for the events that are pushed from now on.
    pub async fn set_schema(
        &self,
        PushSchema { data_source, json, is_new }: PushSchema,
    ) -> Result<(), Error> {
        self.store.check_spec(is_new)?;
        Ok(self.store.write(Command::Stream(StreamCommand::SetSchema(data_source, Some(json)))).await??)
    }

    /// Goes back to discovering the columns of a data source's events.
    pub async fn remove_schema(&self, data_source: &str) -> Result<(), Error> {
        check_data_source_name(data_source)?;
        Ok(self.store.write(Command::Stream(StreamCommand::SetSchema(data_source.into(), None))).await??)
    }

    /// The JSON of a data source's stored schema.
    pub async fn schema(&self, data_source: &str) -> Result<Option<Arc<str>>, Error> {
        Ok(self.store.read().await?.pushed(data_source).and_then(|pushed| pushed.schema.clone()))
    }

    /// Returns once all the events of a data source that queries could see before this call are in segments.
    pub async fn hand_off(&self, data_source: &str) -> Result<(), Error> {
        check_data_source_name(data_source)?;
        flush(&self.store, &self.links, data_source).await
    }

    /// As this node last knew it. There is none before the first push.
    pub fn journal(&self) -> Option<JournalState> {
        let catalog = self.store.latest();
        let journal = catalog.journal()?;
        let able: Vec<u64> = catalog
            .nodes()
            .filter(|it| it.is(Role::Realtime) && it.leaving.is_none())
            .map(|it| it.id)
            .collect();
        let voters = Vec::from_iter(journal.voters.iter().copied());
        let learners = Vec::from_iter(&journal.members - &journal.voters);
        let is_whole = learners.is_empty()
            && !are_too_few(voters.len(), able.len())
            && voters.iter().all(|id| able.contains(id));
        Some(JournalState { voters, learners, is_whole, is_lost: catalog.is_journal_lost() })
    }

    /// Starts a new journal in the place of one that [is lost](JournalState::is_lost). The pushed events
    /// that were not in segments, and the idempotency keys, are given up.
    pub async fn give_up_journal(&self) -> Result<(), Error> {
        self.journal.give_up().await
    }
}
