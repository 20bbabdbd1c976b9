//! Groups that [spill](crate::spill), on disk and between nodes.
//!
//! A block is one batch of groups, which refers to no value of another batch. Unlike in other partials, a
//! group may be in any number of blocks. In a frame, each is the count of its groups, its length and its
//! bytes. Such a frame has the byte [`MARK`] before its header, and is sent only to a node that asks for it.

use bytes::Bytes;
use dolmen_segment::BLOCK_ROWS;
use futures::{StreamExt, TryStreamExt, stream};

use super::groups::{Decoder, batch_size, write_batch};
use super::parts::{ensure, write_number};
use super::{BATCH_BYTES, FRAME_BYTES, Frames, Sequence};
use crate::group::Groups;
use crate::runtime::Lane;
use crate::{Error, Plan};

/// It is no [version](super::VERSION).
const MARK: u8 = 0xFF;

pub struct Block {
    pub groups: usize,
    pub bytes: Bytes,
}

/// Takes a block's worth off the end of `slots`, and gives its *weight*: about the memory that reading it
/// takes. That is above `weight_max` only for a single group.
pub fn cut_block<'a>(groups: &Groups, slots: &mut &'a [u32], weight_max: usize) -> (&'a [u32], usize) {
    const BYTES_PER_COLUMN: usize = 64;
    /// Strings and sketches are reserved twice, in tables that are half empty.
    const HEAP_FACTOR: usize = 4;
    let fixed = BYTES_PER_COLUMN * (2 + groups.keys.len() + groups.grouping.aggregators.len());
    let weight_max = weight_max.min(HEAP_FACTOR * BATCH_BYTES / 2);
    let mut count = (weight_max / (fixed + fixed / 2)).clamp(1, batch_size(groups)).min(slots.len());
    loop {
        let (rest, last) = slots.split_at(slots.len() - count);
        let texts =
            groups.keys.iter().enumerate().map(|(key, it)| it.text_bytes(&groups.table.ids(key, last)));
        let weight = count * fixed + HEAP_FACTOR * (texts.sum::<usize>() + groups.table.state_bytes(last));
        if weight <= weight_max || count <= 1 {
            *slots = rest;
            return (last, weight);
        }
        count /= 2;
    }
}

/// `slots` are from [`cut_block`].
pub fn write_block(out: &mut Vec<u8>, groups: &Groups, slots: &[u32]) -> Result<(), Error> {
    // One sketch may be far larger than a batch, and is copied on its way.
    let mut copies = groups.budget.reservation();
    copies.cover((3 * groups.table.state_bytes(slots)).saturating_sub(3 * BATCH_BYTES))?;
    let ids = (0..groups.keys.len()).map(|key| groups.table.ids(key, slots)).collect();
    write_batch(out, groups, slots, ids, &mut vec![Default::default(); groups.keys.len()]);
    Ok(())
}

/// Merges blocks into one table.
pub struct BlockReader {
    decoder: Decoder,
    /// How many groups the last block had.
    count: usize,
}

impl BlockReader {
    pub fn new(groups: Groups) -> Self {
        Self { decoder: Decoder::new(groups), count: 0 }
    }

    pub fn read(&mut self, Block { groups, bytes }: Block) -> Result<(), Error> {
        self.count = self.decoder.read_alone(bytes)?;
        ensure(self.count == groups, "a block has the wrong count of groups")
    }

    /// The groups of the last block, in its order.
    pub fn last_slots(&mut self) -> Result<Vec<u32>, Error> {
        self.decoder.groups.table.slots_of(&self.decoder.batch, self.count)
    }

    pub fn into_groups(self) -> Groups {
        self.decoder.groups
    }
}

pub fn encode_blocks(
    plan: &Plan,
    next: impl FnMut() -> Result<Option<Block>, Error> + Send + 'static,
    lane: Lane,
) -> Frames {
    let frames = stream::try_unfold((Sequence::new(plan), next), move |(mut sequence, mut next)| {
        lane.run(move || {
            if sequence.has_ended {
                return Ok(None);
            }
            let frame = sequence.write(|out| {
                while out.len() < FRAME_BYTES {
                    let Some(Block { groups, bytes }) = next()? else { return Ok(true) };
                    [groups, bytes.len()].into_iter().for_each(|number| write_number(out, number as u64));
                    out.extend_from_slice(&bytes);
                }
                Ok(false)
            })?;
            Ok(Some(([&[MARK][..], &frame].concat().into(), (sequence, next))))
        })
    });
    frames.boxed()
}

/// Whether frames are of blocks, and the same frames.
pub async fn are_blocks(mut frames: Frames) -> Result<(bool, Frames), Error> {
    let Some(first) = frames.try_next().await? else { return Ok((false, stream::empty().boxed())) };
    Ok((first.starts_with(&[MARK]), stream::iter([Ok(first)]).chain(frames).boxed()))
}

/// Gives `keep` the count of groups and the bytes of each block.
pub async fn decode_blocks<T: Send + 'static>(
    plan: &Plan,
    frames: Frames,
    lane: &Lane,
    mut into: T,
    keep: fn(&mut T, usize, &[u8]) -> Result<(), Error>,
) -> Result<T, Error> {
    let unmark = |frame: Bytes| {
        ensure(frame.starts_with(&[MARK]), "a frame is not of blocks").map(|()| frame.slice(1..))
    };
    let mut frames = Sequence::new(plan).read_all(frames.map(move |frame| unmark(frame?)).boxed());
    while let Some(mut frame) = frames.try_next().await? {
        let read = lane.run(move || {
            while !frame.is_empty() {
                let (groups, length) = (frame.count(1..=BLOCK_ROWS)?, frame.count(1..=usize::MAX)?);
                keep(&mut into, groups, &frame.take(length)?)?;
            }
            Ok(into)
        });
        into = read.await?;
    }
    Ok(into)
}
