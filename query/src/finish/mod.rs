//! From merged groups to Druid's answer: subtotals, empty buckets, having, order, limit, and JSON.
//!
//! Columns are computed on demand, for the groups still in the running. A topN of a million groups
//! reads one aggregator for all of them, and everything else for its winners alone.

mod columns;
mod having;
mod leaders;
mod order;
mod parts;
mod render;
mod rows;

use columns::Source;
use dolmen_model::{Granularity, Interval};
pub use render::Pieces;

use crate::Error;
use crate::group::Groups;
use crate::plan::Shape;
use crate::runtime::Reservation;

/// Empty buckets cost nothing to store and something to send, so only so many are filled in.
const FILLED_BUCKETS_MAX: usize = 1_000_000;
/// What sorting holds for each group: its slot, a column's value, a rank and a sort key.
const SORT_BYTES_PER_GROUP: usize = 96;

/// The rows of an answer.
pub struct Ordered {
    source: Source,
    slots: Vec<u32>,
    /// A topN's time buckets, the empty ones too.
    buckets: Vec<Interval>,
    /// The grand total, which comes last.
    total: Option<(Source, u32)>,
    _memory: Reservation,
}

pub fn order(mut groups: Groups, intervals: &[Interval], extent: Option<Interval>) -> Result<Ordered, Error> {
    let grouping = groups.grouping.clone();
    if !grouping.layout.subtotals.is_empty() {
        groups = groups.subtotals(&grouping.layout.subtotals, 0)?;
    }
    check_sums(&groups)?;
    let (mut buckets, granularity) = (Vec::new(), &grouping.granularity);
    let slots = match grouping.shape {
        Shape::Timeseries { skip_empty_buckets: false, descending } => {
            // A total is a row even where there is no data, as in SQL.
            let extent = if granularity.is_all() { Some(Interval::ETERNITY) } else { extent };
            let buckets = buckets_within(extent, intervals, granularity, descending, grouping.limit.end())?;
            Some(buckets.into_iter().map(|bucket| groups.slot_of_bucket(bucket)).collect::<Result<_, _>>()?)
        }
        Shape::GroupBy if groups.keys.is_empty() => Some(vec![groups.slot_of_bucket(Interval::ETERNITY)?]),
        Shape::TopN => {
            buckets = buckets_within(extent, intervals, granularity, false, usize::MAX)?;
            None
        }
        _ => None,
    };
    let mut memory = groups.budget.reservation();
    let mut first_time = intervals.first().map_or(0, |interval| interval.start);
    if let Some(extent) = extent.filter(|_| grouping.shape != Shape::GroupBy) {
        first_time = first_time.max(extent.start);
    }
    let source = Source { groups, first_time, is_void: false };
    let slots = match slots {
        Some(slots) => having::keep(&source, slots),
        None => leaders::contenders(&source, grouping.limit.end(), &mut memory)?,
    };
    memory.cover((slots.len() + 2 * buckets.len()) * SORT_BYTES_PER_GROUP)?;
    let slots = order::sort_and_limit(&source, slots, grouping.limit);
    let mut total = None;
    if grouping.layout.has_grand_total {
        let (groups, slot) = source.groups.total(&slots)?;
        check_sums(&groups)?;
        total = Some((Source { groups, first_time, is_void: slots.is_empty() }, slot));
    }
    Ok(Ordered { source, slots, buckets, total, _memory: memory })
}

fn check_sums(groups: &Groups) -> Result<(), Error> {
    match groups.table.overflowed() {
        Some(index) => Err(Error::Overflow { aggregator: groups.grouping.aggregators[index].name.clone() }),
        None => Ok(()),
    }
}

/// The first `count` buckets that touch both the query's `intervals` and the data's `extent`.
///
/// Unlike Druid's, they include the buckets between segments, so they do not depend on how the rows
/// happen to be split.
fn buckets_within(
    extent: Option<Interval>,
    intervals: &[Interval],
    granularity: &Granularity,
    descending: bool,
    count: usize,
) -> Result<Vec<Interval>, Error> {
    let Some(extent) = extent else { return Ok(Vec::new()) };
    let mut spans: Vec<Interval> = intervals.iter().filter_map(|interval| interval.overlap(extent)).collect();
    if descending {
        spans.reverse();
    }
    let mut buckets = Vec::new();
    for span in spans {
        let mut time = if descending { span.end - 1 } else { span.start };
        while span.contains(time) && buckets.len() < count {
            let bucket = granularity.bucket(time);
            time = if descending { bucket.start - 1 } else { bucket.end };
            if buckets.last() != Some(&bucket) {
                buckets.push(bucket);
            }
            if buckets.len() > FILLED_BUCKETS_MAX {
                return Err(Error::TooLarge(format!(
                    "the query has more than {FILLED_BUCKETS_MAX} time buckets; use a coarser granularity, \
                     a shorter interval, or in a timeseries the context key skipEmptyBuckets"
                )));
            }
        }
    }
    Ok(buckets)
}
