//! Intervals and time buckets, for the first months of 2021 and zones with a fixed offset.

use std::collections::BTreeSet;
use std::ops::Range;

use dolmen_model::{Timestamp, time};
use serde_json::Value;

use super::string;
use crate::nodes::items;
use crate::table::at;

const HOUR: i64 = 3_600_000;
const DAY: i64 = 24 * HOUR;
const KOLKATA: i64 = 11 * HOUR / 2;

pub fn intervals(list: &Value) -> Vec<Range<Timestamp>> {
    let ends = items(list).iter().map(|interval| interval.as_str().unwrap().split_once('/').unwrap());
    ends.map(|(start, end)| at(start)..at(end)).collect()
}

pub enum Buckets {
    All,
    Every { length: i64, origin: Timestamp },
    DaysInKolkata,
    Months(Vec<Timestamp>),
}

impl Buckets {
    pub fn new(granularity: &Value) -> Self {
        let every = |length, origin| Self::Every { length, origin: at(origin) };
        match granularity.as_str().or(granularity["type"].as_str()).unwrap_or("all") {
            "all" => Self::All,
            "none" => every(1, "1970-01-01"),
            "hour" => every(HOUR, "1970-01-01"),
            "day" => every(DAY, "1970-01-01"),
            "week" => every(7 * DAY, "2021-01-04"),
            "month" => Self::Months((1..=5).map(|month| at(&format!("2021-0{month}-01"))).collect()),
            "duration" => every(granularity["duration"].as_i64().unwrap(), string(granularity, "origin")),
            "period" if granularity["timeZone"] == "Asia/Kolkata" => Self::DaysInKolkata,
            other => panic!("the model has no granularity {other}"),
        }
    }

    pub fn around(&self, time: Timestamp) -> Range<Timestamp> {
        let (length, origin) = match self {
            Self::All => return time::MIN..time::MAX,
            Self::Every { length, origin } => (*length, *origin),
            Self::DaysInKolkata => (DAY, -KOLKATA),
            Self::Months(starts) => {
                let next = starts.iter().position(|&start| start > time).unwrap();
                return starts[next - 1]..starts[next];
            }
        };
        let start = time - (time - origin).rem_euclid(length);
        start..start + length
    }

    /// The starts of the buckets that `intervals` touch, from the first row to the last.
    pub fn touched(
        &self,
        intervals: &[Range<Timestamp>],
        first: Timestamp,
        last: Timestamp,
    ) -> BTreeSet<i64> {
        let mut starts = BTreeSet::new();
        for interval in intervals {
            let mut time = interval.start.max(first);
            while time < interval.end.min(last + 1) {
                starts.insert(self.around(time).start);
                time = self.around(time).end;
            }
        }
        starts
    }

    /// The one bucket of `all` has no particular time.
    pub fn spell(&self, start: Timestamp) -> Value {
        match self {
            Self::All => Value::Null,
            Self::DaysInKolkata => time::format(start + KOLKATA).replace('Z', "+05:30").into(),
            _ => time::format(start).into(),
        }
    }
}
