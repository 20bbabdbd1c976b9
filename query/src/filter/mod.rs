//! Filters, in SQL's three-valued logic.
//!
//! A test of a null is unknown, and so is its negation; only rows for which the filter is true are
//! kept. Nothing tracks three values per row: the evaluators ask each part "where are you true?" or
//! "where are you false?", and a `not` swaps the question.

mod bound;
mod comparison;
mod extracted;
mod needles;
mod pattern;
mod predicate;
mod ranges;

pub use bound::{BoundFilter, passing_ids};
pub use comparison::{Operand, all_overlap};
pub use pattern::{Pattern, PatternAllowance};
pub use predicate::{Between, NumberTest, Predicate, Test};
pub use ranges::Ranges;

/// A filter on columns that are named by `C`.
#[derive(Debug)]
pub enum Filter<C> {
    /// True when empty.
    And(Vec<Self>),
    /// False when empty.
    Or(Vec<Self>),
    Not(Box<Self>),
    /// Makes unknown false.
    TwoValued(Box<Self>),
    Leaf(C, std::sync::Arc<Predicate>),
    /// Druid's `columnComparison`.
    Same(Vec<Operand<C>>),
}

/// What an evaluator is asked: in which rows this holds.
pub enum Question<'a, C> {
    /// Some value of the column passes the predicate. The flag says whether a null does.
    Passes(&'a C, &'a std::sync::Arc<Predicate>, bool),
    Same(&'a [Operand<C>]),
}

/// A set of rows, in the form that one evaluator uses.
pub trait RowSet: Sized {
    fn all_of(sets: Vec<Self>) -> Self;
    fn complement(self) -> Self;
}

impl<C> Filter<C> {
    pub const TRUE: Self = Self::And(Vec::new());
    pub const FALSE: Self = Self::Or(Vec::new());

    pub fn leaf(column: C, predicate: Predicate) -> Self {
        Self::Leaf(column, predicate.into())
    }

    pub fn not(self) -> Self {
        Self::Not(self.into())
    }

    pub fn two_valued(self) -> Self {
        Self::TwoValued(self.into())
    }

    pub fn keeps_all(&self) -> bool {
        matches!(self, Self::And(parts) if parts.is_empty())
    }

    /// The rows where the filter is `wanted`.
    pub fn rows_where<S: RowSet, E>(
        &self,
        wanted: bool,
        ask: &mut impl FnMut(Question<'_, C>) -> Result<S, E>,
    ) -> Result<S, E> {
        Ok(match self {
            Self::And(parts) | Self::Or(parts) => {
                let sets = parts.iter().map(|part| part.rows_where(wanted, ask));
                if matches!(self, Self::And(_)) == wanted {
                    S::all_of(sets.collect::<Result<_, _>>()?)
                } else {
                    S::all_of(sets.map(|set| set.map(S::complement)).collect::<Result<_, _>>()?).complement()
                }
            }
            Self::Not(part) => part.rows_where(!wanted, ask)?,
            Self::TwoValued(part) if wanted => part.rows_where(true, ask)?,
            Self::TwoValued(part) => part.rows_where(true, ask)?.complement(),
            Self::Leaf(column, predicate) if wanted => {
                ask(Question::Passes(column, predicate, predicate.null_is_true))?
            }
            // A null makes a test either true or unknown, so a row with one is never false.
            Self::Leaf(column, predicate) => ask(Question::Passes(column, predicate, true))?.complement(),
            Self::Same(operands) if wanted => ask(Question::Same(operands))?,
            Self::Same(operands) => ask(Question::Same(operands))?.complement(),
        })
    }
}
