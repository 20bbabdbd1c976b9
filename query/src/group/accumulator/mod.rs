//! One aggregator's state for every group, in an array by slot.
//!
//! Each aggregator has an array of its own, as a pass for each over states that lie side by side
//! measures about four times slower. Only a [pad](super::pad), which folds several at once, has them so.

mod fold;
mod merge;

use std::ops::Range;

use dolmen_model::{ColumnType, Fold};
use dolmen_segment::Total;
use foldhash::HashMap;
pub use merge::Folded;

use crate::rank::double_key;
use crate::runtime::Slab;
use crate::vector::Vector;

/// The long that leaves any other unchanged.
pub fn long_identity(fold: Fold) -> i64 {
    match fold {
        Fold::Sum => 0,
        Fold::Min => i64::MAX,
        Fold::Max => i64::MIN,
    }
}

/// The double that leaves any other unchanged.
pub fn double_identity(fold: Fold) -> f64 {
    match fold {
        Fold::Sum => 0.0,
        Fold::Min => f64::INFINITY,
        Fold::Max => f64::NEG_INFINITY,
    }
}

/// The slot of each row of a batch.
#[derive(Clone, Copy)]
pub struct Targets<'a> {
    pub slots: &'a [u32],
    /// No slot is outside these.
    pub least: u32,
    pub greatest: u32,
}

pub struct Accumulator {
    /// `None` for a count, which needs no cells. A float is summed as a double and rounded once, at
    /// the end.
    measure: Option<(ColumnType, Fold)>,
    /// Longs, or the bits of doubles.
    cells: Slab<i64>,
    /// An aggregate of no values is null, so the rows that gave one must be known. A filtered
    /// aggregator tallies those. Any other tallies the rows that gave none, which leaves nothing to
    /// do, and this empty, in a column without nulls.
    tally: Slab<i64>,
    tallies_hits: bool,
    /// How often each long sum has wrapped around. Only a sum that ends outside a long's range is an
    /// error, so the answer does not depend on the order of the rows.
    wraps: HashMap<u32, i64>,
}

impl Accumulator {
    pub const BYTES_PER_SLOT: usize = 16;

    pub fn new(measure: Option<(ColumnType, Fold)>, is_filtered: bool) -> Self {
        Self {
            measure,
            cells: Slab::default(),
            tally: Slab::default(),
            tallies_hits: is_filtered,
            wraps: HashMap::default(),
        }
    }

    pub fn grow(&mut self, slots: usize) {
        match self.measure {
            None => {}
            Some((ColumnType::Long, fold)) => self.cells.grow(slots, long_identity(fold)),
            Some((_, fold)) => self.cells.grow(slots, double_identity(fold).write()),
        }
    }

    /// The state of each slot of a long aggregator.
    pub fn longs(&self) -> &[i64] {
        &self.cells
    }

    pub fn has_overflowed(&self) -> bool {
        self.wraps.values().any(|&times| times != 0)
    }

    /// Each slot with the count of its values, given how many rows each slot has.
    fn hits(&self, slots: &[u32], rows: &[i64]) -> impl Iterator<Item = (usize, i64)> {
        let tally = &self.tally[..];
        slots.iter().map(|&slot| slot as usize).map(|slot| {
            let tally = tally.get(slot).copied().unwrap_or(0);
            (slot, if self.tallies_hits { tally } else { rows[slot] - tally })
        })
    }

    /// For a sum of doubles, the sum and the count of each slot.
    pub fn sums(&self, slots: &[u32], rows: &[i64]) -> impl Iterator<Item = (f64, i64)> {
        self.hits(slots, rows).map(|(slot, hits)| (f64::read(self.cells[slot]), hits))
    }

    /// The results for `slots`, given how many rows each slot has.
    pub fn values(&self, slots: &[u32], rows: &[i64]) -> Vector {
        let (groups, cells) = (self.hits(slots, rows), &self.cells[..]);
        let cell = |(slot, hits): (usize, i64)| (hits > 0).then(|| cells[slot]);
        match self.measure {
            None => Vector::Long(groups.map(|(_, hits)| Some(hits)).collect()),
            Some((ColumnType::Long, _)) => Vector::Long(groups.map(cell).collect()),
            Some((kind, _)) => Vector::Double(
                kind,
                groups.map(|group| cell(group).map(f64::read).map(|value| kind.round(value))).collect(),
            ),
        }
    }

    /// Notes that of some rows of a slot, `hits` gave a value and `misses` did not.
    #[inline]
    pub fn tally(&mut self, slot: u32, hits: usize, misses: usize) {
        self.add_to_tally(slot, if self.tallies_hits { hits } else { misses } as i64);
    }

    /// Notes that one row gave `values` values. Each beyond the first takes back a miss.
    pub fn tally_values(&mut self, slot: u32, values: usize) {
        self.add_to_tally(slot, if self.tallies_hits { values as i64 } else { 1 - values as i64 });
    }

    /// Notes one row for each slot of `hits`, which gave a value, and of `misses`, which did not.
    pub fn tally_rows(&mut self, hits: &[u32], misses: &[u32]) {
        let slots = if self.tallies_hits { hits } else { misses };
        let tally = self.tally_for(slots);
        slots.iter().for_each(|&slot| tally[slot as usize] += 1);
    }

    fn tally_for(&mut self, slots: &[u32]) -> &mut [i64] {
        if !slots.is_empty() {
            self.tally.grow(slots.iter().copied().fold(0, u32::max) as usize + 1, 0);
        }
        &mut self.tally
    }

    #[inline]
    fn add_to_tally(&mut self, slot: u32, count: i64) {
        let tally = &mut self.tally;
        if count != 0 {
            tally.grow(slot as usize + 1, 0);
            tally[slot as usize] += count;
        }
    }

    /// Those of `slots` that have rows and whose result, as [ordered](double_key), is `bound` or more,
    /// with perhaps some others. It is `None` where that takes more than a comparison for each.
    pub fn reaching(&self, slots: Range<usize>, rows: &[i64], bound: i64) -> Option<Vec<u32>> {
        let (cells, is_double) = match self.measure {
            None if !self.tallies_hits => (rows, false),
            Some((kind @ (ColumnType::Long | ColumnType::Double), _)) => {
                (&self.cells[..], kind != ColumnType::Long)
            }
            _ => return None,
        };
        let cells = (slots.start as u32..).zip(&cells[slots]);
        let mut found: Vec<u32> = match is_double {
            true => cells.filter(|(_, cell)| double_key(f64::read(**cell)) >= bound).map(|it| it.0).collect(),
            false => cells.filter(|(_, cell)| **cell >= bound).map(|it| it.0).collect(),
        };
        found.retain(|&slot| rows[slot as usize] > 0);
        Some(found)
    }
}

#[cold]
fn wrap(wraps: &mut HashMap<u32, i64>, slot: u32, value: i64) {
    *wraps.entry(slot).or_default() += value.signum();
}

/// A number that a cell can hold.
trait Cell: Copy {
    fn read(cell: i64) -> Self;
    fn write(self) -> i64;
    fn total(self) -> Total;
}

impl Cell for i64 {
    fn read(cell: i64) -> Self {
        cell
    }

    fn write(self) -> i64 {
        self
    }

    fn total(self) -> Total {
        Total::Long(self.into())
    }
}

impl Cell for f64 {
    fn read(cell: i64) -> Self {
        f64::from_bits(cell as u64)
    }

    fn write(self) -> i64 {
        self.to_bits() as i64
    }

    fn total(self) -> Total {
        Total::Double(self)
    }
}
