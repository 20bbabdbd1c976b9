//! Sets of rows within one block.

use std::ops::{BitAndAssign, BitOrAssign, Not};

use multiversion::multiversion;

use crate::BLOCK_ROWS;

const WORDS: usize = BLOCK_ROWS / 64;

/// One bit for each row of a block.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Mask(pub [u64; WORDS]);

impl Mask {
    /// No row.
    pub const NONE: Self = Self([0; WORDS]);
    /// Every row that a block can have.
    pub const ALL: Self = Self([u64::MAX; WORDS]);

    /// The rows from `start` up to, but without, `end`.
    pub fn span(start: usize, end: usize) -> Self {
        let mut mask = Self::NONE;
        let end = end.min(BLOCK_ROWS);
        if start < end {
            mask.0[start / 64..end.div_ceil(64)].fill(u64::MAX);
            mask.0[start / 64] &= u64::MAX << (start % 64);
            mask.0[(end - 1) / 64] &= u64::MAX >> (63 - (end - 1) % 64);
        }
        mask
    }

    /// The rows whose value passes `test`. It is inlined so that it takes on the SIMD features of
    /// its caller.
    #[inline(always)]
    pub fn of<T: Copy>(values: &[T; BLOCK_ROWS], test: impl Fn(T) -> bool) -> Self {
        let mut mask = Self::NONE;
        for (word, values) in mask.0.iter_mut().zip(values.as_chunks::<64>().0) {
            *word = Self::word_of(values, &test);
        }
        mask
    }

    /// One word of [`of`](Self::of).
    #[inline(always)]
    pub(crate) fn word_of<T: Copy>(values: &[T; 64], test: impl Fn(T) -> bool) -> u64 {
        let mut word = 0;
        // Halves suit SIMD better than a whole word, as ids have 32 bits.
        for (half, values) in values.as_chunks::<32>().0.iter().enumerate() {
            let mut bits = 0;
            for (bit, &value) in values.iter().enumerate() {
                bits |= u32::from(test(value)) << bit;
            }
            word |= u64::from(bits) << (32 * half);
        }
        word
    }

    /// Keeps the rows that pass `test`, which is asked about no others.
    #[inline]
    pub fn retain(&mut self, mut test: impl FnMut(usize) -> bool) {
        for (index, word) in self.0.iter_mut().enumerate() {
            let mut rest = *word;
            while rest != 0 {
                let bit = rest.trailing_zeros();
                *word ^= u64::from(!test(index * 64 + bit as usize)) << bit;
                rest &= rest - 1;
            }
        }
    }

    /// The places in `pick` of the rows that are in the set.
    pub fn places_in(&self, pick: Pick<'_>) -> Self {
        let mut places = Self::NONE;
        match pick {
            _ if self.is_empty() => {}
            Pick::Span(start, end) => {
                let word = |index: usize| u128::from(self.0.get(start / 64 + index).copied().unwrap_or(0));
                places = Self::span(0, end - start);
                for (index, places) in places.0.iter_mut().enumerate() {
                    *places &= ((word(index) | word(index + 1) << 64) >> (start % 64)) as u64;
                }
            }
            Pick::Rows(rows) => {
                for (places, rows) in places.0.iter_mut().zip(rows.chunks(64)) {
                    *places = rows.iter().rfold(0, |word, &row| 2 * word + u64::from(self.has(row.into())));
                }
            }
        }
        places
    }

    /// Whether `row` is in the set.
    #[inline]
    pub fn has(&self, row: usize) -> bool {
        self.0[row / 64 % WORDS] >> (row % 64) & 1 == 1
    }

    /// Adds `row`.
    #[inline]
    pub fn insert(&mut self, row: usize) {
        self.0[row / 64 % WORDS] |= 1 << (row % 64);
    }

    /// How many rows are in the set.
    #[inline]
    pub fn count(&self) -> usize {
        count(&self.0)
    }

    /// Whether no row is.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.iter().fold(0, |any, word| any | word) == 0
    }

    /// The first row in the set, or [`BLOCK_ROWS`].
    pub fn start(&self) -> usize {
        let first = self.0.iter().position(|&word| word != 0);
        first.map_or(BLOCK_ROWS, |word| word * 64 + self.0[word].trailing_zeros() as usize)
    }

    /// One more than the last row in the set.
    pub fn end(&self) -> usize {
        let last = self.0.iter().rposition(|&word| word != 0);
        last.map_or(0, |word| (word + 1) * 64 - self.0[word].leading_zeros() as usize)
    }

    /// Lists the rows, in `buffer` unless they are consecutive.
    pub fn pick<'a>(&self, buffer: &'a mut [u16; BLOCK_ROWS]) -> Pick<'a> {
        let (start, end, count) = (self.start(), self.end(), self.count());
        if count == 0 {
            return Pick::Span(0, 0);
        }
        if end - start == count {
            return Pick::Span(start, end);
        }
        list(&self.0, count, buffer);
        Pick::Rows(&buffer[..count])
    }
}

#[multiversion(targets = "simd")]
fn count(words: &[u64; WORDS]) -> usize {
    words.iter().map(|word| word.count_ones() as usize).sum()
}

/// Writes the `count` rows, and anything after them. It has no branch that depends on a single row.
#[multiversion(targets = "simd")]
fn list(words: &[u64; WORDS], count: usize, buffer: &mut [u16; BLOCK_ROWS]) {
    /// The places of each byte's ones.
    static PLACES: [[u16; 8]; 256] = {
        let (mut table, mut bit) = ([[0; 8]; 256], 0);
        while bit < 256 * 8 {
            let (byte, place) = (bit / 8, bit % 8);
            if byte >> place & 1 == 1 {
                table[byte][(byte & ((1_usize << place) - 1)).count_ones() as usize] = place as u16;
            }
            bit += 1;
        }
        table
    };
    const AT_ONCE: usize = 4;
    let mut length = 0;
    for (index, &word) in words.iter().enumerate() {
        let first = index as u16 * 64;
        if count <= AT_ONCE * WORDS {
            let (mut rest, mut place) = (word, length);
            loop {
                for _ in 0..AT_ONCE {
                    buffer[place % BLOCK_ROWS] = first + rest.trailing_zeros() as u16;
                    (rest, place) = (rest & rest.wrapping_sub(1), place + 1);
                }
                if rest == 0 {
                    break;
                }
            }
            length += word.count_ones() as usize;
            continue;
        }
        for (part, byte) in word.to_le_bytes().into_iter().enumerate() {
            let (places, first) = (PLACES[usize::from(byte)], first + 8 * part as u16);
            // No more rows are listed than were passed, so there is always room for eight.
            for (row, place) in buffer[length..][..8].iter_mut().zip(places) {
                *row = first + place;
            }
            length += byte.count_ones() as usize;
        }
    }
}

impl BitAndAssign<&Mask> for Mask {
    #[inline]
    fn bitand_assign(&mut self, other: &Mask) {
        self.0.iter_mut().zip(&other.0).for_each(|(word, other)| *word &= other);
    }
}

impl BitOrAssign<&Mask> for Mask {
    #[inline]
    fn bitor_assign(&mut self, other: &Mask) {
        self.0.iter_mut().zip(&other.0).for_each(|(word, other)| *word |= other);
    }
}

impl Not for &Mask {
    type Output = Mask;

    #[inline]
    fn not(self) -> Mask {
        Mask(self.0.map(|word| !word))
    }
}

/// The rows to read from a block, at most [`BLOCK_ROWS`] of them.
#[derive(Debug, Clone, Copy)]
pub enum Pick<'a> {
    /// From the first up to, but without, the second.
    Span(usize, usize),
    /// These, in any order and with any repeats.
    Rows(&'a [u16]),
}

impl Pick<'_> {
    /// How many rows are picked.
    #[inline]
    pub fn len(self) -> usize {
        match self {
            Self::Span(start, end) => end - start,
            Self::Rows(rows) => rows.len(),
        }
    }

    /// Whether none is.
    pub fn is_empty(self) -> bool {
        self.len() == 0
    }

    /// The picked rows in turn.
    #[inline]
    pub fn iter(self) -> impl Iterator<Item = usize> {
        (0..self.len()).map(move |index| match self {
            Self::Span(start, _) => start + index,
            Self::Rows(rows) => usize::from(rows[index]),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mask_of_values_holds_the_rows_that_pass() {
        let values: [usize; BLOCK_ROWS] = std::array::from_fn(|row| row);
        let mask = Mask::of(&values, |row| row * row % 7 < 2);
        let expected: Vec<usize> = (0..BLOCK_ROWS).filter(|row| row * row % 7 < 2).collect();
        assert_eq!(mask.pick(&mut [0; BLOCK_ROWS]).iter().collect::<Vec<_>>(), expected);
        assert_eq!(Mask::of(&values, |row| (63..130).contains(&row)), Mask::span(63, 130));
        assert!(matches!(Mask::span(63, 2048).pick(&mut [0; BLOCK_ROWS]), Pick::Span(63, 2048)));
    }

    #[test]
    fn rows_are_listed_and_placed_at_every_density() {
        let values: [usize; BLOCK_ROWS] = std::array::from_fn(|row| row);
        let others = Mask::of(&values, |row| row % 3 == 0);
        for (kept, of) in [(1, 500), (9, 150), (1, 2), (2046, 2047)] {
            let (mask, mut buffer) = (Mask::of(&values, |row| row % of < kept), [0; BLOCK_ROWS]);
            let pick = mask.pick(&mut buffer);
            assert!(pick.iter().eq((0..BLOCK_ROWS).filter(|row| row % of < kept)));
            for pick in [pick, Pick::Span(kept, of)] {
                let rows = Vec::from_iter(pick.iter());
                let expected = Mask::of(&values, |place| rows.get(place).is_some_and(|row| row % 3 == 0));
                assert_eq!(others.places_in(pick), expected);
            }
        }
    }
}
