//! A push, from any node to the journal.
//!
//! All that can refuse it comes before the one write to the journal. So a failure leaves it certainly
//! absent, unless that write is what failed.

use std::sync::Arc;

use bytes::Bytes;
use dolmen_consensus::WriteError;
use dolmen_consensus::peer::{Call, PeerError};
use dolmen_ingest::events::PushOptions;
use dolmen_metadata::{BadRow, Catalog, Command, StreamCommand};
use dolmen_model::{ColumnType, Invalid, check_data_source_name, invalid};
use serde::{Deserialize, Serialize};

use super::Streams;
use super::parse::{Batch, Parsed};
use crate::journal::{self, ColumnKey, Entry, Key, Pushing, Record, Replica, RequestId};
use crate::links::Patience;
use crate::{Error, Ticket};

const KEY_BYTES_MAX: usize = 1024;

/// A batch of events, as it was sent.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Push {
    pub(super) data_source: Arc<str>,
    key: Option<Key>,
    #[serde(default)]
    request: Option<RequestId>,
    pub(super) options: PushOptions,
    #[serde(with = "dolmen_consensus::payload")]
    pub(super) body: Bytes,
}

impl Push {
    /// The longest body, both as it is sent and once it is decompressed.
    pub const BYTES_MAX: usize = 32 << 20;

    /// Of several pushes to one data source with the same `key`, only the first counts.
    pub fn new(
        data_source: &str,
        key: Option<&[u8]>,
        options: PushOptions,
        body: Bytes,
    ) -> Result<Self, Invalid> {
        check_data_source_name(data_source)?;
        if key.is_some_and(|key| !(1..=KEY_BYTES_MAX).contains(&key.len())) {
            return Err(invalid!("Idempotency-Key must have from 1 to {KEY_BYTES_MAX} bytes"));
        }
        Ok(Self {
            data_source: data_source.into(),
            key: key.map(|key| Key::new(data_source, key)),
            request: key.map(|_| RequestId::random()),
            options,
            body,
        })
    }

    /// The error for a body that is [too long](Self::BYTES_MAX).
    pub fn too_large() -> Error {
        Error::TooLarge(format!(
            "the body is larger than {} MiB; send smaller batches",
            Self::BYTES_MAX >> 20
        ))
    }
}

impl Call for Push {
    const NAME: &'static str = "push";
    const IDEMPOTENT: bool = false;
    type Reply = Result<Receipt, PushError>;
}

/// A majority has synced the batch, and every query from now on sees it.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Receipt {
    /// The rows that were stored.
    pub accepted: u64,
    /// The rows that were left out as bad, which the sender had allowed.
    pub skipped: u64,
    /// The rows that the schema's filter, intervals or window left out.
    pub thrown_away: u64,
    /// The line of each skipped row.
    pub skipped_lines: Vec<u64>,
    /// What was wrong with the first of them.
    pub bad_rows: Vec<BadRow>,
    /// The columns that earlier pushes did not have, or had with another type.
    pub new_columns: Vec<(Arc<str>, ColumnType)>,
    /// Whether an earlier push with the same key had stored it.
    pub is_duplicate: bool,
    /// What the sender may have expected to be read otherwise.
    pub notes: Vec<String>,
}

/// Why there is no receipt.
#[derive(Debug, Clone, thiserror::Error, Serialize, Deserialize)]
pub enum PushError {
    /// This push stored nothing, and never will.
    #[error(transparent)]
    Absent(#[from] Error),
    /// The same, as its key has been used for another body.
    #[error("this Idempotency-Key has been used for another body; give each batch a key of its own")]
    KeyReused,
    /// It is stored whole or not at all, which may be decided later. Only a key makes it safe to send again.
    #[error("the events may or may not be stored: {0}")]
    Unknown(String),
}

impl Receipt {
    fn new(Record { accepted, skipped, thrown_away, .. }: Record, batch: Option<Batch>) -> Self {
        let [accepted, skipped, thrown_away] = [accepted, skipped, thrown_away].map(u64::from);
        let (skipped_lines, bad_rows, new_columns, notes) =
            batch.map(|it| (it.skipped_lines, it.bad_rows, it.types, it.notes)).unwrap_or_default();
        Self {
            accepted,
            skipped,
            thrown_away,
            skipped_lines,
            bad_rows,
            new_columns,
            is_duplicate: false,
            notes,
        }
    }

    fn repeated(earlier: Record, digest: u64, batch: Option<Batch>) -> Result<Self, PushError> {
        match earlier.digest == digest {
            // Under another schema, other rows may be bad than were then.
            true => {
                Ok(Self { is_duplicate: true, ..Self::new(earlier, batch.filter(|it| it.record == earlier)) })
            }
            false => Err(PushError::KeyReused),
        }
    }
}

impl Streams {
    /// Stores a batch of events. `ticket` stands for its body. Dropping the future leaves the outcome unknown.
    pub async fn push(&self, push: Push, ticket: Ticket) -> Result<Receipt, PushError> {
        let catalog = self.journal.found(self.store.read().await.map_err(Error::from)?).await?;
        match catalog.journal().is_some_and(|journal| journal.voters.contains(&self.links.own_id())) {
            true => self.take(push, &catalog, ticket).await,
            false => self.forward(&push, &catalog).await,
        }
    }

    pub(super) fn answer_pushes(self: &Arc<Self>) {
        let streams = self.clone();
        self.links.peers.handle(move |push: Push| {
            let (streams, mut ticket) = (streams.clone(), streams.bodies.ticket());
            async move {
                ticket.grow(push.body.len())?;
                streams.take(push, &*streams.store.read().await.map_err(Error::from)?, ticket).await
            }
        });
    }

    /// It goes to another member only if it is certainly absent, or has a key.
    async fn forward(&self, push: &Push, catalog: &Catalog) -> Result<Receipt, PushError> {
        let mut last = PushError::Absent(Error::Unavailable("no node holds the journal".into()));
        for node in journal::holders(catalog, &self.links) {
            let calling = async { Ok::<_, Error>(self.links.peers.call(node, push).await) };
            let failure = match self.links.watch(node, Patience::LONG, calling).await {
                Ok(Ok(Ok(receipt))) => return Ok(receipt),
                Ok(Ok(Err(failure))) => failure,
                Ok(Err(PeerError::Broken(cause) | PeerError::Remote(cause))) => PushError::Unknown(cause),
                Ok(Err(undelivered)) => Error::from(undelivered).into(),
                Err(silence) => PushError::Unknown(silence.to_string()),
            };
            let may_go_on = match failure {
                PushError::Absent(Error::Unavailable(_)) => true,
                PushError::Unknown(_) => push.key.is_some(),
                _ => false,
            };
            if !matches!((&last, &failure), (PushError::Unknown(_), PushError::Absent(_))) {
                last = failure;
            }
            if !may_go_on {
                break;
            }
        }
        Err(last)
    }

    async fn take(&self, push: Push, catalog: &Catalog, ticket: Ticket) -> Result<Receipt, PushError> {
        let replica = self.journal.replica_of(catalog).await?;
        let Parsed { digest, batch, room: _room } =
            self.parser.parse(&push, catalog, replica.group.latest(), ticket).await?;
        let Push { data_source, key, request, .. } = push;
        // A batch that has been stored is not refused the second time, whatever has changed since.
        let ledger = match batch.is_err() && key.is_some() {
            true => replica.group.read().await.map_err(Error::from)?,
            false => replica.group.latest(),
        };
        if let Some(earlier) = key.and_then(|key| ledger.keys.get(key)) {
            let is_duplicate = !ledger.keys.came_with(request);
            return Receipt::repeated(earlier, digest, batch.ok()).map(|it| Receipt { is_duplicate, ..it });
        }
        drop(ledger);
        let batch = batch?;
        if batch.events.is_empty() && key.is_none() {
            return Ok(Receipt::new(batch.record, Some(batch)));
        }
        self.journal.wait_for_room(&replica, key.is_some()).await?;
        if !batch.events.is_empty() && catalog.pushed(&data_source).is_none_or(|it| it.published.is_none()) {
            let open = Command::Stream(StreamCommand::Open(data_source.clone()));
            self.store.write(open).await?.map_err(Error::from)?;
        }
        let types =
            batch.types.iter().map(|(name, kind)| (ColumnKey::new(&data_source, name), *kind)).collect();
        let (record, events) = (batch.record, batch.events.clone());
        match write(&replica, Pushing { data_source, key, request, record, types, events }).await? {
            None => Ok(Receipt::new(record, Some(batch))),
            Some(earlier) => Receipt::repeated(earlier, digest, Some(batch)),
        }
    }
}

/// Returns the record of an earlier request with the same key. A key lets the next leader settle a doubt.
async fn write(Replica { group, .. }: &Replica, push: Pushing) -> Result<Option<Record>, PushError> {
    let again = push.key.is_some().then(|| push.clone());
    match (group.write(Entry::Push(push)).await, again) {
        (Ok(earlier), _) => Ok(earlier),
        (Err(WriteError::NotApplied(cause)), _) => {
            Err(Error::Unavailable(format!("the journal did not take the events: {cause}")).into())
        }
        (Err(WriteError::OutcomeUnknown(cause)), None) => Err(PushError::Unknown(cause)),
        (Err(WriteError::OutcomeUnknown(cause)), Some(push)) => {
            group.write(Entry::Push(push)).await.map_err(|_| PushError::Unknown(cause))
        }
    }
}
