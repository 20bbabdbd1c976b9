//! The columns of a grouped result, post-aggregators included.

mod shown;

use std::rc::Rc;

use dolmen_model::{ColumnType, Timestamp};
use foldhash::{HashMap, HashSet};

use crate::group::Groups;
use crate::plan::{Formula, Operator, Output};
use crate::vector::Vector;

pub struct Source {
    pub groups: Groups,
    /// The time of the one bucket of granularity `all`.
    pub first_time: Timestamp,
}

impl Source {
    /// How many groups to evaluate at once, so that even a very wide result takes little memory.
    pub fn batch_size(&self) -> usize {
        const CELLS_MAX: usize = 64 << 10;
        (CELLS_MAX / (1 + self.groups.grouping.outputs().count())).max(1)
    }

    pub fn columns<'a>(&'a self, slots: &'a [u32]) -> Columns<'a> {
        Columns { source: self, slots, known: HashMap::default() }
    }
}

/// The columns of some groups. Each is computed once.
pub struct Columns<'a> {
    source: &'a Source,
    slots: &'a [u32],
    known: HashMap<Output, Rc<Vector>>,
}

impl Columns<'_> {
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
            Output::Aggregator(index) if grouping.layout.indicators.contains_key(&index) => {
                self.source.groups.indicator(index, self.slots).into()
            }
            Output::Aggregator(index) => table.values(index, self.slots).into(),
            Output::Post(index) => self.post_aggregate(index),
        };
        self.known.entry(output).or_insert(column).clone()
    }

    /// Works through the earlier post-aggregators that this one needs in order, so that a long chain
    /// of them does not become a deep recursion.
    fn post_aggregate(&mut self, last: usize) -> Rc<Vector> {
        let posts = &self.source.groups.grouping.post_aggregators;
        let (mut needed, mut unread) = (HashSet::default(), vec![&posts[last].formula]);
        while let Some(formula) = unread.pop() {
            match formula {
                &Formula::Field(output @ Output::Post(index))
                    if !self.known.contains_key(&output) && needed.insert(index) =>
                {
                    unread.push(&posts[index].formula);
                }
                Formula::Arithmetic(_, operands) => unread.extend(operands),
                _ => {}
            }
        }
        let mut needed: Vec<usize> = needed.into_iter().collect();
        needed.sort_unstable();
        for index in needed {
            self.get(Output::Post(index));
        }
        self.evaluate(&posts[last].formula)
    }

    fn evaluate(&mut self, formula: &Formula) -> Rc<Vector> {
        match formula {
            Formula::Field(output) => self.get(*output),
            Formula::Long(value) => Vector::Long(vec![Some(*value); self.slots.len()]).into(),
            Formula::Double(value) => {
                Vector::Double(ColumnType::Double, vec![Some(*value); self.slots.len()]).into()
            }
            Formula::Arithmetic(operator, operands) => {
                let operands = operands.iter().map(|operand| self.evaluate(operand).to_doubles());
                let results = operands.reduce(|mut results, operand| {
                    for (result, operand) in results.iter_mut().zip(operand) {
                        *result = result.zip(operand).map(|(left, right)| apply(*operator, left, right));
                    }
                    results
                });
                Vector::Double(ColumnType::Double, results.unwrap_or_default()).into()
            }
        }
    }
}

fn apply(operator: Operator, left: f64, right: f64) -> f64 {
    match operator {
        Operator::Add => left + right,
        Operator::Subtract => left - right,
        Operator::Multiply => left * right,
        Operator::Divide if right == 0.0 => 0.0,
        Operator::Divide | Operator::Quotient => left / right,
        Operator::Power => left.powf(right),
    }
}
