//! Sets of integers as sorted ranges: the form that a test takes on ids and on numbers.

use std::ops::RangeInclusive;

#[derive(Debug, Default)]
pub struct Ranges(Vec<RangeInclusive<i64>>);

impl Ranges {
    pub fn new(ranges: impl IntoIterator<Item = RangeInclusive<i64>>) -> Self {
        let mut ranges: Vec<_> = ranges.into_iter().filter(|range| !range.is_empty()).collect();
        ranges.sort_unstable_by_key(|range| *range.start());
        let mut joined = Self::default();
        ranges.into_iter().for_each(|range| joined.push(range));
        joined
    }

    /// Adds a range that does not start before any other.
    pub fn push(&mut self, range: RangeInclusive<i64>) {
        match self.0.last_mut() {
            _ if range.is_empty() => {}
            Some(last) if *range.start() <= last.end().saturating_add(1) => {
                *last = *last.start()..=*last.end().max(range.end())
            }
            _ => self.0.push(range),
        }
    }

    pub fn all(&self) -> &[RangeInclusive<i64>] {
        &self.0
    }

    /// The ranges that hold any value from `min` to `max`.
    #[inline]
    pub fn touching(&self, min: i64, max: i64) -> &[RangeInclusive<i64>] {
        let rest = &self.0[self.0.partition_point(|range| *range.end() < min)..];
        &rest[..rest.partition_point(|range| *range.start() <= max)]
    }

    /// `Some` if the values from `min` to `max` are all inside, or all outside.
    pub fn verdict(&self, min: i64, max: i64) -> Option<bool> {
        match self.touching(min, max) {
            [] => Some(false),
            [only] if only.contains(&min) && only.contains(&max) => Some(true),
            _ => None,
        }
    }

    #[inline]
    pub fn contains(&self, value: i64) -> bool {
        self.0
            .get(self.0.partition_point(|range| *range.end() < value))
            .is_some_and(|range| *range.start() <= value)
    }
}
