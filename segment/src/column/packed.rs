//! Tests and folds of packed values. They unpack one group at a time, and only those with a wanted row.

use dolmen_model::Fold;
use multiversion::multiversion;

use super::bits::{GROUP, Packed, Unpacker};
use crate::{BLOCK_ROWS, Mask};

const GROUP_WORDS: usize = GROUP / 64;
/// Up to this many rows are cheaper to read one by one than by unpacking their groups.
const SPARSE_ROWS_MAX: usize = 24;

/// Some of the values that a block packs.
#[derive(Clone, Copy)]
pub enum Wanted<'a> {
    /// Each range is its first value, and how far the last is from that.
    Ranges(&'a [(u32, u32)]),
    /// A bit for each value below 32.
    Bits(u32),
    /// A verdict for each value. There is at least one, and the last holds for all beyond it.
    Table(&'a [bool]),
}

impl Wanted<'_> {
    fn has(self, value: u32) -> bool {
        match self {
            Self::Ranges(ranges) => ranges.iter().any(|&(first, span)| value.wrapping_sub(first) <= span),
            Self::Bits(bits) => bits.wrapping_shr(value) & 1 == 1,
            Self::Table(table) => table[(value as usize).min(table.len() - 1)],
        }
    }
}

/// Removes the rows whose value is not `wanted`.
#[multiversion(targets = "simd")]
pub fn narrow(packed: Packed<'_>, wanted: Wanted<'_>, rows: &mut Mask) {
    if rows.0.iter().map(|word| word.count_ones() as usize).sum::<usize>() <= SPARSE_ROWS_MAX {
        return rows.retain(|row| wanted.has(packed.get(row)));
    }
    let mut unpacker = Unpacker::new(packed);
    for (group, words) in rows.0.as_chunks_mut::<GROUP_WORDS>().0.iter_mut().enumerate() {
        if *words == [0; GROUP_WORDS] {
            continue;
        }
        let values = unpacker.group(group);
        #[cfg(target_arch = "x86_64")]
        let passing = super::avx2::test(values, wanted).unwrap_or_else(|| test(values, wanted));
        #[cfg(not(target_arch = "x86_64"))]
        let passing = test(values, wanted);
        words.iter_mut().zip(passing).for_each(|(word, passing)| *word &= passing);
    }
}

/// A bit for each of `values` that is `wanted`.
#[inline(always)]
fn test(values: &[u32; GROUP], wanted: Wanted<'_>) -> [u64; GROUP_WORDS] {
    let mut words = [0; _];
    for (word, values) in words.iter_mut().zip(values.as_chunks::<64>().0) {
        match wanted {
            Wanted::Ranges(ranges) => {
                for &(first, span) in ranges {
                    *word |= Mask::word_of(values, |value| value.wrapping_sub(first) <= span);
                }
            }
            Wanted::Bits(bits) => *word = Mask::word_of(values, |value| bits.wrapping_shr(value) & 1 == 1),
            Wanted::Table(table) => *word = look_up(values, table),
        }
    }
    words
}

/// A bit for each value, from its place in `table`.
#[inline(always)]
fn look_up(values: &[u32; 64], table: &[bool]) -> u64 {
    let (mut word, Some(last)) = (0, table.len().checked_sub(1)) else { return 0 };
    for (place, values) in values.as_chunks::<8>().0.iter().enumerate() {
        let mut byte = 0;
        for &value in values.iter().rev() {
            byte = 2 * byte + u64::from(table[(value as usize).min(last)]);
        }
        word |= byte << (8 * place);
    }
    word
}

/// Folds the values of `rows`.
#[multiversion(targets = "simd")]
pub fn fold(packed: Packed<'_>, rows: &Mask, fold: Fold) -> u64 {
    const LANES: usize = 32;
    /// Folds 32 rows at a time into 32 lanes, with `identity` in place of the rows left out.
    #[inline(always)]
    fn lanes(packed: Packed<'_>, rows: &Mask, identity: u32, fold: impl Fn(u32, u32) -> u32) -> [u32; LANES] {
        let (mut lanes, mut unpacker) = ([identity; LANES], Unpacker::new(packed));
        for (group, words) in rows.0.as_chunks::<GROUP_WORDS>().0.iter().enumerate() {
            if *words == [0; GROUP_WORDS] {
                continue;
            }
            let runs = unpacker.group(group).as_chunks::<LANES>().0;
            if *words == [u64::MAX; GROUP_WORDS] {
                for values in runs {
                    for lane in 0..LANES {
                        lanes[lane] = fold(lanes[lane], values[lane]);
                    }
                }
                continue;
            }
            for (index, values) in runs.iter().enumerate() {
                let wanted = (words[index / 2] >> (index % 2 * 32)) as u32;
                for lane in 0..LANES {
                    let value = if wanted & 1 << lane != 0 { values[lane] } else { identity };
                    lanes[lane] = fold(lanes[lane], value);
                }
            }
        }
        lanes
    }
    let add = |lanes: [u32; LANES]| lanes.into_iter().map(u64::from).sum::<u64>();
    match fold {
        Fold::Sum if u32::from(packed.width) + (BLOCK_ROWS / LANES).ilog2() <= u32::BITS => {
            add(lanes(packed, rows, 0, u32::wrapping_add))
        }
        // Halves are summed apart so that no lane overflows.
        Fold::Sum => {
            add(lanes(packed, rows, 0, |sum, value| sum.wrapping_add(value & 0xFFFF)))
                + (add(lanes(packed, rows, 0, |sum, value| sum.wrapping_add(value >> 16))) << 16)
        }
        Fold::Min => lanes(packed, rows, u32::MAX, u32::min).into_iter().fold(u32::MAX, u32::min).into(),
        Fold::Max => lanes(packed, rows, 0, u32::max).into_iter().fold(0, u32::max).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::super::bits::pack;
    use super::*;

    #[test]
    fn kernels_agree_with_plain_loops_at_every_width() {
        let scramble = |n: usize| (n as u64 + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let numbers: [usize; BLOCK_ROWS] = std::array::from_fn(|row| row);
        let masks = [
            Mask::ALL,
            Mask::span(300, 1500),
            Mask::of(&numbers, |row| scramble(row * row) >> 63 == 0),
            Mask::of(&numbers, |row| row % 199 == 0),
        ];
        for width in 0..=32_u8 {
            let value = |row| scramble(row).unbounded_shr(64 - u32::from(width)) as u32;
            let mut bytes = Vec::new();
            pack((0..BLOCK_ROWS).map(value), width, &mut bytes);
            let (packed, ranges) = (Packed { bytes: &bytes, width }, [(value(7), value(9) / 4), (1, 2)]);
            for rows in &masks {
                let values = || (0..BLOCK_ROWS).filter(|&row| rows.has(row)).map(|row| u64::from(value(row)));
                assert_eq!(fold(packed, rows, Fold::Sum), values().sum::<u64>());
                assert_eq!(Some(fold(packed, rows, Fold::Min)), values().min());
                assert_eq!(Some(fold(packed, rows, Fold::Max)), values().max());
                let table = [true, false, false, true, true, false];
                for wanted in [Wanted::Ranges(&ranges), Wanted::Bits(0x9E37_79B9), Wanted::Table(&table)] {
                    let first = test(&std::array::from_fn(value), wanted);
                    assert_eq!(first, Mask::of(&numbers, |row| wanted.has(value(row))).0[..GROUP_WORDS]);
                    let mut narrowed = rows.clone();
                    narrow(packed, wanted, &mut narrowed);
                    assert_eq!(narrowed, Mask::of(&numbers, |row| rows.has(row) && wanted.has(value(row))));
                }
            }
        }
    }
}
