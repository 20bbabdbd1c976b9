//! What is computed for each group.

use dolmen_model::{ColumnType, Fold};

use super::Output;
use crate::filter::Filter;

#[derive(Debug)]
pub(crate) struct Aggregator {
    pub name: String,
    /// `None` counts rows.
    pub measure: Option<Measure>,
    pub filter: Option<Filter<String>>,
}

impl Aggregator {
    /// The sum, the least or the greatest of a column.
    pub fn folding(name: &str, column: &str, kind: ColumnType, fold: Fold) -> Self {
        Self { name: name.into(), measure: Some(Measure { column: column.into(), kind, fold }), filter: None }
    }
}

#[derive(Debug)]
pub(crate) struct Measure {
    pub column: String,
    pub kind: ColumnType,
    pub fold: Fold,
}

#[derive(Debug)]
pub(crate) struct PostAggregator {
    pub name: String,
    pub formula: Formula,
    /// Whether infinities and NaN sort below every number.
    pub numeric_first: bool,
}

#[derive(Debug)]
pub(crate) enum Formula {
    Field(Output),
    Long(i64),
    Double(f64),
    Arithmetic(Operator, Vec<Formula>),
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum Operator {
    Add,
    Subtract,
    Multiply,
    /// Gives zero when dividing by zero.
    Divide,
    Quotient,
    Power,
}
