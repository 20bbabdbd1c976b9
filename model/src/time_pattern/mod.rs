//! Joda-Time patterns such as `dd/MMM/yyyy:HH:mm:ss Z`, with English names.
//!
//! Joda accepts some patterns that give wrong times without complaint, such as `yyyy-mm-dd`, whose
//! `mm` is minutes, or `hh` with no AM or PM. Those are refused.

use jiff::civil::{Date, ISOWeekDate, Time, Weekday};
use jiff::tz::Offset;

use crate::text::quote;
use crate::{Invalid, Timestamp, Zone, invalid};

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// The abbreviations that Joda knows, by their first letter. Each stands for its zone in any season.
const AMERICAN_ZONES: [(u8, &str); 4] = [
    (b'E', "America/New_York"),
    (b'C', "America/Chicago"),
    (b'M', "America/Denver"),
    (b'P', "America/Los_Angeles"),
];

/// A compiled Joda pattern that reads times.
#[derive(Debug, Clone)]
pub struct TimePattern {
    spelling: String,
    tokens: Vec<Token>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Token {
    Literal(char),
    /// A pattern letter that stands for digits, with the fewest and the most of them.
    Number(char, usize, usize),
    MonthName,
    Weekday,
    HalfDay,
    Era,
    Zone,
    /// A zone, which may also be abbreviated.
    ZoneName,
    /// Any usual spelling of a time of day and a zone, or nothing.
    AnyClock,
}

impl TimePattern {
    /// Refuses a pattern that cannot name an instant, or would name the wrong one.
    pub fn compile(spelling: &str) -> Result<Self, Invalid> {
        let tokens = tokenize(spelling)
            .and_then(check)
            .map_err(|cause| invalid!("{} is not a time format: {cause}", quote(spelling)))?;
        Ok(Self { spelling: spelling.into(), tokens })
    }

    /// Lets the pattern of a date be followed by a time of day, however that is written.
    pub fn with_any_clock(mut self) -> Self {
        self.tokens.push(Token::AnyClock);
        self
    }

    /// The pattern as it was written.
    pub fn spelling(&self) -> &str {
        &self.spelling
    }

    /// Reads all of `text`. A time that names no zone is in `zone`.
    pub fn read(&self, text: &str, zone: &Zone) -> Option<Timestamp> {
        let mut reading = Reading { rest: text, month: 1, day: 1, weekday: 1, ..Reading::default() };
        for &token in &self.tokens {
            reading.take(token)?;
        }
        reading.finish(zone)
    }
}

fn tokenize(spelling: &str) -> Result<Vec<Token>, String> {
    let mut tokens = Vec::new();
    let mut letters = spelling.chars().peekable();
    let (mut in_quotes, mut last_width) = (false, 0);
    while let Some(letter) = letters.next() {
        if letter == '\'' && letters.next_if_eq(&'\'').is_none() {
            in_quotes = !in_quotes;
            continue;
        }
        if letter == '%' && !in_quotes {
            return Err("% belongs to strftime".into());
        }
        if in_quotes || !letter.is_ascii_alphabetic() {
            tokens.push(Token::Literal(letter));
            continue;
        }
        let width = 1 + std::iter::from_fn(|| letters.next_if_eq(&letter)).count();
        let token = match (letter, width) {
            ('y' | 'Y' | 'x', 2) => Token::Number('Y', 2, 4),
            ('y' | 'Y' | 'x', _) => Token::Number('y', 4, 4),
            ('M', 3..) => Token::MonthName,
            ('M' | 'd' | 'H' | 'k' | 'h' | 'K' | 'm' | 's' | 'w' | 'C', _) => Token::Number(letter, 1, 2),
            ('D', _) => Token::Number(letter, 1, 3),
            ('S', _) => Token::Number(letter, 1, 9),
            ('e', _) => Token::Number(letter, 1, 2),
            ('E', _) => Token::Weekday,
            ('G', _) => Token::Era,
            ('a', _) => Token::HalfDay,
            ('Z' | 'X', _) => Token::Zone,
            ('z', _) => Token::ZoneName,
            _ => return Err(format!("the letter {letter} is not supported")),
        };
        // Only its width can end a number that another number follows.
        if let (Some(Token::Number(_, fewest, most)), Token::Number(..)) = (tokens.last_mut(), token) {
            *most = last_width.clamp(*fewest, *most);
            *fewest = *most;
        }
        last_width = width;
        tokens.push(token);
    }
    if in_quotes { Err("a quote is not closed".into()) } else { Ok(tokens) }
}

fn check(tokens: Vec<Token>) -> Result<Vec<Token>, String> {
    let has = |letters: &str| {
        tokens.iter().any(|token| matches!(token, Token::Number(letter, ..) if letters.contains(*letter)))
    };
    let has_month = has("M") || tokens.contains(&Token::MonthName);
    let fault = if !has("yY") {
        "it has no year"
    } else if has("d") && !has_month {
        "it has a day but no month, which is MM"
    } else if has("D") && has_month {
        "D is the day of the year, and the day of the month is d"
    } else if has("w") && (has_month || has("D")) {
        "w is the week of the year, which cannot go with a month or a day of the year"
    } else if has("hK") && !tokens.contains(&Token::HalfDay) {
        "h needs AM or PM, which is a, and the hour of the day is H"
    } else {
        return Ok(tokens);
    };
    Err(fault.into())
}

/// The text that is left, and what has been read so far.
#[derive(Default)]
struct Reading<'a> {
    rest: &'a str,
    year: i32,
    month: i32,
    day: i32,
    century: Option<i32>,
    day_of_year: Option<i32>,
    week: Option<i32>,
    /// Monday is 1. It counts only with a week.
    weekday: i32,
    hour: i32,
    minute: i32,
    second: i32,
    nanosecond: i32,
    is_afternoon: Option<bool>,
    zone: Option<Zone>,
}

impl<'a> Reading<'a> {
    fn take(&mut self, token: Token) -> Option<()> {
        match token {
            Token::Literal(letter) => {
                self.rest = self.rest.strip_prefix(|next: char| next.eq_ignore_ascii_case(&letter))?;
            }
            Token::Number(letter, fewest, most) => self.number(letter, fewest, most)?,
            Token::MonthName => self.month = self.name(&MONTHS)? as i32 + 1,
            Token::Weekday => self.weekday = self.name(&WEEKDAYS)? as i32 + 1,
            Token::Era => _ = self.name(&["ad", "ce"])?,
            Token::HalfDay => self.is_afternoon = Some(self.name(&["am", "pm"])? == 1),
            Token::Zone => self.zone()?,
            Token::ZoneName => self.abbreviation().or_else(|| self.zone())?,
            Token::AnyClock if self.rest.is_empty() => {}
            Token::AnyClock => self.any_clock()?,
        }
        Some(())
    }

    fn number(&mut self, letter: char, fewest: usize, most: usize) -> Option<()> {
        let width = self.rest.bytes().take(most).take_while(u8::is_ascii_digit).count();
        let number: i32 = self.advance(width).parse().ok().filter(|_| width >= fewest)?;
        match letter {
            'y' => self.year = number,
            'Y' if width == 3 => return None,
            'Y' if width == 4 => self.year = number,
            'Y' => self.year = number + if number < 50 { 2000 } else { 1900 },
            'C' => self.century = Some(number),
            'w' => self.week = Some(number),
            'e' => self.weekday = number,
            'M' => self.month = number,
            'd' => self.day = number,
            'D' => self.day_of_year = Some(number),
            'h' | 'K' if number > 12 => return None,
            'k' if number == 24 => self.hour = 0,
            'H' | 'k' | 'h' | 'K' => self.hour = number,
            'm' => self.minute = number,
            's' => self.second = number,
            _ => self.nanosecond = number * 10_i32.pow(9 - width as u32),
        }
        Some(())
    }

    /// Reads one of `names`, whole or cut to three letters.
    fn name(&mut self, names: &[&str]) -> Option<usize> {
        let is_next =
            |name: &str| self.rest.get(..name.len()).is_some_and(|next| next.eq_ignore_ascii_case(name));
        let (index, length) = names.iter().enumerate().find_map(|(index, name)| {
            [name.len(), name.len().min(3)]
                .into_iter()
                .find(|&length| is_next(&name[..length]))
                .map(|length| (index, length))
        })?;
        self.advance(length);
        Some(index)
    }

    fn abbreviation(&mut self) -> Option<()> {
        let length = self.rest.bytes().take_while(u8::is_ascii_alphanumeric).count();
        let name = match self.rest.as_bytes()[..length] {
            [b'U', b'T'] => "UTC",
            [first, b'S' | b'D', b'T'] => AMERICAN_ZONES.iter().find(|zone| zone.0 == first)?.1,
            _ => return None,
        };
        self.advance(length);
        self.zone = Some(Zone::parse(name).ok()?);
        Some(())
    }

    fn zone(&mut self) -> Option<()> {
        let is_offset = self.rest.starts_with(['+', '-']);
        let belongs = |byte: &u8| match is_offset {
            true => byte.is_ascii_digit() || b"+-:".contains(byte),
            false => byte.is_ascii_alphanumeric() || b"/_+-".contains(byte),
        };
        let length = self.rest.bytes().take_while(belongs).count();
        self.zone = Some(Zone::parse(self.advance(length)).ok()?);
        Some(())
    }

    fn any_clock(&mut self) -> Option<()> {
        self.rest = self.rest.strip_prefix([' ', 'T', ':', ','])?.trim_start();
        self.number('H', 1, 2)?;
        self.take(Token::Literal(':'))?;
        self.number('m', 2, 2)?;
        if self.take(Token::Literal(':')).is_some() {
            self.number('s', 2, 2)?;
            if self.take(Token::Literal('.')).is_some() {
                self.number('S', 1, 9)?;
            }
        }
        self.rest = self.rest.trim_start();
        if !self.rest.contains('/') && self.take(Token::HalfDay).is_some() {
            self.rest = self.rest.trim_start();
        }
        if self.rest.is_empty() { Some(()) } else { self.zone() }
    }

    fn advance(&mut self, bytes: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(bytes);
        self.rest = rest;
        taken
    }

    fn finish(self, zone: &Zone) -> Option<Timestamp> {
        let hour = match self.is_afternoon {
            Some(false) if self.hour > 12 => return None,
            Some(is_afternoon) if self.hour <= 12 => self.hour % 12 + 12 * i32::from(is_afternoon),
            _ => self.hour,
        };
        // Each part has at most two digits, or four for the year, so the casts keep its value.
        let year = self.century.map_or(self.year, |century| century * 100 + self.year % 100) as i16;
        let mut date = Date::new(year, self.month as i8, self.day as i8).ok()?;
        if let Some(week) = self.week {
            let weekday = Weekday::from_monday_one_offset(self.weekday as i8).ok()?;
            date = ISOWeekDate::new(year, week as i8, weekday).ok()?.date();
        }
        if let Some(day) = self.day_of_year {
            date = date.with().day_of_year(day as i16).build().ok()?;
        }
        let clock = Time::new(hour as i8, self.minute as i8, self.second as i8, 0).ok()?;
        let epoch = Offset::UTC.to_datetime(jiff::Timestamp::UNIX_EPOCH);
        let seconds = date.to_datetime(clock).duration_since(epoch).as_secs();
        let local = seconds * 1_000 + i64::from(self.nanosecond / 1_000_000);
        self.rest.is_empty().then(|| self.zone.as_ref().unwrap_or(zone).resolve(local))
    }
}

#[cfg(test)]
mod tests;
