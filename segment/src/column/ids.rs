//! Blocks of small integers: dictionary ids, and the lengths of multi-value rows.

use std::ops::RangeInclusive;

use bytes::Bytes;
use multiversion::multiversion;

use super::bits::{self, Packed};
use super::packed::{self, Wanted};
use crate::error::Malformed;
use crate::reader::{Reader, put_varint};
use crate::{BLOCK_ROWS, Mask, Pick};

#[derive(Debug)]
pub struct Ids {
    bytes: Bytes,
    blocks: Vec<Block>,
}

#[derive(Debug)]
struct Block {
    count: usize,
    min: u32,
    max: u32,
    offset: usize,
}

/// A block longer than usual takes at least a bit for each value, so that a reader never allocates
/// much more than the file's size.
fn width(count: usize, min: u32, max: u32) -> u8 {
    bits::width_of((max - min).into()).max(u8::from(count > BLOCK_ROWS))
}

pub fn write_block(ids: &[u32], out: &mut Vec<u8>) {
    let (min, max) = ids.iter().fold((u32::MAX, 0), |(min, max), &id| (min.min(id), max.max(id)));
    put_varint(out, min as usize);
    put_varint(out, (max - min) as usize);
    bits::pack(ids.iter().map(|id| id - min), width(ids.len(), min, max), out);
}

impl Ids {
    /// Opens blocks that have `counts` values each, none outside `allowed`.
    pub fn open(
        bytes: Bytes,
        counts: impl Iterator<Item = usize>,
        allowed: RangeInclusive<u32>,
    ) -> Result<Self, Malformed> {
        let mut reader = Reader::new(&bytes);
        let mut blocks = Vec::new();
        for count in counts {
            Malformed::unless(count <= u32::MAX as usize, "a block has too many values")?;
            let min = reader.varint()?;
            let max = min + reader.varint()?;
            Malformed::unless(
                min >= *allowed.start() as usize && max <= *allowed.end() as usize,
                "an id is out of range",
            )?;
            let (min, max) = (min as u32, max as u32);
            blocks.push(Block { count, min, max, offset: reader.position() });
            reader.take(bits::packed_bytes(count, width(count, min, max)))?;
        }
        Malformed::unless(reader.is_at_end(), "there are bytes after the last block")?;
        Ok(Self { bytes, blocks })
    }

    pub fn count(&self, block: usize) -> usize {
        self.blocks[block].count
    }

    pub fn range(&self, block: usize) -> RangeInclusive<u32> {
        self.blocks[block].min..=self.blocks[block].max
    }

    /// Reads from a block of at most [`BLOCK_ROWS`] values.
    pub fn read<'a>(&self, block: usize, pick: Pick<'_>, out: &'a mut [u32; BLOCK_ROWS]) -> &'a mut [u32] {
        let block = &self.blocks[block];
        let ids = self.packed(block).read(block.count, pick, out);
        rebase(ids, block.min, block.max);
        ids
    }

    /// Removes the rows whose id is in none of `ranges`, all of which touch the block's. Unless it is
    /// empty, `table` says the same of each id.
    pub fn narrow(&self, block: usize, ranges: &[RangeInclusive<i64>], table: &[bool], rows: &mut Mask) {
        /// Up to this many comparisons of a whole block are faster than a look-up for each row.
        const COMPARED_MAX: usize = 4;
        let block @ &Block { min, max, .. } = &self.blocks[block];
        let spans = ranges.iter().map(|range| {
            let [first, last] =
                [range.start(), range.end()].map(|&id| id.clamp(min.into(), max.into()) as u32);
            (first - min, last - first)
        });
        let listed: Vec<_>;
        let wanted = if ranges.len() > 1 && max - min < u32::BITS {
            Wanted::Bits(spans.fold(0, |bits, (first, span)| bits | (u32::MAX >> (31 - span)) << first))
        } else if ranges.len() > COMPARED_MAX && !table.is_empty() {
            Wanted::Table(&table[min as usize..=max as usize])
        } else {
            listed = spans.collect();
            Wanted::Ranges(&listed)
        };
        packed::narrow(self.packed(block), wanted, rows);
    }

    /// Replaces `out` with the whole of a block of any length.
    pub fn read_all(&self, block: usize, out: &mut Vec<u32>) {
        let block = &self.blocks[block];
        out.resize(bits::padded(block.count), 0);
        self.packed(block).unpack(block.count, out);
        out.truncate(block.count);
        rebase(out, block.min, block.max);
    }

    fn packed(&self, block: &Block) -> Packed<'_> {
        Packed { bytes: &self.bytes[block.offset..], width: width(block.count, block.min, block.max) }
    }
}

/// The clamp keeps every id inside the range that `open` checked, whatever the packed bits are.
#[multiversion(targets = "simd")]
fn rebase(ids: &mut [u32], min: u32, max: u32) {
    for id in ids {
        *id = (*id).min(max - min) + min;
    }
}
