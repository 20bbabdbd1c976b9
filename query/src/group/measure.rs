//! Feeding a count, a sum, a minimum or a maximum from one segment.

use std::ops::Range;
use std::sync::Arc;

use dolmen_model::{ColumnType, Fold, number};
use dolmen_segment::{
    BLOCK_ROWS, Column, Lists, Mask, NULL_ID, NumberColumn, Pick, Statistics, StringColumn, Total,
};
use multiversion::multiversion;

use super::accumulator::{Accumulator, Targets, double_identity, long_identity};
use super::pad::{EXACT_MAX, blank};
use crate::Error;
use crate::filter::BoundFilter;
use crate::runtime::{Reservation, check_awaited};

pub struct BoundFold {
    filter: BoundFilter,
    input: Input,
}

enum Input {
    /// Nothing is read: either rows are counted, or the filter passes none.
    Rows,
    Numbers {
        column: Arc<NumberColumn>,
        as_longs: bool,
        fold: Fold,
    },
    /// The number that each dictionary id spells. As in Druid, other text is a value that changes nothing.
    Strings {
        column: Arc<StringColumn>,
        numbers: Vec<Total>,
        /// Whether each value of a row is tallied, as a mean needs, or only the row.
        counts_values: bool,
    },
}

/// Buffers for one batch, kept between batches.
pub struct Scratch {
    rows: [u16; BLOCK_ROWS],
    hits: [u32; BLOCK_ROWS],
    misses: [u32; BLOCK_ROWS],
    longs: [i64; BLOCK_ROWS],
    doubles: [f64; BLOCK_ROWS],
    lists: Lists,
}

impl Scratch {
    pub fn new() -> Box<Self> {
        Box::new(Self {
            rows: [0; _],
            hits: [0; _],
            misses: [0; _],
            longs: [0; _],
            doubles: [0.0; _],
            lists: Lists::default(),
        })
    }
}

impl BoundFold {
    pub fn counting(filter: BoundFilter) -> Self {
        Self { filter, input: Input::Rows }
    }

    pub fn new(
        filter: BoundFilter,
        column: Option<&Column>,
        (kind, fold): (ColumnType, Fold),
        counts_values: bool,
        memory: &mut Reservation,
    ) -> Result<Self, Error> {
        let as_longs = kind == ColumnType::Long;
        let input = match column {
            None => return Ok(Self::counting(BoundFilter::Constant(false))),
            Some(Column::Number(column)) => Input::Numbers { column: column.clone(), as_longs, fold },
            Some(Column::String(column)) => {
                check_awaited()?;
                let ids = column.dictionary().id_count() as usize;
                memory.grow(ids * size_of::<Total>())?;
                let mut numbers = Vec::with_capacity(ids);
                numbers.push(Total::Long(0));
                for page in column.dictionary().pages() {
                    numbers.extend(page?.iter().map(|text| match as_longs {
                        true => Total::Long(number::parse_long(text).unwrap_or(long_identity(fold)).into()),
                        false => Total::Double(number::parse_double(text).unwrap_or(double_identity(fold))),
                    }));
                }
                Input::Strings { column: column.clone(), numbers, counts_values }
            }
        };
        Ok(Self { filter, input })
    }

    /// Those of `rows` that give a value, unless that is sure to be all of them.
    pub fn contributors(&self, block: usize, rows: &Mask) -> Option<Mask> {
        let nulls = if let Input::Numbers { column, .. } = &self.input { column.nulls(block) } else { None };
        if nulls.is_none() && self.filter.constant() == Some(true) {
            return None;
        }
        let mut contributors = rows.clone();
        self.filter.narrow(block, &mut contributors);
        nulls.inspect(|nulls| contributors &= &!nulls);
        Some(contributors)
    }

    /// The greatest size of a long that it sums in `block`, unless doubles cannot stand for its values.
    pub fn magnitude(&self, block: usize) -> Option<u64> {
        /// Larger longs would fill a pad too often.
        const SUMMED_MAX: u64 = 1 << 32;
        let (column, as_longs, fold) = match &self.input {
            Input::Rows => return Some(0),
            Input::Numbers { column, as_longs, fold } if !column.has_failures(block) => {
                (column, *as_longs, *fold)
            }
            _ => return None,
        };
        if !as_longs && fold == Fold::Sum {
            return Some(0);
        }
        match column.statistics(block) {
            Statistics::Long { min, max, .. } if as_longs => {
                let size = min.unsigned_abs().max(max.unsigned_abs());
                if fold == Fold::Sum {
                    (size <= SUMMED_MAX).then_some(size)
                } else {
                    (size <= EXACT_MAX).then_some(0)
                }
            }
            Statistics::Double { min, .. } if as_longs || min.is_nan() => None,
            _ => Some(0),
        }
    }

    /// Reads the picked rows of a block that has a [magnitude](Self::magnitude). What those that
    /// [give no value](Self::contributors) get is unspecified.
    pub fn read_doubles(&self, block: usize, pick: Pick<'_>, out: &mut [f64; BLOCK_ROWS]) {
        if let Input::Numbers { column, .. } = &self.input {
            column.read_doubles(block, pick, out);
        }
    }

    /// Whether the statistics of whole blocks are all that it needs.
    pub fn takes_statistics(&self) -> bool {
        self.filter.constant() == Some(true)
            && match &self.input {
                Input::Rows => true,
                Input::Numbers { column, as_longs, .. } => {
                    !column.is_computed() && (!as_longs || column.kind() == ColumnType::Long)
                }
                Input::Strings { .. } => false,
            }
    }

    /// Folds whole `blocks` of `count` rows, all of one group, if it [takes statistics](Self::takes_statistics).
    pub fn reduce_blocks(&self, blocks: Range<usize>, count: usize, slot: u32, into: &mut Accumulator) {
        let Input::Numbers { column, fold, .. } = &self.input else { return into.tally(slot, count, 0) };
        let hits = blocks.clone().map(|block| column.value_count(block)).sum();
        into.tally(slot, hits, count - hits);
        for total in blocks.filter_map(|block| total_of(column.statistics(block), *fold)) {
            into.fold_total(slot, total);
        }
    }

    /// Folds `count` rows of a block, all of one group.
    pub fn reduce(
        &self,
        block: usize,
        (rows, count): (&Mask, usize),
        slot: u32,
        use_statistics: bool,
        into: &mut Accumulator,
        scratch: &mut Scratch,
    ) {
        /// Up to this many rows are cheaper to pick out than to fold under a mask.
        const SPARSE_ROWS_MAX: usize = BLOCK_ROWS / 32;
        if let Input::Strings { .. } = self.input {
            let targets = Targets { slots: &[slot; BLOCK_ROWS][..count], least: slot, greatest: slot };
            return self.scatter(block, rows, rows.pick(&mut [0; BLOCK_ROWS]), targets, into, scratch);
        }
        let narrowed = self.contributors(block, rows);
        let (rows, hits) = narrowed.as_ref().map_or((rows, count), |narrowed| (narrowed, narrowed.count()));
        into.tally(slot, hits, count - hits);
        let (&Input::Numbers { ref column, as_longs, fold }, 1..) = (&self.input, hits) else { return };

        // A long aggregator drops the fraction of each value, which a total of doubles cannot undo.
        let total = if as_longs && column.kind() != ColumnType::Long {
            None
        } else if use_statistics && !column.is_computed() && hits == column.value_count(block) {
            total_of(column.statistics(block), fold)
        } else {
            (hits > SPARSE_ROWS_MAX).then(|| column.fold_packed(block, rows, fold)).flatten()
        };
        let total = total.unwrap_or_else(|| {
            // Reading the rows between them too costs less than picking out many.
            if !as_longs && hits > BLOCK_ROWS / 4 && !column.has_failures(block) {
                let all = Pick::Span(rows.start(), rows.end());
                let values = column.read_doubles(block, all, &mut scratch.doubles);
                blank(values, &!&rows.places_in(all), double_identity(fold));
                return Total::Double(reduce_doubles(values, fold));
            }
            let pick = rows.pick(&mut scratch.rows);
            match as_longs {
                true => Total::Long(reduce_longs(column.read_longs(block, pick, &mut scratch.longs), fold)),
                false => Total::Double(reduce_doubles(
                    column.read_doubles(block, pick, &mut scratch.doubles),
                    fold,
                )),
            }
        });
        into.fold_total(slot, total);
    }

    /// Folds each picked row into its slot. `rows` holds at least the picked rows.
    pub fn scatter(
        &self,
        block: usize,
        rows: &Mask,
        pick: Pick<'_>,
        targets: Targets<'_>,
        into: &mut Accumulator,
        scratch: &mut Scratch,
    ) {
        let (mut pick, mut slots, mut misses) = (pick, targets.slots, 0);
        if let Some(contributors) = self.contributors(block, rows) {
            let mut hits = 0;
            for (row, &slot) in pick.iter().zip(slots) {
                // Writing to both sides and advancing one avoids a branch that could not be predicted.
                (scratch.rows[hits % BLOCK_ROWS], scratch.hits[hits % BLOCK_ROWS]) = (row as u16, slot);
                scratch.misses[misses % BLOCK_ROWS] = slot;
                let is_hit = contributors.has(row);
                (hits, misses) = (hits + usize::from(is_hit), misses + usize::from(!is_hit));
            }
            (pick, slots) = (Pick::Rows(&scratch.rows[..hits]), &scratch.hits[..hits]);
        }
        into.tally_rows(
            if let Input::Strings { .. } = self.input { &[] } else { slots },
            &scratch.misses[..misses],
        );
        let targets = Targets { slots, ..targets };
        match &self.input {
            Input::Rows => {}
            Input::Numbers { column, as_longs: true, .. } => {
                const SMALL: u64 = i64::MAX as u64 / BLOCK_ROWS as u64;
                let are_small = matches!(column.statistics(block), Statistics::Long { min, max, .. } if min.unsigned_abs().max(max.unsigned_abs()) < SMALL);
                into.fold_longs(targets, column.read_longs(block, pick, &mut scratch.longs), are_small);
            }
            Input::Numbers { column, fold, .. } => {
                let may_be_nan = *fold != Fold::Sum
                    && matches!(column.statistics(block), Statistics::Double { min, .. } if min.is_nan());
                into.fold_doubles(
                    targets,
                    column.read_doubles(block, pick, &mut scratch.doubles),
                    may_be_nan,
                );
            }
            Input::Strings { column, numbers, counts_values } => {
                column.read_lists(block, &mut scratch.lists);
                for (row, &slot) in pick.iter().zip(slots) {
                    let values = scratch
                        .lists
                        .row(row)
                        .iter()
                        .filter(|&&id| id != NULL_ID)
                        .map(|&id| numbers[id as usize]);
                    let count = values.map(|value| into.fold_total(slot, value)).count();
                    into.tally_values(slot, if *counts_values { count } else { count.min(1) });
                }
            }
        }
    }
}

fn total_of(statistics: Statistics, fold: Fold) -> Option<Total> {
    match (statistics, fold) {
        (Statistics::Empty, _) => None,
        (Statistics::Long { sum, .. }, Fold::Sum) => Some(Total::Long(sum)),
        (Statistics::Long { min: long, .. }, Fold::Min) | (Statistics::Long { max: long, .. }, Fold::Max) => {
            Some(Total::Long(long.into()))
        }
        (Statistics::Double { sum: double, .. }, Fold::Sum)
        | (Statistics::Double { min: double, .. }, Fold::Min)
        | (Statistics::Double { max: double, .. }, Fold::Max) => Some(Total::Double(double)),
    }
}

#[multiversion(targets = "simd")]
fn reduce_longs(values: &[i64], fold: Fold) -> i128 {
    match fold {
        // The halves of a block's values cannot overflow, and unlike an i128 they add in SIMD.
        Fold::Sum => {
            let (high, low) = values
                .iter()
                .fold((0, 0), |(high, low), value| (high + (value >> 32), low + (value & 0xFFFF_FFFF)));
            (i128::from(high) << 32) + i128::from(low)
        }
        Fold::Min => values.iter().copied().fold(i64::MAX, i64::min).into(),
        Fold::Max => values.iter().copied().fold(i64::MIN, i64::max).into(),
    }
}

#[multiversion(targets = "simd")]
fn reduce_doubles(values: &[f64], fold: Fold) -> f64 {
    /// Separate lanes let the compiler use SIMD, which the order of a single running total forbids.
    #[inline(always)]
    fn in_lanes(values: &[f64], fold: Fold) -> f64 {
        let identity = double_identity(fold);
        let ((chunks, rest), mut lanes) = (values.as_chunks::<16>(), [identity; 16]);
        for chunk in chunks {
            for (lane, &value) in lanes.iter_mut().zip(chunk) {
                *lane = fold.doubles(*lane, value);
            }
        }
        lanes.iter().chain(rest).fold(identity, |total, &value| fold.doubles(total, value))
    }
    match fold {
        Fold::Sum => in_lanes(values, Fold::Sum),
        Fold::Min => in_lanes(values, Fold::Min),
        Fold::Max => in_lanes(values, Fold::Max),
    }
}
