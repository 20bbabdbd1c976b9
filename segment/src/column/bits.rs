//! Integers of up to 32 bits, packed in groups of 256 so that eight unpack at once.

use bitpacking::{BitPacker, BitPacker8x};

use crate::{BLOCK_ROWS, Pick};

pub const GROUP: usize = BitPacker8x::BLOCK_LEN;
const LANES: usize = 8;
/// Up to this many rows are cheaper to read one by one than by unpacking their block.
const SPARSE_ROWS_MAX: usize = BLOCK_ROWS / 32;

/// The bits needed for values up to `max`.
pub fn width_of(max: u64) -> u8 {
    (u64::BITS - max.leading_zeros()) as u8
}

pub fn packed_bytes(count: usize, width: u8) -> usize {
    count.div_ceil(GROUP) * GROUP / 8 * usize::from(width)
}

pub fn pack(mut values: impl ExactSizeIterator<Item = u32>, width: u8, out: &mut Vec<u8>) {
    if width == 0 {
        return;
    }
    let start = out.len();
    out.resize(start + packed_bytes(values.len(), width), 0);
    let packer = BitPacker8x::new();
    for packed in out[start..].chunks_mut(packed_bytes(GROUP, width)) {
        let mut group = [0; GROUP];
        group.iter_mut().zip(&mut values).for_each(|(slot, value)| *slot = value);
        packer.compress(&group, packed, width);
    }
}

/// Packed values, with their width.
#[derive(Clone, Copy)]
pub struct Packed<'a> {
    pub bytes: &'a [u8],
    pub width: u8,
}

impl Packed<'_> {
    /// Unpacks the first `count` values and the padding of their last group, for which `out` must
    /// have room.
    pub fn unpack(self, count: usize, out: &mut [u32]) {
        let out = &mut out[..padded(count)];
        if self.width == 0 {
            return out.fill(0);
        }
        let packer = BitPacker8x::new();
        for (group, packed) in out.chunks_mut(GROUP).zip(self.bytes.chunks(packed_bytes(GROUP, self.width))) {
            packer.decompress(packed, group, self.width);
        }
    }

    /// Unpacks the picked values of a block of `count`, somewhere in `out`.
    #[inline]
    pub fn read<'a>(self, count: usize, pick: Pick<'_>, out: &'a mut [u32; BLOCK_ROWS]) -> &'a mut [u32] {
        match pick {
            Pick::Span(start, end) => {
                let skipped = start / GROUP * GROUP;
                let rest = Packed { bytes: &self.bytes[packed_bytes(skipped, self.width)..], ..self };
                rest.unpack(end - skipped, &mut out[skipped..]);
                return &mut out[start..end];
            }
            Pick::Rows(rows) => self.gather(count, rows, out),
        }
        &mut out[..pick.len()]
    }

    /// Unpacks `rows` of a block of `count`.
    #[inline]
    pub fn gather(self, count: usize, rows: &[u16], out: &mut [u32]) {
        match rows.len() <= SPARSE_ROWS_MAX {
            true => out.iter_mut().zip(rows).for_each(|(out, &row)| *out = self.get(row.into())),
            false => self.gather_many(count, rows, out),
        }
    }

    #[inline(never)]
    fn gather_many(self, count: usize, rows: &[u16], out: &mut [u32]) {
        let mut all = Aligned([0; BLOCK_ROWS]);
        self.unpack(count, &mut all.0);
        out.iter_mut().zip(rows).for_each(|(out, &row)| *out = all.0[usize::from(row) % BLOCK_ROWS]);
    }

    /// Within a group, value `i` is number `i / 8` of lane `i % 8`. A lane is a stream of bits in
    /// 32-bit words, and the words of the eight lanes alternate.
    #[inline]
    pub fn get(self, index: usize) -> u32 {
        let width = usize::from(self.width);
        let (group, lane, bit) = (index / GROUP, index % LANES, index % GROUP / LANES * width);
        let word = |number: usize| {
            let offset = ((group * width + number) * LANES + lane) * 4;
            let bytes = self.bytes.get(offset..).and_then(<[u8]>::first_chunk);
            u64::from(bytes.map_or(0, |&bytes| u32::from_le_bytes(bytes)))
        };
        let window = word(bit / 32) | word(bit / 32 + 1) << 32;
        (window >> (bit % 32) & ((1 << width) - 1)) as u32
    }
}

/// A buffer that starts a cache line, so that no SIMD load or store spans two.
#[repr(align(64))]
pub struct Aligned<T>(pub T);

/// Unpacks one group at a time, into a buffer that is cheap to make and stays in the nearest cache.
pub struct Unpacker<'a> {
    packed: Packed<'a>,
    packer: BitPacker8x,
    values: Aligned<[u32; GROUP]>,
}

impl<'a> Unpacker<'a> {
    #[inline(always)]
    pub fn new(packed: Packed<'a>) -> Self {
        Self { packed, packer: BitPacker8x::new(), values: Aligned([0; GROUP]) }
    }

    /// What it gives for a group that the block does not have is unspecified.
    #[inline(always)]
    pub fn group(&mut self, group: usize) -> &[u32; GROUP] {
        let (Packed { bytes, width }, size) = (self.packed, packed_bytes(GROUP, self.packed.width));
        if let Some(bytes @ [_, ..]) = bytes.get(group * size..(group + 1) * size) {
            self.packer.decompress(bytes, &mut self.values.0, width);
        }
        &self.values.0
    }
}

pub fn padded(count: usize) -> usize {
    count.next_multiple_of(GROUP)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn single_reads_agree_with_unpacking_at_every_width() {
        for width in 0..=32_u8 {
            let values: Vec<u32> = (1..=700_u64)
                .map(|n| n.wrapping_mul(0x9E37_79B9_7F4A_7C15).unbounded_shr(64 - u32::from(width)) as u32)
                .collect();
            let mut bytes = Vec::new();
            pack(values.iter().copied(), width, &mut bytes);
            assert_eq!(bytes.len(), packed_bytes(values.len(), width));
            let packed = Packed { bytes: &bytes, width };
            assert_eq!(packed.read(700, Pick::Span(0, 700), &mut [0; BLOCK_ROWS]), values);
            assert_eq!(packed.read(700, Pick::Span(300, 600), &mut [0; BLOCK_ROWS]), &values[300..600]);
            assert_eq!((0..700).map(|index| packed.get(index)).collect::<Vec<_>>(), values);
        }
    }
}
