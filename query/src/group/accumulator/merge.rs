//! Giving out an accumulator's states, and taking in those of another worker or node.

use std::ops::Range;

use dolmen_model::{ColumnType, Fold};

use super::{Accumulator, Cell, Targets, wrap};

/// The exact state of one aggregator in some groups. An empty list stands for zeros.
#[derive(Default)]
pub struct Folded {
    pub cells: Vec<i64>,
    pub tally: Vec<i64>,
    pub wraps: Vec<i64>,
}

impl Accumulator {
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
}

#[inline(always)]
fn fold_alike<'a>(cells: impl Iterator<Item = (&'a mut i64, &'a i64)>, fold: Fold) {
    cells.for_each(|(ours, &theirs)| *ours = fold.doubles(f64::read(*ours), f64::read(theirs)).write());
}
