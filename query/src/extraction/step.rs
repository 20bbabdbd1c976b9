//! The extraction functions, each from text or null to text or null.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use dolmen_model::{Zone, number};

use super::TimeWriter;
use crate::Lookup;
use crate::expr::functions::printf::TextFormat;
use crate::expr::functions::text::{slice, slice_bytes, units};
use crate::filter::{Pattern, Predicate};
use crate::time_format::TimeFormat;

#[derive(Debug)]
pub enum Step {
    Identity,
    /// One group of the first match.
    Regex {
        pattern: Pattern,
        group: usize,
        missing: Missing,
    },
    /// The value if it passes, and else null.
    Keep(Predicate),
    /// Of UTF-16 units.
    Substring(Range<usize>),
    Length,
    Upper {
        is_turkish: bool,
    },
    Lower {
        is_turkish: bool,
    },
    /// Gives text in place of null.
    OrElse(&'static str),
    Format {
        format: TextFormat,
        writes_null: bool,
    },
    Lookup(Arc<Lookup>, Missing),
    Bucket(Bucket),
    TimeFormat(TimeWriter),
    /// Text that does not fit `from` stays as it is.
    Time {
        from: TimeFormat,
        to: TimeFormat,
    },
}

/// What becomes of a value that a pattern or a lookup does not find. Null is never found.
#[derive(Debug)]
pub enum Missing {
    Retain,
    Replace(Option<String>),
}

impl Step {
    pub fn apply<'a>(&'a self, value: Option<Cow<'a, str>>) -> Option<Cow<'a, str>> {
        let Some(text) = value else {
            return match self {
                Self::Regex { missing, .. } | Self::Lookup(_, missing) => missing.apply(None),
                Self::OrElse(text) => Some((*text).into()),
                Self::Format { format, writes_null: true } => Some(format.write(None).into()),
                _ => None,
            };
        };
        Some(match self {
            Self::Identity | Self::OrElse(_) => text,
            Self::Regex { pattern, group, missing } => {
                let mut captures = pattern.regex().create_captures();
                pattern.regex().captures(&*text, &mut captures);
                if !captures.is_match() {
                    return missing.apply(Some(text));
                }
                slice_bytes(&text, captures.get_group(*group)?.range())
            }
            Self::Keep(predicate) => predicate.passes_text(&text).then_some(text)?,
            Self::Substring(range) => (range.start < units(&text)).then(|| slice(text, range.clone()))?,
            Self::Length => units(&text).to_string().into(),
            Self::Upper { is_turkish: false } => text.to_uppercase().into(),
            Self::Upper { is_turkish: true } => text.replace('i', "İ").to_uppercase().into(),
            Self::Lower { is_turkish: false } => text.to_lowercase().into(),
            Self::Lower { is_turkish: true } => {
                text.replace("I\u{307}", "i").replace('İ', "i").replace('I', "ı").to_lowercase().into()
            }
            Self::Format { format, .. } => format.write(Some(&text)).into(),
            Self::Lookup(lookup, missing) => match lookup.get(&text) {
                Some(found) => found.into(),
                None => missing.apply(Some(text))?,
            },
            Self::Bucket(bucket) => bucket.write(number::parse_double(text.trim_ascii())?).into(),
            Self::TimeFormat(time) => time.write(time.read(&text)?).into(),
            Self::Time { from, to } => {
                from.read(&text).map_or(text, |time| to.write(time, &Zone::UTC).into())
            }
        })
    }
}

impl Missing {
    fn apply<'a>(&'a self, value: Option<Cow<'a, str>>) -> Option<Cow<'a, str>> {
        match self {
            Self::Retain => value,
            Self::Replace(text) => text.as_deref().map(Cow::from),
        }
    }
}

#[derive(Debug)]
pub struct Bucket {
    pub size: f64,
    pub offset: f64,
}

impl Bucket {
    #[inline]
    pub(super) fn start(&self, value: f64) -> f64 {
        ((value - self.offset) / self.size).floor() * self.size + self.offset
    }

    /// A whole number has no point.
    pub(super) fn write(&self, value: f64) -> String {
        let start = self.start(value);
        if start == start as i64 as f64 { (start as i64).to_string() } else { number::format_double(start) }
    }
}
