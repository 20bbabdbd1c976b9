//! Patterns such as `yyyy-MM-dd`, which write and read times of any year.
//!
//! Ingestion has a reader of its own, which refuses the patterns that would misplace a row. This one
//! takes whatever Druid's `time` function does, such as a time of day alone.

mod names;
mod read;
mod write;

use std::iter;

use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};
use names::Names;

const SECOND: i64 = 1_000;
const MINUTE: i64 = 60 * SECOND;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;
/// Dates, weekdays and weeks repeat after 400 years, which brings any time within the range of `jiff`.
const CYCLE: i64 = 146_097 * DAY;
/// No part of a time needs more, and a width is then always within what `format!` takes.
const WIDTH_MAX: usize = 32;

/// The two libraries whose patterns Druid takes. Most letters mean the same in both.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Joda,
    /// As in the United States, where a week starts on Sunday and the first holds 1 January.
    Icu,
}

#[derive(Debug)]
pub struct TimeFormat {
    tokens: Vec<Token>,
    dialect: Dialect,
    names: Names,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Token {
    Literal(char),
    /// A pattern letter, and how many times it is written.
    Field(char, usize),
}

impl TimeFormat {
    /// A Joda pattern, with English names.
    pub fn compile(pattern: &str) -> Result<Self, Invalid> {
        Self::compile_in(Dialect::Joda, pattern)
    }

    pub fn compile_in(dialect: Dialect, pattern: &str) -> Result<Self, Invalid> {
        let refuse = |cause: &str| Err(invalid!("{} is not a time format: {cause}", quote(pattern)));
        let (mut tokens, mut letters, mut in_quotes) = (Vec::new(), pattern.chars().peekable(), false);
        while let Some(letter) = letters.next() {
            if letter == '\'' && letters.next_if_eq(&'\'').is_none() {
                in_quotes = !in_quotes;
            } else if in_quotes || !letter.is_ascii_alphabetic() {
                tokens.push(Token::Literal(letter));
            } else {
                let width = 1 + iter::from_fn(|| letters.next_if_eq(&letter)).count();
                match dialect.width_max(letter) {
                    0 => return refuse(&format!("the letter {letter} is not supported")),
                    most if width > most => {
                        return refuse(&format!("the letter {letter} is repeated more than {most} times"));
                    }
                    _ => tokens.push(Token::Field(letter, width)),
                }
            }
        }
        // A quote that is not closed runs to the end, and some clients send such patterns.
        Ok(Self { tokens, dialect, names: Names::english() })
    }

    /// Takes the names of a locale such as `fr` or `pt-BR`. A pattern without names takes any.
    pub fn in_locale(mut self, tag: &str) -> Result<Self, Invalid> {
        if self.fields().any(|field| matches!(field, ('M', 3..) | ('E' | 'a', _))) {
            self.names = Names::of(tag)?;
        }
        if self.fields().any(|(letter, _)| letter == 'G') && tag.split(['-', '_']).next() != Some("en") {
            return Err(invalid!("the era, which is G, is written in English only"));
        }
        Ok(self)
    }

    /// The milliseconds in the finest unit that it writes, or in a day if that is coarser.
    pub fn step(&self) -> i64 {
        let step = |(letter, _)| match letter {
            'S' => 1,
            's' => SECOND,
            'm' | 'z' => MINUTE,
            'H' | 'h' | 'K' | 'k' | 'a' => HOUR,
            _ => DAY,
        };
        self.fields().map(step).min().unwrap_or(DAY)
    }

    fn fields(&self) -> impl Iterator<Item = (char, usize)> {
        self.tokens.iter().filter_map(|token| match *token {
            Token::Field(letter, width) => Some((letter, width)),
            Token::Literal(_) => None,
        })
    }
}

impl Dialect {
    /// How often a letter may be repeated. The long names of zones are beyond that.
    fn width_max(self, letter: char) -> usize {
        match (self, letter) {
            (_, 'z') => 3,
            (_, 'y' | 'Y' | 'w' | 'd' | 'D' | 'H' | 'h' | 'K' | 'k' | 'm' | 's' | 'S') => WIDTH_MAX,
            (Self::Joda, 'G' | 'C' | 'x' | 'M' | 'e' | 'E' | 'a' | 'Z') => WIDTH_MAX,
            (Self::Icu, 'u' | 'W' | 'F') => WIDTH_MAX,
            (Self::Icu, 'M' | 'L' | 'E' | 'Z') => 5,
            (Self::Icu, 'Q' | 'q' | 'a') => 4,
            (Self::Icu, 'G' | 'X' | 'x') => 3,
            (Self::Icu, 'e') => 2,
            (Self::Icu, 'c') => 1,
            _ => 0,
        }
    }
}
