//! Reading long, float and double columns.

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use dolmen_model::{ColumnType, Fold};

use super::bits::{self, Packed};
use super::computed::{Computation, Computed, Words};
use super::decode::{self, Scale};
use super::number_block::{self, Block, Statistics};
use super::packed::{self, Wanted};
use super::{block_sizes, decimal};
use crate::error::Malformed;
use crate::reader::Reader;
use crate::{BLOCK_ROWS, Mask, Pick};

/// A column of numbers, any of which may be null.
#[derive(Debug)]
pub struct NumberColumn {
    kind: ColumnType,
    bytes: Bytes,
    pub(super) blocks: Vec<Block>,
    /// Stands in for the bytes and the blocks.
    computed: Option<Box<Computed>>,
}

/// Some values of a block, folded into one.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Total {
    /// Of a long column. It is wide enough for any sum.
    Long(i128),
    /// Of a float or double column.
    Double(f64),
}

/// Encodes longs, or the bits of doubles.
pub(crate) fn encode_numbers(kind: ColumnType, words: &[i64], is_null: &[bool], out: &mut Vec<u8>) {
    for (words, is_null) in words.chunks(BLOCK_ROWS).zip(is_null.chunks(BLOCK_ROWS)) {
        number_block::write(kind, words, is_null, out);
    }
}

impl NumberColumn {
    pub(super) fn open(bytes: Bytes, kind: ColumnType, rows: usize) -> Result<Self, Malformed> {
        let mut reader = Reader::new(&bytes);
        let blocks =
            block_sizes(rows).map(|rows| Block::read(&mut reader, kind, rows)).collect::<Result<_, _>>()?;
        Malformed::unless(reader.is_at_end(), "there are bytes after the last block")?;
        Ok(Self { kind, bytes, blocks, computed: None })
    }

    /// A column that stores nothing, and computes each block when something is asked of it.
    pub fn computed(kind: ColumnType, rows: usize, computation: Box<dyn Computation>) -> Self {
        let computed = Some(Computed::new(rows, computation).into());
        Self { kind, bytes: Bytes::new(), blocks: Vec::new(), computed }
    }

    /// Whether it is [computed](Self::computed), so that even a block's statistics cost as much as
    /// its values.
    pub fn is_computed(&self) -> bool {
        self.computed.is_some()
    }

    /// Whether `block` has rows that could not be computed. Reading one of those is a failure.
    pub fn has_failures(&self, block: usize) -> bool {
        self.computed.as_ref().is_some_and(|computed| !computed.block(block).values.failed.is_empty())
    }

    /// Reads rows as [words](Self::read_words), and marks those that failed instead of failing.
    pub fn read_marked(&self, block: usize, pick: Pick<'_>) -> Words {
        let Some(computed) = &self.computed else {
            let mut words = vec![0; pick.len()];
            self.decode_words(&self.blocks[block], pick, &mut words);
            let nulls = self.nulls(block).map_or(Mask::NONE, |nulls| nulls.places_in(pick));
            return Words { words, nulls, failed: Mask::NONE };
        };
        let Words { words, nulls, failed } = &computed.block(block).values;
        let words = match pick {
            Pick::Span(start, end) => words[start..end].to_vec(),
            Pick::Rows(rows) => rows.iter().map(|&row| words[usize::from(row)]).collect(),
        };
        Words { words, nulls: nulls.places_in(pick), failed: failed.places_in(pick) }
    }

    /// Long, float or double.
    pub fn kind(&self) -> ColumnType {
        self.kind
    }

    /// How many rows `block` has.
    pub fn block_rows(&self, block: usize) -> usize {
        match &self.computed {
            None => self.blocks[block].rows,
            Some(computed) => BLOCK_ROWS.min(computed.rows - block * BLOCK_ROWS),
        }
    }

    /// How many blocks there are.
    pub fn block_count(&self) -> usize {
        self.computed.as_ref().map_or(self.blocks.len(), |computed| computed.rows.div_ceil(BLOCK_ROWS))
    }

    /// How many rows of `block` are not null, or more than any block has if it [has failures](Self::has_failures).
    pub fn value_count(&self, block: usize) -> usize {
        match &self.computed {
            None => self.blocks[block].rows - self.blocks[block].null_count,
            Some(computed) => computed.block(block).value_count(),
        }
    }

    /// What is known of `block` without reading it.
    pub fn statistics(&self, block: usize) -> Statistics {
        match &self.computed {
            None => self.blocks[block].statistics,
            Some(computed) => computed.block(block).statistics(self.kind),
        }
    }

    pub(crate) fn partition_blocks(&self, is_before: impl Fn(&Statistics) -> bool) -> usize {
        self.blocks.partition_point(|block| is_before(&block.statistics))
    }

    /// The null rows of `block`, unless it has none.
    pub fn nulls(&self, block: usize) -> Option<Mask> {
        if let Some(computed) = &self.computed {
            return Some(computed.block(block).values.nulls.clone()).filter(|nulls| !nulls.is_empty());
        }
        let block = &self.blocks[block];
        if block.null_count == 0 {
            return None;
        }
        let mut nulls = Mask::ALL;
        let stored = self.bytes[block.nulls.clone()].as_chunks::<8>().0;
        nulls.0.iter_mut().zip(stored).for_each(|(word, &bytes)| *word = u64::from_le_bytes(bytes));
        Some(nulls)
    }

    /// Reads rows as longs, dropping any fraction. What a null row gives is unspecified.
    pub fn read_longs<'a>(
        &self,
        block: usize,
        pick: Pick<'_>,
        out: &'a mut [i64; BLOCK_ROWS],
    ) -> &'a mut [i64] {
        let out = &mut out[..pick.len()];
        if self.kind == ColumnType::Long {
            match &self.computed {
                None => self.read_integers(&self.blocks[block], pick, out),
                Some(computed) => computed.read(block, pick, out, |word| word),
            }
        } else {
            let mut doubles = [0.0; BLOCK_ROWS];
            let doubles = self.read_doubles(block, pick, &mut doubles);
            out.iter_mut().zip(doubles).for_each(|(out, double)| *out = *double as i64);
        }
        out
    }

    /// Reads rows as doubles. What a null row gives is unspecified.
    pub fn read_doubles<'a>(
        &self,
        block: usize,
        pick: Pick<'_>,
        out: &'a mut [f64; BLOCK_ROWS],
    ) -> &'a mut [f64] {
        let out = &mut out[..pick.len()];
        if let Some(computed) = &self.computed {
            match self.kind {
                ColumnType::Long => computed.read(block, pick, out, |word| word as f64),
                _ => computed.read(block, pick, out, |word| f64::from_bits(word as u64)),
            }
            return out;
        }
        self.decode_doubles(&self.blocks[block], pick, out, |double| double);
        out
    }

    /// Reads rows without any loss: longs as they are, and other numbers as the bits of doubles.
    pub fn read_words<'a>(
        &self,
        block: usize,
        pick: Pick<'_>,
        out: &'a mut [i64; BLOCK_ROWS],
    ) -> &'a mut [i64] {
        let out = &mut out[..pick.len()];
        match &self.computed {
            None => self.decode_words(&self.blocks[block], pick, out),
            Some(computed) => computed.read(block, pick, out, |word| word),
        }
        out
    }

    /// One row of a stored column of longs.
    pub fn long_at(&self, block: usize, row: usize) -> i64 {
        let block = &self.blocks[block];
        let (low, high) = self.planes(block);
        block
            .base
            .wrapping_add(block.step.wrapping_mul(i64::from(low.get(row)) | i64::from(high.get(row)) << 32))
    }

    /// In a stored column of longs that ascend, the first of `rows` whose value is `bound` or more.
    pub fn first_from(&self, block: usize, rows: Range<usize>, bound: i64) -> usize {
        let (mut low, mut high) = (rows.start, rows.end);
        while low < high {
            let middle = low.midpoint(high);
            (low, high) =
                if self.long_at(block, middle) < bound { (middle + 1, high) } else { (low, middle) };
        }
        low
    }

    /// Removes the rows whose `key` is in none of `ranges`, without decoding them, or says that the
    /// block's encoding does not allow it. A long is its own key, and for other numbers `key` keeps
    /// their order and `value` undoes it. Whether null rows stay is unspecified.
    pub fn narrow_packed(
        &self,
        block: usize,
        ranges: &[RangeInclusive<i64>],
        (key, value): (impl Fn(f64) -> i64, impl Fn(i64) -> f64),
        rows: &mut Mask,
    ) -> bool {
        let Some(block) = self.blocks.get(block).filter(|block| block.width < 32 && block.step > 0) else {
            return false;
        };
        let most = (1_u32 << block.width) - 1;
        let steps_before = |bound: i64, is_included: bool| match self.scale(block) {
            _ if self.kind == ColumnType::Long => {
                let gap = (i128::from(bound) + i128::from(is_included) - i128::from(block.base)).max(0);
                let steps = u64::try_from(gap).map_or(u64::MAX, |gap| gap.div_ceil(block.step as u64));
                Some(steps.min(u64::from(most) + 1) as u32)
            }
            None => None,
            Some(scale) => {
                // The least and greatest keys are of no number, and stand for no bound.
                let near = if value(bound).is_nan() { bound as f64 * f64::INFINITY } else { value(bound) };
                scale.steps_before(near, most, |it| key(it) < bound || (is_included && key(it) == bound))
            }
        };
        let mut spans = Vec::with_capacity(ranges.len());
        for range in ranges {
            let ends = steps_before(*range.start(), false).zip(steps_before(*range.end(), true));
            let Some((first, end)) = ends else { return false };
            spans.extend((first < end).then(|| (first, end - 1 - first)));
        }
        packed::narrow(self.planes(block).0, Wanted::Ranges(&spans), rows);
        true
    }

    /// Folds the values of `rows` without decoding them, if the block's encoding allows it. There
    /// must be at least one such row, and no null among them.
    pub fn fold_packed(&self, block: usize, rows: &Mask, fold: Fold) -> Option<Total> {
        let block = self.blocks.get(block)?;
        let is_linear =
            self.kind == ColumnType::Long || (self.kind == ColumnType::Double && block.power.is_some());
        if !is_linear || block.width > 32 {
            return None;
        }
        let bases = if fold == Fold::Sum { rows.count() } else { 1 };
        let integer = i128::from(block.base) * bases as i128
            + i128::from(block.step as u64) * i128::from(packed::fold(self.planes(block).0, rows, fold));
        Some(block.power.map_or(Total::Long(integer), |power| Total::Double(integer as f64 / power)))
    }

    fn read_integers(&self, block: &Block, pick: Pick<'_>, out: &mut [i64]) {
        let ((low, high), &Block { rows, base, step, .. }) = (self.planes(block), block);
        decode::read(low, rows, pick, out, |steps, out| decode::longs(steps, base, step, out));
        if high.width > 0 {
            decode::read(high, rows, pick, out, |steps, out| decode::add_steps(steps, step << 32, out));
        }
    }

    fn decode_words(&self, block: &Block, pick: Pick<'_>, out: &mut [i64]) {
        match (self.kind, block.power) {
            (ColumnType::Long | ColumnType::Double, None) => self.read_integers(block, pick, out),
            _ => self.decode_doubles(block, pick, out, |double| double.to_bits() as i64),
        }
    }

    fn decode_doubles<T>(&self, block: &Block, pick: Pick<'_>, out: &mut [T], store: impl Fn(f64) -> T) {
        if let Some(scale) = self.scale(block) {
            let convert = |steps: &[u32], out: &mut [T]| decode::doubles(steps, scale, out, &store);
            return decode::read(self.planes(block).0, block.rows, pick, out, convert);
        }
        let mut integers = [0; BLOCK_ROWS];
        self.read_integers(block, pick, &mut integers[..out.len()]);
        let pairs = out.iter_mut().zip(&integers);
        match (block.power, self.kind) {
            (Some(power), kind) => {
                pairs.for_each(|(out, &integer)| *out = store(decimal::restore(integer as f64, power, kind)))
            }
            (None, ColumnType::Long) => pairs.for_each(|(out, &integer)| *out = store(integer as f64)),
            (None, ColumnType::Float) => {
                pairs.for_each(|(out, &bits)| *out = store(f32::from_bits(bits as u32).into()))
            }
            (None, _) => pairs.for_each(|(out, &bits)| *out = store(f64::from_bits(bits as u64))),
        }
    }

    /// How the steps of a block give its values in the arithmetic of doubles, if that is exact.
    fn scale(&self, block: &Block) -> Option<Scale> {
        let is_small = |long: i64| long.unsigned_abs() < 1 << 52;
        let power = match block.statistics {
            Statistics::Long { min, max, .. } => (is_small(min) && is_small(max)).then_some(1.0),
            _ => block.power,
        };
        let (base, step, kind) = (block.base as f64, block.step as f64, self.kind);
        power.filter(|_| block.width < 32).map(|power| Scale { base, step, power, kind })
    }

    pub(super) fn planes(&self, block: &Block) -> (Packed<'_>, Packed<'_>) {
        let width = block.width.min(32);
        let (low, high) = self.bytes[block.packed.clone()].split_at(bits::packed_bytes(block.rows, width));
        (Packed { bytes: low, width }, Packed { bytes: high, width: block.width - width })
    }
}
