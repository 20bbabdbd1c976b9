//! What is computed for each group.

use dolmen_model::{ColumnType, Fold};
use dolmen_segment::sketch::StateKind;

use super::{Dimension, Output};
use crate::expr::{Expression, Type};
use crate::filter::Filter;
use crate::sketch::Sketch;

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
        let measure = Measure::Fold { column: column.into(), kind, fold };
        Self { name: name.into(), measure: Some(measure), filter: None }
    }

    pub fn shows_state(&self) -> bool {
        match &self.measure {
            None | Some(Measure::Fold { .. }) => false,
            Some(
                Measure::Mean { shows_state, .. }
                | Measure::Choice(Choosing { shows_state, .. })
                | Measure::Sketch(Sketching { shows_state, .. }),
            ) => *shows_state,
        }
    }

    /// Whether it is a first or a last.
    pub fn is_timed(&self) -> bool {
        matches!(&self.measure, Some(Measure::Choice(choosing)) if choosing.which != Which::Any)
    }

    pub fn sketching(&self) -> Option<&Sketching> {
        if let Some(Measure::Sketch(sketching)) = &self.measure { Some(sketching) } else { None }
    }
}

/// With `shows_state`, the answer has what would be merged, and not the value that it stands for.
#[derive(Debug)]
pub(crate) enum Measure {
    Fold { column: String, kind: ColumnType, fold: Fold },
    Mean { column: String, shows_state: bool },
    Choice(Choosing),
    Sketch(Sketching),
}

/// The value of one row of the group.
#[derive(Debug)]
pub(crate) struct Choosing {
    pub column: String,
    pub which: Which,
    /// What orders the rows, if it is not their time.
    pub time_column: Option<String>,
    pub kind: ColumnType,
    pub text_bytes_max: usize,
    /// Whether a multi-value row gives all its values as one text, or only the first.
    pub joins_lists: bool,
    pub shows_state: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Which {
    First,
    Last,
    /// It is the first too, so that the answer is the same every time.
    Any,
}

#[derive(Debug)]
pub(crate) struct Sketching {
    /// The state of a group without rows.
    pub empty: Sketch,
    pub fields: Vec<Dimension>,
    pub takes: Takes,
    /// Whether a row's values count as one combination.
    pub by_row: bool,
    /// Whether text is hashed as UTF-16, not as UTF-8.
    pub is_utf16: bool,
    /// The bits of an HLL register, when it is shown.
    pub register_bits: u8,
    pub rounds: bool,
    /// Shows a theta sketch's estimate with bounds of this many standard deviations.
    pub deviations: Option<u8>,
    /// Without it not even a `finalizingFieldAccess` shows the estimate.
    pub should_finalize: bool,
    pub shows_state: bool,
}

/// What the columns of a sketch may hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Takes {
    Values,
    Sketches,
    Either,
}

#[derive(Debug)]
pub(crate) struct PostAggregator {
    pub name: String,
    pub formula: Formula,
    /// Whether infinities and NaN sort below every number.
    pub numeric_first: bool,
    /// The kind of sketch that it gives, if it gives one.
    pub family: Option<StateKind>,
}

#[derive(Debug)]
pub(crate) enum Formula {
    /// An aggregator's state, wherever a state can be used or shown. Elsewhere it is the value.
    Field(Output),
    Finalized(Output),
    Long(i64),
    Double(f64),
    Arithmetic(Operator, Vec<Formula>),
    /// The least or greatest of those that are not null.
    Extreme(ColumnType, Fold, Vec<Formula>),
    /// With the type to cast it to, and a field for each of its columns.
    Expression(Expression, Option<Type>, Vec<Formula>),
    Sketch(Sketch),
    Combine(Combination, Vec<Formula>),
    Read(Reading, Box<Formula>),
}

impl Formula {
    pub fn operands(&self) -> &[Self] {
        match self {
            Self::Field(_) | Self::Finalized(_) | Self::Long(_) | Self::Double(_) | Self::Sketch(_) => &[],
            Self::Arithmetic(_, operands)
            | Self::Extreme(_, _, operands)
            | Self::Expression(_, _, operands)
            | Self::Combine(_, operands) => operands,
            Self::Read(_, operand) => std::slice::from_ref(operand),
        }
    }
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

/// How sketches make another.
#[derive(Debug)]
pub(crate) enum Combination {
    Union {
        empty: Sketch,
        register_bits: u8,
    },
    Intersection,
    /// What is in the first and in none of the others.
    Difference,
}

/// What is read from a sketch.
#[derive(Debug)]
pub(crate) enum Reading {
    Estimate {
        rounds: bool,
    },
    /// An HLL estimate and its bounds at this many standard deviations, as an array.
    Bounds(u8),
    /// The same of a theta sketch, as an object that compares by the estimate.
    NamedBounds(u8),
    Summary,
    Quantile(f64),
    Quantiles(Vec<f64>),
    Rank(f64),
    /// The share of the values up to each split point, and then 1.
    Distribution(Vec<f64>),
    Histogram(Bins),
}

#[derive(Debug)]
pub(crate) enum Bins {
    SplitAt(Vec<f64>),
    /// Of equal width, from the least value to the greatest.
    Equal(usize),
}
