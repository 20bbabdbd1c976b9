//! Time zones. The rules are compiled in, so that nodes on different hosts cut the same buckets.

use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

use crate::calendar::{MINUTE, SECOND};
use crate::{Invalid, Timestamp, invalid, text, time};

/// An IANA time zone or a fixed offset from UTC.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Zone(Option<TimeZone>);

impl Zone {
    /// Coordinated Universal Time.
    pub const UTC: Self = Self(None);

    /// Finds a zone by a name such as `Europe/Paris` or an offset such as `+05:30`.
    pub fn parse(name: &str) -> Result<Self, Invalid> {
        if matches!(name, "UTC" | "Etc/UTC" | "Z") {
            return Ok(Self::UTC);
        }
        let zone = match time::parse_offset(name) {
            Some(millis) => Offset::from_seconds((millis / SECOND) as i32).map(TimeZone::fixed),
            None => TimeZone::get(name),
        };
        zone.ok().filter(|zone| !zone.is_unknown()).map(|zone| Self(Some(zone))).ok_or_else(|| {
            invalid!(
                "{} is not a time zone; use a name such as Europe/Paris or an offset such as +05:30",
                text::quote(name)
            )
        })
    }

    /// A name that [`parse`](Self::parse) reads as this zone.
    pub fn name(&self) -> String {
        let Some(zone) = &self.0 else { return "UTC".into() };
        match (zone.to_fixed_offset(), zone.iana_name()) {
            (Err(_), Some(name)) => name.into(),
            _ => {
                let minutes = self.offset(0) / MINUTE;
                let sign = if minutes < 0 { '-' } else { '+' };
                format!("{sign}{:02}:{:02}", minutes.abs() / 60, minutes.abs() % 60)
            }
        }
    }

    /// How many milliseconds local time is ahead of UTC at `time`.
    pub fn offset(&self, time: Timestamp) -> i64 {
        self.0.as_ref().map_or(0, |zone| millis(zone.to_offset(nearest_instant(time))))
    }

    /// The instant at which the clocks show `local`. A repeated time means its first occurrence,
    /// and a skipped time moves forward by the length of the gap.
    pub fn resolve(&self, local: i64) -> Timestamp {
        let Some(zone) = &self.0 else { return local };
        let offset =
            match zone.to_ambiguous_timestamp(Offset::UTC.to_datetime(nearest_instant(local))).offset() {
                AmbiguousOffset::Unambiguous { offset } => offset,
                AmbiguousOffset::Gap { before, .. } | AmbiguousOffset::Fold { before, .. } => before,
            };
        local.saturating_sub(millis(offset))
    }

    /// The first instant in `after + 1..=until` whose offset differs from that at `after`, for a
    /// span too short to hold two changes.
    pub(crate) fn change_between(&self, mut after: Timestamp, mut until: Timestamp) -> Option<Timestamp> {
        let offset = self.offset(after);
        if self.offset(until) == offset {
            return None;
        }
        while until - after > 1 {
            let middle = after.midpoint(until);
            *(if self.offset(middle) == offset { &mut after } else { &mut until }) = middle;
        }
        Some(until)
    }
}

fn millis(offset: Offset) -> i64 {
    i64::from(offset.seconds()) * SECOND
}

/// Zone rules reach to the years ±9999. Beyond them the last known offset holds.
fn nearest_instant(time: Timestamp) -> jiff::Timestamp {
    let edge = if time < 0 { jiff::Timestamp::MIN } else { jiff::Timestamp::MAX };
    jiff::Timestamp::from_second(time.div_euclid(SECOND)).unwrap_or(edge)
}
