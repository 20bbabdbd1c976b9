//! Half-open spans of time.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::json::Json;
use crate::{Invalid, Period, Timestamp, Zone, invalid, text, time};

/// The instants from `start` up to, but without, `end`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Interval {
    /// The first instant inside.
    pub start: Timestamp,
    /// The first instant after.
    pub end: Timestamp,
}

impl Interval {
    /// All of time.
    pub const ETERNITY: Self = Self::new(time::MIN, time::MAX);

    /// The interval from `start` to `end`.
    pub const fn new(start: Timestamp, end: Timestamp) -> Self {
        Self { start, end }
    }

    /// Reads `start/end`, `start/period` or `period/end`.
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let (first, second) = text.split_once('/').ok_or_else(|| {
            invalid!("{} is not an interval such as 2020-01-01/2020-02-01", text::quote(text))
        })?;
        let shifted = |time: Timestamp, period: &str, count: i64| {
            Period::parse(period)
                .map(|period| period.add_to(time, count, &Zone::UTC).clamp(time::MIN, time::MAX))
        };
        let interval = if first.starts_with(['P', 'p']) {
            let end = time::parse(second)?;
            Self::new(shifted(end, first, -1)?, end)
        } else {
            let start = time::parse(first)?;
            Self::new(
                start,
                if second.starts_with(['P', 'p']) {
                    shifted(start, second, 1)?
                } else {
                    time::parse(second)?
                },
            )
        };
        if interval.end < interval.start {
            return Err(invalid!("the interval {} ends before it starts", text::quote(text)));
        }
        Ok(interval)
    }

    /// Reads one interval or a list of them, [condensed](Self::condense).
    pub fn list_from_json(json: &Json<'_>) -> Result<Vec<Self>, Invalid> {
        let items = if json.value().is_string() { vec![json.clone()] } else { json.items()? };
        items.iter().map(|item| item.parse(Self::parse)).collect::<Result<_, _>>().map(Self::condense)
    }

    /// The same instants as the fewest intervals, in order.
    pub fn condense(mut intervals: Vec<Self>) -> Vec<Self> {
        intervals.retain(|interval| !interval.is_empty());
        intervals.sort_unstable();
        intervals.dedup_by(|next, kept| {
            let joins = next.start <= kept.end;
            if joins {
                kept.end = kept.end.max(next.end);
            }
            joins
        });
        intervals
    }

    /// Whether it holds no instant.
    pub fn is_empty(self) -> bool {
        self.end <= self.start
    }

    /// Whether `time` is inside.
    pub fn contains(self, time: Timestamp) -> bool {
        self.start <= time && time < self.end
    }

    /// The instants in both, if there are any.
    pub fn overlap(self, other: Self) -> Option<Self> {
        Some(Self::new(self.start.max(other.start), self.end.min(other.end))).filter(|both| !both.is_empty())
    }

    /// The shortest interval that holds both.
    pub fn hull(self, other: Self) -> Self {
        Self::new(self.start.min(other.start), self.end.max(other.end))
    }
}

impl fmt::Display for Interval {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", time::format(self.start), time::format(self.end))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_periods_on_either_side() {
        assert_eq!(Interval::parse("2020-01-31/P1M"), Interval::parse("2020-01-31/2020-02-29"));
        assert_eq!(Interval::parse("P2M/2018"), Interval::parse("2017-11/2018"));
        assert!(Interval::parse("2021/2020").unwrap_err().0.contains("ends before it starts"));
    }

    #[test]
    fn condenses_overlapping_and_touching_intervals() {
        let intervals =
            [(5, 7), (0, 2), (1, 3), (9, 9), (7, 8)].map(|(start, end)| Interval::new(start, end));
        assert_eq!(Interval::condense(intervals.into()), [Interval::new(0, 3), Interval::new(5, 8)]);
    }
}
