//! Sets of rows within one block.

use std::ops::{BitAndAssign, BitOrAssign, Not};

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
        let below = |row: usize, word: usize| !u64::MAX.unbounded_shl(row.saturating_sub(word * 64) as u32);
        Self(std::array::from_fn(|word| below(end, word) & !below(start, word)))
    }

    /// The rows whose value passes `test`. It is inlined so that it takes on the SIMD features of
    /// its caller.
    #[inline(always)]
    pub fn of<T: Copy>(values: &[T; BLOCK_ROWS], test: impl Fn(T) -> bool) -> Self {
        let mut mask = Self::NONE;
        for (word, values) in mask.0.iter_mut().zip(values.as_chunks::<64>().0) {
            // Halves suit SIMD better than a whole word, as ids have 32 bits.
            for (half, values) in values.as_chunks::<32>().0.iter().enumerate() {
                let mut bits = 0;
                for (bit, &value) in values.iter().enumerate() {
                    bits |= u32::from(test(value)) << bit;
                }
                *word |= u64::from(bits) << (32 * half);
            }
        }
        mask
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
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    /// Whether no row is.
    pub fn is_empty(&self) -> bool {
        self.0.iter().fold(0, |any, word| any | word) == 0
    }

    /// One more than the last row in the set.
    pub fn end(&self) -> usize {
        let last = self.0.iter().rposition(|&word| word != 0);
        last.map_or(0, |word| (word + 1) * 64 - self.0[word].leading_zeros() as usize)
    }

    /// Lists the rows, in `buffer` unless they are consecutive.
    pub fn pick<'a>(&self, buffer: &'a mut [u16; BLOCK_ROWS]) -> Pick<'a> {
        let Some(first_word) = self.0.iter().position(|&word| word != 0) else { return Pick::Span(0, 0) };
        let start = first_word * 64 + self.0[first_word].trailing_zeros() as usize;
        let end = start + self.count();
        if *self == Self::span(start, end) {
            return Pick::Span(start, end);
        }
        let mut length = 0;
        for (index, &word) in self.0.iter().enumerate() {
            let mut rest = word;
            while rest != 0 {
                buffer[length % BLOCK_ROWS] = (index as u32 * 64 + rest.trailing_zeros()) as u16;
                length += 1;
                rest &= rest - 1;
            }
        }
        Pick::Rows(&buffer[..length])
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
}
