//! From text to a time.
//!
//! Joda is strict. ICU skips spaces, ignores what follows the pattern, and carries a part that is too
//! large into the next, so that 31 February is a day in March.

use dolmen_model::{Invalid, Timestamp, Zone, invalid};
use jiff::civil::{self, Date};

use super::names::List;
use super::{CYCLE, DAY, Dialect, HOUR, MINUTE, SECOND, TimeFormat, Token};

/// With no more digits, only the count of days can overflow.
const DIGITS_MAX: usize = 9;

/// The text that is left, and what has been read so far.
#[derive(Default)]
struct Reading<'a> {
    rest: &'a str,
    is_lenient: bool,
    year: Option<i64>,
    month: Option<i64>,
    day: Option<i64>,
    day_of_year: Option<i64>,
    week_year: Option<i64>,
    week: Option<i64>,
    /// From zero for Monday.
    weekday: Option<i64>,
    hour: Option<i64>,
    hour_of_half_day: i64,
    half_day: i64,
    /// Minutes, seconds and their fraction.
    millis: i64,
    zone: Option<Zone>,
}

impl TimeFormat {
    /// Refuses a pattern with a letter that can only be written.
    pub fn for_reading(self) -> Result<Self, Invalid> {
        let letters = if self.dialect == Dialect::Joda { "GC" } else { "GYwWFQqec" };
        let unread = self.fields().find(|&(letter, _)| letters.contains(letter));
        unread
            .map_or(Ok(self), |(letter, _)| Err(invalid!("the letter {letter} cannot be used to read times")))
    }

    /// A time that names no zone is in UTC.
    pub fn read(&self, text: &str) -> Option<Timestamp> {
        let is_lenient = self.dialect == Dialect::Icu;
        let mut reading = Reading { rest: text, is_lenient, ..Reading::default() };
        for (at, &token) in self.tokens.iter().enumerate() {
            if is_lenient {
                reading.rest = reading.rest.trim_start();
            }
            match token {
                Token::Literal(letter) if is_lenient && letter.is_whitespace() => {}
                Token::Literal(letter) => reading.word(letter.encode_utf8(&mut [0; 4]))?,
                Token::Field(letter, width) if self.digits(token).is_some() => {
                    let following = self.tokens[at + 1..].iter().map_while(|&next| self.digits(next)).sum();
                    reading.number(letter, width, following)?;
                }
                Token::Field('M' | 'L', _) => {
                    reading.month = Some(self.name(&mut reading, &[List::Months, List::ShortMonths])? + 1);
                }
                Token::Field('E', _) => {
                    let weekday = self.name(&mut reading, &[List::Weekdays, List::ShortWeekdays])?;
                    reading.weekday = Some(weekday).filter(|_| !is_lenient);
                }
                Token::Field('a', _) => reading.half_day = self.name(&mut reading, &[List::HalfDays])?,
                Token::Field(..) => reading.zone()?,
            }
        }
        reading.finish()
    }

    /// The width of a token that stands for a number.
    fn digits(&self, token: Token) -> Option<usize> {
        match token {
            Token::Literal(_)
            | Token::Field('M' | 'L', 3..)
            | Token::Field('E' | 'a' | 'Z' | 'z' | 'X', _) => None,
            Token::Field('x', _) if self.dialect == Dialect::Icu => None,
            Token::Field(_, width) => Some(width),
        }
    }

    fn name(&self, reading: &mut Reading<'_>, lists: &[List]) -> Option<i64> {
        let mut names = lists.iter().flat_map(|&list| self.names.list(list).zip(0..));
        names.find_map(|(name, index)| reading.word(name).map(|()| index))
    }
}

impl Reading<'_> {
    fn word(&mut self, word: &str) -> Option<()> {
        let (_, rest) =
            self.rest.split_at_checked(word.len()).filter(|it| it.0.eq_ignore_ascii_case(word))?;
        self.rest = rest;
        Some(())
    }

    /// `following` is the width of the numbers that come next with nothing between.
    fn number(&mut self, letter: char, width: usize, following: usize) -> Option<()> {
        let is_year = matches!(letter, 'y' | 'Y' | 'x' | 'u');
        let sign = if (is_year || self.is_lenient) && self.word("-").is_some() { -1 } else { 1 };
        let present = self.rest.bytes().take_while(u8::is_ascii_digit).count();
        let most = match letter {
            _ if self.is_lenient && following > 0 => width.min(present.saturating_sub(following)),
            _ if self.is_lenient => present,
            _ if is_year && following == 0 => DIGITS_MAX,
            'S' | 'y' | 'Y' | 'x' => width,
            'D' => 3,
            'e' => 1,
            _ => 2,
        };
        let (digits, rest) = self.rest.split_at(present.min(most));
        self.rest = rest;
        if letter == 'S' {
            self.millis += format!("{digits:0<3.3}").parse::<i64>().ok().filter(|_| !digits.is_empty())?;
            return Some(());
        }
        let number = sign * digits.parse::<i64>().ok().filter(|_| digits.len() <= DIGITS_MAX)?;
        let within = |least, most| (self.is_lenient || (least..=most).contains(&number)).then_some(number);
        let is_short_year = digits.len() == 2
            && sign > 0
            && (width == 2 || (self.is_lenient && most <= 2 && (width < 3 || following > 0)));
        let year = Some(if is_short_year { 1950 + (number + 50) % 100 } else { number });
        match letter {
            'x' => self.week_year = year,
            'y' | 'Y' | 'u' => self.year = year,
            'M' | 'L' => self.month = Some(within(1, 12)?),
            'd' => self.day = Some(within(1, 31)?),
            'D' => self.day_of_year = Some(within(1, 366)?),
            'w' => self.week = Some(within(1, 53)?),
            'e' => self.weekday = Some(within(1, 7)? - 1),
            'H' => self.hour = Some(within(0, 23)?),
            'k' => self.hour = Some(if within(1, 24)? == 24 { 0 } else { number }),
            'h' => self.hour_of_half_day = if within(1, 12)? == 12 { 0 } else { number },
            'K' => self.hour_of_half_day = within(0, 11)?,
            'm' => self.millis += within(0, 59)? * MINUTE,
            _ => self.millis += within(0, 59)? * SECOND,
        }
        Some(())
    }

    /// An offset, `Z`, or a name such as `UTC` or `Europe/Paris`.
    fn zone(&mut self) -> Option<()> {
        if self.is_lenient && ["GMT+", "GMT-"].iter().any(|start| self.rest.starts_with(start)) {
            self.word("GMT")?;
        }
        let is_offset = self.rest.starts_with(['+', '-']);
        let belongs = |byte: &u8| match is_offset {
            true => byte.is_ascii_digit() || b"+-:".contains(byte),
            false => byte.is_ascii_alphabetic() || b"/_-".contains(byte),
        };
        let (name, rest) = self.rest.split_at(self.rest.bytes().take_while(belongs).count());
        self.rest = rest;
        self.zone = Some(Zone::parse(name).ok()?);
        Some(())
    }

    fn finish(self) -> Option<Timestamp> {
        let is_lenient = self.is_lenient;
        // Joda's default is a leap year, so that 29 February can be read.
        let has_day = self.month.or(self.day).or(self.day_of_year).is_some();
        let year = self.year.or(self.week_year).unwrap_or(if has_day && !is_lenient { 2000 } else { 1970 });
        let month = self.month.unwrap_or(1);
        let mut day = first_day(year, month)? + self.day.unwrap_or(1) - 1;
        let mut end = first_day(year, month + 1)?;
        if let Some(day_of_year) = self.day_of_year {
            (day, end) = (first_day(year, 1)? + day_of_year - 1, first_day(year + 1, 1)?);
        }
        let monday_of = |day: i64| day - (day + 3).rem_euclid(7);
        if let Some(week) = self.week {
            // The first week is the one that holds 4 January.
            let first_monday = |year| Some(monday_of(first_day(year, 1)? + 3));
            let year = self.week_year.unwrap_or(year);
            (day, end) = (first_monday(year)? + 7 * (week - 1), first_monday(year + 1)?);
        }
        if !is_lenient && (day >= end || !self.rest.is_empty()) {
            return None;
        }
        day = self.weekday.map_or(day, |weekday| monday_of(day) + weekday);
        let hour = self.hour.unwrap_or(12 * self.half_day + self.hour_of_half_day);
        let local = day.checked_mul(DAY)?.checked_add(hour * HOUR + self.millis)?;
        Some(self.zone.map_or(local, |zone| zone.resolve(local)))
    }
}

/// The days from the start of 1970 to that of a month, which may lie outside the year.
fn first_day(year: i64, month: i64) -> Option<i64> {
    let (year, month) = (year + (month - 1).div_euclid(12), (month - 1).rem_euclid(12) + 1);
    let date = Date::new(year.rem_euclid(400) as i16, month as i8, 1).ok()?;
    Some(date.duration_since(civil::date(1970, 1, 1)).as_hours() / 24 + year.div_euclid(400) * (CYCLE / DAY))
}
