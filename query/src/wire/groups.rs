//! Groups to frames and back.
//!
//! Values are read straight into the engine's own tables of keys. So a string is looked up once for
//! each partial, and whatever an engine has decoded or computed then merges by id.

use std::sync::Arc;

use bytes::Bytes;
use dolmen_segment::{BLOCK_ROWS, NULL_ID};
use foldhash::HashMap;
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::parts::{Reader, ensure, write_column, write_integers, write_number};
use super::states::{COUNT_MAX, integers_per_group, read_states, write_states};
use super::{BATCH_BYTES, FRAME_BYTES, Frames, Sequence};
use crate::group::{Groups, Job, KeyBatch};
use crate::runtime::{Lane, Reservation};
use crate::vector::Vector;
use crate::{Error, Plan};

const BATCHES_PER_STEP: usize = 16;

/// How many groups fit a batch, their strings and sketches aside.
pub(super) fn batch_size(groups: &Groups) -> usize {
    let integers =
        1 + 2 * groups.keys.len() + groups.grouping.aggregators.iter().map(integers_per_group).sum::<usize>();
    (BATCH_BYTES / 2 / (8 * integers)).clamp(1, BLOCK_ROWS)
}

pub fn encode_groups(plan: &Plan, groups: Groups, lane: Lane) -> Frames {
    let frames = stream::try_unfold(Some((Encoder::new(plan, &groups), groups)), move |state| {
        let frame = state.map(|(mut encoder, groups)| {
            lane.run(move || {
                let frame = encoder.frame(&groups, FRAME_BYTES)?;
                Ok((frame, (!encoder.sequence.has_ended).then_some((encoder, groups))))
            })
        });
        async { futures::future::OptionFuture::from(frame).await.transpose() }
    });
    frames.boxed()
}

/// All of `groups` as one frame, if that takes `bytes_max` at most.
pub fn pack(plan: &Plan, groups: &Groups, bytes_max: usize) -> Result<Option<Bytes>, Error> {
    let mut encoder = Encoder::new(plan, groups);
    let frame = encoder.frame(groups, bytes_max)?;
    Ok((encoder.sequence.has_ended && frame.len() <= bytes_max).then_some(frame))
}

struct Encoder {
    sequence: Sequence,
    /// How many slots are written.
    done: usize,
    /// For each key, the position of each id whose value was sent. A lone key never repeats a value,
    /// and so needs none.
    sent: Vec<HashMap<u32, u32>>,
    memory: Reservation,
}

impl Encoder {
    fn new(plan: &Plan, groups: &Groups) -> Self {
        let sent = vec![HashMap::default(); groups.keys.len()];
        Self { sequence: Sequence::new(plan), done: 0, sent, memory: groups.budget.reservation() }
    }

    fn frame(&mut self, groups: &Groups, bytes: usize) -> Result<Bytes, Error> {
        let Self { sequence, done, sent, memory } = self;
        let (table, size) = (&groups.table, batch_size(groups));
        sequence.write(|out| {
            while *done < table.slot_count() && out.len() < bytes {
                let end = table.slot_count().min(*done + 2 * size);
                let mut slots = table.groups_in(*done..end);
                let mut ids: Vec<_> = (0..sent.len()).map(|key| table.ids(key, &slots)).collect();
                let heap_bytes = |count: usize| -> usize {
                    let keys = groups.keys.iter().zip(&ids).map(|(keys, ids)| keys.text_bytes(&ids[..count]));
                    keys.sum::<usize>() + table.state_bytes(&slots[..count])
                };
                let mut count = slots.len().min(size);
                while count > 1 && heap_bytes(count) > BATCH_BYTES / 2 {
                    count /= 2;
                }
                *done = slots.get(count).map_or(end, |&slot| slot as usize);
                slots.truncate(count);
                ids.iter_mut().for_each(|ids| ids.truncate(count));
                if count > 0 {
                    // One sketch may be far larger than a batch, and is copied on its way to the frame.
                    let mut copies = groups.budget.reservation();
                    copies.cover((3 * table.state_bytes(&slots)).saturating_sub(3 * BATCH_BYTES))?;
                    write_batch(out, groups, &slots, ids, sent);
                    memory.cover(sent.iter().map(|sent| 20 * sent.capacity()).sum())?;
                }
            }
            Ok(*done == table.slot_count())
        })
    }
}

pub(super) fn write_batch(
    out: &mut Vec<u8>,
    groups: &Groups,
    slots: &[u32],
    ids: Vec<Vec<u32>>,
    sent: &mut [HashMap<u32, u32>],
) {
    write_number(out, slots.len() as u64);
    for ((keys, mut ids), sent) in groups.keys.iter().zip(ids).zip(sent) {
        let mut positions = Vec::new();
        if groups.keys.len() > 1 {
            ids.retain(|&id| {
                let next = sent.len() as u32 + 1;
                let position = *sent.entry(id).or_insert(next);
                positions.push(if position == next { 0 } else { position.into() });
                position == next
            });
        }
        write_integers(out, positions.iter().copied());
        write_column(out, &keys.values(ids));
    }
    write_integers(out, groups.table.rows(slots).iter().copied());
    for (index, aggregator) in groups.grouping.aggregators.iter().enumerate() {
        write_states(out, aggregator, groups.table.states(index, slots));
    }
}

pub async fn decode_groups(job: &Job, frames: Frames) -> Result<Groups, Error> {
    let (mut frames, mut decoder) = (Sequence::new(&job.plan).read_all(frames), None);
    while let Some(mut frame) = frames.try_next().await? {
        // A group takes a byte or more, and a full frame may have any number behind it.
        let expected = if frame.len() < BATCH_BYTES { frame.len() } else { usize::MAX };
        decoder.get_or_insert_with(|| Decoder::new(job.empty(expected)));
        let read = job.lane.run_steps(move || {
            decoder.iter_mut().try_for_each(|decoder| decoder.step(&mut frame))?;
            Ok(decoder.take_if(|_| frame.is_empty()))
        });
        decoder = Some(read.await?);
    }
    Ok(decoder.map_or_else(|| job.empty(0), |decoder| decoder.groups))
}

/// Each thread reads its share of the packed results into one table.
pub async fn unpack(job: &Job, packed: Vec<Bytes>) -> Result<Groups, Error> {
    let bytes: usize = packed.iter().map(Bytes::len).sum();
    let threads = job.lane.threads().min(packed.len()).min(1 + bytes / BATCH_BYTES);
    let waiting = Arc::new(Mutex::new(packed));
    let workers = (0..threads).map(|_| {
        let (plan, waiting) = (job.plan.clone(), waiting.clone());
        let (mut decoder, mut frame) = (Some(Decoder::new(job.empty(bytes))), Reader::default());
        job.lane.run_steps(move || {
            if frame.is_empty() {
                let Some(next) = waiting.lock().pop() else { return Ok(decoder.take().map(|it| it.groups)) };
                let mut sequence = Sequence::new(&plan);
                frame = sequence.read(next)?;
                sequence.finish()?;
                decoder.iter_mut().flat_map(|decoder| &mut decoder.received).for_each(Vec::clear);
            }
            decoder.iter_mut().try_for_each(|decoder| decoder.step(&mut frame)).map(|()| None)
        })
    });
    job.merge(try_join_all(workers).await?).await
}

pub(super) struct Decoder {
    pub groups: Groups,
    /// For each key, the id of each value that the partial has sent.
    received: Vec<Vec<u32>>,
    /// The keys of the last batch.
    pub batch: Vec<KeyBatch>,
    /// The rows and carries so far.
    counted: i64,
    memory: Reservation,
}

impl Decoder {
    pub fn new(groups: Groups) -> Self {
        let (received, memory) = (vec![Vec::new(); groups.keys.len()], groups.budget.reservation());
        Self { groups, received, batch: Vec::new(), counted: 0, memory }
    }

    fn step(&mut self, frame: &mut Reader) -> Result<(), Error> {
        self.batch.resize(self.received.len(), [NULL_ID; BLOCK_ROWS]);
        (0..BATCHES_PER_STEP).try_for_each(|_| if frame.is_empty() { Ok(()) } else { self.read_batch(frame) })
    }

    /// Reads a batch that refers to no other, and gives the count of its groups.
    pub fn read_alone(&mut self, batch: Bytes) -> Result<usize, Error> {
        self.batch.resize_with(self.received.len(), || [NULL_ID; BLOCK_ROWS]);
        self.received.iter_mut().for_each(Vec::clear);
        let (count, mut batch) = (Reader::new(batch.clone()).count(0..=usize::MAX)?, Reader::new(batch));
        self.read_batch(&mut batch)?;
        ensure(batch.is_empty(), "a block has bytes after its end").map(|()| count)
    }

    fn read_batch(&mut self, frame: &mut Reader) -> Result<(), Error> {
        let count = frame.count(1..=batch_size(&self.groups))?;
        (0..self.received.len()).try_for_each(|key| self.read_key(frame, key, count))?;
        self.memory.cover(self.received.iter().map(|ids| 8 * ids.capacity()).sum())?;

        let Self { groups: Groups { grouping, table, budget, .. }, batch, counted, .. } = self;
        let mut add_up = |counts: &[i64]| {
            *counted += counts.iter().map(|count| count.abs()).sum::<i64>();
            ensure(*counted <= COUNT_MAX, "it counts too many rows")
        };
        let rows = frame.integers_in(count, 1, COUNT_MAX)?;
        add_up(&rows)?;
        let mut memory = budget.reservation();
        table.absorb(batch, &rows, |index| {
            read_states(frame, &grouping.aggregators[index], &rows, &mut memory, &mut add_up)
        })
    }

    fn read_key(&mut self, frame: &mut Reader, key: usize, count: usize) -> Result<(), Error> {
        let (Groups { grouping, keys, budget, .. }, received) = (&self.groups, &mut self.received[key]);
        let positions = frame.integers_in(count, 0, u32::MAX.into())?;
        let (fresh, mut memory) = (positions.iter().filter(|&&it| it == 0).count(), budget.reservation());
        let values = frame.column(keys[key].kind(), fresh, &mut memory)?;
        match &values {
            Vector::Text { lists, .. } => ensure(lists.ids.len() == fresh, "a key has several values")?,
            Vector::Long(times) if key == grouping.dimensions.len() && !grouping.granularity.is_all() => {
                let starts_bucket = |time: i64| grouping.granularity.bucket(time).start == time;
                ensure(times.iter().all(|time| time.is_some_and(starts_bucket)), "a time starts no bucket")?;
            }
            _ => {}
        }
        let mut known = received.len();
        received.extend(keys[key].adopt(&values)?);
        for (id, position) in self.batch[key].iter_mut().zip(positions) {
            ensure(position as usize <= known, "a key has a value that was not sent")?;
            known += usize::from(position == 0);
            *id = received[if position == 0 { known } else { position as usize } - 1];
        }
        Ok(())
    }
}
