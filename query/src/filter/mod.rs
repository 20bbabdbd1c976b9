//! Filters, in SQL's three-valued logic.
//!
//! A test of a null is unknown, and so is its negation; only rows for which the filter is true are
//! kept. Nothing tracks three values per row: the evaluators ask each part "where are you true?" or
//! "where are you false?", and a `not` swaps the question.

mod bound;
mod pattern;
mod predicate;
mod ranges;

pub use bound::BoundFilter;
pub use pattern::{Pattern, PatternAllowance};
pub use predicate::{Between, NumberTest, Predicate, Test, double_key};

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

    /// The rows where the filter is `wanted`. `leaf(column, predicate, null_passes)` gives the rows
    /// in which some value passes the predicate's test.
    pub fn rows_where<S: RowSet, E>(
        &self,
        wanted: bool,
        leaf: &mut impl FnMut(&C, &std::sync::Arc<Predicate>, bool) -> Result<S, E>,
    ) -> Result<S, E> {
        Ok(match self {
            Self::And(parts) | Self::Or(parts) => {
                let sets = parts.iter().map(|part| part.rows_where(wanted, leaf));
                if matches!(self, Self::And(_)) == wanted {
                    S::all_of(sets.collect::<Result<_, _>>()?)
                } else {
                    S::all_of(sets.map(|set| set.map(S::complement)).collect::<Result<_, _>>()?).complement()
                }
            }
            Self::Not(part) => part.rows_where(!wanted, leaf)?,
            Self::TwoValued(part) if wanted => part.rows_where(true, leaf)?,
            Self::TwoValued(part) => part.rows_where(true, leaf)?.complement(),
            Self::Leaf(column, predicate) if wanted => leaf(column, predicate, predicate.null_is_true)?,
            // A null makes a test either true or unknown, so a row with one is never false.
            Self::Leaf(column, predicate) => leaf(column, predicate, true)?.complement(),
        })
    }
}
