//! One aggregator's state for every group, in arrays by slot.

use dolmen_model::{ColumnType, Fold};
use dolmen_segment::Total;
use foldhash::HashMap;

use crate::plan::Aggregator;
use crate::vector::Vector;

pub struct Accumulator {
    state: State,
    /// An aggregate of no values is null, so the rows that gave one must be known. A filtered
    /// aggregator tallies those. Any other tallies the rows that gave none, which leaves nothing to
    /// do, and this empty, in a column without nulls.
    tally: Vec<u64>,
    tallies_hits: bool,
}

enum State {
    Count,
    Longs(Longs),
    /// Float aggregators work in doubles too, and round once at the end.
    Doubles {
        kind: ColumnType,
        fold: Fold,
        values: Vec<f64>,
    },
}

struct Longs {
    fold: Fold,
    values: Vec<i64>,
    /// How often each sum has wrapped around. Only a sum that ends outside a long's range is an
    /// error, so the answer does not depend on the order of the rows.
    wraps: HashMap<u32, i64>,
}

impl Longs {
    #[inline(always)]
    fn add(&mut self, slot: u32, value: i64) {
        let sum = &mut self.values[slot as usize];
        let has_wrapped;
        (*sum, has_wrapped) = sum.overflowing_add(value);
        if has_wrapped {
            self.wrap(slot, value.signum());
        }
    }

    #[cold]
    fn wrap(&mut self, slot: u32, times: i64) {
        *self.wraps.entry(slot).or_default() += times;
    }
}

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

/// Folds each value into its slot. Inlining gives every fold a loop of its own.
#[inline(always)]
fn scatter<T: Copy>(states: &mut [T], pairs: impl Iterator<Item = (u32, T)>, fold: impl Fn(T, T) -> T) {
    for (slot, value) in pairs {
        let state = &mut states[slot as usize];
        *state = fold(*state, value);
    }
}

impl Accumulator {
    pub const BYTES_PER_SLOT: usize = 16;

    pub fn new(aggregator: &Aggregator) -> Self {
        let state = match &aggregator.measure {
            None => State::Count,
            Some(measure) if measure.kind == ColumnType::Long => {
                State::Longs(Longs { fold: measure.fold, values: Vec::new(), wraps: HashMap::default() })
            }
            Some(measure) => State::Doubles { kind: measure.kind, fold: measure.fold, values: Vec::new() },
        };
        Self { state, tally: Vec::new(), tallies_hits: aggregator.filter.is_some() }
    }

    pub fn grow(&mut self, slots: usize) {
        match &mut self.state {
            State::Count => {}
            State::Longs(Longs { fold, values, .. }) => values.resize(slots, long_identity(*fold)),
            State::Doubles { fold, values, .. } => values.resize(slots, double_identity(*fold)),
        }
    }

    /// Notes that of some rows of a slot, `hits` gave a value and `misses` did not.
    #[inline]
    pub fn tally(&mut self, slot: u32, hits: usize, misses: usize) {
        self.add_to_tally(slot, if self.tallies_hits { hits } else { misses } as u64);
    }

    /// Notes one row for each slot of `hits`, which gave a value, and of `misses`, which did not.
    pub fn tally_rows(&mut self, hits: &[u32], misses: &[u32]) {
        for &slot in if self.tallies_hits { hits } else { misses } {
            self.add_to_tally(slot, 1);
        }
    }

    #[inline]
    fn add_to_tally(&mut self, slot: u32, count: u64) {
        if count > 0 {
            if self.tally.len() <= slot as usize {
                self.tally.resize(slot as usize + 1, 0);
            }
            self.tally[slot as usize] += count;
        }
    }

    /// Folds values into a long aggregator.
    pub fn fold_longs(&mut self, pairs: impl Iterator<Item = (u32, i64)>) {
        let State::Longs(longs) = &mut self.state else { unreachable!("longs go to long aggregators") };
        match longs.fold {
            Fold::Sum => pairs.for_each(|(slot, value)| longs.add(slot, value)),
            Fold::Min => scatter(&mut longs.values, pairs, i64::min),
            Fold::Max => scatter(&mut longs.values, pairs, i64::max),
        }
    }

    /// Folds values into a float or double aggregator. Without `may_be_nan`, a minimum or maximum
    /// is one instruction.
    pub fn fold_doubles(&mut self, pairs: impl Iterator<Item = (u32, f64)>, may_be_nan: bool) {
        let State::Doubles { fold, values, .. } = &mut self.state else {
            unreachable!("doubles go to double aggregators")
        };
        match *fold {
            Fold::Sum => scatter(values, pairs, |sum, value| sum + value),
            fold if may_be_nan => scatter(values, pairs, |state, value| fold.doubles(state, value)),
            Fold::Min => scatter(values, pairs, |least, value| if value < least { value } else { least }),
            Fold::Max => scatter(values, pairs, |most, value| if value > most { value } else { most }),
        }
    }

    /// Folds in many values at once. A long aggregator takes only the total of longs.
    pub fn fold_total(&mut self, slot: u32, total: Total) {
        match (total, &mut self.state) {
            (Total::Long(total), State::Longs(longs)) => {
                let wraps = ((total - i128::from(total as i64)) >> 64) as i64;
                if wraps != 0 {
                    longs.wrap(slot, wraps);
                }
                self.fold_longs([(slot, total as i64)].into_iter());
            }
            (Total::Long(total), _) => self.fold_doubles([(slot, total as f64)].into_iter(), false),
            (Total::Double(total), _) => self.fold_doubles([(slot, total)].into_iter(), true),
        }
    }

    /// Folds the state of each slot of `theirs` in `other` into the matching slot of `ours`.
    pub fn absorb(&mut self, ours: &[u32], other: &Self, theirs: &[u32]) {
        let pairs = || ours.iter().zip(theirs).map(|(&our, &their)| (our, their as usize));
        if !other.tally.is_empty() {
            pairs().for_each(|(our, their)| {
                self.add_to_tally(our, other.tally.get(their).copied().unwrap_or(0))
            });
        }
        match &other.state {
            State::Count => {}
            State::Doubles { values, .. } => {
                self.fold_doubles(pairs().map(|(our, their)| (our, values[their])), true)
            }
            State::Longs(Longs { values, wraps, .. }) if wraps.is_empty() => {
                self.fold_longs(pairs().map(|(our, their)| (our, values[their])));
            }
            State::Longs(Longs { values, wraps, .. }) => pairs().for_each(|(our, their)| {
                let wrapped = i128::from(wraps.get(&(their as u32)).copied().unwrap_or(0)) << 64;
                self.fold_total(our, Total::Long(wrapped + i128::from(values[their])));
            }),
        }
    }

    pub fn has_overflowed(&self) -> bool {
        matches!(&self.state, State::Longs(longs) if longs.wraps.values().any(|&times| times != 0))
    }

    /// The results for `slots`, given how many rows each slot has.
    pub fn values(&self, slots: &[u32], rows: &[u64]) -> Vector {
        let hits = slots.iter().map(|&slot| {
            let (slot, tally) = (slot as usize, self.tally.get(slot as usize).copied().unwrap_or(0));
            (slot, if self.tallies_hits { tally } else { rows[slot] - tally })
        });
        match &self.state {
            State::Count => Vector::Long(hits.map(|(_, hits)| Some(hits as i64)).collect()),
            State::Longs(longs) => {
                Vector::Long(hits.map(|(slot, hits)| (hits > 0).then(|| longs.values[slot])).collect())
            }
            State::Doubles { kind, values, .. } => {
                let round =
                    |value: f64| if *kind == ColumnType::Float { f64::from(value as f32) } else { value };
                Vector::Double(
                    *kind,
                    hits.map(|(slot, hits)| (hits > 0).then(|| round(values[slot]))).collect(),
                )
            }
        }
    }
}
