//! The vocabulary that every other crate shares: timestamps, intervals, granularities, values and
//! segment ids, each with the spelling that Druid's JSON gives it.

mod calendar;
mod granularity;
mod interval;
pub mod json;
pub mod number;
mod period;
mod segment_id;
mod shard;
pub mod text;
pub mod time;
mod time_pattern;
mod value;
mod zone;

pub use granularity::Granularity;
pub use interval::Interval;
pub use period::Period;
pub use segment_id::{SegmentId, check_data_source_name};
pub use shard::{Extent, Shard};
pub use time::Timestamp;
pub use time_pattern::TimePattern;
pub use value::{ColumnType, Fold, Folds, TIME_COLUMN};
pub use zone::Zone;

/// Input that cannot be accepted. The message names the value and the cause.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error, serde::Serialize, serde::Deserialize)]
#[error("{0}")]
pub struct Invalid(pub String);

/// Builds an [`Invalid`] as `format!` builds a string.
#[macro_export]
macro_rules! invalid {
    ($($argument:tt)*) => { $crate::Invalid(format!($($argument)*)) };
}
