//! Where a plan's rows come from.
//!
//! There are no joins, so a query is a chain: one plan reads tables or rows of its own, and each of
//! the others reads the result of the one before.

use std::sync::Arc;

use super::Plan;
use crate::Lookup;
use crate::vector::Vector;

#[derive(Debug)]
pub(crate) enum Input {
    /// One table, or a union, in which a table may count twice.
    Tables(Vec<String>),
    Query(Subquery),
    Inline(Arc<Inline>),
    Lookup(Arc<Lookup>),
}

#[derive(Debug, Clone)]
pub(crate) struct Subquery {
    pub plan: Arc<Plan>,
    /// Whether a groupBy reads a groupBy. Only then do rows of granularity `all` keep their time.
    pub is_regrouped: bool,
    /// Whether the outer aggregators merge the states of the inner ones, and not their results.
    pub keeps_states: bool,
}

/// Rows that the query itself holds.
#[derive(Debug)]
pub(crate) struct Inline {
    pub names: Vec<Arc<str>>,
    pub columns: Vec<Vector>,
    pub rows: usize,
}

/// The columns of a lookup that is read as a table.
pub(crate) const LOOKUP_COLUMNS: [&str; 2] = ["k", "v"];

impl Plan {
    /// The plan to run over segments: this one, unless it reads the result of another.
    pub fn innermost(self: &Arc<Self>) -> &Arc<Self> {
        match &self.input {
            Input::Query(subquery) => subquery.plan.innermost(),
            _ => self,
        }
    }

    /// The tables whose segments this plan reads itself. One that a union names twice is read twice.
    pub fn tables(&self) -> &[String] {
        if let Input::Tables(names) = &self.input { names } else { &[] }
    }

    /// The tables that the whole query reads, however deep it nests.
    pub fn all_tables(&self) -> &[String] {
        if let Input::Query(subquery) = &self.input { subquery.plan.all_tables() } else { self.tables() }
    }

    /// The plans that read the result of another, from the inside out.
    pub(crate) fn outer_stages(self: &Arc<Self>) -> Vec<(&Subquery, &Arc<Self>)> {
        let Input::Query(subquery) = &self.input else { return Vec::new() };
        let mut stages = subquery.plan.outer_stages();
        stages.push((subquery, self));
        stages
    }
}
