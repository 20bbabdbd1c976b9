//! From a time to text.

use std::fmt::{self, Write};

use dolmen_model::{Timestamp, Zone};
use jiff::SignedDuration;
use jiff::civil::{self, DateTime};
use jiff::tz::TimeZone;

use super::names::List;
use super::{CYCLE, Dialect, MINUTE, TimeFormat, Token};

/// What the clocks of a zone show.
struct Local<'a> {
    time: Timestamp,
    zone: &'a Zone,
    offset: i64,
    /// Lies `years_more` before the true date.
    clock: DateTime,
    years_more: i64,
}

impl TimeFormat {
    pub fn write(&self, time: Timestamp, zone: &Zone) -> String {
        let (offset, mut text) = (zone.offset(time), String::new());
        let millis = time.saturating_add(offset);
        let clock = civil::datetime(1970, 1, 1, 0, 0, 0, 0)
            .saturating_add(SignedDuration::from_millis(millis.rem_euclid(CYCLE)));
        let local = Local { time, zone, offset, clock, years_more: 400 * millis.div_euclid(CYCLE) };
        for token in &self.tokens {
            // Writing to a string cannot fail.
            let _ = match *token {
                Token::Literal(letter) => text.write_char(letter),
                Token::Field(letter, width) => self.write_field(letter, width, &local, &mut text),
            };
        }
        text
    }

    fn write_field(&self, letter: char, width: usize, local: &Local<'_>, text: &mut String) -> fmt::Result {
        let (clock, is_icu) = (local.clock, self.dialect == Dialect::Icu);
        let name = |[short, long]: [List; 2], index| match width {
            ..=3 => self.names.get(short, index),
            5 if is_icu => &self.names.get(long, index)[..1],
            _ => self.names.get(long, index),
        };
        let quarter = (clock.month() + 2) / 3;
        match (letter, width) {
            ('M' | 'L', 3..) => text.write_str(name([List::ShortMonths, List::Months], clock.month() - 1)),
            ('E', _) => {
                let index = clock.weekday().to_monday_zero_offset();
                text.write_str(name([List::ShortWeekdays, List::Weekdays], index))
            }
            ('a', _) => text.write_str(self.names.get(List::HalfDays, clock.hour() / 12)),
            ('G', _) => text.write_str(if local.year() > 0 { "AD" } else { "BC" }),
            ('Q' | 'q', 3) => write!(text, "Q{quarter}"),
            ('Q' | 'q', 4) => write!(text, "{} quarter", ["1st", "2nd", "3rd", "4th"][quarter as usize - 1]),
            ('Q' | 'q', _) => write!(text, "{quarter:0width$}"),
            ('S', _) => write!(text, "{:0<width$.width$}", format!("{:03}", clock.millisecond())),
            ('z', _) => text.write_str(&local.abbreviation()),
            // ICU's patterns are used in UTC only.
            ('Z', 4) if is_icu => text.write_str("GMT"),
            ('Z', 5) | ('X', _) if is_icu => text.write_char('Z'),
            ('x', 1) if is_icu => text.write_str("+00"),
            ('x', 3) if is_icu => text.write_str("+00:00"),
            ('Z' | 'x', _) if is_icu => text.write_str("+0000"),
            ('Z', 3..) => text.write_str(&local.zone.name()),
            ('Z', _) => {
                let (minutes, colon) = (local.offset.abs() / MINUTE, if width == 2 { ":" } else { "" });
                let sign = if local.offset < 0 { '-' } else { '+' };
                write!(text, "{sign}{:02}{colon}{:02}", minutes / 60, minutes % 60)
            }
            ('Y', 2) if !is_icu => write!(text, "{:02}", local.year().abs() % 100),
            ('y' | 'Y' | 'x', 2) => write!(text, "{:02}", local.number(letter, is_icu).abs() % 100),
            _ => {
                let number = local.number(letter, is_icu);
                write!(text, "{}{:0width$}", if number < 0 { "-" } else { "" }, number.abs())
            }
        }
    }
}

impl Local<'_> {
    fn year(&self) -> i64 {
        i64::from(self.clock.year()) + self.years_more
    }

    fn number(&self, letter: char, is_icu: bool) -> i64 {
        let (clock, year) = (self.clock, self.year());
        let since_sunday = clock.weekday().to_sunday_zero_offset();
        // An American week belongs to the year of its Saturday.
        let saturday = || clock.saturating_add(SignedDuration::from_hours(24 * i64::from(6 - since_sunday)));
        let small = match (letter, is_icu) {
            ('y', false) | ('u', _) => return year,
            ('y', true) | ('Y', false) => return if year > 0 { year } else { 1 - year },
            ('Y', true) => return i64::from(saturday().year()) + self.years_more,
            ('x', _) => return i64::from(clock.iso_week_date().year()) + self.years_more,
            ('C', _) => return year.abs() / 100,
            ('D', _) => return clock.day_of_year().into(),
            ('w', true) => return i64::from(saturday().day_of_year() + 6) / 7,
            ('w', false) => clock.iso_week_date().week(),
            ('W', _) => (clock.day() + 12 - since_sunday) / 7,
            ('F', _) => (clock.day() + 6) / 7,
            ('e', false) => clock.weekday().to_monday_one_offset(),
            ('e' | 'c', _) => since_sunday + 1,
            ('M' | 'L', _) => clock.month(),
            ('d', _) => clock.day(),
            ('H', _) => clock.hour(),
            ('k', _) => (clock.hour() + 23) % 24 + 1,
            ('h', _) => (clock.hour() + 11) % 12 + 1,
            ('K', _) => clock.hour() % 12,
            ('m', _) => clock.minute(),
            _ => clock.second(),
        };
        small.into()
    }

    /// Such as `EST`. A fixed offset has none, and stands for itself.
    fn abbreviation(&self) -> String {
        let name = self.zone.name();
        match (TimeZone::get(&name), jiff::Timestamp::from_millisecond(self.time)) {
            (Ok(zone), Ok(time)) => zone.to_offset_info(time).abbreviation().into(),
            _ => name,
        }
    }
}
