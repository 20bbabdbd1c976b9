//! The segments of one data source, and which of their rows are visible.
//!
//! A row is visible unless a replacement of a higher version covers its time. A replacing task's
//! version dates from when it began and an append's from when it was published, so a replacement
//! hides exactly the rows that were acknowledged before it began, and of two replacements the later
//! to begin wins, whichever ends first.

use std::collections::BTreeMap;
use std::sync::Arc;

use dolmen_model::{Interval, SegmentId, Timestamp};
use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use crate::floors::Floors;

/// A segment's file in deep storage.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SegmentFile {
    /// Its name there.
    pub key: String,
    /// Its length.
    pub bytes: u64,
    /// The checksum of its directory, by which another segment in its place is noticed.
    pub checksum: u32,
    /// How many rows it has.
    pub rows: u64,
    /// The shortest interval that holds them.
    pub span: Interval,
}

/// A published segment.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SegmentRecord {
    /// Its name.
    pub id: SegmentId,
    /// Its file.
    pub file: SegmentFile,
}

/// The part of a segment that a query sees.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Visible {
    /// The segment.
    pub segment: Arc<SegmentRecord>,
    /// Ordered, apart from one another, and not empty.
    pub intervals: Vec<Interval>,
}

/// The segments of one data source.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "Stored", into = "Stored")]
pub struct Timeline {
    used: OrdMap<Key, Arc<SegmentRecord>>,
    /// The segments of which no row is visible any more.
    unused: OrdMap<Key, Arc<SegmentRecord>>,
    floors: Floors,
}

/// Segments are ordered by start within classes of similar length, so a search knows how far before
/// an interval to begin, and one long segment does not make it read all the short ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    /// The span is shorter than two to this power.
    class: u32,
    start: Timestamp,
    version: u64,
    interval: Interval,
    partition: u32,
}

impl Key {
    fn of(SegmentRecord { id, file }: &SegmentRecord) -> Self {
        let class = u64::BITS - file.span.end.abs_diff(file.span.start).leading_zeros();
        Self {
            class,
            start: file.span.start,
            version: id.version,
            interval: id.interval,
            partition: id.partition,
        }
    }

    fn least(class: u32, start: Timestamp) -> Self {
        Self { class, start, version: 0, interval: Interval::new(i64::MIN, i64::MIN), partition: 0 }
    }
}

/// No span of this class is longer.
fn longest(class: u32) -> u64 {
    1_u64.checked_shl(class).unwrap_or(u64::MAX)
}

impl Timeline {
    /// What a query of the ordered `intervals` reads, in the order of time.
    pub fn visible(&self, intervals: &[Interval]) -> Vec<Visible> {
        let mut found: BTreeMap<_, Visible> = BTreeMap::new();
        for &interval in intervals {
            for (key, segment) in self.touching(interval) {
                let wanted = segment.file.span.overlap(interval).into_iter();
                for showing in wanted.flat_map(|wanted| self.floors.showing(wanted, key.version)) {
                    let new = || Visible { segment: segment.clone(), intervals: Vec::new() };
                    found.entry((key.start, key)).or_insert_with(new).intervals.push(showing);
                }
            }
        }
        found.into_values().collect()
    }

    /// From the first visible instant of any segment's span to the last.
    pub fn extent(&self) -> Option<Interval> {
        let showing = |(key, segment): (&Key, &Arc<SegmentRecord>)| {
            self.floors.showing(segment.file.span, key.version).reduce(Interval::hull)
        };
        let mut extent: Option<Interval> = None;
        for class in self.classes() {
            let members = || self.used.range(Key::least(class, i64::MIN)..Key::least(class + 1, i64::MIN));
            // From either end, only until the segments lie too far in to widen it.
            for member in members() {
                if extent.is_some_and(|extent| extent.start <= member.0.start) {
                    break;
                }
                extent = extent.into_iter().chain(showing(member)).reduce(Interval::hull);
            }
            for member in members().rev() {
                if extent.is_some_and(|extent| {
                    member.0.start.saturating_add_unsigned(longest(class)) <= extent.end
                }) {
                    break;
                }
                extent = extent.into_iter().chain(showing(member)).reduce(Interval::hull);
            }
        }
        extent
    }

    /// The segments that may have visible rows.
    pub fn used(&self) -> impl Iterator<Item = &Arc<SegmentRecord>> {
        self.used.values()
    }

    /// Up to `count` used segments, the latest in time first.
    pub(crate) fn latest(&self, count: usize) -> Vec<&Arc<SegmentRecord>> {
        let members = |class| self.used.range(Key::least(class, i64::MIN)..Key::least(class + 1, i64::MIN));
        let mut latest: Vec<_> = self.classes().flat_map(|class| members(class).rev().take(count)).collect();
        latest.sort_by_key(|(key, _)| std::cmp::Reverse((key.start, key.version, key.partition)));
        latest.into_iter().take(count).map(|(_, segment)| segment).collect()
    }

    /// The segments that newer versions hide completely, or that were marked unused.
    pub fn unused(&self) -> impl ExactSizeIterator<Item = &Arc<SegmentRecord>> {
        self.unused.values()
    }

    /// Whether replacements hide all of a segment, be they used or not.
    pub fn hides(&self, segment: &SegmentRecord) -> bool {
        self.floors.showing(segment.file.span, segment.id.version).next().is_none()
    }

    pub(crate) fn showing(&self, segment: &SegmentRecord) -> Vec<Interval> {
        Interval::condense(self.floors.showing(segment.file.span, segment.id.version).collect())
    }

    pub(crate) fn floors(&self) -> &Floors {
        &self.floors
    }

    /// Adds segments, or takes them back into use, and hides what is below `version` in `replaced`.
    /// It returns the segments that are now hidden completely, and so unused.
    pub(crate) fn publish(
        &mut self,
        segments: &[Arc<SegmentRecord>],
        replaced: &[Interval],
        version: u64,
    ) -> Vec<Arc<SegmentRecord>> {
        let mut affected: Vec<Key> = segments.iter().map(|segment| Key::of(segment)).collect();
        for (key, segment) in affected.iter().zip(segments) {
            self.unused.remove(key);
            self.used.insert(*key, segment.clone());
        }
        for &interval in replaced.iter().filter(|interval| !interval.is_empty()) {
            self.floors.raise(interval, version);
            affected.extend(self.touching(interval).map(|(key, _)| *key));
        }
        affected.sort_unstable();
        affected.dedup();
        let affected = affected.iter().map(|key| &self.used[key]);
        let hidden: Vec<_> = affected.filter(|segment| self.hides(segment)).cloned().collect();
        hidden.iter().for_each(|segment| self.mark_unused(segment));
        hidden
    }

    pub(crate) fn mark_unused(&mut self, segment: &SegmentRecord) {
        self.unused.extend(self.used.remove_with_key(&Key::of(segment)));
    }

    pub(crate) fn delete_unused(&mut self, segment: &SegmentRecord) {
        self.unused.remove(&Key::of(segment));
    }

    /// Undoes the replacements that hide `segment`.
    pub(crate) fn roll_back_to(&mut self, segment: &SegmentRecord) {
        self.floors.lower(segment.id.interval, segment.id.version);
    }

    /// Where a segment may have hidden older ones, judged by the floors alone. A replacement's rows lie
    /// nowhere above the floor, and an append's nowhere on it.
    pub(crate) fn may_replace(&self, segment: &SegmentRecord) -> Vec<Interval> {
        let SegmentId { interval, version, .. } = segment.id;
        if self.floors.steps(segment.file.span).any(|(_, floor)| floor < version) {
            return Vec::new();
        }
        let steps = self.floors.steps(interval).filter(|&(_, floor)| floor >= version);
        Interval::condense(steps.map(|(step, _)| step).collect())
    }

    fn classes(&self) -> impl Iterator<Item = u32> {
        let class_from = |class| self.used.get_next(&Key::least(class, i64::MIN)).map(|(key, _)| key.class);
        std::iter::successors(class_from(0), move |class| class_from(class + 1))
    }

    fn touching(&self, interval: Interval) -> impl Iterator<Item = (&Key, &Arc<SegmentRecord>)> {
        let candidates = self.classes().flat_map(move |class| {
            let earliest = interval.start.saturating_sub_unsigned(longest(class));
            self.used.range(Key::least(class, earliest)..Key::least(class, interval.end))
        });
        candidates.filter(move |(_, segment)| segment.file.span.overlap(interval).is_some())
    }
}

/// The stored form leaves the index out, so that the index can change between releases.
#[derive(Serialize, Deserialize)]
struct Stored {
    used: Vec<Arc<SegmentRecord>>,
    unused: Vec<Arc<SegmentRecord>>,
    floors: Floors,
}

impl From<Timeline> for Stored {
    fn from(timeline: Timeline) -> Self {
        let (used, unused) = (timeline.used().cloned().collect(), timeline.unused().cloned().collect());
        Self { used, unused, floors: timeline.floors }
    }
}

impl From<Stored> for Timeline {
    fn from(Stored { used, unused, floors }: Stored) -> Self {
        let index = |segments: Vec<Arc<SegmentRecord>>| {
            segments.into_iter().map(|segment| (Key::of(&segment), segment)).collect()
        };
        Self { used: index(used), unused: index(unused), floors }
    }
}
