//! A filter bound to the columns of one segment.
//!
//! Binding tests each distinct string once, or finds it by binary search, which leaves a set of ids.
//! Rows then come from the bitmap index where that is selective. Otherwise each block is settled by
//! its least and greatest value if possible, and by a SIMD comparison if not.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;

use dolmen_model::ColumnType;
use dolmen_segment::{
    BLOCK_ROWS, Column, Mask, NULL_ID, NumberColumn, Pick, Segment, Statistics, StringColumn, Texts,
};
use multiversion::multiversion;

use super::comparison::Comparison;
use super::extracted::ExtractedNumbers;
use super::ranges::Ranges;
use super::{Filter, NumberTest, Predicate, Question, RowSet, Test};
use crate::Error;
use crate::collation::Collation;
use crate::extraction::Scalar;
use crate::rank::{double_key, double_of_key};
use crate::runtime::{Reservation, check_awaited, fail};

/// Up to this many comparisons of a whole block are faster than a look-up for each row.
const COMPARED_RANGES_MAX: usize = 4;

pub enum BoundFilter {
    Constant(bool),
    And(Vec<Self>),
    Not(Box<Self>),
    /// A mask for each block, from the index.
    Rows(Vec<Mask>),
    /// `table` says for each id whether it is in `ids`, if those are too many ranges to compare.
    Ids {
        column: Arc<StringColumn>,
        ids: Ranges,
        table: Vec<bool>,
    },
    Numbers {
        column: Arc<NumberColumn>,
        predicate: Arc<Predicate>,
        null_passes: bool,
    },
    Extracted(ExtractedNumbers),
    Same(Comparison),
}

impl RowSet for BoundFilter {
    fn all_of(mut parts: Vec<Self>) -> Self {
        if parts.iter().any(|part| part.constant() == Some(false)) {
            return Self::Constant(false);
        }
        parts.retain(|part| part.constant().is_none());
        // Cheap parts go first, as a block that they empty is never read by the rest.
        parts.sort_by_key(|part| match part {
            Self::Rows(_) => 0,
            Self::Ids { .. } => 1,
            Self::Extracted(_) | Self::Same(_) => 3,
            _ => 2,
        });
        if parts.len() > 1 { Self::And(parts) } else { parts.pop().unwrap_or(Self::Constant(true)) }
    }

    fn complement(self) -> Self {
        match self {
            Self::Constant(value) => Self::Constant(!value),
            Self::Not(part) => *part,
            part => Self::Not(part.into()),
        }
    }
}

impl BoundFilter {
    /// Adds what the result holds to `memory`.
    pub fn new(filter: &Filter<String>, segment: &Segment, memory: &mut Reservation) -> Result<Self, Error> {
        filter.rows_where(true, &mut |question| match question {
            Question::Passes(name, predicate, null_passes) => {
                Self::of_column(segment.column(name)?, predicate, null_passes, memory)
            }
            Question::Same(operands) => Comparison::new(operands, segment, memory.budget()).map(Self::Same),
        })
    }

    fn of_column(
        column: Option<&Column>,
        predicate: &Arc<Predicate>,
        null_passes: bool,
        memory: &mut Reservation,
    ) -> Result<Self, Error> {
        match column {
            None => Ok(Self::Constant(predicate.passes(Scalar::Null, null_passes))),
            Some(Column::Number(column)) if let Test::Extracted(extraction, _) = &predicate.test => {
                Ok(Self::Extracted(ExtractedNumbers::new(
                    column,
                    extraction,
                    predicate,
                    null_passes,
                    memory.budget(),
                )))
            }
            Some(Column::Number(column)) => {
                Ok(Self::Numbers { column: column.clone(), predicate: predicate.clone(), null_passes })
            }
            Some(Column::String(column)) => {
                Self::of_ids(column, passing_ids(column, predicate, null_passes)?, memory)
            }
        }
    }

    fn of_ids(column: &Arc<StringColumn>, ids: Ranges, memory: &mut Reservation) -> Result<Self, Error> {
        let id_count = column.dictionary().id_count();
        if let Some(verdict) = ids.verdict(0, i64::from(id_count) - 1) {
            return Ok(Self::Constant(verdict));
        }
        let each_id = || ids.all().iter().cloned().flatten();
        // A filter of very many parts scans for the later ones, as that takes no memory for each row.
        if memory.bytes() < memory.limit() / 64
            && let Some(rows) = column.rows_with(each_id().map(|id| id as u32))?
        {
            memory.grow(size_of_val(&rows[..]))?;
            return Ok(Self::Rows(rows));
        }
        let mut table = Vec::new();
        if ids.all().len() > COMPARED_RANGES_MAX || column.is_multi_value() {
            table.resize(id_count as usize, false);
            each_id().for_each(|id| table[id as usize] = true);
        }
        memory.grow(size_of::<Self>() + 2 * size_of_val(ids.all()) + table.len())?;
        Ok(Self::Ids { column: column.clone(), ids, table })
    }

    pub fn constant(&self) -> Option<bool> {
        if let Self::Constant(value) = self { Some(*value) } else { None }
    }

    /// Removes from `rows`, which are rows of `block`, those that do not pass.
    pub fn narrow(&self, block: usize, rows: &mut Mask) {
        match self {
            Self::Constant(true) => {}
            Self::Constant(false) => *rows = Mask::NONE,
            Self::And(parts) => {
                for part in parts {
                    part.narrow(block, rows);
                    // The result of a cancelled query is never read, so it need not be right.
                    if rows.is_empty() || check_awaited().is_err() {
                        break;
                    }
                }
            }
            Self::Not(part) => {
                let mut passing = rows.clone();
                part.narrow(block, &mut passing);
                *rows &= &!&passing;
            }
            Self::Extracted(numbers) => *rows &= &numbers.passing(block, rows),
            Self::Same(comparison) => match comparison.passing(block, rows) {
                Ok(passing) => *rows &= &passing,
                Err(error) => fail(error),
            },
            Self::Rows(masks) => *rows &= &masks[block],
            Self::Ids { column, ids, table } => narrow_ids(column, block, ids, table, rows),
            Self::Numbers { column, predicate, null_passes } => {
                let mut passing = match_numbers(column, block, rows, predicate);
                match column.nulls(block) {
                    Some(nulls) if *null_passes => passing |= &nulls,
                    Some(nulls) => passing &= &!&nulls,
                    None => {}
                }
                *rows &= &passing;
            }
        }
    }
}

pub fn passing_ids(column: &StringColumn, predicate: &Predicate, null_passes: bool) -> Result<Ranges, Error> {
    /// A binary search costs about as much as testing this many strings in turn.
    const STRINGS_PER_SEARCH: usize = 512;
    check_awaited()?;
    let (mut cursor, id_count) = (column.dictionary().cursor(), column.dictionary().id_count());
    let just = |id: u32| i64::from(id)..=i64::from(id);
    let mut ids = Ranges::new(predicate.passes(Scalar::Null, null_passes).then(|| just(NULL_ID)));
    // `sift` gives the strings of a page that may pass.
    let mut test_each =
        |wanted: Range<u32>, sift: &dyn Fn(&Texts) -> Vec<usize>, passes: &dyn Fn(&str) -> bool| {
            for page in column.dictionary().pages_with(wanted) {
                check_awaited()?;
                let (first, texts) = page?;
                let passing = sift(&texts).into_iter().filter(|&index| passes(texts.get(index)));
                passing.for_each(|index| ids.push(just(first + index as u32)));
            }
            Ok::<_, Error>(())
        };
    let all = |texts: &Texts| (0..texts.len()).collect();
    match &predicate.test {
        Test::OneOf(values) if values.len() <= 1 + id_count as usize / STRINGS_PER_SEARCH => {
            let found = values.iter().filter_map(|value| cursor.find(value).transpose());
            let found: Vec<u32> = found.collect::<Result<_, _>>()?;
            ids = Ranges::new(found.into_iter().chain(null_passes.then_some(NULL_ID)).map(just));
        }
        Test::Between(between) if between.collation == Collation::Lexicographic => {
            let start = cursor.partition_point(|text| between.is_below(text))?;
            let end = cursor.partition_point(|text| !between.is_above(text))?;
            ids.push(i64::from(start)..=i64::from(end) - 1);
        }
        Test::MatchesAll(patterns) => {
            let mut candidates = NULL_ID + 1..id_count;
            if let Some(prefix) =
                patterns.iter().map(|pattern| pattern.prefix.as_str()).find(|prefix| !prefix.is_empty())
            {
                let is_before = |text: &str| Collation::Lexicographic.compare(text, prefix).is_lt();
                candidates = cursor.partition_point(is_before)?
                    ..cursor.partition_point(|text| is_before(text) || text.starts_with(prefix))?;
            }
            let patterns = patterns.clone();
            let sift = |texts: &Texts| patterns.first().map_or_else(|| all(texts), |it| it.candidates(texts));
            test_each(candidates, &sift, &|text| patterns.iter().all(|pattern| pattern.matches(text)))?;
        }
        _ => {
            test_each(NULL_ID + 1..id_count, &all, &|text| predicate.passes(Scalar::Text(text), null_passes))?
        }
    }
    Ok(ids)
}

fn narrow_ids(column: &StringColumn, block: usize, ids: &Ranges, table: &[bool], rows: &mut Mask) {
    let (min, max) = column.id_range(block).into_inner();
    match ids.verdict(min.into(), max.into()) {
        Some(true) => {}
        Some(false) => *rows = Mask::NONE,
        None => column.narrow(block, ids.touching(min.into(), max.into()), table, rows),
    }
}

/// Which of `rows` pass. The bits of other rows, and of nulls, are unspecified.
fn match_numbers(column: &NumberColumn, block: usize, rows: &Mask, predicate: &Predicate) -> Mask {
    let (min, max) = match column.statistics(block) {
        Statistics::Empty => return Mask::NONE,
        Statistics::Long { min, max, .. } => (min, max),
        Statistics::Double { min, .. } if min.is_nan() => (i64::MIN, i64::MAX),
        Statistics::Double { min, max, .. } => (double_key(min), double_key(max)),
    };
    let kind = column.kind();
    // Of a block with rows that could not be computed, only those that are asked about may be read.
    if let NumberTest::In(ranges) = predicate.on_numbers(kind)
        && !column.has_failures(block)
    {
        if let Some(verdict) = ranges.verdict(min, max) {
            return if verdict { Mask::ALL } else { Mask::NONE };
        }
        if let few @ [_, ..] = ranges.touching(min, max)
            && few.len() <= COMPARED_RANGES_MAX
        {
            let mut passing = rows.clone();
            if column.narrow_packed(block, few, (double_key, double_of_key), &mut passing) {
                return passing;
            }
            return compare_decoded(column, block, rows.end(), few);
        }
    }
    test_numbers(column, block, rows, predicate)
}

fn compare_decoded(column: &NumberColumn, block: usize, end: usize, ranges: &[RangeInclusive<i64>]) -> Mask {
    let mut keys = [0; BLOCK_ROWS];
    let words = column.read_words(block, Pick::Span(0, end), &mut keys);
    if column.kind() != ColumnType::Long {
        to_keys(words);
    }
    compare_keys(&keys, ranges)
}

fn test_numbers(column: &NumberColumn, block: usize, rows: &Mask, predicate: &Predicate) -> Mask {
    let (kind, mut keys, mut doubles) = (column.kind(), [0; BLOCK_ROWS], [0.0; BLOCK_ROWS]);
    let (mut buffer, mut passing) = ([0; BLOCK_ROWS], Mask::NONE);
    let pick = rows.pick(&mut buffer);
    if kind == ColumnType::Long {
        let values = pick.iter().zip(column.read_longs(block, pick, &mut keys));
        values.filter(|(_, value)| predicate.passes_long(**value)).for_each(|(row, _)| passing.insert(row));
    } else {
        let values = pick.iter().zip(column.read_doubles(block, pick, &mut doubles));
        values
            .filter(|(_, value)| predicate.passes_double(**value, kind))
            .for_each(|(row, _)| passing.insert(row));
    }
    passing
}

#[multiversion(targets = "simd")]
fn compare_keys(keys: &[i64; BLOCK_ROWS], ranges: &[RangeInclusive<i64>]) -> Mask {
    let mut passing = Mask::NONE;
    for range in ranges {
        let (first, span) = (*range.start(), range.end().abs_diff(*range.start()));
        passing |= &Mask::of(keys, |key| key.wrapping_sub(first) as u64 <= span);
    }
    passing
}

#[multiversion(targets = "simd")]
fn to_keys(words: &mut [i64]) {
    for word in words {
        *word = double_key(f64::from_bits(*word as u64));
    }
}
