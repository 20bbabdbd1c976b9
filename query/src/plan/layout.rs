//! What is added to merged groups, and how they are written. None of it bears on a partial result.

use foldhash::HashMap;

#[derive(Debug, Default)]
pub(crate) struct Layout {
    /// For each subtotal, whether it keeps each dimension. With any, they replace the groups.
    pub subtotals: Vec<Vec<bool>>,
    /// By the position of each `grouping` aggregator, its value in each subtotal.
    pub indicators: HashMap<usize, Vec<i64>>,
    pub has_grand_total: bool,
    /// The name of a column that repeats each row's time.
    pub time_field: Option<String>,
    /// A groupBy's rows are bare lists.
    pub has_lists: bool,
    pub has_long_times: bool,
}
