//! The columns of a grouped result, post-aggregators included.

mod handed;
mod post;
mod shown;
mod sketches;

use std::rc::Rc;

use dolmen_model::{ColumnType, Timestamp};
use dolmen_segment::sketch::StateKind;
use foldhash::HashMap;
pub use handed::Handed;
use post::Computed;

use crate::Error;
use crate::group::Groups;
use crate::plan::Output;
use crate::runtime::{Reservation, fail};
use crate::vector::Vector;

pub struct Source {
    pub groups: Groups,
    /// The time of the one bucket of granularity `all`.
    pub first_time: Timestamp,
    /// It is the total of no buckets, in which all but a HyperLogLog is null, as in Druid.
    pub is_void: bool,
}

impl Source {
    /// How many groups to evaluate at once, so that even a very wide result takes little memory.
    pub fn batch_size(&self) -> usize {
        const CELLS_MAX: usize = 64 << 10;
        /// What is made of a sketch may take kilobytes.
        const CELLS_PER_SKETCH: usize = 256;
        let grouping = &self.groups.grouping;
        let has_sketches = grouping.aggregators.iter().any(|it| it.sketching().is_some());
        let columns = 1 + grouping.outputs().count() + grouping.conditions.len();
        let cells = columns * if has_sketches { CELLS_PER_SKETCH } else { 1 };
        (CELLS_MAX / cells).max(1)
    }

    pub fn columns<'a>(&'a self, slots: &'a [u32]) -> Columns<'a> {
        Columns {
            source: self,
            slots,
            known: HashMap::default(),
            posts: HashMap::default(),
            memory: self.groups.budget.reservation(),
        }
    }
}

/// The columns of some groups. Each is computed once.
pub struct Columns<'a> {
    source: &'a Source,
    slots: &'a [u32],
    known: HashMap<Output, Rc<Vector>>,
    posts: HashMap<usize, Computed>,
    /// For what may be large: sketches, arrays and text.
    memory: Reservation,
}

impl Columns<'_> {
    /// The values by which a column is ordered and tested. Those of sketches are their estimates.
    pub fn get(&mut self, output: Output) -> Rc<Vector> {
        if let Some(known) = self.known.get(&output) {
            return known.clone();
        }
        let Groups { grouping, keys, table, .. } = &self.source.groups;
        let key = |key: usize| keys[key].values(table.ids(key, self.slots));
        let column = match output {
            Output::Time if grouping.granularity.is_all() => {
                Vector::Long(vec![Some(self.source.first_time); self.slots.len()]).into()
            }
            Output::Time => key(grouping.dimensions.len()).into(),
            Output::Dimension(index) => key(index).into(),
            Output::Subtotal => key(keys.len() - 1).into(),
            Output::Aggregator(index) if self.source.is_void => {
                match grouping.aggregators[index].sketching().map(|it| it.empty.kind()) {
                    Some(StateKind::Unique) => table.values(index, self.slots).into(),
                    Some(StateKind::Hll) => Vector::Double(ColumnType::Double, vec![Some(0.0)]).into(),
                    _ => Vector::Long(vec![None]).into(),
                }
            }
            Output::Aggregator(index) if grouping.layout.indicators.contains_key(&index) => {
                self.source.groups.indicator(index, self.slots).into()
            }
            Output::Aggregator(index) => table.values(index, self.slots).into(),
            Output::Post(index) => {
                let name = &grouping.post_aggregators[index].name;
                let values = self.post_aggregate(index).and_then(|computed| self.values_of(computed, name));
                values.unwrap_or_else(|error| self.failed(error))
            }
            Output::Condition(index) => {
                let truths = self.evaluate(&grouping.conditions[index], "having");
                let truths = truths.and_then(|computed| self.values_of(computed, "having"));
                truths.unwrap_or_else(|error| self.failed(error))
            }
        };
        self.known.entry(output).or_insert(column).clone()
    }

    /// Fails the query, and gives nulls for its step to end on.
    fn failed(&self, error: Error) -> Rc<Vector> {
        fail(error);
        Vector::Long(vec![None; self.slots.len()]).into()
    }
}
