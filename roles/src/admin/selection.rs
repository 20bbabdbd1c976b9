//! The ways in which a request names some of a data source's segments.

use std::collections::BTreeSet;

use dolmen_metadata::SegmentRecord;
use dolmen_model::json::{Fields, Json};
use dolmen_model::text::quote;
use dolmen_model::{Interval, Invalid, SegmentId, invalid, time};
use serde_json::Value;

/// Some of the segments of one data source.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Selection {
    /// Every one.
    All,
    /// Those that lie wholly inside an interval, and have one of the versions if any are given.
    Within(Interval, Option<BTreeSet<u64>>),
    /// Those with these ids.
    Ids(BTreeSet<SegmentId>),
}

impl Selection {
    /// Reads the body of Druid's `markUsed` and `markUnused`.
    pub fn from_json(data_source: &str, body: &Value) -> Result<Self, Invalid> {
        Json::root(body).object(|fields| {
            let interval = fields.optional("interval", |interval| interval.parse(Interval::parse))?;
            let ids = fields.list("segmentIds", |id| id.parse(|id| parse_segment_id(data_source, id)))?;
            match (interval, read_versions(fields)?, ids.is_empty()) {
                (Some(interval), versions, true) => Ok(Self::Within(interval, versions)),
                (None, None, false) => Ok(Self::Ids(ids.into_iter().collect())),
                _ => Err(invalid!(r#"give either "segmentIds", or "interval" and perhaps "versions""#)),
            }
        })
    }

    /// Whether a segment of the data source is among them.
    pub fn has(&self, SegmentRecord { id, .. }: &SegmentRecord) -> bool {
        match self {
            Self::All => true,
            Self::Within(interval, versions) => {
                interval.hull(id.interval) == *interval
                    && versions.as_ref().is_none_or(|versions| versions.contains(&id.version))
            }
            Self::Ids(ids) => ids.contains(id),
        }
    }
}

/// Reads the field `versions`. As in Druid, an empty list selects nothing.
pub fn read_versions(fields: &Fields<'_>) -> Result<Option<BTreeSet<u64>>, Invalid> {
    let version = |json: &Json<'_>| {
        parse_version(json.text()?).ok_or_else(|| json.expected("a segment's version, such as \"v12\""))
    };
    fields.optional("versions", |versions| Ok(versions.list(version)?.into_iter().collect()))
}

fn parse_version(text: &str) -> Option<u64> {
    text.strip_prefix('v')?.parse().ok()
}

/// Reads an id as [`SegmentId`] writes it. The data source has to be known, as its name may look like
/// the other parts.
pub fn parse_segment_id(data_source: &str, text: &str) -> Result<SegmentId, Invalid> {
    let parse = || {
        let mut parts = text.strip_prefix(data_source)?.strip_prefix('_')?.splitn(4, '_');
        let (start, end) = (time::parse(parts.next()?).ok()?, time::parse(parts.next()?).ok()?);
        Some(SegmentId {
            data_source: data_source.into(),
            interval: Interval::new(start, end),
            version: parse_version(parts.next()?)?,
            partition: parts.next().map_or(Ok(0), str::parse).ok()?,
        })
    };
    parse().ok_or_else(|| invalid!("{} is not the id of a segment of {}", quote(text), quote(data_source)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_every_id_that_is_written() {
        for (interval, partition) in [(Interval::ETERNITY, 0), (Interval::new(-1, 86_400_000), 7)] {
            let id = SegmentId { data_source: "a_2020_v1".into(), interval, version: 12, partition };
            assert_eq!(parse_segment_id("a_2020_v1", &id.to_string()), Ok(id.clone()));
            assert!(parse_segment_id("a", &id.to_string()).is_err());
        }
        for text in ["", "t", "t_2020_2021", "t_2020_2021_1", "t_2020_2021_v1_", "t_2020_2021_v1_1_1"] {
            assert!(parse_segment_id("t", text).is_err(), "{text}");
        }
    }
}
