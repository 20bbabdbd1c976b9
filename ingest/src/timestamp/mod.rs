//! Which instant a field's value names.

mod usual;

use std::fmt;
use std::ops::Range;
use std::sync::LazyLock;

use dolmen_model::text::quote;
use dolmen_model::{Invalid, TimePattern, Timestamp, Zone, invalid, number, time};
pub use usual::{DOUBTFUL, EVIDENT, Usual, clock_hint, suggest};

use crate::format::Value;

/// The years 1 to 9999. A time beyond them is a mistaken unit far more often than an event.
pub const EVENT_TIMES: Range<Timestamp> = -62_135_596_800_000..253_402_300_800_000;

/// The years 1973 to 2286. They span a factor of 100, so no number is inside in two units.
const RECENT_TIMES: Range<Timestamp> = 100_000_000_000..10_000_000_000_000;

/// The field that holds each row's time, and how to read it.
#[derive(Debug, Clone)]
pub struct TimeColumn {
    pub name: String,
    pub format: TimeFormat,
    /// The zone of times that name none.
    pub zone: Zone,
    /// The time of rows that lack the field.
    pub missing: Option<Timestamp>,
}

impl TimeColumn {
    /// The time of a row whose field has this value, or the reason why it has none.
    #[inline]
    pub fn read(&self, value: &Value<'_>) -> Result<Timestamp, String> {
        let time = match value {
            Value::Null => self.missing,
            _ => self.format.read(value, &self.zone),
        };
        time.filter(|time| EVENT_TIMES.contains(time)).ok_or_else(|| self.explain(value, time))
    }

    #[cold]
    fn explain(&self, value: &Value<'_>, time: Option<Timestamp>) -> String {
        let (name, format) = (quote(&self.name), &self.format);
        match (value, time) {
            (Value::Null, None) => format!("the time column {name} is missing or empty"),
            (_, None) if matches!(format, TimeFormat::Evident) => {
                let fix = value.scalar().and_then(|text| suggest([text].into_iter(), "timeFormat="));
                let fix = fix.as_deref().unwrap_or("timeFormat=");
                format!("{value} in the column {name} is not {format}; name its format with {fix}")
            }
            (_, None) => format!("{value} in the column {name} is not a time in the format {format}"),
            (_, Some(_)) => {
                format!("{value} in the column {name}, read as {format}, is outside the years 1 to 9999")
            }
        }
    }
}

/// A way to write a time.
#[derive(Debug, Clone)]
pub enum TimeFormat {
    /// Druid's `auto`: digits are milliseconds, and other text is ISO 8601.
    Auto,
    /// Druid's `iso`, to which even `5` is a year.
    Iso,
    /// ISO 8601 with a whole date and a year of four digits, which nothing else is mistaken for.
    IsoDate,
    Epoch(Unit),
    /// A unit that was told from the size of the numbers, and so only holds for numbers of that size.
    RecentEpoch(Unit),
    /// [`IsoDate`](Self::IsoDate), a [`RecentEpoch`](Self::RecentEpoch) in any unit, or one of [`EVIDENT`],
    /// which each value tells by itself.
    Evident,
    Usual(&'static Usual),
    Pattern(TimePattern),
}

/// What a count since 1970 counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    /// Seconds whose fraction is dropped, as Druid's `posix` does.
    WholeSeconds,
    Seconds,
    Millis,
    Micros,
    Nanos,
}

impl TimeFormat {
    /// Reads one of Druid's names for a format, or else a Joda pattern.
    pub fn named(name: &str) -> Result<Self, Invalid> {
        Ok(match name.to_ascii_lowercase().as_str() {
            "auto" => Self::Auto,
            "iso" => Self::Iso,
            "posix" => Self::Epoch(Unit::WholeSeconds),
            "ruby" => Self::Epoch(Unit::Seconds),
            "millis" => Self::Epoch(Unit::Millis),
            "micro" => Self::Epoch(Unit::Micros),
            "nano" => Self::Epoch(Unit::Nanos),
            _ => Self::Pattern(TimePattern::compile(name).map_err(|cause| {
                invalid!(
                    "{cause}; use auto, iso, posix, millis, micro, nano, \
                     or a Joda pattern such as yyyy-MM-dd HH:mm:ss"
                )
            })?),
        })
    }

    /// Reads a value. Times that name no zone are in `zone`.
    pub fn read(&self, value: &Value<'_>, zone: &Zone) -> Option<Timestamp> {
        let text = value.scalar()?.trim_ascii();
        let is_number = matches!(value, Value::Number(_));
        match self {
            Self::Auto if is_number => Unit::Millis.read(text),
            Self::Auto if text.bytes().all(|byte| byte.is_ascii_digit()) => Unit::Millis.read(text),
            Self::Auto | Self::Iso => read_iso(text, zone).or_else(|| read_counted_date(text, zone)),
            Self::IsoDate => match text.as_bytes() {
                [b'0'..=b'9', _, _, b'0'..=b'9', b'-', b'0'..=b'9', _, _, ..] => {
                    read_iso(text, zone).or_else(|| usual::DASHED.read(text, zone))
                }
                _ => None,
            },
            Self::Epoch(unit) => unit.read(text),
            Self::RecentEpoch(unit) => unit.read(text).filter(|time| RECENT_TIMES.contains(time)),
            Self::Evident => Self::IsoDate.read(value, zone).or_else(|| {
                let units = [Unit::Millis, Unit::Seconds, Unit::Micros, Unit::Nanos];
                let epoch = units.into_iter().find_map(|unit| Self::RecentEpoch(unit).read(value, zone));
                epoch.or_else(|| EVIDENT.iter().find_map(|usual| usual.read(text, zone)))
            }),
            Self::Usual(usual) => usual.read(text, zone),
            Self::Pattern(pattern) => pattern.read(text, zone),
        }
    }

    /// What to write in a spec or after `--time-format` to ask for this format.
    pub fn name(&self) -> &str {
        match self {
            Self::Auto | Self::Evident => "auto",
            Self::Iso | Self::IsoDate => "iso",
            Self::Epoch(unit) | Self::RecentEpoch(unit) => match unit {
                Unit::WholeSeconds | Unit::Seconds => "posix",
                Unit::Millis => "millis",
                Unit::Micros => "micro",
                Unit::Nanos => "nano",
            },
            Self::Usual(usual) => usual.spelling(),
            Self::Pattern(pattern) => pattern.spelling(),
        }
    }
}

impl fmt::Display for TimeFormat {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Self::Auto => "ISO 8601 or epoch milliseconds",
            Self::Evident => "a time that can be read in only one way, such as ISO 8601",
            Self::Iso | Self::IsoDate => "ISO 8601",
            Self::Epoch(unit) | Self::RecentEpoch(unit) => match unit {
                Unit::WholeSeconds | Unit::Seconds => "epoch seconds",
                Unit::Millis => "epoch milliseconds",
                Unit::Micros => "epoch microseconds",
                Unit::Nanos => "epoch nanoseconds",
            },
            Self::Usual(usual) => usual.spelling(),
            Self::Pattern(pattern) => pattern.spelling(),
        })
    }
}

impl Unit {
    fn read(self, text: &str) -> Option<Timestamp> {
        let whole = number::parse_long(text)?;
        Some(match self {
            Self::Seconds if text.contains(['.', 'e', 'E']) => {
                // Moving the decimal point is exact, where multiplying a double loses a millisecond.
                let (digits, power) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
                number::parse_long(&format!("{digits}e{}", power.parse::<i32>().ok()?.checked_add(3)?))?
            }
            Self::WholeSeconds | Self::Seconds => whole.saturating_mul(1_000),
            Self::Millis => whole,
            Self::Micros => whole / 1_000,
            Self::Nanos => whole / 1_000_000,
        })
    }
}

/// Reads ISO 8601, after which databases often write the name of a zone.
fn read_iso(text: &str, zone: &Zone) -> Option<Timestamp> {
    let ends_in_word =
        matches!(text.as_bytes(), [.., a, b] if a.is_ascii_alphabetic() && b.is_ascii_alphabetic());
    if !ends_in_word {
        return time::parse_in(text, zone).ok();
    }
    let (local, name) = text.rsplit_once(' ')?;
    time::parse_in(local, &Zone::parse(name).ok()?).ok()
}

/// Reads ISO 8601 whose date is a week with or without its day, or a day of the year.
#[cold]
fn read_counted_date(text: &str, zone: &Zone) -> Option<Timestamp> {
    static DATES: LazyLock<[TimePattern; 3]> = LazyLock::new(|| {
        ["xxxx-'W'ww-e", "xxxx-'W'ww", "yyyy-DDD"]
            .map(|pattern| TimePattern::compile(pattern).expect("a built-in pattern is valid"))
    });
    let (date, clock) = text.split_at(text.find(['T', 't', ' ']).unwrap_or(text.len()));
    // `2020-13` is a month that does not exist, and not the thirteenth day.
    let date = Some(date).filter(|date| date.len() >= "yyyy-DDD".len())?;
    let midnight = time::format(DATES.iter().find_map(|pattern| pattern.read(date, &Zone::UTC))?);
    read_iso(&format!("{}{clock}", midnight.split_once('T')?.0), zone)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(format: &str, value: Value<'_>) -> Result<String, String> {
        let format = TimeFormat::named(format).unwrap();
        TimeColumn { name: "t".into(), format, zone: Zone::UTC, missing: None }.read(&value).map(time::format)
    }

    #[test]
    fn reads_druids_named_formats() {
        for (format, text, expected) in [
            ("auto", "1600000000123", "2020-09-13T12:26:40.123Z"),
            ("auto", " 2021-05-06 07:08:09 UTC", "2021-05-06T07:08:09.000Z"),
            ("auto", "2021-05-06 07:08 Asia/Tokyo", "2021-05-05T22:08:00.000Z"),
            ("iso", "2021", "2021-01-01T00:00:00.000Z"),
            ("iso", "2020-W01-4", "2020-01-02T00:00:00.000Z"),
            ("iso", "2020-W01T10:00+01:00", "2019-12-30T09:00:00.000Z"),
            ("auto", "2020-366T01", "2020-12-31T01:00:00.000Z"),
            ("posix", "1600000000.9", "2020-09-13T12:26:40.000Z"),
            ("ruby", "1600000000.001", "2020-09-13T12:26:40.001Z"),
            ("ruby", "1.6000000005e9", "2020-09-13T12:26:40.500Z"),
            ("millis", "-1", "1969-12-31T23:59:59.999Z"),
            ("micro", "1600000000123999", "2020-09-13T12:26:40.123Z"),
            ("NANO", "1600000000123999999", "2020-09-13T12:26:40.123Z"),
        ] {
            assert_eq!(read(format, Value::Text(text.into())).as_deref(), Ok(expected), "{format} {text}");
        }
    }

    #[test]
    fn a_number_is_milliseconds_unless_the_format_says_otherwise() {
        assert_eq!(read("auto", Value::Number("2021")).unwrap(), "1970-01-01T00:00:02.021Z");
        assert_eq!(read("iso", Value::Number("2021")).unwrap(), "2021-01-01T00:00:00.000Z");
        assert_eq!(read("yyyyMMdd", Value::Number("20210506")).unwrap(), "2021-05-06T00:00:00.000Z");
    }

    #[test]
    fn only_the_years_1_to_9999_hold_events() {
        for text in ["0001-01-01T00:00:00.000Z", "9999-12-31T23:59:59.999Z"] {
            assert_eq!(read("iso", Value::Text(text.into())).as_deref(), Ok(text));
        }
        for (format, text) in
            [("iso", "0000-12-31"), ("iso", "10000-01-01"), ("posix", "9223372036854775807")]
        {
            assert!(
                read(format, Value::Text(text.into())).unwrap_err().contains("outside the years"),
                "{text}"
            );
        }
    }

    #[test]
    fn says_why_a_value_is_no_time() {
        assert_eq!(read("auto", Value::Null).unwrap_err(), r#"the time column "t" is missing or empty"#);
        assert_eq!(
            read("millis", Value::Text("noon".into())).unwrap_err(),
            r#""noon" in the column "t" is not a time in the format epoch milliseconds"#
        );
    }
}
