//! The serialized forms of an HLL sketch: a list or a set of coupons, or registers of 4, 6 or 8 bits.

use std::borrow::Cow;

use super::{BadSketch, Hash, Hll};
use crate::reader::Reader;

pub const SLOT_BITS: u32 = 26;
const VALUE_MAX: u8 = 63;
const VERSION: u8 = 1;
const FAMILY: u8 = 7;
const EMPTY: u8 = 4;
const COMPACT: u8 = 8;
/// The registers come from a union, so the running estimate of a single stream does not apply.
const OUT_OF_ORDER: u8 = 16;
/// The last byte of the header has one of these, and above it the width of a register.
const LIST: u8 = 0;
const SET: u8 = 1;
const REGISTERS: u8 = 2;
const EIGHT_BITS: u8 = 2 << 2;
const LIST_MAX: usize = 7;

pub enum Contents<'a> {
    /// A zero is an empty place.
    Coupons(&'a [u8]),
    Registers(Cow<'a, [u8]>),
}

#[inline]
pub fn coupon(Hash(slot, value): Hash) -> u32 {
    (value.leading_zeros().min(62) + 1) << SLOT_BITS | slot as u32 & ((1 << SLOT_BITS) - 1)
}

pub fn coupons(words: &[u8]) -> impl Iterator<Item = u32> {
    words.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word)).filter(|word| word >> SLOT_BITS > 0)
}

/// With more coupons than this, DataSketches turns to registers.
#[inline]
pub fn coupons_max(lg_k: u8) -> usize {
    if lg_k < 8 { LIST_MAX } else { 3 << (lg_k - 5) }
}

pub fn read(bytes: &[u8]) -> Result<Contents<'_>, BadSketch> {
    let mut reader = Reader::new(bytes);
    let [_, version, family, lg_k, lg_places, flags, extra, mode] = reader.array()?;
    BadSketch::unless((version, family) == (VERSION, FAMILY), "it is not an HLL sketch")?;
    BadSketch::unless(Hll::LG_K.contains(&lg_k), "its lgK is out of range")?;
    let places = |count: usize| match flags & COMPACT {
        0 if count > 0 => 4 << lg_places.min(SLOT_BITS as u8),
        _ => 4 * count,
    };
    match mode & 3 {
        LIST => return Ok(Contents::Coupons(reader.take(places(extra.into()))?)),
        SET => {
            let count = reader.u32()? as usize;
            return Ok(Contents::Coupons(reader.take(places(count))?));
        }
        kind => BadSketch::unless(kind == REGISTERS, "its mode is unknown")?,
    }
    // The sums for the estimate follow from the registers, and are worked out afresh.
    reader.take(28)?;
    let (count, exceptions) = (1_usize << lg_k, reader.u32()? as usize);
    let registers: Cow<'_, [u8]> = match mode >> 2 {
        0 => {
            from_nibbles(reader.take(count / 2)?, extra.min(VALUE_MAX + 1), reader.take(places(exceptions))?)
                .into()
        }
        1 => {
            let triples = reader.take(count * 3 / 4)?.as_chunks().0.iter();
            let words = triples.map(|&[a, b, c]| u32::from_le_bytes([a, b, c, 0]));
            words.flat_map(|word| [0, 6, 12, 18].map(|shift| (word >> shift) as u8 & VALUE_MAX)).collect()
        }
        2 => reader.take(count)?.into(),
        _ => return Err(BadSketch("its registers have an unknown width")),
    };
    let all_bits = registers.iter().fold(0, |bits, value| bits | value);
    BadSketch::unless(all_bits <= VALUE_MAX, "a register is out of range")?;
    Ok(Contents::Registers(registers))
}

/// A nibble is a distance from `least`. The registers that are too far from it come as coupons.
fn from_nibbles(nibbles: &[u8], least: u8, exceptions: &[u8]) -> Vec<u8> {
    let mut registers = vec![0; nibbles.len() * 2];
    for (pair, byte) in registers.as_chunks_mut().0.iter_mut().zip(nibbles) {
        *pair = [least + (byte & 15), least + (byte >> 4)];
    }
    for coupon in coupons(exceptions) {
        registers[coupon as usize % (nibbles.len() * 2)] = (coupon >> SLOT_BITS) as u8;
    }
    registers
}

pub fn of_coupons(lg_k: u8, mut coupons: Vec<u32>) -> Vec<u8> {
    coupons.sort_unstable();
    let (count, mut bytes) = (coupons.len(), Vec::with_capacity(12 + 4 * coupons.len()));
    if count <= LIST_MAX {
        let flags = if count == 0 { COMPACT | EMPTY } else { COMPACT };
        bytes.extend([2, VERSION, FAMILY, lg_k, 3, flags, count as u8, LIST | EIGHT_BITS]);
    } else {
        let lg_places = (count * 4).div_ceil(3).next_power_of_two().ilog2().max(5) as u8;
        bytes.extend([3, VERSION, FAMILY, lg_k, lg_places, COMPACT, 0, SET | EIGHT_BITS]);
        bytes.extend((count as u32).to_le_bytes());
    }
    bytes.extend(coupons.into_iter().flat_map(u32::to_le_bytes));
    bytes
}

/// Changes the width that the registers of a sketch of coupons will have.
pub fn retype(mut bytes: Vec<u8>, width_code: u8) -> Vec<u8> {
    bytes[7] = bytes[7] & 3 | width_code << 2;
    bytes
}

pub fn of_registers(registers: &[u8]) -> Vec<u8> {
    let mut counts = [0_u32; VALUE_MAX as usize + 1];
    registers.iter().for_each(|&value| counts[usize::from(value & VALUE_MAX)] += 1);
    let sum = |values: std::ops::Range<usize>| -> f64 {
        values.map(|value| f64::from(counts[value]) / (1_u64 << value) as f64).sum()
    };
    let (lg_k, mut bytes) = (registers.len().ilog2() as u8, Vec::with_capacity(40 + registers.len()));
    bytes.extend([10, VERSION, FAMILY, lg_k, 0, COMPACT | OUT_OF_ORDER, 0, REGISTERS | EIGHT_BITS]);
    bytes.extend([0.0, sum(0..32), sum(32..64)].into_iter().flat_map(f64::to_le_bytes));
    bytes.extend([counts[0], 0].into_iter().flat_map(u32::to_le_bytes));
    bytes.extend_from_slice(registers);
    bytes
}
