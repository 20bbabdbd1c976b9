//! Folding a batch of values into the cells of their slots.

use dolmen_model::{ColumnType, Fold};
use dolmen_segment::Total;

use super::{Accumulator, Cell, Targets, double_identity, wrap};

/// A batch whose slots lie this close together is folded in [lanes](Accumulator::fold_in_lanes).
const NARROW_SLOTS_MAX: usize = 64;
const LANES: usize = 4;

impl Targets<'_> {
    fn is_narrow(self) -> bool {
        ((self.greatest - self.least) as usize) < NARROW_SLOTS_MAX
            && self.slots.len() > LANES * NARROW_SLOTS_MAX
    }
}

impl Accumulator {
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
