//! An expression of a query, with the names of the columns that it reads.

use std::cell::RefCell;

use dolmen_model::{ColumnType, Invalid};
use dolmen_segment::Texts;

use super::tree::Op;
use super::{Budget, Evaluator, Expr, Row, Scope, Slot, Slots, Type, Value, blame};
use crate::Error;
use crate::parse::FilterReader;
use crate::vector::text_of;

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
