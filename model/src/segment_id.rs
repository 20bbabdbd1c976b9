//! The names of data sources and segments.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Interval, Invalid, invalid, text, time};

/// Names one segment in a cluster, for ever.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SegmentId {
    /// The table that it is part of.
    pub data_source: Arc<str>,
    /// The span that all its rows lie in.
    pub interval: Interval,
    /// Its place in the cluster's history. A replacement hides every lower version.
    pub version: u64,
    /// Tells apart the segments of one interval and version.
    pub partition: u32,
}

impl fmt::Display for SegmentId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (start, end) = (time::format(self.interval.start), time::format(self.interval.end));
        write!(formatter, "{}_{start}_{end}_v{}", self.data_source, self.version)?;
        if self.partition > 0 {
            write!(formatter, "_{}", self.partition)?;
        }
        Ok(())
    }
}

/// Applies Druid's rules for the name of a data source, which also fit a task's id.
pub fn check_data_source_name(name: &str) -> Result<(), Invalid> {
    const NAME_BYTES_MAX: usize = 255;
    let fault = if name.is_empty() {
        "is empty"
    } else if name.len() > NAME_BYTES_MAX {
        "is longer than 255 bytes"
    } else if name.starts_with('.') {
        "starts with a dot"
    } else if name.contains('/') {
        "contains a slash"
    } else if name.contains(|letter: char| letter.is_control() || (letter.is_whitespace() && letter != ' ')) {
        "contains a control character, or white space other than a space"
    } else {
        return Ok(());
    };
    Err(invalid!("the name {} {fault}", text::quote(name)))
}
