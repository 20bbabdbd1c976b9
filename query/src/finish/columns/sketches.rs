//! The post-aggregators of sketches.

use dolmen_model::ColumnType;
use dolmen_segment::sketch::{Quantiles, Theta};

use super::post::Computed;
use super::{Columns, Source};
use crate::Error;
use crate::expr::Value;
use crate::group::Aggregate;
use crate::plan::{Bins, Combination, Output, Reading};
use crate::sketch::Sketch;
use crate::vector::Vector;

/// The plan has checked the kind of every operand.
fn misplaced() -> Error {
    Error::Internal("a post-aggregator was given the wrong kind of sketch".into())
}

pub fn sketches_of<'s>(
    source: &'s Source,
    slots: &[u32],
    computed: &'s Computed,
) -> Result<Vec<&'s Sketch>, Error> {
    match computed {
        Computed::Sketches(sketches, _) => Ok(sketches.iter().collect()),
        Computed::State(index) => match source.groups.table.aggregate(*index) {
            Aggregate::Sketches(sketches) => Ok(sketches.of(slots).collect()),
            _ => Err(misplaced()),
        },
        _ => Err(misplaced()),
    }
}

impl Columns<'_> {
    /// What an aggregator's state stands for.
    pub(super) fn finalized(&mut self, index: usize) -> Result<Computed, Error> {
        let sketching = self.source.groups.grouping.aggregators[index].sketching();
        match sketching.map(|it| (it.should_finalize, it.deviations)) {
            Some((false, _)) => Ok(Computed::State(index)),
            Some((_, Some(deviations))) => {
                self.read(&Reading::NamedBounds(deviations), &Computed::State(index))
            }
            _ => Ok(Computed::Values(self.get(Output::Aggregator(index)))),
        }
    }

    pub(super) fn combine(
        &mut self,
        combination: &Combination,
        operands: &[Computed],
    ) -> Result<Computed, Error> {
        let operands = operands.iter().map(|operand| sketches_of(self.source, self.slots, operand));
        let operands: Vec<_> = operands.collect::<Result<_, _>>()?;
        let narrow = |group: usize, operation: fn(&Theta, &Theta) -> Theta| {
            let theta = |operand: usize| match operands[operand][group] {
                Sketch::Theta(theta) => Ok(theta),
                _ => Err(misplaced()),
            };
            let first = operation(theta(0)?, theta(1)?);
            (2..operands.len())
                .try_fold(first, |left, next| Ok(operation(&left, theta(next)?)))
                .map(Sketch::Theta)
        };
        let sketches = self.each(Sketch::heap_bytes, |group| match combination {
            Combination::Union { empty, .. } => {
                let mut union = empty.clone();
                operands.iter().for_each(|operand| union.merge(operand[group]));
                Ok(union)
            }
            Combination::Intersection => narrow(group, Theta::intersect),
            Combination::Difference => narrow(group, Theta::difference),
        })?;
        let bits =
            if let Combination::Union { register_bits, .. } = combination { *register_bits } else { 8 };
        Ok(Computed::Sketches(sketches, bits))
    }

    pub(super) fn read(&mut self, reading: &Reading, operand: &Computed) -> Result<Computed, Error> {
        let sketches = sketches_of(self.source, self.slots, operand)?;
        let quantiles = |group: usize| match sketches[group] {
            Sketch::Quantiles(quantiles) => Ok(quantiles),
            _ => Err(misplaced()),
        };
        let bounded = |group: usize, deviations: u8| {
            let (lower, upper) = sketches[group].bounds(deviations);
            Ok([sketches[group].estimate(), lower, upper])
        };
        let numbers = |read: &dyn Fn(usize) -> Result<f64, Error>| {
            let numbers = (0..sketches.len()).map(|group| read(group).map(Some));
            Ok(Vector::Double(ColumnType::Double, numbers.collect::<Result<_, Error>>()?).into())
        };
        let array: &dyn Fn(usize) -> Result<Vec<f64>, Error> = match reading {
            Reading::Estimate { rounds: true } => {
                return numbers(&|group| Ok(sketches[group].estimate().round()));
            }
            Reading::Estimate { rounds: false } => return numbers(&|group| Ok(sketches[group].estimate())),
            Reading::Quantile(fraction) => {
                return numbers(&|group| Ok(quantiles(group)?.quantiles(&[*fraction])[0]));
            }
            Reading::Rank(value) => return numbers(&|group| Ok(quantiles(group)?.ranks(&[*value])[0])),
            Reading::NamedBounds(deviations) => {
                return Ok(Computed::Bounded(
                    self.each(|_| 0, |group| bounded(group, *deviations))?,
                    *deviations,
                ));
            }
            Reading::Summary => {
                let texts = self.each(Value::heap_bytes, |group| Ok(summary(sketches[group]).into()))?;
                return Ok(Computed::Cells(texts, ColumnType::String));
            }
            Reading::Bounds(deviations) => &|group| bounded(group, *deviations).map(Vec::from),
            Reading::Quantiles(fractions) => &|group| Ok(quantiles(group)?.quantiles(fractions)),
            Reading::Distribution(splits) => &|group| Ok(distribution(quantiles(group)?, splits)),
            Reading::Histogram(bins) => &|group| Ok(histogram(quantiles(group)?, bins)),
        };
        let cell = |group| Ok(Value::Array(array(group)?.into_iter().map(Value::Double).collect()));
        Ok(Computed::Cells(self.each(Value::heap_bytes, cell)?, ColumnType::Double))
    }
}

/// Like all else that is read from an empty sketch, it is NaN throughout.
fn distribution(sketch: &Quantiles, splits: &[f64]) -> Vec<f64> {
    let mut shares = sketch.ranks(splits);
    shares.push(if sketch.is_empty() { f64::NAN } else { 1.0 });
    shares
}

/// How many values each bin has. A value on a split point is in the bin below.
fn histogram(sketch: &Quantiles, bins: &Bins) -> Vec<f64> {
    let shares = match bins {
        Bins::SplitAt(splits) => distribution(sketch, splits),
        Bins::Equal(count) => {
            let width = (sketch.max() - sketch.min()) / *count as f64;
            distribution(sketch, &Vec::from_iter((1..*count).map(|bin| sketch.min() + width * bin as f64)))
        }
    };
    let mut before = 0.0;
    let count = |share: f64| {
        let through = (share * sketch.count() as f64).round();
        through - std::mem::replace(&mut before, through)
    };
    shares.into_iter().map(count).collect()
}

fn summary(sketch: &Sketch) -> String {
    let estimate = || {
        let (lower, upper) = sketch.bounds(2);
        format!(
            "estimate {:.1}, from {lower:.1} to {upper:.1} within two standard deviations",
            sketch.estimate()
        )
    };
    match sketch {
        Sketch::Unique(hll) | Sketch::Hll(hll) => format!("HLL sketch: lgK {}, {}", hll.lg_k(), estimate()),
        Sketch::Theta(it) => {
            format!("theta sketch: theta {}, retained {}, {}", it.theta(), it.retained(), estimate())
        }
        Sketch::Quantiles(it) => format!(
            "quantiles sketch: k {}, count {}, retained {}, least {}, greatest {}",
            it.k(),
            it.count(),
            it.retained(),
            it.min(),
            it.max()
        ),
    }
}
