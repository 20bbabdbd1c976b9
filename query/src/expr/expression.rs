//! An expression of a query, with the names of the columns that it reads.

use std::cell::RefCell;

use dolmen_model::{ColumnType, Invalid};
use dolmen_segment::{Lists, NULL_ID, Texts};

use super::tree::Op;
use super::{Budget, Evaluator, Expr, Row, Scope, Slot, Slots, Type, Value, blame};
use crate::Error;
use crate::parse::FilterReader;
use crate::runtime::check_awaited;
use crate::vector::{Vector, text_of};

#[derive(Debug)]
pub struct Expression {
    pub(super) expr: Expr,
    /// By slot.
    columns: Vec<String>,
    source: String,
    is_truth: bool,
}

impl Expression {
    /// Constants are folded within `budget`, which the expressions of a query share.
    pub fn compile(source: &str, filters: &FilterReader, budget: &RefCell<Budget>) -> Result<Self, Invalid> {
        let slots = Slots::default();
        let expr = Scope { slots: &slots, filters, budget }.compile(source)?;
        Ok(Self { expr, columns: slots.names(), source: source.into(), is_truth: false })
    }

    /// The expression as a filter sees it: 1 if any of its values is true, and else 0 or null.
    pub fn into_truth(self) -> Self {
        let root = self.expr.root.into_truth();
        Self { expr: Expr { mapped: root.scalar_columns(), root }, is_truth: true, ..self }
    }

    pub fn is_truth(&self) -> bool {
        self.is_truth
    }

    /// The name of each slot.
    pub fn columns(&self) -> &[String] {
        &self.columns
    }

    /// Whether it is only the name of a column.
    pub fn is_column(&self) -> bool {
        matches!(self.expr.root.op, Op::Column(_))
    }

    /// Whether it is applied to each value of a column that has several.
    pub fn maps(&self, slot: Slot) -> bool {
        self.expr.mapped.contains(&slot)
    }

    /// Its type, from that of each of its [`columns`](Self::columns) that is present.
    pub fn typed(&self, columns: &[Option<ColumnType>]) -> Type {
        match self.is_truth {
            true => Type { kind: Some(ColumnType::Long), is_array: false, is_mixed: false },
            false => self.expr.root.typed(columns),
        }
    }

    /// Its value in one row.
    pub fn value<'a>(&'a self, row: &dyn Row<'a>) -> Result<Value<'a>, Error> {
        match Evaluator::default().evaluate(&self.expr, row) {
            Ok(Value::Array(items)) if self.is_truth => Ok(Value::truth_of_any(&items).into()),
            Ok(value) => Ok(value),
            Err(cause) => Err(Error::Invalid(blame(&self.source, cause))),
        }
    }

    /// Its value in each row of a result. `inputs` has a vector for each of its [`columns`](Self::columns).
    #[allow(dead_code)]
    pub fn evaluate_values(&self, inputs: &[&Vector], rows: usize) -> Result<Vec<Value<'static>>, Error> {
        let evaluate = |row| {
            check_awaited()?;
            self.value(&ResultRow { inputs, row }).map(Value::into_owned)
        };
        (0..rows).map(evaluate).collect()
    }

    /// The same as a vector of its type. An array becomes several strings in a row.
    #[allow(dead_code)]
    pub fn evaluate(&self, inputs: &[&Vector], rows: usize) -> Result<Vector, Error> {
        let typed = self.typed(&inputs.iter().map(|input| Some(input.kind())).collect::<Vec<_>>());
        let values = self.evaluate_values(inputs, rows)?;
        Ok(match (typed.kind, typed.is_array) {
            (None | Some(ColumnType::Long), false) => {
                Vector::Long(values.iter().map(Value::to_long).collect())
            }
            (Some(kind @ ColumnType::Double), false) => {
                Vector::Double(kind, values.iter().map(Value::to_double).collect())
            }
            _ => {
                let (mut texts, mut lists) = (Texts::default(), Lists::default());
                for value in &values {
                    let items = if value.items().is_empty() { &[Value::Null] } else { value.items() };
                    lists.push(items.iter().map(|item| {
                        item.borrowed().into_text().map_or(NULL_ID, |text| {
                            texts.push(&text);
                            texts.len() as u32
                        })
                    }));
                }
                Vector::Text { texts, lists }
            }
        })
    }
}

struct ResultRow<'r, 'a> {
    inputs: &'r [&'a Vector],
    row: usize,
}

impl<'a> Row<'a> for ResultRow<'_, 'a> {
    fn value(&self, slot: Slot) -> Value<'a> {
        match self.inputs[slot] {
            Vector::Long(values) => values[self.row].into(),
            Vector::Double(_, values) => values[self.row].into(),
            Vector::Text { texts, lists } => cell(texts, lists.row(self.row)),
        }
    }
}

/// The value of a row of a string column, whose ids count from one in `texts`.
#[inline]
pub fn cell<'a>(texts: &'a Texts, ids: &[u32]) -> Value<'a> {
    let text = |&id: &u32| text_of(texts, id).map_or(Value::Null, |text| Value::Text(text.into()));
    match ids {
        [id] => text(id),
        ids => Value::Array(ids.iter().map(text).collect()),
    }
}
