//! What a segmentMetadata query asks of each segment.

use foldhash::HashSet;

use super::{Body, Plan};

#[derive(Debug)]
pub(crate) struct Inspection {
    /// `None` is all of them.
    pub columns: Option<HashSet<String>>,
    pub aspects: Vec<Aspect>,
    /// With one, all segments are described together.
    pub merge: Option<Strategy>,
    /// Whether the query gives no intervals.
    pub is_of_recent: bool,
}

impl Inspection {
    pub fn asks(&self, aspect: Aspect) -> bool {
        self.aspects.contains(&aspect)
    }
}

/// Druid's analysis types.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Aspect {
    Cardinality,
    Size,
    Interval,
    TimestampSpec,
    QueryGranularity,
    Aggregators,
    MinMax,
    Rollup,
}

/// What to say of aggregators on which the segments do not agree.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Strategy {
    /// Nothing of any.
    Strict,
    /// Null for those.
    Lenient,
    Earliest,
    Latest,
}

impl Plan {
    /// If there is one, only the segments within so many milliseconds of the last one's end are read.
    pub fn recent_millis(&self) -> Option<i64> {
        const WEEK_MILLIS: i64 = 7 * 86_400_000;
        matches!(&self.body, Body::Segments(inspection) if inspection.is_of_recent).then_some(WEEK_MILLIS)
    }
}
