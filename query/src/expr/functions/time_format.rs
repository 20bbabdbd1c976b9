//! Writes times by a Joda pattern, with English names.

use std::fmt::Write;
use std::iter;

use dolmen_model::text::quote;
use dolmen_model::{Invalid, Timestamp, Zone, invalid};
use jiff::SignedDuration;
use jiff::civil::{self, DateTime};

const LETTERS: &str = "yYxwMdDeEaHkhKmsSZ";
/// No part of a time needs more, and a width is then always within what `format!` takes.
const WIDTH_MAX: usize = 32;

pub struct TimeFormat(Vec<Token>);

enum Token {
    Literal(char),
    /// A pattern letter, and how many times it is written.
    Field(char, usize),
}

/// What the clocks of `zone` show at `time`.
pub fn local(time: Timestamp, zone: &Zone) -> Result<DateTime, Invalid> {
    let since_1970 = SignedDuration::from_millis(time.saturating_add(zone.offset(time)));
    let local = civil::datetime(1970, 1, 1, 0, 0, 0, 0).checked_add(since_1970).ok();
    local
        .filter(|local| local.year() > 0)
        .ok_or_else(|| invalid!("the time {time} is outside the years 1 to 9999"))
}

impl TimeFormat {
    pub fn compile(pattern: &str) -> Result<Self, Invalid> {
        let refuse = |cause: &str| Err(invalid!("{} is not a time format: {cause}", quote(pattern)));
        let (mut tokens, mut letters, mut in_quotes) = (Vec::new(), pattern.chars().peekable(), false);
        while let Some(letter) = letters.next() {
            if letter == '\'' && letters.next_if_eq(&'\'').is_none() {
                in_quotes = !in_quotes;
            } else if in_quotes || !letter.is_ascii_alphabetic() {
                tokens.push(Token::Literal(letter));
            } else if LETTERS.contains(letter) {
                let width = 1 + iter::from_fn(|| letters.next_if_eq(&letter)).count();
                if width > WIDTH_MAX {
                    return refuse(&format!("the letter {letter} is repeated more than {WIDTH_MAX} times"));
                }
                tokens.push(Token::Field(letter, width));
            } else {
                return refuse(&format!("the letter {letter} is not supported"));
            }
        }
        if in_quotes { refuse("a quote is not closed") } else { Ok(Self(tokens)) }
    }

    pub fn write(&self, time: Timestamp, zone: &Zone) -> Result<String, Invalid> {
        let (local, mut text) = (local(time, zone)?, String::new());
        for token in &self.0 {
            // Writing to a string cannot fail.
            let _ = match *token {
                Token::Literal(letter) => text.write_char(letter),
                Token::Field('M', 3) => write!(text, "{}", local.strftime("%b")),
                Token::Field('M', 4..) => write!(text, "{}", local.strftime("%B")),
                Token::Field('E', ..4) => write!(text, "{}", local.strftime("%a")),
                Token::Field('E', _) => write!(text, "{}", local.strftime("%A")),
                Token::Field('a', _) => text.write_str(if local.hour() < 12 { "AM" } else { "PM" }),
                Token::Field('S', width) => {
                    write!(text, "{:0<width$.width$}", format!("{:03}", local.millisecond()))
                }
                Token::Field('Z', 3..) => text.write_str(&zone.name()),
                Token::Field('Z', width) => {
                    let minutes = zone.offset(time) / 60_000;
                    let (sign, colon) =
                        (if minutes < 0 { '-' } else { '+' }, if width == 2 { ":" } else { "" });
                    write!(text, "{sign}{:02}{colon}{:02}", minutes.abs() / 60, minutes.abs() % 60)
                }
                Token::Field(letter @ ('y' | 'Y' | 'x'), 2) => {
                    write!(text, "{:02}", number(letter, local) % 100)
                }
                Token::Field(letter, width) => write!(text, "{:0width$}", number(letter, local)),
            };
        }
        Ok(text)
    }
}

fn number(letter: char, time: DateTime) -> i16 {
    match letter {
        'y' | 'Y' => time.year(),
        'x' => time.iso_week_date().year(),
        'D' => time.day_of_year(),
        'w' => time.iso_week_date().week().into(),
        'M' => time.month().into(),
        'd' => time.day().into(),
        'e' => time.weekday().to_monday_one_offset().into(),
        'H' => time.hour().into(),
        'k' => ((time.hour() + 23) % 24 + 1).into(),
        'h' => ((time.hour() + 11) % 12 + 1).into(),
        'K' => (time.hour() % 12).into(),
        'm' => time.minute().into(),
        _ => time.second().into(),
    }
}
