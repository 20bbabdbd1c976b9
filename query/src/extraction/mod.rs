//! What is done to a value before it is tested or grouped: Druid's extraction functions, its lookup
//! dimensions, and the filters of `listFiltered` and its kin.
//!
//! The result depends on the value alone, so callers work it out once for each id of a dictionary,
//! and keep a [`Memo`] for numbers.

mod memo;
mod step;
mod time;

use std::borrow::Cow;
use std::ops::RangeInclusive;

use dolmen_model::ColumnType;
use foldhash::HashSet;
pub use memo::Memo;
pub use step::{Bucket, Missing, Step};
pub use time::TimeWriter;

use crate::filter::Pattern;
use crate::vector::spell_double;

/// With no steps and no sieves, it turns a value into text.
#[derive(Debug, Default)]
pub struct Extraction {
    pub steps: Vec<Step>,
    /// They see what the last step gives.
    pub sieves: Vec<Sieve>,
}

/// Takes values out of their row.
#[derive(Debug)]
pub enum Sieve {
    List { values: HashSet<String>, has_null: bool, keeps: bool },
    Regex(Pattern),
    Prefix(String),
}

/// One value of any column.
#[derive(Debug, Clone, Copy)]
pub enum Scalar<'a> {
    Null,
    Long(i64),
    /// Of a float or a double column, as the type says.
    Double(f64, ColumnType),
    Text(&'a str),
}

#[derive(Debug, PartialEq, Eq)]
pub enum Extracted<'a> {
    Text(Cow<'a, str>),
    Null,
    /// A sieve took it out.
    Dropped,
}

impl<'a> Scalar<'a> {
    /// A long, or the bits of a double.
    pub fn of_word(word: i64, kind: ColumnType) -> Self {
        if kind == ColumnType::Long {
            Self::Long(word)
        } else {
            Self::Double(f64::from_bits(word as u64), kind)
        }
    }

    fn text(self) -> Option<Cow<'a, str>> {
        match self {
            Self::Null => None,
            Self::Long(long) => Some(long.to_string().into()),
            Self::Double(double, kind) => Some(spell_double(double, kind).into()),
            Self::Text(text) => Some(text.into()),
        }
    }
}

impl<'a> From<Option<&'a str>> for Scalar<'a> {
    fn from(text: Option<&'a str>) -> Self {
        text.map_or(Self::Null, Self::Text)
    }
}

impl Extraction {
    pub fn is_plain(&self) -> bool {
        self.steps.is_empty() && self.sieves.is_empty()
    }

    pub fn apply<'a>(&'a self, value: impl Into<Scalar<'a>>) -> Extracted<'a> {
        let value = value.into();
        // Two functions take a number as it is. The others see it spelt out, as all later ones do.
        let (first, rest) = match (&self.steps[..], value) {
            ([Step::TimeFormat(time), rest @ ..], Scalar::Long(long)) => {
                (Some(time.write(long).into()), rest)
            }
            ([Step::TimeFormat(time), rest @ ..], Scalar::Double(double, _)) => {
                (double.is_finite().then(|| time.write(double as i64).into()), rest)
            }
            ([Step::Bucket(bucket), rest @ ..], Scalar::Double(double, _)) => {
                (Some(bucket.write(double).into()), rest)
            }
            (all, _) => (value.text(), all),
        };
        match rest.iter().fold(first, |text, step| step.apply(text)) {
            text if !self.sieves.iter().all(|sieve| sieve.keeps(text.as_deref())) => Extracted::Dropped,
            text => text.map_or(Extracted::Null, Extracted::Text),
        }
    }

    /// Numbers with the same key give the same result. The range holds `word`, and some that share its key.
    #[inline]
    fn alike(&self, word: i64, kind: ColumnType) -> (i64, RangeInclusive<i64>) {
        let key = match (self.steps.first(), Scalar::of_word(word, kind)) {
            (Some(Step::TimeFormat(time)), Scalar::Long(long)) => {
                let span = time.span(long);
                return (*span.start(), span);
            }
            (Some(Step::Bucket(bucket)), Scalar::Long(long)) => bucket.start(long as f64).to_bits() as i64,
            (Some(Step::Bucket(bucket)), Scalar::Double(double, _)) => bucket.start(double).to_bits() as i64,
            _ => word,
        };
        (key, word..=word)
    }
}

impl Sieve {
    fn keeps(&self, text: Option<&str>) -> bool {
        match self {
            Self::List { values, has_null, keeps } => {
                text.map_or(*has_null, |text| values.contains(text)) == *keeps
            }
            Self::Regex(pattern) => text.is_some_and(|text| pattern.matches(text)),
            Self::Prefix(prefix) => text.is_some_and(|text| text.starts_with(prefix)),
        }
    }
}
