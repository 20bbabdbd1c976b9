//! Number columns that are computed a block at a time, as they are read.
//!
//! A reader asks several things of one block and then goes on to the next, so each thread keeps only
//! the block that it last asked for. A column therefore takes no memory for each of its rows.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use dolmen_model::{ColumnType, Fold};
use multiversion::multiversion;

use crate::{BLOCK_ROWS, Mask, Pick, Statistics};

/// Threads beyond this many share a place, and now and then compute a block again.
const PLACES: usize = 64;

/// The numbers of some rows, at most [`BLOCK_ROWS`].
#[derive(Debug, Clone)]
pub struct Words {
    /// Longs, or the bits of doubles.
    pub words: Vec<i64>,
    /// The rows that are null.
    pub nulls: Mask,
    /// The rows whose value could not be computed.
    pub failed: Mask,
}

impl Words {
    /// As many nulls as `rows`.
    pub fn null(rows: usize) -> Self {
        Self { words: vec![0; rows], nulls: Mask::span(0, rows), failed: Mask::NONE }
    }

    /// Values of which none is null.
    pub fn of(words: Vec<i64>) -> Self {
        Self { words, nulls: Mask::NONE, failed: Mask::NONE }
    }
}

/// Where the values of a [computed](crate::NumberColumn::computed) column come from.
pub trait Computation: Send + Sync {
    /// All the rows of a block, the same each time. No row is both null and failed.
    fn block(&self, block: usize) -> Words;

    /// Is told that a row which failed has been read. What the reader got for it means nothing.
    fn fail(&self, block: usize, row: usize);
}

pub(super) struct Computed {
    pub rows: usize,
    computation: Box<dyn Computation>,
    places: [Mutex<Option<Arc<Kept>>>; PLACES],
}

pub(super) struct Kept {
    number: usize,
    pub values: Words,
    statistics: OnceLock<Statistics>,
}

impl Computed {
    pub fn new(rows: usize, computation: Box<dyn Computation>) -> Self {
        Self { rows, computation, places: std::array::from_fn(|_| Mutex::new(None)) }
    }

    pub fn block(&self, number: usize) -> Arc<Kept> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static PLACE: usize = THREADS.fetch_add(1, Ordering::Relaxed) % PLACES);
        let place = || self.places[PLACE.with(|place| *place)].lock().unwrap_or_else(PoisonError::into_inner);
        let kept = place().clone().filter(|kept| kept.number == number);
        kept.unwrap_or_else(|| {
            let values = self.computation.block(number);
            place().insert(Arc::new(Kept { number, values, statistics: OnceLock::new() })).clone()
        })
    }

    #[inline]
    pub fn read<T>(&self, number: usize, pick: Pick<'_>, out: &mut [T], convert: impl Fn(i64) -> T) {
        let Words { words, failed, .. } = &self.block(number).values;
        if !failed.is_empty()
            && let Some(row) = pick.iter().find(|&row| failed.has(row))
        {
            self.computation.fail(number, row);
        }
        match pick {
            Pick::Span(start, end) => {
                out.iter_mut().zip(&words[start..end]).for_each(|(out, &word)| *out = convert(word))
            }
            Pick::Rows(rows) => {
                out.iter_mut().zip(rows).for_each(|(out, &row)| *out = convert(words[usize::from(row)]))
            }
        }
    }
}

impl fmt::Debug for Computed {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Computed({} rows)", self.rows)
    }
}

impl Kept {
    /// No count of rows equals that of a block with a failure, so its statistics are never taken
    /// for a total, and the row is read.
    pub fn value_count(&self) -> usize {
        let Words { words, nulls, failed } = &self.values;
        if failed.is_empty() { words.len() - nulls.count() } else { usize::MAX }
    }

    pub fn statistics(&self, kind: ColumnType) -> Statistics {
        *self.statistics.get_or_init(|| {
            let Words { words, nulls, failed } = &self.values;
            if kind == ColumnType::Long && failed.is_empty() && nulls.count() < words.len() {
                return of_longs(words, nulls);
            }
            let (mut rows, mut present) = ([0; BLOCK_ROWS], Vec::new());
            if !nulls.is_empty() {
                let mut others = Mask::span(0, words.len());
                others &= &!nulls;
                present.extend(others.pick(&mut rows).iter().map(|row| words[row]));
            }
            match (if nulls.is_empty() { &words[..] } else { &present[..] }, kind, failed.is_empty()) {
                ([], ..) => Statistics::Empty,
                (words, _, true) => of_doubles(words),
                (_, ColumnType::Long, false) => Statistics::Long { min: i64::MIN, max: i64::MAX, sum: 0 },
                (_, _, false) => Statistics::Double { min: f64::NAN, max: f64::NAN, sum: f64::NAN },
            }
        })
    }
}

#[multiversion(targets = "simd")]
fn of_longs(longs: &[i64], nulls: &Mask) -> Statistics {
    let (mut min, mut max, mut high, mut low) = (i64::MAX, i64::MIN, 0, 0);
    for (longs, &nulls) in longs.chunks(64).zip(&nulls.0) {
        for (bit, &long) in longs.iter().enumerate() {
            let unless_null = |identity: i64| if nulls >> bit & 1 == 1 { identity } else { long };
            (min, max) = (min.min(unless_null(i64::MAX)), max.max(unless_null(i64::MIN)));
            // The halves of a block's values cannot overflow, and unlike an i128 they add in SIMD.
            (high, low) = (high + (unless_null(0) >> 32), low + (unless_null(0) & 0xFFFF_FFFF));
        }
    }
    Statistics::Long { min, max, sum: (i128::from(high) << 32) + i128::from(low) }
}

#[multiversion(targets = "simd")]
fn of_doubles(words: &[i64]) -> Statistics {
    /// Turns the bits of a double into an integer of the same order, and back.
    #[inline(always)]
    fn ordered(word: i64) -> i64 {
        word ^ ((word >> 63) & i64::MAX)
    }
    let double = |word: i64| f64::from_bits(word as u64);
    let (mut min, mut max) = (i64::MAX, i64::MIN);
    for &word in words {
        (min, max) = (min.min(ordered(word)), max.max(ordered(word)));
    }
    let (min, max) = (double(ordered(min)), double(ordered(max)));
    if min.is_nan() || max.is_nan() {
        return Statistics::Double { min: f64::NAN, max: f64::NAN, sum: f64::NAN };
    }
    // Separate lanes let the compiler use SIMD, which the order of a single running total forbids.
    let ((chunks, rest), mut lanes) = (words.as_chunks::<16>(), [0.0; 16]);
    for chunk in chunks {
        for (lane, &word) in lanes.iter_mut().zip(chunk) {
            *lane += double(word);
        }
    }
    let sum = lanes.into_iter().chain(rest.iter().map(|&word| double(word)));
    Statistics::Double { min, max, sum: sum.fold(0.0, |sum, value| Fold::Sum.doubles(sum, value)) }
}
