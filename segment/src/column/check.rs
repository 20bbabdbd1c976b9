//! Compares a column of numbers with what its headers say of it.
//!
//! A checksum shows only that these are the bytes that were written. Kernels index by the extremes of
//! longs, count by the number of nulls and search the times, so those must be true as well.

use dolmen_model::Interval;
use multiversion::multiversion;

use super::number_block::Block;
use super::{NumberColumn, Statistics};
use crate::error::Malformed;
use crate::{BLOCK_ROWS, Mask, Pick};

impl NumberColumn {
    /// With a `span`, it is the column of times.
    pub(crate) fn check(&self, span: Option<Interval>) -> Result<(), Malformed> {
        let (mut steps, mut latest) = ([0; BLOCK_ROWS], None);
        for (number, block) in self.blocks.iter().enumerate() {
            if let Some(nulls) = self.nulls(number) {
                let mut within = Mask::span(0, block.rows);
                within &= &nulls;
                Malformed::unless(within.count() == block.null_count, "a block miscounts its nulls")?;
                Malformed::unless(span.is_none(), "a time is null")?;
            }
            let Statistics::Long { min, max, sum } = block.statistics else { continue };
            let (greatest, is_sorted) = self.survey(number, block, &mut steps);
            let count = (block.rows - block.null_count) as i128;
            let is_true = (block.base, Some(max)) == (min, greatest)
                && (count * i128::from(min)..=count * i128::from(max)).contains(&sum);
            Malformed::unless(is_true, "a block's statistics are not those of its values")?;
            if let Some(span) = span {
                let follows = latest.replace(max).map_or(min == span.start, |latest| latest <= min);
                Malformed::unless(is_sorted && follows, "the times are not in order from the span's start")?;
            }
        }
        Malformed::unless(latest == span.map(|span| span.end - 1), "the times do not end where the span does")
    }

    /// The greatest of a block of longs, unless one wraps around, and whether they ascend.
    fn survey(&self, number: usize, block: &Block, steps: &mut [u32; BLOCK_ROWS]) -> (Option<i64>, bool) {
        let all = Pick::Span(0, block.rows);
        if block.width > 32 {
            let mut longs = [0; BLOCK_ROWS];
            let (least, greatest, is_sorted) = survey_longs(self.read_longs(number, all, &mut longs));
            return ((least >= block.base).then_some(greatest), is_sorted);
        }
        let (most, is_sorted) = survey_steps(self.planes(block).0.read(block.rows, all, steps));
        let distance = (block.step as u64).checked_mul(most.into());
        (distance.and_then(|distance| block.base.checked_add_unsigned(distance)), is_sorted)
    }
}

#[multiversion(targets = "simd")]
fn survey_steps(steps: &[u32]) -> (u32, bool) {
    (steps.iter().copied().fold(0, u32::max), steps.is_sorted())
}

#[multiversion(targets = "simd")]
fn survey_longs(longs: &[i64]) -> (i64, i64, bool) {
    let all = longs.iter().copied();
    (all.clone().fold(i64::MAX, i64::min), all.fold(i64::MIN, i64::max), longs.is_sorted())
}
