//! How a function reads its arguments.
//!
//! Nearly every function is null if an argument is null, or is not the number that it must be. So
//! asking for such an argument stops the function with [`Stop::Null`], and `?` does the rest.

use std::borrow::Cow;
use std::mem;

use dolmen_model::{Invalid, invalid};

use crate::expr::Value;
use crate::expr::budget::Budget;
use crate::parse::FilterReader;

pub type Outcome<'a> = Result<Value<'a>, Stop>;

/// Why a function ended early.
pub enum Stop {
    Null,
    Failed(Invalid),
}

impl From<Invalid> for Stop {
    fn from(cause: Invalid) -> Self {
        Self::Failed(cause)
    }
}

/// The values of one call. Each may be taken once.
pub struct Arguments<'c, 'a> {
    pub values: &'c mut [Value<'a>],
    pub budget: &'c mut Budget,
}

#[derive(Clone, Copy)]
pub enum Number {
    Long(i64),
    Double(f64),
}

/// Two numbers of one type.
#[derive(Clone, Copy)]
pub enum Numbers {
    Longs(i64, i64),
    Doubles(f64, f64),
}

impl<'a> Arguments<'_, 'a> {
    pub fn count(&self) -> usize {
        self.values.len()
    }

    /// A value of any kind, or null.
    pub fn take(&mut self, position: usize) -> Value<'a> {
        mem::take(&mut self.values[position])
    }

    /// A value of any kind.
    pub fn some(&mut self, position: usize) -> Outcome<'a> {
        Some(self.take(position)).filter(|value| !value.is_null()).ok_or(Stop::Null)
    }

    /// A single value, or null.
    pub fn single(&mut self, position: usize) -> Outcome<'a> {
        Ok(self.take(position).into_single()?)
    }

    pub fn text(&mut self, position: usize) -> Result<Cow<'a, str>, Stop> {
        self.single(position)?.into_text().ok_or(Stop::Null)
    }

    pub fn long(&mut self, position: usize) -> Result<i64, Stop> {
        self.single(position)?.to_long().ok_or(Stop::Null)
    }

    pub fn long_or(&mut self, position: usize, absent: i64) -> Result<i64, Stop> {
        if position < self.count() { self.long(position) } else { Ok(absent) }
    }

    pub fn double(&mut self, position: usize) -> Result<f64, Stop> {
        self.single(position)?.to_double().ok_or(Stop::Null)
    }

    /// A number. As in Druid, text is none, even if it spells one.
    pub fn number(&mut self, position: usize) -> Result<Number, Stop> {
        match self.single(position)? {
            Value::Long(long) => Ok(Number::Long(long)),
            Value::Double(double) => Ok(Number::Double(double)),
            _ => Err(Stop::Null),
        }
    }

    /// A number, where Druid takes text for an error.
    pub fn strict_number(&mut self, position: usize) -> Result<Number, Stop> {
        match &self.values[position] {
            text @ Value::Text(_) => Err(invalid!("{text} is a string; cast it to LONG or DOUBLE").into()),
            _ => self.number(position),
        }
    }

    /// The first two arguments as numbers.
    pub fn numbers(&mut self) -> Result<Numbers, Stop> {
        Numbers::of(&self.single(0)?, &self.single(1)?)
    }
}

impl Number {
    pub fn double(self) -> f64 {
        match self {
            Self::Long(long) => long as f64,
            Self::Double(double) => double,
        }
    }
}

impl Numbers {
    /// Text counts as a double, but only beside a number.
    pub fn of(x: &Value<'_>, y: &Value<'_>) -> Result<Self, Stop> {
        match (x, y) {
            (Value::Long(x), Value::Long(y)) => Ok(Self::Longs(*x, *y)),
            (Value::Text(_), Value::Text(_)) => Err(Stop::Null),
            _ => x.to_double().zip(y.to_double()).map(|(x, y)| Self::Doubles(x, y)).ok_or(Stop::Null),
        }
    }

    pub fn doubles(self) -> (f64, f64) {
        match self {
            Self::Longs(x, y) => (x as f64, y as f64),
            Self::Doubles(x, y) => (x, y),
        }
    }
}

/// The arguments of a function that is being prepared. Those that are not known yet are null.
pub struct Settings<'s> {
    pub values: &'s [Value<'s>],
    /// Has the query's lookups, and its allowance of patterns.
    pub filters: &'s FilterReader,
}

impl Settings<'_> {
    /// A setting that is present and not null.
    pub fn get(&self, position: usize) -> Option<&Value<'_>> {
        self.values.get(position).filter(|value| !value.is_null())
    }

    /// Parses a setting that is present and not null, which must be a string.
    pub fn parse<T>(
        &self,
        position: usize,
        parse: impl FnOnce(&str) -> Result<T, Invalid>,
    ) -> Result<Option<T>, Invalid> {
        match self.get(position) {
            None => Ok(None),
            Some(Value::Text(text)) => parse(text).map(Some),
            Some(other) => Err(invalid!("argument {} must be a string, and is {other}", position + 1)),
        }
    }
}
