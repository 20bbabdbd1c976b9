//! Timestamps and their ISO 8601 spelling.

use std::fmt::Write;

use crate::calendar::{DAY, Date, HOUR, MINUTE, SECOND, days_in_month};
use crate::{Invalid, Zone, invalid, text};

/// Milliseconds since 1970-01-01T00:00Z.
pub type Timestamp = i64;

/// The start of Druid's "eternity". No interval begins earlier.
pub const MIN: Timestamp = i64::MIN / 2;
/// The end of Druid's "eternity". No interval ends later.
pub const MAX: Timestamp = i64::MAX / 2;

/// Reads an ISO 8601 date or date and time, down to any precision from a year to a fraction of a
/// second. A space may stand for the `T`. Without an offset the time is in UTC.
pub fn parse(text: &str) -> Result<Timestamp, Invalid> {
    parse_in(text, &Zone::UTC)
}

/// Like [`parse`], but a time without an offset is the local time of `zone`.
pub fn parse_in(text: &str, zone: &Zone) -> Result<Timestamp, Invalid> {
    Scanner(text.as_bytes())
        .timestamp(zone)
        .filter(|time| (MIN..=MAX).contains(time))
        .ok_or_else(|| invalid!("{} is not an ISO 8601 time such as 2020-01-31T12:00:00Z", text::quote(text)))
}

/// Writes `2020-01-02T03:04:05.000Z`, the only form that some Druid clients recognize.
pub fn format(time: Timestamp) -> String {
    format_in(time, &Zone::UTC)
}

/// Like [`format`], with the local time and offset of `zone`.
pub fn format_in(time: Timestamp, zone: &Zone) -> String {
    let offset = zone.offset(time);
    let local = time.saturating_add(offset);
    let (Date { year, month, day }, clock) = (Date::of(local), local.rem_euclid(DAY));
    let mut text = format!(
        "{}{:04}-{month:02}-{day:02}T{:02}:{:02}:{:02}.{:03}",
        if year < 0 { "-" } else { "" },
        year.abs(),
        clock / HOUR,
        clock % HOUR / MINUTE,
        clock % MINUTE / SECOND,
        clock % SECOND
    );
    if offset == 0 {
        text.push('Z');
        return text;
    }
    let (sign, size) = (if offset < 0 { '-' } else { '+' }, offset.abs());
    let _ = write!(text, "{sign}{:02}:{:02}", size / HOUR, size % HOUR / MINUTE);
    if size % MINUTE != 0 {
        let _ = write!(text, ":{:02}", size % MINUTE / SECOND);
    }
    text
}

/// Reads an offset from UTC such as `+05:30`, in milliseconds.
pub(crate) fn parse_offset(text: &str) -> Option<i64> {
    let mut scanner = Scanner(text.as_bytes());
    scanner.offset().filter(|_| scanner.0.is_empty())
}

struct Scanner<'a>(&'a [u8]);

impl Scanner<'_> {
    fn timestamp(mut self, zone: &Zone) -> Option<Timestamp> {
        let mut local = self.date()?.midnight();
        if self.eat(b"Tt ") && self.at_digit() {
            local = local.checked_add(self.clock()?)?;
        }
        if self.0.is_empty() {
            return Some(zone.resolve(local));
        }
        self.eat(b" ");
        let offset = if self.eat(b"Zz") { 0 } else { self.offset()? };
        self.0.is_empty().then_some(local.checked_sub(offset)?)
    }

    fn date(&mut self) -> Option<Date> {
        let sign = self.sign().unwrap_or(1);
        let mut date = Date { year: sign * self.number(1, 9)?, month: 1, day: 1 };
        if self.eat(b"-") {
            date.month = self.number(1, 2)?;
            if self.eat(b"-") {
                date.day = self.number(1, 2)?;
            }
        }
        let exists =
            (1..=12).contains(&date.month) && (1..=days_in_month(date.year, date.month)).contains(&date.day);
        exists.then_some(date)
    }

    /// The last unit given may have a fraction, of which whole milliseconds are kept.
    fn clock(&mut self) -> Option<i64> {
        let mut millis = 0;
        for (unit, limit) in [(HOUR, 24), (MINUTE, 60), (SECOND, 60)] {
            millis += unit * self.number(1, 2).filter(|&count| count < limit)?;
            if self.eat(b".,") {
                let before = self.0.len();
                let fraction = self.number(1, 9)?;
                millis += unit * fraction / 10_i64.pow((before - self.0.len()) as u32);
                while self.eat(b"0123456789") {}
                break;
            }
            if unit == SECOND || !self.eat(b":") {
                break;
            }
        }
        Some(millis)
    }

    fn offset(&mut self) -> Option<i64> {
        let sign = self.sign()?;
        let mut size = HOUR * self.number(2, 2).filter(|&hours| hours < 24)?;
        for unit in [MINUTE, SECOND] {
            if self.eat(b":") || self.at_digit() {
                size += unit * self.number(2, 2).filter(|&count| count < 60)?;
            }
        }
        Some(sign * size)
    }

    fn sign(&mut self) -> Option<i64> {
        if self.eat(b"-") { Some(-1) } else { self.eat(b"+").then_some(1) }
    }

    fn number(&mut self, fewest_digits: usize, most_digits: usize) -> Option<i64> {
        let length = self.0.iter().take(most_digits).take_while(|byte| byte.is_ascii_digit()).count();
        let (digits, rest) = self.0.split_at(length);
        self.0 = rest;
        (length >= fewest_digits)
            .then(|| digits.iter().fold(0, |number, digit| number * 10 + i64::from(digit - b'0')))
    }

    fn at_digit(&self) -> bool {
        self.0.first().is_some_and(u8::is_ascii_digit)
    }

    fn eat(&mut self, any_of: &[u8]) -> bool {
        let found = self.0.first().is_some_and(|byte| any_of.contains(byte));
        self.0 = &self.0[usize::from(found)..];
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_every_precision_and_offset() {
        for (text, expected) in [
            ("2020", "2020-01-01T00:00:00.000Z"),
            ("2020-3", "2020-03-01T00:00:00.000Z"),
            ("2020-02-29T03", "2020-02-29T03:00:00.000Z"),
            ("2020-01-02T03.5", "2020-01-02T03:30:00.000Z"),
            ("2020-01-02 03:04:05.5", "2020-01-02T03:04:05.500Z"),
            ("2020-01-02T03:04:05.1239999999999Z", "2020-01-02T03:04:05.123Z"),
            ("2020-01-02T03:04:05-0800", "2020-01-02T11:04:05.000Z"),
            ("2020-01-02 03:04 +05:30", "2020-01-01T21:34:00.000Z"),
            ("-5000-01-01", "-5000-01-01T00:00:00.000Z"),
        ] {
            assert_eq!(format(parse(text).unwrap()), expected, "{text}");
        }
    }

    #[test]
    fn eternity_has_druids_spelling() {
        for (time, text) in [(MIN, "-146136543-09-08T08:23:32.096Z"), (MAX, "146140482-04-24T15:36:27.903Z")]
        {
            assert_eq!(format(time), text);
            assert_eq!(parse(text), Ok(time));
        }
    }

    #[test]
    fn refuses_times_that_do_not_exist() {
        for text in ["", "soon", "2019-02-29", "2020-13", "2020-01-01T24", "2020-01-01T00:00Zx", "999999999"]
        {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
