//! The binary form of a partial result, between nodes and in caches.
//!
//! A partial is one or more frames, and a packed result is a partial of one frame. A frame is a
//! header and then batches to its end. Fixed-size integers are little-endian.
//!
//! | Bytes | The header |
//! |---|---|
//! | 1 | The [`VERSION`] |
//! | 1 | 1 in the last frame, 0 in the others |
//! | 8 | The start of the plan's [digest](crate::fingerprint) |
//! | 4 | The frame's number, from 0 |
//!
//! Batches are made of these parts:
//!
//! | Part | Its form |
//! |---|---|
//! | number | LEB128 |
//! | text | Its length as a number, then UTF-8 |
//! | integers | A width of 0, 1, 2, 4 or 8 in a byte; the least value as a zigzag number; each value's distance from it in that width. The reader knows the count. Width 0 serves 2,048 values at most. |
//! | numeric column | Integers that are 1 for null and else 0; integers that are the longs, or the bits of the doubles |
//! | string column | How many strings there are; integers for their lengths; all of them as one text; integers for how many values each row has; integers for those values, 0 for null and else a string's position from 1 |
//!
//! A batch of **groups** is their count, and then:
//!
//! 1. For each dimension, and for the time bucket unless the granularity is `all`: integers that
//!    are a value's position from 1 among those sent for this key since the first frame, or 0 to
//!    send the next one; then a column of the values so sent.
//! 2. Integers for each group's count of rows.
//! 3. For each aggregator, its states:
//!    - A count, a fold or a mean: the three lists of integers of [`Folded`](crate::group::Folded).
//!    - First, last and any: integers that are 1 where no row counted; integers for each of the two
//!      parts of the rank; a column of the values.
//!    - A sketch: integers for the lengths, which are 0 for empty sketches, and then all their bytes.
//!
//!    A new kind of aggregator needs no new version, as a node that lacks it refuses the plan.
//!
//! A batch of a scan's **rows** is their count, and then:
//!
//! 1. The segment: its data source as a text, and integers for its start, end, version and
//!    partition. An ordered scan names no segments, so there a batch may span several.
//! 2. Integers for the rows' times.
//! 3. The count of columns, and for each its name as a text, its type as a number (0 absent, 1 long,
//!    2 float, 3 double, 4 string; 5 to 12 the kinds of states, whose bytes are strings of Base64; 13 to 16
//!    as 1 to 4, but with each value as a string of JSON) and, unless it is absent, the column.
//!
//! A batch of **segment metadata** is one [`Analysis`](crate::metadata::Analysis), as a text of JSON.
//!
//! A query that spills sends its groups as [`blocks`].

mod analyses;
mod blocks;
mod groups;
mod parts;
mod rows;
mod states;

pub use analyses::{decode_analyses, encode_analyses};
pub use blocks::{Block, BlockReader, are_blocks, cut_block, decode_blocks, encode_blocks, write_block};
use bytes::Bytes;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
pub use groups::{decode_groups, encode_groups, pack, unpack};
use parts::{Reader, ensure};
pub use rows::{decode_rows, encode_rows};

use crate::{Error, Plan};

/// Changes whenever the form does.
pub const VERSION: u8 = 1;
/// A batch holds no more than this, unless one row does.
const BATCH_BYTES: usize = 256 << 10;
/// A frame of this size takes no further batch.
const FRAME_BYTES: usize = 3 * BATCH_BYTES;

/// A partial result in binary. Each frame must reach the reader as one item.
pub type Frames = BoxStream<'static, Result<Bytes, Error>>;

/// Writes or checks the headers of one partial's frames.
struct Sequence {
    plan: [u8; 8],
    next: u32,
    has_ended: bool,
}

impl Sequence {
    fn new(plan: &Plan) -> Self {
        Self { plan: std::array::from_fn(|at| plan.digest[at]), next: 0, has_ended: false }
    }

    /// Makes a frame. `fill` adds its batches, and says whether they are the last.
    fn write(&mut self, fill: impl FnOnce(&mut Vec<u8>) -> Result<bool, Error>) -> Result<Bytes, Error> {
        let mut frame = [&[VERSION, 0][..], &self.plan, &self.next.to_le_bytes()].concat();
        (self.has_ended, self.next) = (fill(&mut frame)?, self.next.wrapping_add(1));
        frame[1] = self.has_ended.into();
        Ok(frame.into_boxed_slice().into())
    }

    /// Checks a frame's header, and gives its batches.
    fn read(&mut self, frame: Bytes) -> Result<Reader, Error> {
        let mut reader = Reader::new(frame);
        let [version] = reader.array()?;
        if version != VERSION {
            return Err(Error::Malformed(format!(
                "its version is {version}, and this node reads {VERSION}; run the same release on both nodes"
            )));
        }
        let [last] = reader.array()?;
        ensure(last <= 1, "a frame has unknown flags")?;
        ensure(reader.array()? == self.plan, "it is of another query")?;
        ensure(reader.array()? == self.next.to_le_bytes() && !self.has_ended, "a frame is out of order")?;
        (self.has_ended, self.next) = (last == 1, self.next.wrapping_add(1));
        Ok(reader)
    }

    fn finish(&self) -> Result<(), Error> {
        ensure(self.has_ended, "its last frame is missing")
    }

    /// The batches of each frame.
    fn read_all(self, frames: Frames) -> BoxStream<'static, Result<Reader, Error>> {
        let readers = stream::try_unfold((self, frames), |(mut sequence, mut frames)| async {
            match frames.try_next().await? {
                Some(frame) => Ok(Some((sequence.read(frame)?, (sequence, frames)))),
                None => sequence.finish().map(|()| None),
            }
        });
        readers.boxed()
    }
}
