//! What is known of one segment, or of several together.

use std::cmp::{max_by, min_by};
use std::collections::BTreeMap;

use dolmen_model::{Interval, SegmentId, Timestamp, text};
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use serde_json::Value;

/// Where a segment comes among others: by time, then by version.
pub type Rank = (Timestamp, Timestamp, u64, u32);

#[derive(Serialize, Deserialize)]
pub struct Analysis {
    /// The last of the segments.
    pub last: SegmentId,
    pub is_merged: bool,
    /// Whether they are of several tables.
    pub is_mixed: bool,
    pub intervals: Vec<Interval>,
    /// Those of later segments come first.
    pub columns: Vec<ColumnAnalysis>,
    pub size: u64,
    pub rows: u64,
    pub aggregators: BTreeMap<String, Versions>,
    /// Whether every segment says what its aggregators are, and with several whether each has some.
    pub has_all_aggregators: bool,
    /// These are null unless all the segments know and agree.
    pub timestamp_spec: Value,
    pub granularity: Value,
    pub rollup: Value,
}

#[derive(Default, Serialize, Deserialize)]
pub struct ColumnAnalysis {
    pub name: String,
    /// Druid's names of its types. Segments may disagree.
    pub kinds: Vec<String>,
    pub is_multi_value: bool,
    pub has_nulls: bool,
    pub size: u64,
    /// The most values that it has in one segment, null included. Only strings have these three.
    pub cardinality: Option<u64>,
    pub least: Option<String>,
    pub greatest: Option<String>,
}

/// The aggregators that segments have under one name.
#[derive(Serialize, Deserialize)]
pub struct Versions {
    pub earliest: (Rank, Value),
    pub latest: (Rank, Value),
    pub agree: bool,
}

pub fn rank(id: &SegmentId) -> Rank {
    (id.interval.start, id.interval.end, id.version, id.partition)
}

impl Analysis {
    pub fn merge(self, other: Self) -> Self {
        let (mut later, earlier) =
            if rank(&self.last) < rank(&other.last) { (other, self) } else { (self, other) };
        later.is_merged = true;
        later.is_mixed |= earlier.is_mixed || later.last.data_source != earlier.last.data_source;
        later.intervals = Interval::condense([later.intervals, earlier.intervals].concat());
        later.size = later.size.saturating_add(earlier.size);
        later.rows = later.rows.saturating_add(earlier.rows);

        let places: HashMap<&str, usize> = later.columns.iter().map(|it| &*it.name).zip(0..).collect();
        let places: Vec<_> = earlier.columns.iter().map(|it| places.get(&*it.name).copied()).collect();
        for (column, place) in earlier.columns.into_iter().zip(places) {
            match place {
                Some(place) => later.columns[place].merge(column),
                None => later.columns.push(column),
            }
        }

        later.has_all_aggregators &=
            earlier.has_all_aggregators && !later.aggregators.is_empty() && !earlier.aggregators.is_empty();
        for (name, theirs) in earlier.aggregators {
            let merged = match later.aggregators.remove(&name) {
                Some(ours) => ours.merge(theirs),
                None => theirs,
            };
            later.aggregators.insert(name, merged);
        }
        for (ours, theirs) in [
            (&mut later.timestamp_spec, earlier.timestamp_spec),
            (&mut later.granularity, earlier.granularity),
            (&mut later.rollup, earlier.rollup),
        ] {
            if *ours != theirs {
                *ours = Value::Null;
            }
        }
        later
    }

    /// An estimate from above, with room for its JSON.
    pub fn heap_bytes(&self) -> usize {
        const BYTES_PER_ITEM: usize = 1 << 10;
        let texts =
            self.columns.iter().flat_map(|it| [Some(&it.name), it.least.as_ref(), it.greatest.as_ref()]);
        BYTES_PER_ITEM * (2 + self.columns.len() + 2 * self.aggregators.len())
            + 8 * size_of_val(&self.intervals[..])
            + 3 * texts.flatten().map(String::len).sum::<usize>()
    }
}

impl ColumnAnalysis {
    fn merge(&mut self, other: Self) {
        let by_text = |a: &Option<String>, b: &Option<String>| match (a, b) {
            (Some(a), Some(b)) => text::compare(a.as_bytes(), b.as_bytes()),
            _ => a.is_some().cmp(&b.is_some()),
        };
        self.kinds.extend(other.kinds);
        self.kinds.sort_unstable();
        self.kinds.dedup();
        self.is_multi_value |= other.is_multi_value;
        self.has_nulls |= other.has_nulls;
        self.size = self.size.saturating_add(other.size);
        self.cardinality = self.cardinality.max(other.cardinality);
        self.least = min_by(self.least.take(), other.least, by_text);
        self.greatest = max_by(self.greatest.take(), other.greatest, by_text);
    }
}

impl Versions {
    fn merge(self, other: Self) -> Self {
        Self {
            agree: self.agree && other.agree && self.latest.1 == other.latest.1,
            earliest: min_by(self.earliest, other.earliest, |a, b| a.0.cmp(&b.0)),
            latest: max_by(self.latest, other.latest, |a, b| a.0.cmp(&b.0)),
        }
    }
}
