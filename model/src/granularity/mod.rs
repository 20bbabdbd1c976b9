//! Granularities: ways to cut time into buckets.
//!
//! Every granularity is a partition: each instant lies in exactly one bucket, and every instant of
//! that bucket gives the same bucket back. Period buckets get this from one rule. Boundary number
//! `k` is the origin moved by `k` periods in a single step, and an instant belongs to the last
//! boundary that is not after it.

mod stored;

use crate::calendar::{DAY, HOUR, MINUTE, SECOND};
use crate::json::{Fields, Json};
use crate::{Interval, Invalid, Period, Timestamp, Zone, invalid, text, time};

/// A way to cut time into buckets.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Granularity {
    cut: Cut,
    zone: Zone,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Cut {
    Never,
    /// Buckets of one exact length.
    Every {
        millis: i64,
        origin: Timestamp,
    },
    /// On each hour, minute or second of the local clock, whatever its offset at the time.
    Clock {
        millis: i64,
    },
    /// Buckets with days or months in them, whose lengths vary.
    Calendar {
        period: Period,
        origin: Timestamp,
    },
}

const NAMED: [(&str, &str); 15] = [
    ("none", "PT0.001S"),
    ("second", "PT1S"),
    ("minute", "PT1M"),
    ("five_minute", "PT5M"),
    ("ten_minute", "PT10M"),
    ("fifteen_minute", "PT15M"),
    ("thirty_minute", "PT30M"),
    ("hour", "PT1H"),
    ("six_hour", "PT6H"),
    ("eight_hour", "PT8H"),
    ("day", "P1D"),
    ("week", "P1W"),
    ("month", "P1M"),
    ("quarter", "P3M"),
    ("year", "P1Y"),
];

impl Granularity {
    /// One bucket for all of time.
    pub const ALL: Self = Self { cut: Cut::Never, zone: Zone::UTC };
    /// A bucket for each millisecond.
    pub const NONE: Self = Self { cut: Cut::Every { millis: 1, origin: 0 }, zone: Zone::UTC };
    /// Days in UTC.
    pub const DAY: Self = Self { cut: Cut::Every { millis: DAY, origin: 0 }, zone: Zone::UTC };

    /// Finds one of Druid's simple granularities, such as `hour`, in any letter case.
    pub fn named(name: &str) -> Result<Self, Invalid> {
        if name.eq_ignore_ascii_case("all") {
            return Ok(Self::ALL);
        }
        match NAMED.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)) {
            Some((_, period)) => Self::period(period, None, Zone::UTC),
            None => Err(invalid!(
                "{} is not a granularity; use all, {}, or an object with a period",
                text::quote(name),
                NAMED.map(|(known, _)| known).join(", ")
            )),
        }
    }

    /// Buckets of an ISO 8601 period. Without an origin they count from the local start of 1970,
    /// except that single weeks start on Mondays, and hours on the hour of today's clocks.
    pub fn period(spelling: &str, origin: Option<Timestamp>, zone: Zone) -> Result<Self, Invalid> {
        const FIRST_MONDAY: i64 = 4 * DAY;
        const START_OF_2020: i64 = 18_262 * DAY;
        let period = Period::parse(spelling)?;
        let length = period.mean_millis();
        if !(1..=time::MAX).contains(&length) {
            return Err(invalid!("the period {} is empty or too long", text::quote(spelling)));
        }
        let is = |spellings: &[&str]| spellings.iter().any(|other| other.eq_ignore_ascii_case(spelling));
        let follows_clock = origin.is_none() && zone != Zone::UTC && is(&["PT1H", "PT1M", "PT1S"]);
        let is_hours = is(&[&format!("PT{}H", length / HOUR)]) && !follows_clock;
        let origin =
            origin.unwrap_or_else(|| match zone.resolve(if is(&["P1W"]) { FIRST_MONDAY } else { 0 }) {
                // As in Druid. Singapore and Kathmandu have moved their clocks by part of an hour since 1970.
                start if is_hours && start < 0 => {
                    start - (start + zone.offset(START_OF_2020)).rem_euclid(HOUR)
                }
                start => start,
            });
        let cut = if follows_clock {
            debug_assert!(matches!(length, HOUR | MINUTE | SECOND));
            Cut::Clock { millis: length }
        } else if period.months == 0 && (period.days == 0 || zone == Zone::UTC) {
            Cut::Every { millis: length, origin }
        } else {
            Cut::Calendar { period, origin }
        };
        Ok(Self { cut, zone })
    }

    /// Reads a name, or an object of type `period`, `duration`, `all` or `none`.
    pub fn from_json(json: &Json<'_>) -> Result<Self, Invalid> {
        if json.value().is_string() {
            return json.parse(Self::named);
        }
        json.object(|fields| {
            let kind = fields.required("type")?;
            match kind.text()? {
                "all" => Ok(Self::ALL),
                "none" => Ok(Self::NONE),
                "period" => {
                    let zone =
                        fields.optional("timeZone", |zone| zone.parse(Zone::parse))?.unwrap_or(Zone::UTC);
                    let origin = read_origin(fields)?;
                    fields.required("period")?.parse(|period| Self::period(period, origin, zone))
                }
                "duration" => {
                    fields.refuse(&["timeZone"])?;
                    let millis = fields.required("duration")?.integer_in(1..=time::MAX)?;
                    let origin = read_origin(fields)?.unwrap_or(0);
                    Ok(Self { cut: Cut::Every { millis, origin }, zone: Zone::UTC })
                }
                _ => Err(kind.unsupported("granularity type", &["period", "duration", "all", "none"])),
            }
        })
    }

    /// Whether there is one bucket only.
    pub fn is_all(&self) -> bool {
        self.cut == Cut::Never
    }

    /// The zone in which bucket times are written.
    pub fn zone(&self) -> &Zone {
        &self.zone
    }

    /// The bucket that holds `time`. Times outside [`Interval::ETERNITY`] count as its nearest end.
    #[inline]
    pub fn bucket(&self, time: Timestamp) -> Interval {
        let time = time.clamp(time::MIN, time::MAX - 1);
        let (start, end) = match self.cut {
            Cut::Never => return Interval::ETERNITY,
            Cut::Every { millis, origin } => {
                let start = time - (time - origin).rem_euclid(millis);
                (start, start + millis)
            }
            Cut::Clock { millis } => self.clock_bucket(time, millis),
            Cut::Calendar { period, origin } => self.calendar_bucket(time, period, origin),
        };
        Interval::new(start.max(time::MIN), end.min(time::MAX))
    }

    /// A change of offset ends a bucket, as it need not be a whole number of units.
    fn clock_bucket(&self, time: Timestamp, millis: i64) -> (Timestamp, Timestamp) {
        let start = time - (time + self.zone.offset(time)).rem_euclid(millis);
        let end = start + millis;
        (
            self.zone.change_between(start, time).unwrap_or(start),
            self.zone.change_between(time, end).unwrap_or(end),
        )
    }

    fn calendar_bucket(&self, time: Timestamp, period: Period, origin: Timestamp) -> (Timestamp, Timestamp) {
        let boundary = |number: i64| period.add_to(origin, number, &self.zone);
        let mut number = (time - origin).div_euclid(period.mean_millis());
        while boundary(number) > time {
            number -= 1;
        }
        while boundary(number + 1) <= time {
            number += 1;
        }
        (boundary(number), boundary(number + 1))
    }
}

fn read_origin(fields: &Fields<'_>) -> Result<Option<Timestamp>, Invalid> {
    fields.optional("origin", |origin| match origin.value().is_number() {
        true => origin.integer_in(time::MIN..=time::MAX),
        false => origin.parse(time::parse),
    })
}
