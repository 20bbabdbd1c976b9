//! Times, as milliseconds since 1970.

use std::ops::RangeInclusive;

use dolmen_model::text::quote;
use dolmen_model::{Granularity, Interval, Invalid, Period, TimePattern, Timestamp, Zone, invalid, time};
use jiff::SignedDuration;
use jiff::civil::{self, DateTime};

use super::arguments::{Arguments, Settings, Stop};
use super::{Body, Function, Gives, Kernel, Prepare, always_null, function, kernel, prepared};
use crate::expr::Value;
use crate::time_format::TimeFormat;

pub const TABLE: &[Function] = &[
    prepared("timestamp", 1..=2, &[1], |settings| parse_or_fail(settings, 1)),
    prepared("unix_timestamp", 1..=2, &[1], |settings| parse_or_fail(settings, 1000)),
    prepared("timestamp_parse", 1..=3, &[1, 2], |settings| {
        let read = reader(settings)?;
        kernel(move |call| Ok(read(&call.text(0)?).into()))
    }),
    prepared("timestamp_format", 1..=3, &[1, 2], format).giving(Gives::Text),
    varying("timestamp_floor", 2..=4, &[1, 2, 3], |settings| round(settings, false)),
    varying("timestamp_ceil", 2..=4, &[1, 2, 3], |settings| round(settings, true)),
    varying("timestamp_shift", 3..=4, &[1, 3], shift),
    varying("timestamp_extract", 2..=3, &[1, 2], extract),
];

type Part = fn(DateTime) -> i16;

const PARTS: [(&str, Part); 16] = [
    ("MILLISECOND", DateTime::millisecond),
    ("SECOND", |time| time.second().into()),
    ("MINUTE", |time| time.minute().into()),
    ("HOUR", |time| time.hour().into()),
    ("DAY", |time| time.day().into()),
    ("DOW", |time| time.weekday().to_monday_one_offset().into()),
    ("ISODOW", |time| time.weekday().to_monday_one_offset().into()),
    ("DOY", DateTime::day_of_year),
    ("WEEK", |time| time.iso_week_date().week().into()),
    ("MONTH", |time| time.month().into()),
    ("QUARTER", |time| ((time.month() + 2) / 3).into()),
    ("YEAR", DateTime::year),
    ("ISOYEAR", |time| time.iso_week_date().year()),
    ("DECADE", |time| time.year().div_euclid(10)),
    ("CENTURY", |time| (time.year() + 99).div_euclid(100)),
    ("MILLENNIUM", |time| (time.year() + 999).div_euclid(1000)),
];

/// A function whose settings may come from the row.
const fn varying(
    name: &'static str,
    arity: RangeInclusive<usize>,
    settings: &'static [usize],
    prepare: Prepare,
) -> Function {
    function(name, arity, Body::Prepared { settings, may_vary: true, prepare })
}

fn zone(settings: &Settings<'_>, position: usize) -> Result<Zone, Invalid> {
    Ok(settings.parse(position, Zone::parse)?.unwrap_or(Zone::UTC))
}

fn check(time: Timestamp) -> Result<Timestamp, Invalid> {
    if (time::MIN..time::MAX).contains(&time) {
        Ok(time)
    } else {
        Err(invalid!("{time} is too far off to be a time"))
    }
}

fn instant(call: &mut Arguments<'_, '_>) -> Result<Timestamp, Stop> {
    Ok(check(call.long(0)?)?)
}

/// Reads by the pattern in the second argument, or else ISO 8601, in the zone of the third.
fn reader(settings: &Settings<'_>) -> Result<impl Fn(&str) -> Option<Timestamp> + use<>, Invalid> {
    let (pattern, zone) = (settings.parse(1, TimePattern::compile)?, zone(settings, 2)?);
    Ok(move |text: &str| match &pattern {
        Some(pattern) => pattern.read(text, &zone),
        None => time::parse_in(text, &zone).ok(),
    })
}

fn parse_or_fail(settings: &Settings<'_>, unit_millis: i64) -> Result<Kernel, Invalid> {
    let read = reader(settings)?;
    kernel(move |call| {
        let text = call.text(0)?;
        let time = read(&text).ok_or_else(|| {
            invalid!("{} is not a time in this format; timestamp_parse gives null instead", quote(&text))
        })?;
        Ok((time / unit_millis).into())
    })
}

fn format(settings: &Settings<'_>) -> Result<Kernel, Invalid> {
    let (format, zone) = (settings.parse(1, TimeFormat::compile)?, zone(settings, 2)?);
    kernel(move |call| {
        let time = instant(call)?;
        Ok(match &format {
            Some(format) => format.write(time, &zone).into(),
            None => time::format_in(time, &zone).into(),
        })
    })
}

fn granularity(settings: &Settings<'_>) -> Result<Option<Granularity>, Invalid> {
    let zone = zone(settings, 3)?;
    let origin = match settings.get(2) {
        Some(&Value::Long(origin)) => Some(check(origin)?),
        _ => settings.parse(2, |origin| time::parse_in(origin, &zone))?,
    };
    settings.parse(1, |period| Granularity::period(period, origin, zone))
}

fn round(settings: &Settings<'_>, is_upward: bool) -> Result<Kernel, Invalid> {
    let Some(granularity) = granularity(settings)? else { return always_null() };
    kernel(move |call| {
        let time = instant(call)?;
        let bucket = granularity.bucket(time);
        Ok(if is_upward && bucket.start < time { bucket.end } else { bucket.start }.into())
    })
}

fn shift(settings: &Settings<'_>) -> Result<Kernel, Invalid> {
    let zone = zone(settings, 3)?;
    let Some(period) = settings.parse(1, Period::parse)? else { return always_null() };
    kernel(move |call| Ok(check(period.add_to(instant(call)?, call.long(2)?, &zone))?.into()))
}

/// What the clocks of `zone` show at `time`.
fn local(time: Timestamp, zone: &Zone) -> Result<DateTime, Invalid> {
    let since_1970 = SignedDuration::from_millis(time.saturating_add(zone.offset(time)));
    let local = civil::datetime(1970, 1, 1, 0, 0, 0, 0).checked_add(since_1970).ok();
    local
        .filter(|local| local.year() > 0)
        .ok_or_else(|| invalid!("the time {time} is outside the years 1 to 9999"))
}

fn extract(settings: &Settings<'_>) -> Result<Kernel, Invalid> {
    let zone = zone(settings, 2)?;
    let part =
        settings.parse(1, |unit| match PARTS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit)) {
            Some(&(_, part)) => Ok(Some(part)),
            None if unit.eq_ignore_ascii_case("EPOCH") => Ok(None),
            None => Err(invalid!(
                "{} is not a supported unit; use one of EPOCH, {}",
                quote(unit),
                PARTS.map(|(name, _)| name).join(", ")
            )),
        })?;
    match part {
        None => always_null(),
        Some(None) => kernel(|call| Ok((instant(call)? / 1000).into())),
        Some(Some(part)) => kernel(move |call| Ok(i64::from(part(local(instant(call)?, &zone)?)).into())),
    }
}

/// Tells for how long a function of time keeps its value, so that sorted times need few calls.
pub struct Steady {
    granularity: Granularity,
    /// Whether a bucket's start belongs to the bucket before it.
    is_upward: bool,
    /// Whether it is the value's distance from the time that is kept.
    pub is_shift: bool,
}

impl Steady {
    /// For the function `name`, all of whose arguments but the time are constant.
    pub fn of(name: &str, settings: &Settings<'_>) -> Option<Self> {
        // No day, hour or minute begins within a bucket of the clock, which a change of offset ends.
        let clock = |period, position| Granularity::period(period, None, zone(settings, position).ok()?).ok();
        let granularity = match name {
            "timestamp_floor" | "timestamp_ceil" => granularity(settings).ok()??,
            "timestamp_shift" if zone(settings, 3).ok()? == Zone::UTC => clock("P1D", 3)?,
            "timestamp_extract" => match &*settings.parse(1, |unit| Ok(unit.to_uppercase())).ok()?? {
                "EPOCH" | "MILLISECOND" => return None,
                "SECOND" => clock("PT1S", 2)?,
                "MINUTE" => clock("PT1M", 2)?,
                _ => clock("PT1H", 2)?,
            },
            _ => return None,
        };
        Some(Self { granularity, is_upward: name == "timestamp_ceil", is_shift: name == "timestamp_shift" })
    }

    /// The times that are like `time`, for which the function gave `value`.
    pub fn around(&self, time: Timestamp, value: Timestamp) -> Interval {
        // Near the ends of time some of a bucket may fail.
        if time.unsigned_abs().max(value.unsigned_abs()) > time::MAX.unsigned_abs() / 2 {
            return Interval::new(0, 0);
        }
        let late = i64::from(self.is_upward);
        let bucket = self.granularity.bucket(time - late);
        Interval::new(bucket.start + late, bucket.end + late)
    }
}
