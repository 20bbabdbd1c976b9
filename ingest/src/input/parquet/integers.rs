//! Parquet's two ways to pack integers, read one integer at a time.

use std::io;

use bytes::{Buf, Bytes};

use super::thrift::Thrift;
use super::{cut_short, damaged};

/// Splits off the next bytes of a page.
pub fn take(bytes: &mut Bytes, length: usize) -> io::Result<Bytes> {
    if length <= bytes.len() { Ok(bytes.split_to(length)) } else { Err(cut_short()) }
}

/// Splits off bytes that follow their length.
pub fn take_sized(bytes: &mut Bytes) -> io::Result<Bytes> {
    let length = bytes.try_get_u32_le().map_err(|_| cut_short())?;
    take(bytes, length as usize)
}

/// Integers of one width of up to 64 bits, with the lowest bit first.
#[derive(Clone, Default)]
pub struct Packed {
    bytes: Bytes,
    width: u8,
    bit: usize,
}

impl Packed {
    /// Splits off `count` integers, or all that there are: the last of a page may lack their padding.
    pub fn take(bytes: &mut Bytes, count: u64, width: u8) -> Self {
        let length = count.saturating_mul(width.into()).div_ceil(8).min(bytes.len() as u64);
        Self { bytes: bytes.split_to(length as usize), width, bit: 0 }
    }

    #[inline]
    pub fn next(&mut self) -> io::Result<u64> {
        let (start, end) = (self.bit, self.bit + usize::from(self.width));
        if end > 8 * self.bytes.len() {
            return Err(cut_short());
        }
        self.bit = end;
        let rest = &self.bytes[start / 8..];
        let window = match rest.first_chunk() {
            Some(&window) => u128::from_le_bytes(window),
            None => rest.iter().rfold(0, |window, &byte| window << 8 | u128::from(byte)),
        };
        Ok((window >> (start % 8) & ((1 << self.width) - 1)) as u64)
    }
}

/// Runs of one integer, and runs of packed ones. Levels, dictionary ids and booleans are stored so.
pub struct Runs {
    bytes: Bytes,
    width: u8,
    /// Of the open run.
    left: u64,
    repeated: Option<u64>,
    packed: Packed,
}

impl Runs {
    pub fn new(bytes: Bytes, width: u8) -> io::Result<Self> {
        match width {
            ..=32 => Ok(Self { bytes, width, left: 0, repeated: None, packed: Packed::default() }),
            _ => Err(damaged("an id is wider than 32 bits")),
        }
    }

    #[inline]
    pub fn next(&mut self) -> io::Result<u64> {
        while self.left == 0 {
            self.open_run()?;
        }
        self.left -= 1;
        self.repeated.map_or_else(|| self.packed.next(), Ok)
    }

    fn open_run(&mut self) -> io::Result<()> {
        let header = Thrift((&mut self.bytes).reader()).unsigned()?;
        if header & 1 == 1 {
            (self.left, self.repeated) = ((header >> 1).saturating_mul(8), None);
            self.packed = Packed::take(&mut self.bytes, self.left, self.width);
        } else {
            let value = self.bytes.try_get_uint_le(self.width.div_ceil(8).into()).map_err(|_| cut_short())?;
            (self.left, self.repeated) = (header >> 1, Some(value));
        }
        Ok(())
    }
}

/// Differences from one integer to the next, in blocks of miniblocks that each have their own width.
#[derive(Clone)]
pub struct Deltas {
    bytes: Bytes,
    miniblocks: u64,
    per_miniblock: u64,
    last: i64,
    /// Of the open block: its least difference, and the widths of the miniblocks that are not begun.
    least: i64,
    widths: Bytes,
    /// How many are in no miniblock that is begun.
    unopened: u64,
    /// Of the open miniblock.
    left: u64,
    packed: Packed,
}

impl Deltas {
    pub fn new(mut bytes: Bytes) -> io::Result<Self> {
        let mut header = Thrift((&mut bytes).reader());
        let (block, miniblocks, count) = (header.unsigned()?, header.unsigned()?, header.unsigned()?);
        let last = header.signed()?;
        let per_miniblock = block.checked_div(miniblocks).filter(|&it| it > 0 && it.is_multiple_of(8));
        let per_miniblock = per_miniblock.ok_or_else(|| damaged("a block of differences has a bad size"))?;
        // The first integer is read as a miniblock of one, whose difference is zero.
        let (left, least, widths, packed) = (count.min(1), 0, Bytes::new(), Packed::default());
        Ok(Self {
            bytes,
            miniblocks,
            per_miniblock,
            last,
            least,
            widths,
            unopened: count - left,
            left,
            packed,
        })
    }

    /// The bytes that follow the last integer.
    pub fn rest(&self) -> io::Result<Bytes> {
        let mut all = self.clone();
        while all.unopened > 0 {
            all.open_miniblock()?;
        }
        Ok(all.bytes)
    }

    /// It wraps around, so its low half is right for integers of 32 bits.
    #[inline]
    pub fn next(&mut self) -> io::Result<i64> {
        if self.left == 0 {
            self.open_miniblock()?;
        }
        self.left -= 1;
        self.last = self.last.wrapping_add(self.least).wrapping_add_unsigned(self.packed.next()?);
        Ok(self.last)
    }

    fn open_miniblock(&mut self) -> io::Result<()> {
        if self.unopened == 0 {
            return Err(cut_short());
        } else if self.widths.is_empty() {
            self.least = Thrift((&mut self.bytes).reader()).signed()?;
            self.widths = take(&mut self.bytes, self.miniblocks.try_into().unwrap_or(usize::MAX))?;
        }
        let width = self.widths.try_get_u8().ok().filter(|&width| width <= 64);
        let width = width.ok_or_else(|| damaged("a difference is wider than 64 bits"))?;
        self.packed = Packed::take(&mut self.bytes, self.per_miniblock, width);
        self.left = self.per_miniblock.min(self.unopened);
        self.unopened -= self.left;
        Ok(())
    }
}
