//! One aggregator's state for every group, in an array by slot.
//!
//! Each aggregator has an array of its own, as a pass for each over states that lie side by side
//! measures about four times slower. Only a [pad](super::pad), which folds several at once, has them so.

use std::ops::Range;

use dolmen_model::{ColumnType, Fold};
use dolmen_segment::Total;
use foldhash::HashMap;

use crate::filter::double_key;
use crate::runtime::Slab;
use crate::vector::Vector;

/// A batch whose slots lie this close together is folded in [lanes](Accumulator::fold_in_lanes).
const NARROW_SLOTS_MAX: usize = 64;
const LANES: usize = 4;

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

impl Targets<'_> {
    fn is_narrow(self) -> bool {
        ((self.greatest - self.least) as usize) < NARROW_SLOTS_MAX
            && self.slots.len() > LANES * NARROW_SLOTS_MAX
    }
}

/// The exact state of one aggregator in some groups. An empty list stands for zeros.
#[derive(Default)]
pub struct Folded {
    pub cells: Vec<i64>,
    pub tally: Vec<i64>,
    pub wraps: Vec<i64>,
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

    /// Folds values into a long aggregator. With `are_small`, no sum of some of them overflows.
    pub fn fold_longs(&mut self, targets: Targets<'_>, values: &[i64], are_small: bool) {
        match self.fold() {
            Fold::Sum if are_small && targets.is_narrow() => {
                self.fold_in_lanes(targets, values, 0, i64::wrapping_add)
            }
            Fold::Sum => self.add_longs(targets.slots, values),
            Fold::Min => self.fold_cells(targets, values, i64::MAX, i64::min),
            Fold::Max => self.fold_cells(targets, values, i64::MIN, i64::max),
        }
    }

    /// Folds values into a float or double aggregator. Without `may_be_nan`, a minimum or maximum
    /// is one instruction.
    pub fn fold_doubles(&mut self, targets: Targets<'_>, values: &[f64], may_be_nan: bool) {
        let (fold, identity) = (self.fold(), double_identity(self.fold()));
        match fold {
            Fold::Sum => self.fold_cells(targets, values, identity, |sum, value| sum + value),
            _ if may_be_nan => {
                self.fold_cells(targets, values, identity, |state, value| fold.doubles(state, value))
            }
            Fold::Min => {
                self.fold_cells(
                    targets,
                    values,
                    identity,
                    |least, value| if value < least { value } else { least },
                )
            }
            Fold::Max => self.fold_cells(
                targets,
                values,
                identity,
                |most, value| if value > most { value } else { most },
            ),
        }
    }

    /// Folds in many values at once. A long aggregator takes only the total of longs.
    pub fn fold_total(&mut self, slot: u32, total: Total) {
        let (fold, is_long) = (self.fold(), matches!(self.measure, Some((ColumnType::Long, _))));
        let cell = &mut self.cells[slot as usize];
        match total {
            Total::Long(total) if is_long && fold == Fold::Sum => {
                let sum = total + i128::from(*cell);
                *cell = sum as i64;
                if sum != i128::from(*cell) {
                    *self.wraps.entry(slot).or_default() += ((sum - i128::from(*cell)) >> 64) as i64;
                }
            }
            Total::Long(total) if is_long && fold == Fold::Min => *cell = (total as i64).min(*cell),
            Total::Long(total) if is_long => *cell = (total as i64).max(*cell),
            Total::Long(total) => *cell = fold.doubles(f64::read(*cell), total as f64).write(),
            Total::Double(total) => *cell = fold.doubles(f64::read(*cell), total).write(),
        }
    }

    pub fn states(&self, slots: &[u32]) -> Folded {
        fn list(is_empty: bool, slots: &[u32], state: impl Fn(u32) -> Option<i64>) -> Vec<i64> {
            if is_empty { Vec::new() } else { slots.iter().map(|&slot| state(slot).unwrap_or(0)).collect() }
        }
        let (cells, tally, wraps) = (&self.cells[..], &self.tally[..], &self.wraps);
        Folded {
            cells: list(cells.is_empty(), slots, |slot| cells.get(slot as usize).copied()),
            tally: list(tally.is_empty(), slots, |slot| tally.get(slot as usize).copied()),
            wraps: list(wraps.is_empty(), slots, |slot| wraps.get(&slot).copied()),
        }
    }

    /// Folds each of `states` into the matching slot of `ours`.
    pub fn absorb(&mut self, ours: Targets<'_>, states: &Folded) {
        if states.tally.iter().any(|&count| count != 0) {
            let tally = self.tally_for(ours.slots);
            ours.slots.iter().zip(&states.tally).for_each(|(&slot, count)| tally[slot as usize] += count);
        }
        for (&slot, &times) in ours.slots.iter().zip(&states.wraps).filter(|(_, times)| **times != 0) {
            *self.wraps.entry(slot).or_default() += times;
        }
        match self.measure {
            None => {}
            Some((ColumnType::Long, _)) => self.fold_longs(ours, &states.cells, false),
            Some(_) => {
                let doubles: Vec<f64> = states.cells.iter().copied().map(f64::read).collect();
                self.fold_doubles(ours, &doubles, doubles.iter().fold(false, |any, it| any | it.is_nan()))
            }
        }
    }

    /// Folds in some `slots` of `other`, which are the same groups here.
    pub fn absorb_alike(&mut self, other: &Self, slots: Range<usize>) {
        if let Some(theirs) = other.tally.get(slots.start..slots.end.min(other.tally.len())) {
            self.tally.grow(other.tally.len(), 0);
            self.tally[slots.start..].iter_mut().zip(theirs).for_each(|(ours, theirs)| *ours += theirs);
        }
        for (&slot, times) in other.wraps.iter().filter(|(slot, _)| slots.contains(&(**slot as usize))) {
            *self.wraps.entry(slot).or_default() += times;
        }
        let Some((kind, fold)) = self.measure else { return };
        let cells = self.cells[slots.clone()].iter_mut().zip(&other.cells[slots.clone()]);
        match (kind, fold) {
            (ColumnType::Long, Fold::Sum) => {
                for ((ours, &theirs), slot) in cells.zip(slots) {
                    let has_wrapped;
                    (*ours, has_wrapped) = ours.overflowing_add(theirs);
                    if has_wrapped {
                        wrap(&mut self.wraps, slot as u32, theirs);
                    }
                }
            }
            (ColumnType::Long, Fold::Min) => cells.for_each(|(ours, &theirs)| *ours = theirs.min(*ours)),
            (ColumnType::Long, Fold::Max) => cells.for_each(|(ours, &theirs)| *ours = theirs.max(*ours)),
            (_, Fold::Sum) => fold_alike(cells, Fold::Sum),
            (_, Fold::Min) => fold_alike(cells, Fold::Min),
            (_, Fold::Max) => fold_alike(cells, Fold::Max),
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

    fn fold(&self) -> Fold {
        self.measure.map_or(Fold::Sum, |(_, fold)| fold)
    }

    fn add_longs(&mut self, slots: &[u32], values: &[i64]) {
        let cells = &mut self.cells[..];
        for (&slot, &value) in slots.iter().zip(values) {
            let cell = &mut cells[slot as usize];
            let (sum, has_wrapped) = cell.overflowing_add(value);
            *cell = sum;
            if has_wrapped {
                wrap(&mut self.wraps, slot, value);
            }
        }
    }

    /// Inlining gives every fold a loop of its own.
    #[inline(always)]
    fn fold_cells<T: Cell>(
        &mut self,
        targets: Targets<'_>,
        values: &[T],
        identity: T,
        fold: impl Fn(T, T) -> T,
    ) {
        if targets.is_narrow() {
            return self.fold_in_lanes(targets, values, identity, fold);
        }
        let cells = &mut self.cells[..];
        for (&slot, &value) in targets.slots.iter().zip(values) {
            let cell = &mut cells[slot as usize];
            *cell = fold(T::read(*cell), value).write();
        }
    }

    /// With few groups, each update of a cell would wait for the one before. Dealing the rows to
    /// several copies of the cell lets the updates overlap.
    #[inline(always)]
    fn fold_in_lanes<T: Cell>(
        &mut self,
        targets: Targets<'_>,
        values: &[T],
        identity: T,
        fold: impl Fn(T, T) -> T,
    ) {
        let mut copies = [[identity; LANES]; NARROW_SLOTS_MAX];
        let mut deal = |slots: &[u32], values: &[T]| {
            for (lane, (&slot, &value)) in slots.iter().zip(values).enumerate() {
                let copy = &mut copies[slot as usize % NARROW_SLOTS_MAX][lane % LANES];
                *copy = fold(*copy, value);
            }
        };
        let (slots, values) =
            (targets.slots.as_chunks::<LANES>(), values[..targets.slots.len()].as_chunks::<LANES>());
        slots.0.iter().zip(values.0).for_each(|(slots, values)| deal(slots, values));
        deal(slots.1, values.1);
        for slot in targets.least..=targets.greatest {
            self.fold_total(
                slot,
                copies[slot as usize % NARROW_SLOTS_MAX].into_iter().fold(identity, &fold).total(),
            );
        }
    }
}

#[cold]
fn wrap(wraps: &mut HashMap<u32, i64>, slot: u32, value: i64) {
    *wraps.entry(slot).or_default() += value.signum();
}

#[inline(always)]
fn fold_alike<'a>(cells: impl Iterator<Item = (&'a mut i64, &'a i64)>, fold: Fold) {
    cells.for_each(|(ours, &theirs)| *ours = fold.doubles(f64::read(*ours), f64::read(theirs)).write());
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
