//! From the body of a push to the rows for the journal, within the node's memory and cores.

use std::num::NonZeroUsize;
use std::sync::Arc;

use bytes::Bytes;
use dolmen_ingest::events::{EventSchema, Read, ReadError, read_push};
use dolmen_metadata::{BadRow, Catalog};
use dolmen_model::{ColumnType, invalid};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use xxhash_rust::xxh3::xxh3_64;

use super::Push;
use crate::error::blocking;
use crate::gzip::{gunzip, is_gzip};
use crate::journal::{ColumnKey, Ledger, Record};
use crate::store::now;
use crate::{Error, Ticket};

/// A longer body is read on a thread that may block.
const INLINE_BYTES_MAX: usize = 8 << 10;
const ENCODED_BYTES_MAX: usize = 16 << 20;
/// Enough for the rows of the largest body.
const SLOT_BYTES: usize = 128 << 20;
const SCHEMAS_KEPT: NonZeroUsize = NonZeroUsize::new(64).unwrap();

pub struct Parser {
    slots: Arc<Semaphore>,
    bytes_per_slot: usize,
    discovering: Arc<EventSchema>,
    /// By their JSON.
    schemas: Mutex<LruCache<Arc<str>, Arc<EventSchema>>>,
}

/// A body that could be decompressed.
pub struct Parsed {
    /// Of its text, so it is the same however that was compressed.
    pub digest: u64,
    pub batch: Result<Batch, Error>,
    /// Stands for the body, its text and its rows together, so a push that could never fit is told so.
    pub room: Ticket,
}

pub struct Batch {
    pub record: Record,
    pub bad_rows: Vec<BadRow>,
    pub skipped_lines: Vec<u64>,
    pub notes: Vec<String>,
    /// Encoded, or empty.
    pub events: Bytes,
    /// The columns whose type the ledger does not have.
    pub types: Vec<(Arc<str>, ColumnType)>,
}

impl Parser {
    pub fn new(memory_bytes: usize, threads: usize) -> Self {
        let slots = (memory_bytes / SLOT_BYTES).clamp(1, threads.max(1));
        Self {
            slots: Semaphore::new(slots).into(),
            bytes_per_slot: memory_bytes / slots,
            discovering: EventSchema::discovering().into(),
            schemas: LruCache::new(SCHEMAS_KEPT).into(),
        }
    }

    pub async fn parse(
        &self,
        push: &Push,
        catalog: &Catalog,
        ledger: Arc<Ledger>,
        mut room: Ticket,
    ) -> Result<Parsed, Error> {
        let (push, schema, memory_bytes) =
            (push.clone(), self.schema(catalog, &push.data_source)?, self.bytes_per_slot);
        let is_short = push.body.len() <= INLINE_BYTES_MAX && !is_gzip(&push.body);
        let work = move || {
            let text = match is_gzip(&push.body) {
                true => {
                    gunzip(&push.body, Push::BYTES_MAX, &mut room, 1)?.ok_or_else(Push::too_large)?.into()
                }
                false => push.body.clone(),
            };
            let digest = xxh3_64(&text);
            let earlier = |name: &str| ledger.types.get(&ColumnKey::new(&push.data_source, name)).copied();
            let read = read_push(&text, &schema, &push.options, now(), &earlier, memory_bytes).map_err(
                |it| match it {
                    ReadError::Invalid(cause) => Error::Invalid(cause),
                    ReadError::TooLarge(cause) => Error::TooLarge(cause),
                },
            );
            Ok(Parsed {
                digest,
                batch: read.and_then(|read| Batch::new(read, digest, &earlier, &mut room)),
                room,
            })
        };
        if is_short {
            return work();
        }
        let slot = self.slots.clone().acquire_owned().await;
        blocking(move || {
            let _slot = slot;
            work()
        })
        .await
    }

    fn schema(&self, catalog: &Catalog, data_source: &str) -> Result<Arc<EventSchema>, Error> {
        let Some(json) = catalog.pushed(data_source).and_then(|pushed| pushed.schema.as_ref()) else {
            return Ok(self.discovering.clone());
        };
        let read = || {
            let value = serde_json::from_str(json).map_err(|cause| invalid!("{cause}"))?;
            EventSchema::from_json(&value).map(Arc::new)
        };
        let schema = self.schemas.lock().try_get_or_insert(json.clone(), read).cloned();
        // It was checked when it was stored, so this node must be of an earlier release.
        schema.map_err(|cause| Error::Unavailable(format!("this node cannot use the stored schema: {cause}")))
    }
}

impl Batch {
    fn new(
        read: Read,
        digest: u64,
        earlier: &dyn Fn(&str) -> Option<ColumnType>,
        room: &mut Ticket,
    ) -> Result<Self, Error> {
        let events = read.events.as_ref().map(|events| events.encode()).unwrap_or_default();
        if events.len() > ENCODED_BYTES_MAX {
            return Err(Error::TooLarge(format!(
                "the rows take more than {} MiB when they are stored; send smaller batches",
                ENCODED_BYTES_MAX >> 20
            )));
        }
        // Raft makes a copy.
        room.grow(2 * events.len())?;
        let columns = read.events.iter().flat_map(|events| events.columns());
        let types = columns.filter(|&(name, kind)| earlier(name) != Some(kind));
        let [accepted, skipped, thrown_away] =
            [read.rows, read.unparseable, read.thrown_away].map(|count| count.try_into().unwrap_or(u32::MAX));
        Ok(Self {
            record: Record { digest, accepted, skipped, thrown_away },
            types: types.map(|(name, kind)| (name.into(), kind)).collect(),
            bad_rows: read.bad_rows.into_iter().map(crate::indexer::to_bad_row).collect(),
            skipped_lines: read.skipped_lines,
            notes: read.notes,
            events: events.into(),
        })
    }
}
