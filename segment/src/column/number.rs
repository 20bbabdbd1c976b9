//! Reading long, float and double columns.

use bytes::Bytes;
use dolmen_model::{ColumnType, Fold};
use multiversion::multiversion;

use super::bits::{self, Packed};
use super::computed::{Computation, Computed, Words};
use super::number_block::{self, Block, Statistics};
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
            let words = self.read_words(block, pick, &mut [0; BLOCK_ROWS]).to_vec();
            let nulls = self.nulls(block).map_or(Mask::NONE, |nulls| picked(&nulls, pick));
            return Words { words, nulls, failed: Mask::NONE };
        };
        let Words { words, nulls, failed } = &computed.block(block).values;
        let words = match pick {
            Pick::Span(start, end) => words[start..end].to_vec(),
            Pick::Rows(rows) => rows.iter().map(|&row| words[usize::from(row)]).collect(),
        };
        Words { words, nulls: picked(nulls, pick), failed: picked(failed, pick) }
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
        let block = &self.blocks[block];
        if let Some(power) = block.power.filter(|_| block.width <= 32) {
            let mut steps = [0; BLOCK_ROWS];
            let steps = self.planes(block).0.read(block.rows, pick, &mut steps);
            restore_decimals(steps, block.base as f64, block.step as f64, power, self.kind, out);
            return out;
        }
        let mut integers = [0; BLOCK_ROWS];
        self.read_integers(block, pick, &mut integers[..out.len()]);
        let pairs = out.iter_mut().zip(&integers);
        match (block.power, self.kind) {
            (Some(power), kind) => {
                pairs.for_each(|(out, &integer)| *out = decimal::restore(integer as f64, power, kind))
            }
            (None, ColumnType::Long) => pairs.for_each(|(out, &integer)| *out = integer as f64),
            (None, ColumnType::Float) => {
                pairs.for_each(|(out, &bits)| *out = f32::from_bits(bits as u32).into())
            }
            (None, _) => pairs.for_each(|(out, &bits)| *out = f64::from_bits(bits as u64)),
        }
        out
    }

    /// Reads rows without any loss: longs as they are, and other numbers as the bits of doubles.
    pub fn read_words<'a>(
        &self,
        block: usize,
        pick: Pick<'_>,
        out: &'a mut [i64; BLOCK_ROWS],
    ) -> &'a mut [i64] {
        if self.kind == ColumnType::Long {
            return self.read_longs(block, pick, out);
        }
        let mut doubles = [0.0; BLOCK_ROWS];
        let doubles = self.read_doubles(block, pick, &mut doubles);
        out.iter_mut().zip(doubles).for_each(|(word, double)| *word = double.to_bits() as i64);
        &mut out[..pick.len()]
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
        let mut steps = [0; BLOCK_ROWS];
        self.planes(block).0.unpack(block.rows, &mut steps);
        let bases = if fold == Fold::Sum { rows.count() } else { 1 };
        let integer = i128::from(block.base) * bases as i128
            + i128::from(block.step as u64) * i128::from(fold_steps(&steps, rows, fold));
        Some(block.power.map_or(Total::Long(integer), |power| Total::Double(integer as f64 / power)))
    }

    fn read_integers(&self, block: &Block, pick: Pick<'_>, out: &mut [i64]) {
        let (low, high) = self.planes(block);
        let mut steps = [0; BLOCK_ROWS];
        out.fill(block.base);
        add_steps(low.read(block.rows, pick, &mut steps), block.step, out);
        if high.width > 0 {
            add_steps(high.read(block.rows, pick, &mut steps), block.step << 32, out);
        }
    }

    pub(super) fn planes(&self, block: &Block) -> (Packed<'_>, Packed<'_>) {
        let width = block.width.min(32);
        let (low, high) = self.bytes[block.packed.clone()].split_at(bits::packed_bytes(block.rows, width));
        (Packed { bytes: low, width }, Packed { bytes: high, width: block.width - width })
    }
}

/// The positions in `pick` of the rows that are in `rows`.
fn picked(rows: &Mask, pick: Pick<'_>) -> Mask {
    let mut positions = Mask::NONE;
    match pick {
        _ if rows.is_empty() => {}
        Pick::Span(0, end) => {
            positions = Mask::span(0, end);
            positions &= rows;
        }
        _ => {
            pick.iter().enumerate().filter(|&(_, row)| rows.has(row)).for_each(|(at, _)| positions.insert(at))
        }
    }
    positions
}

#[multiversion(targets = "simd")]
fn add_steps(steps: &[u32], step: i64, out: &mut [i64]) {
    for (out, &steps) in out.iter_mut().zip(steps) {
        *out = out.wrapping_add(step.wrapping_mul(steps.into()));
    }
}

#[multiversion(targets = "simd")]
fn restore_decimals(steps: &[u32], base: f64, step: f64, power: f64, kind: ColumnType, out: &mut [f64]) {
    for (out, &steps) in out.iter_mut().zip(steps) {
        *out = decimal::restore(base + step * f64::from(steps), power, kind);
    }
}

#[multiversion(targets = "simd")]
fn fold_steps(steps: &[u32; BLOCK_ROWS], rows: &Mask, fold: Fold) -> u64 {
    /// Folds 32 rows at a time into 32 lanes, with `identity` in place of the rows left out.
    #[inline(always)]
    fn lanes(
        steps: &[u32; BLOCK_ROWS],
        rows: &Mask,
        identity: u32,
        fold: impl Fn(u32, u32) -> u32,
    ) -> [u32; 32] {
        let mut lanes = [identity; 32];
        for (index, steps) in steps.as_chunks::<32>().0.iter().enumerate() {
            let wanted = (rows.0[index / 2] >> (index % 2 * 32)) as u32;
            for lane in 0..32 {
                lanes[lane] = fold(lanes[lane], if wanted & 1 << lane != 0 { steps[lane] } else { identity });
            }
        }
        lanes
    }
    let add = |lanes: [u32; 32]| lanes.into_iter().map(u64::from).sum::<u64>();
    match fold {
        // Halves are summed apart so that no lane overflows.
        Fold::Sum => {
            add(lanes(steps, rows, 0, |sum, steps| sum.wrapping_add(steps & 0xFFFF)))
                + (add(lanes(steps, rows, 0, |sum, steps| sum.wrapping_add(steps >> 16))) << 16)
        }
        Fold::Min => lanes(steps, rows, u32::MAX, u32::min).into_iter().fold(u32::MAX, u32::min).into(),
        Fold::Max => lanes(steps, rows, 0, u32::max).into_iter().fold(0, u32::max).into(),
    }
}
