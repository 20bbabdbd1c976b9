//! Between the values of records and those of expressions.

use std::borrow::Cow;
use std::fmt::Write;
use std::str::Split;

use dolmen_model::number;
use dolmen_query::expr;

use crate::format::Value;
use crate::rows::Shape;

/// What JSON's `true` and `false` become. Druid's expressions and its other filters disagree.
#[derive(Clone, Copy)]
pub enum Boolean {
    Number,
    Word,
}

pub fn from_field<'a>(field: &'a Value<'_>, boolean: Boolean) -> expr::Value<'a> {
    let text = |text: &'a str| expr::Value::Text(Cow::Borrowed(text));
    // What discovery would not take for a number, such as `007` or an id of 30 digits, stays text.
    let number = |spelling: &'a str| match Shape::of(spelling) {
        Shape::Text => None,
        Shape::Fraction => spelling.parse().ok().map(expr::Value::Double),
        _ => spelling.parse().ok().map(expr::Value::Long),
    };
    match (field, boolean) {
        (Value::Null, _) => expr::Value::Null,
        (&Value::Bool(flag), Boolean::Number) => flag.into(),
        (&Value::Bool(flag), Boolean::Word) => text(if flag { "true" } else { "false" }),
        (Value::Number(spelling), _) => number(spelling).unwrap_or_else(|| text(spelling)),
        (Value::Cell(cell), _) => number(cell.trim_ascii()).unwrap_or_else(|| text(cell)),
        (Value::Text(string), _) => text(string),
        (Value::Nested(json), _) => text(json),
        (Value::List(items), _) => {
            expr::Value::array(items.iter().map(|item| from_field(item, boolean)).collect())
        }
    }
}

/// A field for each result. Fields hold numbers as they are spelt, so `numbers` is filled with those.
pub fn to_fields<'a>(
    results: &'a [expr::Value<'a>],
    numbers: &'a mut String,
) -> impl Iterator<Item = Value<'a>> {
    numbers.clear();
    results.iter().for_each(|result| spell(result, numbers));
    let mut spellings = numbers.split(' ');
    results.iter().map(move |result| to_field(result, &mut spellings))
}

fn spell(value: &expr::Value<'_>, numbers: &mut String) {
    match value {
        expr::Value::Long(long) => _ = write!(numbers, "{long} "),
        expr::Value::Double(double) => _ = write!(numbers, "{} ", number::format_double(*double)),
        expr::Value::Array(items) => items.iter().for_each(|item| spell(item, numbers)),
        expr::Value::Null | expr::Value::Text(_) => {}
    }
}

fn to_field<'a>(value: &'a expr::Value<'a>, spellings: &mut Split<'a, char>) -> Value<'a> {
    match value {
        expr::Value::Null => Value::Null,
        expr::Value::Long(_) | expr::Value::Double(_) => spellings.next().map_or(Value::Null, Value::Number),
        expr::Value::Text(text) => Value::Text(Cow::Borrowed(text)),
        expr::Value::Array(items) => {
            Value::List(items.iter().map(|item| to_field(item, spellings)).collect())
        }
    }
}

/// A copy that borrows its text.
pub fn borrow<'a>(field: &'a Value<'_>) -> Value<'a> {
    match field {
        Value::Text(text) => Value::Text(Cow::Borrowed(text)),
        Value::Cell(text) => Value::Cell(Cow::Borrowed(text)),
        other => other.clone(),
    }
}
