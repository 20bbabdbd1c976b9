//! What ingestion has noted in a segment about how it was loaded.

use dolmen_segment::Segment;
use serde::Deserialize;
use serde_json::Value;

use crate::Error;

/// Each part is in Druid's JSON, and null if it is not known.
#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Notes {
    /// In the form that combines the stored values.
    pub aggregators: Option<Vec<Value>>,
    pub query_granularity: Value,
    pub rollup: Value,
    pub timestamp_spec: Value,
}

impl Notes {
    pub fn of(segment: &Segment) -> Result<Self, Error> {
        Ok(segment.notes()?.and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default())
    }

    /// The name of each metric, and its aggregator.
    pub fn metrics(&self) -> impl Iterator<Item = (&str, &Value)> {
        self.aggregators.iter().flatten().filter_map(|it| Some((it["name"].as_str()?, it)))
    }
}
