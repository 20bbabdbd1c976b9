//! The one form that every query type is lowered to: scan, filter, then either project rows or
//! group, aggregate, order and limit.

mod aggregator;
mod dimension;
mod input;
mod inspection;
mod layout;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

pub(crate) use aggregator::*;
pub(crate) use dimension::*;
use dolmen_model::{Granularity, Interval};
pub(crate) use input::*;
pub(crate) use inspection::*;
pub(crate) use layout::*;

use crate::collation::Collation;
use crate::derived::VirtualColumns;
use crate::filter::{Filter, Predicate};
use crate::lookup::NamedLookups;
use crate::spill::Workspace;

/// A checked query.
#[derive(Debug)]
pub struct Plan {
    /// The table to read, or a name for whatever else it reads. See [`tables`](Self::tables).
    pub data_source: String,
    /// The times to read: ordered, and apart from one another.
    pub intervals: Vec<Interval>,
    /// How to run it.
    pub context: Context,
    pub(crate) input: Input,
    pub(crate) filter: Filter<String>,
    pub(crate) virtual_columns: VirtualColumns,
    pub(crate) body: Body,
    pub(crate) source: String,
    pub(crate) lookups: NamedLookups,
    /// `source` followed by `lookups`. It may be long, and is needed only to ask another node.
    pub(crate) whole_source: OnceLock<String>,
    /// Of the fields of the query that bear on a partial result, and of its lookups.
    pub(crate) digest: [u8; 32],
    /// Only a plan that spills has a place for one. Nested queries share it.
    pub(crate) workspace: Option<Arc<OnceLock<Arc<Workspace>>>>,
}

impl Plan {
    /// The text from which [`from_source`](Self::from_source) makes the plan as it was parsed: the
    /// query's JSON, and a line of JSON for each registered lookup that it uses.
    pub fn source(&self) -> &str {
        if self.lookups.0.is_empty() {
            return &self.source;
        }
        self.whole_source.get_or_init(|| self.lookups.write_after(&self.source))
    }

    /// Whether [spilling](crate::Engine::spilling) may help, if it is too large for the memory.
    pub fn can_spill(&self) -> bool {
        match (&self.body, &self.input) {
            (Body::Groups(_), Input::Query(_)) => true,
            (Body::Groups(grouping), _) => grouping.can_spill(),
            (_, Input::Query(subquery)) => subquery.plan.can_spill(),
            _ => false,
        }
    }
}

/// The context keys that bear on how a query runs, but not on its answer.
#[derive(Debug, Clone)]
pub struct Context {
    /// The caller's name for the query.
    pub query_id: Option<String>,
    /// Work of a higher priority goes first.
    pub priority: i32,
    /// How long the query may take.
    pub timeout: Option<Duration>,
    /// Whether whole blocks may be aggregated from their statistics, without being read.
    pub use_block_statistics: bool,
    /// Whether results may be taken from the cache.
    pub use_cache: bool,
    /// Whether results may be put in the cache.
    pub populate_cache: bool,
    /// Whether a node without a quorum may answer from its last view of the cluster.
    pub allow_stale: bool,
    /// Whether the answer may leave out segments that no node serves.
    pub allow_partial: bool,
}

#[derive(Debug)]
pub(crate) enum Body {
    Groups(Arc<Grouping>),
    Rows(Arc<Projection>),
    Segments(Arc<Inspection>),
}

#[derive(Debug)]
pub(crate) struct Grouping {
    pub granularity: Granularity,
    pub dimensions: Vec<Dimension>,
    pub aggregators: Vec<Aggregator>,
    pub post_aggregators: Vec<PostAggregator>,
    pub having: Filter<Output>,
    /// The expressions that `having` tests.
    pub conditions: Vec<Formula>,
    /// Ends with the keys of a group, so that the order is total.
    pub order: Vec<SortKey>,
    /// For [`Shape::TopN`] it applies within each bucket.
    pub limit: Limit,
    pub shape: Shape,
    pub layout: Layout,
    /// With one, the groups are not of `dimensions` but are what it finds.
    pub search: Option<Arc<Search>>,
}

/// Finds pairs of a dimension's name and a value, and counts the rows that have each.
#[derive(Debug)]
pub(crate) struct Search {
    /// Without any, all the dimensions of each segment.
    pub dimensions: Vec<Arc<Dimension>>,
    pub predicate: Predicate,
}

impl Grouping {
    /// One group of all rows, with no columns.
    pub fn bare(shape: Shape) -> Self {
        Self {
            granularity: Granularity::ALL,
            dimensions: Vec::new(),
            aggregators: Vec::new(),
            post_aggregators: Vec::new(),
            having: Filter::TRUE,
            conditions: Vec::new(),
            order: Vec::new(),
            limit: Limit::NONE,
            shape,
            layout: Layout::default(),
            search: None,
        }
    }

    /// Not if a row of the answer is no group that was found, as an empty bucket or a grand total is not.
    pub fn can_spill(&self) -> bool {
        let has_keys = !self.dimensions.is_empty() || !self.granularity.is_all();
        match self.shape {
            Shape::GroupBy | Shape::TopN => has_keys && self.search.is_none(),
            Shape::Timeseries { skip_empty_buckets, .. } => {
                has_keys && skip_empty_buckets && !self.layout.has_grand_total
            }
            Shape::TimeBoundary => false,
        }
    }

    /// Whether the time is a column of its rows, where those are lists or another query's input.
    pub fn has_times(&self) -> bool {
        self.shape != Shape::GroupBy || !self.granularity.is_all()
    }

    /// The name and source of each column of a result row.
    pub fn outputs(&self) -> impl Iterator<Item = (&str, Output)> {
        let dimensions =
            self.dimensions.iter().zip(0..).map(|(it, index)| (&*it.name, Output::Dimension(index)));
        let aggregators =
            self.aggregators.iter().zip(0..).map(|(it, index)| (&*it.name, Output::Aggregator(index)));
        let posts = self.post_aggregators.iter().zip(0..).map(|(it, index)| (&*it.name, Output::Post(index)));
        let time = self.layout.time_field.iter().map(|name| (&**name, Output::Time));
        time.chain(dimensions).chain(aggregators).chain(posts)
    }
}

/// Which of Druid's results the groups are written as.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    Timeseries { skip_empty_buckets: bool, descending: bool },
    TopN,
    GroupBy,
    TimeBoundary,
}

/// A column of the grouped result.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Output {
    Time,
    Dimension(usize),
    Aggregator(usize),
    Post(usize),
    /// The truth of an expression in `having`: 1, 0 or null.
    Condition(usize),
    /// The position of the subtotal that a group is of.
    Subtotal,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct SortKey {
    pub output: Output,
    pub descending: bool,
    pub nulls_first: bool,
    /// Compares the values as text, even if they are numbers. `None` is their type's own order.
    pub collation: Option<Collation>,
}

impl SortKey {
    /// Null counts as the least value.
    pub fn new(output: Output, descending: bool) -> Self {
        Self { output, descending, nulls_first: !descending, collation: None }
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Limit {
    pub offset: usize,
    pub count: usize,
}

impl Limit {
    pub const NONE: Self = Self { offset: 0, count: usize::MAX };

    /// How many leading rows are needed to apply it.
    pub fn end(self) -> usize {
        self.offset.saturating_add(self.count)
    }
}

#[derive(Debug)]
pub(crate) struct Projection {
    /// `None` is all the columns of each segment.
    pub columns: Option<Arc<[Arc<str>]>>,
    pub order: RowOrder,
    pub limit: Limit,
    /// Rows are written as lists, not as objects.
    pub compacted: bool,
    pub batch_size: usize,
    /// Another query reads the rows, so every value must be of its column's type.
    pub is_subquery: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RowOrder {
    Any,
    Ascending,
    Descending,
}
