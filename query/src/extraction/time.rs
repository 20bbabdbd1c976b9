//! The `timeFormat` function, and the spans of time over which it gives one text.

use std::ops::RangeInclusive;

use dolmen_model::{Granularity, Timestamp, Zone, time};

use crate::time_format::TimeFormat;

#[derive(Debug)]
pub struct TimeWriter {
    granularity: Granularity,
    /// Without one a time is written in ISO 8601, or as milliseconds.
    format: Option<TimeFormat>,
    /// The [step](TimeFormat::step) of the format.
    step: i64,
    zone: Zone,
    as_millis: bool,
}

impl TimeWriter {
    pub fn new(granularity: Granularity, format: Option<TimeFormat>, zone: Zone, as_millis: bool) -> Self {
        Self { granularity, step: format.as_ref().map_or(1, TimeFormat::step), format, zone, as_millis }
    }

    pub(super) fn read(&self, text: &str) -> Option<Timestamp> {
        text.parse().ok().filter(|_| self.as_millis).or_else(|| time::parse(text).ok())
    }

    pub(super) fn write(&self, time: Timestamp) -> String {
        let start = self.granularity.bucket(time).start;
        match &self.format {
            Some(format) => format.write(start, &self.zone),
            None if self.as_millis => start.to_string(),
            None => time::format_in(start, &self.zone),
        }
    }

    /// Times around `time` that are written as it is.
    pub(super) fn span(&self, time: Timestamp) -> RangeInclusive<Timestamp> {
        /// Zones change their offsets on whole seconds, and nearly all on quarters of an hour.
        const FINER_STEPS: [i64; 2] = [900_000, 1_000];
        let bucket = self.granularity.bucket(time);
        if !bucket.contains(time) {
            return time..=time;
        }
        if self.granularity != Granularity::NONE || self.step == 1 {
            return bucket.start..=bucket.end - 1;
        }
        let offset = self.zone.offset(time);
        let spans = [self.step].into_iter().chain(FINER_STEPS.into_iter().filter(|&finer| finer < self.step));
        let mut spans = spans.map(|step| {
            let start = time - (time + offset).rem_euclid(step);
            start.max(time::MIN)..=(start + step).min(time::MAX) - 1
        });
        let has_one_offset = |span: &RangeInclusive<Timestamp>| {
            self.zone.offset(*span.start()) == offset && self.zone.offset(*span.end()) == offset
        };
        spans.find(has_one_offset).unwrap_or(time..=time)
    }
}
