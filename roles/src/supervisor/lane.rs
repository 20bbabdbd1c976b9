//! One partition on one node: its next messages, and the stretch that they make.
//!
//! The rows for an offset depend on nothing but its message, so every replica and every later reading
//! gets the same ones, wherever its batches end.

use std::collections::HashMap;
use std::sync::Arc;

use dolmen_ingest::events::{MessageReader, Read};
use dolmen_metadata::{BadRow, Partition, Report};
use dolmen_model::{ColumnType, Interval, Timestamp};

use crate::indexer::to_bad_row;
use crate::kafka::{Client, Cursor, KafkaSpec, Trouble};
use crate::realtime::{Stretch, Tail};

/// So that empty messages fill a batch too.
const MESSAGE_OVERHEAD_BYTES: usize = 32;
/// Measuring a batch takes time in its columns, so it is done after this many messages.
const MEASURE_EVERY: usize = 128;
const TYPES_KEPT: usize = 16_384;

/// The last type of each column. A discovered one keeps it while its values allow.
pub type Types = HashMap<Box<str>, ColumnType>;

pub struct Lane {
    pub tail: Arc<Tail>,
    /// As the catalog has it.
    pub partition: Partition,
    /// Read, and not yet appended.
    pub held: Option<Stretch>,
    /// Reading ahead stops here once, to find the bad row that is one too many.
    pub fence: Option<u64>,
    pub cursor: Option<Cursor>,
}

impl Lane {
    pub fn new(tail: Arc<Tail>, partition: Partition) -> Self {
        Self { tail, partition, held: None, fence: None, cursor: None }
    }

    /// Appends the held stretch if all of it is visible. Otherwise it is kept if this node `may_advance`
    /// to its end, and else thrown away.
    pub fn release(&mut self, may_advance: bool) {
        let Partition { published, visible, cut, .. } = self.partition;
        let Some(Stretch { from, to, .. }) = self.held else { return };
        if from == visible && may_advance {
            return;
        }
        let is_one_slice = published <= from && cut.is_none_or(|cut| cut <= from || to <= cut);
        if let Some(stretch) = self.held.take().filter(|_| is_one_slice && to <= visible) {
            let (starts_slice, mut report) = (from == published || Some(from) == cut, Report::default());
            report.add(stretch.report);
            self.tail.append(Stretch { from, to, events: stretch.events, report, starts_slice });
        }
    }

    /// The offsets to read next, if any.
    pub fn next(&self, may_read_ahead: bool) -> Option<(u64, u64)> {
        let Partition { published, visible, cut, .. } = self.partition;
        let from = self.tail.resume(published);
        let before = match from < visible {
            true => cut.filter(|&cut| from < cut).unwrap_or(visible),
            false if from == visible && may_read_ahead => {
                self.fence.filter(|&it| from < it).unwrap_or(u64::MAX)
            }
            false => return None,
        };
        self.held.is_none().then_some((from, before))
    }
}

/// A stretch while it is read.
pub struct Batch<'a> {
    pub number: u32,
    pub from: u64,
    pub trouble: Option<Trouble>,
    /// Whether it can take no more messages.
    pub is_full: bool,
    to: u64,
    before: u64,
    payload_bytes: usize,
    lane: &'a mut Lane,
    spec: &'a KafkaSpec,
    reader: Option<MessageReader<'a>>,
}

impl<'a> Batch<'a> {
    pub fn new(number: u32, lane: &'a mut Lane, spec: &'a KafkaSpec, (from, before): (u64, u64)) -> Self {
        let (trouble, is_full, payload_bytes, reader) = Default::default();
        Self { number, from, trouble, is_full, to: from, before, payload_bytes, lane, spec, reader }
    }

    pub fn is_empty(&self) -> bool {
        self.to == self.from
    }

    pub fn bytes(&self) -> usize {
        self.reader.as_ref().map_or(0, MessageReader::bytes).max(self.payload_bytes)
    }

    /// Takes about `turn_bytes` of the messages that are ready, and is full at `bytes_max`.
    pub fn fill(&mut self, client: &Client, turn_bytes: usize, bytes_max: usize) {
        if self.trouble.is_none() {
            self.trouble = self.read(client, turn_bytes, bytes_max).err();
        }
    }

    fn read(&mut self, client: &Client, turn_bytes: usize, bytes_max: usize) -> Result<(), Trouble> {
        let cursor = match &mut self.lane.cursor {
            Some(cursor) if cursor.position() == self.to => cursor,
            other => other.insert(client.open(self.number, self.to)?),
        };
        let (spec, mut refused, mut count, mut bytes) = (self.spec, None, 0, 0);
        let outcome = cursor.read(self.before, &mut |message| {
            let reader = self.reader.get_or_insert_with(|| MessageReader::new(&spec.schema, &spec.format));
            if !reader.has_room(message.payload) {
                // It is fetched again, which is rare enough.
                (refused, self.is_full) = (Some(message.offset), true);
                return false;
            }
            reader.add(message.payload, message.offset, window(spec, message.timestamp));
            (count, bytes) = (count + 1, bytes + message.payload.len());
            self.is_full = count % MEASURE_EVERY == 0 && reader.bytes() >= bytes_max;
            !self.is_full && bytes + count * MESSAGE_OVERHEAD_BYTES < turn_bytes
        });
        (self.to, self.payload_bytes) = (refused.unwrap_or(cursor.position()), self.payload_bytes + bytes);
        if matches!(outcome, Err(Trouble::NoTopic(_) | Trouble::OutOfRange(_))) {
            self.lane.cursor = None;
        }
        outcome
    }

    /// Gives the lane the stretch to hold. Trouble after its last message is met again by the next batch.
    pub fn finish(self, types: &mut Types) -> Result<(), Trouble> {
        if self.is_empty() {
            return self.trouble.map_or(Ok(()), Err);
        }
        let Self { number, from, to, .. } = self;
        let read = self.reader.map(|mut reader| reader.take(&|name| types.get(name).copied())).transpose();
        let read: Read = read
            .map_err(|cause| {
                Trouble::Other(format!("cannot read partition {number} from offset {from}: {cause}"))
            })?
            .unwrap_or_default();
        if types.len() > TYPES_KEPT {
            types.clear();
        }
        for (name, kind) in read.events.iter().flat_map(|events| events.columns()) {
            if types.get(name) != Some(&kind) {
                types.insert(name.into(), kind);
            }
        }
        let place = |row| BadRow { file: format!("partition {number}"), ..to_bad_row(row) };
        let report = Report {
            processed: read.rows - read.with_error,
            processed_bytes: self.payload_bytes as u64,
            processed_with_error: read.with_error,
            thrown_away: read.thrown_away,
            unparseable: read.unparseable,
            bad_rows: read.bad_rows.into_iter().map(place).collect(),
            ..Report::default()
        };
        self.lane.held = Some(Stretch { from, to, events: read.events, report, starts_slice: false });
        Ok(())
    }
}

/// The times that a message's rows may have. Its own timestamp stands for the clock, which would give
/// another answer each time. As in Druid, a row exactly on either limit is kept.
fn window(spec: &KafkaSpec, sent: Option<Timestamp>) -> Interval {
    let late = sent.zip(spec.late_millis).map(|(sent, late)| sent.saturating_sub(late));
    let early = sent.zip(spec.early_millis).map(|(sent, early)| sent.saturating_add(early + 1));
    let Interval { start, end } = Interval::ETERNITY;
    let start = late.or(spec.late_start).map_or(start, |late| late.clamp(start, end));
    Interval::new(start, early.map_or(end, |early| early.clamp(start, end)))
}
