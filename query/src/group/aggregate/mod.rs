//! Every kind of aggregator behind one face: its states by slot, and its input from one segment.

mod choice;
mod choose;
mod codes;
mod hashes;
mod meter;
mod per_value;
mod sketches;
mod sketching;

use std::sync::Arc;

use bytes::Bytes;
pub use choice::{Choice, Choices, Held};
use choose::BoundChoice;
pub use codes::cached_as;
use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Fold, invalid};
use dolmen_segment::{BLOCK_ROWS, Mask, Pick, Segment};
pub use sketches::Sketches;
use sketching::BoundSketch;

use super::Keys;
use super::accumulator::{Accumulator, Folded, Targets};
use super::measure::{BoundFold, Scratch};
use crate::Error;
use crate::filter::BoundFilter;
use crate::plan::{Aggregator, Measure};
use crate::runtime::{Budget, Reservation};
use crate::sketch::Sketch;
use crate::vector::Vector;

/// One aggregator's state for every group.
pub enum Aggregate {
    Folds(Accumulator),
    Means(Accumulator),
    Choices(Choices),
    Sketches(Sketches),
}

/// The state of one aggregator in some groups.
pub enum States<'a> {
    Folded(Folded),
    Choices(Vec<Choice>),
    Sketches(Vec<&'a Sketch>),
    /// Sketches as they came from another node. One that is empty has no bytes.
    Encoded(Vec<Bytes>),
}

/// That of a count without a filter.
impl Default for States<'_> {
    fn default() -> Self {
        Self::Folded(Folded::default())
    }
}

impl Aggregate {
    pub fn new(Aggregator { measure, filter, .. }: &Aggregator, budget: &Budget) -> Self {
        let accumulator = |measure| Accumulator::new(measure, filter.is_some());
        match measure {
            None => Self::Folds(accumulator(None)),
            Some(Measure::Fold { kind, fold, .. }) => Self::Folds(accumulator(Some((*kind, *fold)))),
            Some(Measure::Mean { .. }) => Self::Means(accumulator(Some((ColumnType::Double, Fold::Sum)))),
            Some(Measure::Choice(choosing)) => Self::Choices(Choices::new(choosing, budget)),
            Some(Measure::Sketch(sketching)) => Self::Sketches(Sketches::new(sketching, budget)),
        }
    }

    /// What a slot takes while it is empty. Whatever it gains later, the aggregate reserves itself.
    pub fn bytes_per_slot(&self) -> usize {
        match self {
            Self::Folds(_) | Self::Means(_) => Accumulator::BYTES_PER_SLOT,
            Self::Choices(_) => size_of::<Choice>(),
            Self::Sketches(_) => size_of::<Sketch>(),
        }
    }

    pub fn grow(&mut self, slots: usize) {
        match self {
            Self::Folds(accumulator) | Self::Means(accumulator) => accumulator.grow(slots),
            Self::Choices(choices) => choices.grow(slots),
            Self::Sketches(sketches) => sketches.grow(slots),
        }
    }

    /// Takes in what it has put off. It must be called before any state is read.
    pub fn settle(&mut self) -> Result<(), Error> {
        if let Self::Sketches(sketches) = self { sketches.settle() } else { Ok(()) }
    }

    pub fn is_numbers(&self) -> bool {
        matches!(self, Self::Folds(_) | Self::Means(_))
    }

    pub fn has_overflowed(&self) -> bool {
        matches!(self, Self::Folds(accumulator) if accumulator.has_overflowed())
    }

    /// The results for `slots`, given how many rows each slot has.
    pub fn values(&self, slots: &[u32], rows: &[i64]) -> Vector {
        match self {
            Self::Folds(accumulator) => accumulator.values(slots, rows),
            // Druid's mean of nothing is zero.
            Self::Means(accumulator) => {
                let mean = |(sum, count)| Some(if count == 0 { 0.0 } else { sum / count as f64 });
                Vector::Double(ColumnType::Double, accumulator.sums(slots, rows).map(mean).collect())
            }
            Self::Choices(choices) => choices.values(slots),
            Self::Sketches(sketches) => sketches.values(slots),
        }
    }

    pub fn states(&self, slots: &[u32]) -> States<'_> {
        match self {
            Self::Folds(accumulator) | Self::Means(accumulator) => States::Folded(accumulator.states(slots)),
            Self::Choices(choices) => States::Choices(choices.of(slots).cloned().collect()),
            Self::Sketches(sketches) => States::Sketches(sketches.of(slots).collect()),
        }
    }

    /// What the states of `slots` hold beyond their fixed size.
    pub fn heap_bytes(&self, slots: &[u32]) -> usize {
        match self {
            Self::Folds(_) | Self::Means(_) => 0,
            Self::Choices(choices) => choices.of(slots).map(|choice| choice.value.heap_bytes()).sum(),
            Self::Sketches(sketches) => sketches.of(slots).map(Sketch::heap_bytes).sum(),
        }
    }

    /// Merges each of `states` into the matching slot of `ours`.
    pub fn absorb(&mut self, ours: Targets<'_>, states: States<'_>) -> Result<(), Error> {
        let mut slots = ours.slots.iter().copied();
        match (self, states) {
            (Self::Folds(accumulator) | Self::Means(accumulator), States::Folded(folded)) => {
                accumulator.absorb(ours, &folded);
                Ok(())
            }
            (Self::Choices(choices), States::Choices(theirs)) => {
                slots.zip(&theirs).try_for_each(|(slot, choice)| choices.merge(slot, choice))
            }
            (Self::Sketches(sketches), States::Sketches(theirs)) => {
                slots.zip(theirs).try_for_each(|(slot, other)| sketches.change(slot, |it| it.merge(other)))
            }
            (Self::Sketches(sketches), States::Encoded(theirs)) => {
                slots.by_ref().zip(theirs).filter(|(_, bytes)| !bytes.is_empty()).try_for_each(
                    |(slot, bytes)| {
                        let merged = sketches.change(slot, |it| it.merge_bytes(&bytes))?;
                        merged.map_err(|cause| Error::Malformed(cause.to_string()))
                    },
                )
            }
            _ => Err(Error::Internal("the states are of another aggregator".into())),
        }
    }
}

/// An aggregator bound to the columns of one segment.
pub enum BoundAggregator {
    Fold(BoundFold),
    Choice(BoundFilter, BoundChoice),
    Sketch(BoundFilter, BoundSketch),
}

impl BoundAggregator {
    /// `codes` is where the node keeps what it [has hashed](cached_as) for a sketch.
    pub fn new(
        aggregator: &Aggregator,
        codes: Option<&Arc<Keys>>,
        segment: &Segment,
        budget: &Budget,
        memory: &mut Reservation,
    ) -> Result<Self, Error> {
        let filter = aggregator
            .filter
            .as_ref()
            .map_or(Ok(BoundFilter::Constant(true)), |filter| BoundFilter::new(filter, segment, memory))?;
        let name = &aggregator.name;
        let (column, kind, fold) = match &aggregator.measure {
            None => return Ok(Self::Fold(BoundFold::counting(filter))),
            Some(Measure::Choice(it)) => {
                return Ok(Self::Choice(filter, BoundChoice::new(name, it, segment, budget)?));
            }
            Some(Measure::Sketch(it)) => {
                return Ok(Self::Sketch(filter, BoundSketch::new(name, it, codes, segment, budget)?));
            }
            Some(Measure::Fold { column, kind, fold }) => (column, *kind, *fold),
            Some(Measure::Mean { column, .. }) => (column, ColumnType::Double, Fold::Sum),
        };
        if let Some(stored) = segment.state_kind(column) {
            return Err(cannot_read(name, column, stored.type_name()));
        }
        let counts_values = matches!(aggregator.measure, Some(Measure::Mean { .. }));
        let column = crate::derived::unrounded(segment, column)?;
        BoundFold::new(filter, column, (kind, fold), counts_values, memory).map(Self::Fold)
    }

    pub fn as_fold(&self) -> Option<&BoundFold> {
        if let Self::Fold(fold) = self { Some(fold) } else { None }
    }

    /// Takes in `count` rows of a block, all of one group.
    pub fn reduce(
        &self,
        block: usize,
        (rows, count): (&Mask, usize),
        slot: u32,
        use_statistics: bool,
        into: &mut Aggregate,
        scratch: &mut Scratch,
    ) -> Result<(), Error> {
        match (self, into) {
            (Self::Fold(fold), Aggregate::Folds(into) | Aggregate::Means(into)) => {
                fold.reduce(block, (rows, count), slot, use_statistics, into, scratch);
                Ok(())
            }
            (_, into) => {
                let targets = Targets { slots: &[slot; BLOCK_ROWS][..count], least: slot, greatest: slot };
                self.scatter(block, rows, rows.pick(&mut [0; BLOCK_ROWS]), targets, into, scratch)
            }
        }
    }

    /// Takes each picked row into its slot. `rows` holds at least the picked rows.
    pub fn scatter(
        &self,
        block: usize,
        rows: &Mask,
        pick: Pick<'_>,
        targets: Targets<'_>,
        into: &mut Aggregate,
        scratch: &mut Scratch,
    ) -> Result<(), Error> {
        match (self, into) {
            (Self::Fold(fold), Aggregate::Folds(into) | Aggregate::Means(into)) => {
                fold.scatter(block, rows, pick, targets, into, scratch);
                Ok(())
            }
            (Self::Choice(filter, choice), Aggregate::Choices(into)) => {
                passing(filter, block, rows, pick, targets, |pick, targets| {
                    choice.feed(block, pick, targets, into)
                })
            }
            (Self::Sketch(filter, sketch), Aggregate::Sketches(into)) => {
                passing(filter, block, rows, pick, targets, |pick, targets| {
                    sketch.feed(block, pick, targets, into)
                })
            }
            _ => Err(Error::Internal("the input is of another aggregator".into())),
        }
    }
}

/// Feeds the picked rows that pass `filter`, if there are any.
fn passing(
    filter: &BoundFilter,
    block: usize,
    rows: &Mask,
    pick: Pick<'_>,
    targets: Targets<'_>,
    feed: impl FnOnce(Pick<'_>, Targets<'_>) -> Result<(), Error>,
) -> Result<(), Error> {
    if filter.constant() == Some(true) {
        return feed(pick, targets);
    }
    let mut passing = rows.clone();
    filter.narrow(block, &mut passing);
    let (mut kept, mut slots, mut count) = ([0; BLOCK_ROWS], [0; BLOCK_ROWS], 0);
    for (row, &slot) in pick.iter().zip(targets.slots) {
        (kept[count % BLOCK_ROWS], slots[count % BLOCK_ROWS]) = (row as u16, slot);
        count += usize::from(passing.has(row));
    }
    if count == 0 {
        Ok(())
    } else {
        feed(Pick::Rows(&kept[..count]), Targets { slots: &slots[..count], ..targets })
    }
}

fn cannot_read(aggregator: &str, column: &str, holds: &str) -> Error {
    invalid!(
        "the aggregator {} cannot read the column {}, which holds {holds}",
        quote(aggregator),
        quote(column)
    )
    .into()
}
