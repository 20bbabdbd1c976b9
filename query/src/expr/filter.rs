//! The filters of queries, and `expression`, applied to one row.

use dolmen_model::json::Json;
use dolmen_model::{ColumnType, Invalid};

use super::{Compiler, Evaluator, Expr, Row, Slot, Value};
use crate::extraction::Scalar;
use crate::filter::{Filter, Predicate, all_overlap};

/// A compiled filter.
#[derive(Debug)]
pub struct RowFilter(Filter<Tested>);

#[derive(Debug)]
enum Tested {
    Column(Slot),
    TruthOf(Expr),
}

impl Compiler {
    /// Reads one of Druid's filters.
    pub fn filter(&self, json: &Json<'_>) -> Result<RowFilter, Invalid> {
        let column = |name: &Json<'_>| Ok(Tested::Column(self.slot(name.text()?)));
        let truth_of = |source: &Json<'_>| source.parse(|source| self.compile(source)).map(Tested::TruthOf);
        self.filters.read(json, &column, &truth_of).map(RowFilter)
    }
}

impl Evaluator {
    /// Whether a filter is true of a row, and neither false nor unknown.
    pub fn keeps<'a>(&mut self, filter: &'a RowFilter, row: &dyn Row<'a>) -> Result<bool, Invalid> {
        self.is(true, &filter.0, row)
    }

    /// Whether the filter is `wanted`. Parts are tried in order, so one can guard the next from failing.
    fn is<'a>(
        &mut self,
        wanted: bool,
        filter: &'a Filter<Tested>,
        row: &dyn Row<'a>,
    ) -> Result<bool, Invalid> {
        match filter {
            Filter::And(parts) | Filter::Or(parts) => {
                let needs_all = matches!(filter, Filter::And(_)) == wanted;
                for part in parts {
                    if self.is(wanted, part, row)? != needs_all {
                        return Ok(!needs_all);
                    }
                }
                Ok(needs_all)
            }
            Filter::Not(part) => self.is(!wanted, part, row),
            Filter::TwoValued(part) => Ok(self.is(true, part, row)? == wanted),
            Filter::Same(operands) => {
                let values = operands.iter().map(|operand| self.tested(&operand.column, row));
                let values = values.collect::<Result<Vec<_>, _>>()?;
                let texts =
                    operands.iter().zip(&values).map(|(operand, value)| operand.texts(scalars(value)));
                Ok(all_overlap(&mut Vec::from_iter(texts)) == wanted)
            }
            Filter::Leaf(tested, predicate) => {
                let value = self.tested(tested, row)?;
                // A null makes a test either true or unknown, so a row with one is never false.
                Ok(some_value_passes(&value, predicate, predicate.null_is_true || !wanted) == wanted)
            }
        }
    }

    fn tested<'a>(&mut self, tested: &'a Tested, row: &dyn Row<'a>) -> Result<Value<'a>, Invalid> {
        match tested {
            Tested::Column(slot) => {
                let value = row.tested_value(*slot);
                self.budget.pay_for(&value).map(|()| value)
            }
            Tested::TruthOf(expr) => Ok(match self.evaluate(expr, row)? {
                Value::Array(items) => Value::Array(items.iter().map(|item| item.truth().into()).collect()),
                single => single.truth().into(),
            }),
        }
    }
}

fn some_value_passes(value: &Value<'_>, predicate: &Predicate, null_passes: bool) -> bool {
    scalars(value).any(|value| predicate.passes(value, null_passes))
}

/// A single value, or the items of a list. An empty list is null.
fn scalars<'a>(value: &'a Value<'_>) -> impl Iterator<Item = Scalar<'a>> {
    let items = match value {
        Value::Array(items) if !items.is_empty() => &items[..],
        single => std::slice::from_ref(single),
    };
    items.iter().map(|item| match item {
        Value::Long(long) => Scalar::Long(*long),
        Value::Double(double) => Scalar::Double(*double, ColumnType::Double),
        Value::Text(text) => Scalar::Text(text),
        Value::Null | Value::Array(_) => Scalar::Null,
    })
}
