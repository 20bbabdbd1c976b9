//! Stores a value in a column of any type.

use std::borrow::Cow;

use dolmen_model::{ColumnType, Timestamp, number, text};
use dolmen_segment::RowBuffer;
use dolmen_segment::sketch::Scalar;

use super::catalog::Findings;
use super::shape::Shape;
use super::spellings::Short;
use crate::format::Value;
use crate::spec::{Kind, ListOrder, Rules};

/// A column that a field feeds.
#[derive(Debug, Clone, Copy)]
pub struct Sink {
    column: usize,
    pub kind: Kind,
    is_metric: bool,
}

impl Sink {
    pub fn dimension(column: usize, kind: Kind) -> Self {
        Self { column, kind, is_metric: false }
    }

    pub fn metric(column: usize, kind: ColumnType) -> Self {
        Self { column, kind: Kind::Number(kind), is_metric: true }
    }

    /// Sets the column in the open row. The error is the type that the value does not fit.
    #[inline]
    pub fn store(
        &self,
        value: &Value<'_>,
        rules: Rules,
        buffer: &mut RowBuffer,
        findings: &mut Findings,
        position: u64,
    ) -> Result<(), ColumnType> {
        match (self.kind, value) {
            (_, Value::Null) => {}
            (Kind::Number(kind), _) => match self.read_number(value, kind, rules).ok_or(kind)? {
                Number::Long(number) => buffer.set_long(self.column, number),
                Number::Double(number) => buffer.set_double(self.column, number),
                Number::Blank => {}
            },
            (Kind::Text(_), Value::Text(text) | Value::Cell(text)) => buffer.set_text(self.column, text),
            (Kind::Text(order), Value::List(items)) => self.store_list(items, order, rules, buffer),
            (Kind::Text(_), _) => buffer.set_texts(self.column, [spell(value, rules).as_deref()]),
            (Kind::Auto, Value::List(items)) => {
                if !items.is_empty() {
                    findings.note(self.column, Shape::Text, "a list", position);
                }
                self.store_list(items, ListOrder::AsGiven, Rules::Exact, buffer);
            }
            (Kind::Auto, _) if spell_plain(self.column, value, buffer.rows(), findings, position) => {}
            (Kind::Auto, _) => {
                let (text, shape) = classify(value, rules);
                findings.note(self.column, shape, text, position);
                match &mut findings.spellings {
                    Some(spellings) => spellings.add_text(self.column, buffer.rows(), text),
                    None => buffer.set_text(self.column, text),
                }
            }
        }
        Ok(())
    }

    /// The error that [`store`](Self::store) would give under Druid's rules.
    #[inline]
    pub fn check_coercion(self, value: &Value<'_>) -> Result<(), ColumnType> {
        match (self.kind, value) {
            (Kind::Number(kind), _) if *value != Value::Null && !surely_fits(value, kind) => {
                self.read_number(value, kind, Rules::Druid).map(drop).ok_or(kind)
            }
            _ => Ok(()),
        }
    }

    pub fn store_time(self, time: Timestamp, buffer: &mut RowBuffer) {
        match self.kind {
            Kind::Number(ColumnType::Long) => buffer.set_long(self.column, time),
            _ => buffer.set_double(self.column, time as f64),
        }
    }

    #[inline]
    fn read_number(self, value: &Value<'_>, kind: ColumnType, rules: Rules) -> Option<Number> {
        let Some(text) = value.scalar() else {
            // Druid takes booleans in long dimensions and in no other numeric column.
            let (&Value::Bool(flag), ColumnType::Long, false) = (value, kind, self.is_metric) else {
                return None;
            };
            return Some(Number::Long(flag.into()));
        };
        let read = |text: &str| match kind {
            ColumnType::Long => number::parse_long(text).map(Number::Long),
            _ => number::parse_double(text).map(Number::Double),
        };
        read(text).or_else(|| match rules {
            Rules::Exact if text.trim().is_empty() => Some(Number::Blank),
            Rules::Exact => read(text.trim()),
            // Druid's metrics, unlike its dimensions, overlook padding and thousands separators.
            Rules::Druid if self.is_metric => read(&text.trim().replace(',', "")),
            Rules::Druid => None,
        })
    }

    fn store_list(self, items: &[Value<'_>], order: ListOrder, rules: Rules, buffer: &mut RowBuffer) {
        let mut texts: Vec<_> = items.iter().map(|item| spell(item, rules)).collect();
        if order != ListOrder::AsGiven {
            texts.sort_unstable_by(|a, b| match (a, b) {
                (Some(a), Some(b)) => text::compare(a.as_bytes(), b.as_bytes()),
                _ => a.is_some().cmp(&b.is_some()),
            });
        }
        if order == ListOrder::SortedSet {
            texts.dedup();
        }
        buffer.set_texts(self.column, texts.iter().map(Option::as_deref));
    }
}

/// Takes a stream's value for a column with no declared type, if it is a string or a short number.
#[inline(always)]
pub fn spell_plain(
    column: usize,
    value: &Value<'_>,
    row: usize,
    findings: &mut Findings,
    position: u64,
) -> bool {
    let Some(spellings) = &mut findings.spellings else { return false };
    match value {
        Value::Text(text) => {
            spellings.add_text(column, row, text);
            findings.note(column, Shape::Text, text, position);
        }
        Value::Number(text) => {
            let Some(short) = Short::parse(text) else { return false };
            spellings.add_short(column, row, short);
            findings.note(column, Shape::of_short(short), text, position);
        }
        _ => return false,
    }
    true
}

/// A value as a metric of this type reads it, unless it does not fit.
pub fn metric_number(value: &Value<'_>, kind: ColumnType) -> Option<Scalar<'static>> {
    if *value == Value::Null {
        return Some(Scalar::Null);
    }
    Some(match Sink::metric(0, kind).read_number(value, kind, Rules::Druid)? {
        Number::Long(number) => Scalar::Long(number),
        Number::Double(number) => Scalar::Double(kind.round(number)),
        Number::Blank => Scalar::Null,
    })
}

enum Number {
    Long(i64),
    Double(f64),
    Blank,
}

/// Spares most numbers from being parsed twice.
#[inline]
fn surely_fits(value: &Value<'_>, kind: ColumnType) -> bool {
    const LONG_DIGITS_MAX: usize = 18;
    let Value::Number(text) = value else { return false };
    kind != ColumnType::Long || (text.len() <= LONG_DIGITS_MAX && text.bytes().all(|byte| byte <= b'9'))
}

/// Whether a numeric column can hold the value with nothing cut off. A blank is null, which it can.
pub fn fits_exactly(value: &Value<'_>, kind: ColumnType) -> bool {
    let Some(text) = value.scalar().map(str::trim) else {
        return matches!((value, kind), (Value::Null, _) | (Value::Bool(_), ColumnType::Long));
    };
    let is_in_range = |number: f64| {
        let stored = if kind == ColumnType::Float { f64::from(number as f32) } else { number };
        !stored.is_infinite() || text.ends_with("Infinity")
    };
    match kind {
        _ if text.is_empty() => true,
        ColumnType::Long => number::parse_exact_long(text).is_some(),
        _ => number::parse_double(text).is_some_and(is_in_range),
    }
}

/// A value as a string column holds it. Druid writes numbers anew, so that `1.50` becomes `1.5`.
pub fn spell<'a>(value: &'a Value<'_>, rules: Rules) -> Option<Cow<'a, str>> {
    Some(match value {
        Value::Null | Value::List(_) => return None,
        Value::Bool(flag) => if *flag { "true" } else { "false" }.into(),
        Value::Number("-0") if rules == Rules::Druid => "0".into(),
        Value::Number(text) if rules == Rules::Druid && text.contains(['.', 'e', 'E']) => {
            number::format_double(number::parse_double(text)?).into()
        }
        Value::Number(text) | Value::Nested(text) => (*text).into(),
        Value::Text(text) | Value::Cell(text) => text.as_ref().into(),
    })
}

/// The text to keep for a value whose column has no type yet, and what it says of that type.
#[inline(always)]
fn classify<'a>(value: &'a Value<'_>, rules: Rules) -> (&'a str, Shape) {
    match (value, rules) {
        (Value::Text(text), _) => (text, Shape::Text),
        (Value::Number(text), _) => (text, Shape::of(text)),
        (Value::Cell(text), _) => match Shape::of(text.trim_ascii()) {
            Shape::Text => (text, Shape::Text),
            number => (text.trim_ascii(), number),
        },
        (Value::Bool(flag), Rules::Druid) => (if *flag { "1" } else { "0" }, Shape::Whole),
        (Value::Bool(flag), Rules::Exact) => (if *flag { "true" } else { "false" }, Shape::Text),
        (Value::Nested(text), _) => (text, Shape::Text),
        (Value::Null | Value::List(_), _) => ("", Shape::Text),
    }
}
