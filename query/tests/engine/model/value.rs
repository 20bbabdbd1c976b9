//! Casting, ordering and writing single values.

use std::cmp::Ordering;

use dolmen_model::number::{format_double, format_float};
use serde_json::{Value, json};

use crate::table::{Cell, text};

pub fn spell(cell: &Cell) -> Option<String> {
    match cell {
        Cell::Null | Cell::List(_) => None,
        Cell::Long(value) => Some(value.to_string()),
        Cell::Float(value) => Some(format_float(*value)),
        Cell::Double(value) => Some(format_double(*value)),
        Cell::Text(value) => Some(value.to_string()),
    }
}

pub fn decimal(text: &str) -> Option<f64> {
    text.parse().ok().filter(|value: &f64| value.is_finite())
}

pub fn to_double(cell: &Cell) -> Option<f64> {
    match cell {
        Cell::Null | Cell::List(_) => None,
        Cell::Long(value) => Some(*value as f64),
        Cell::Float(value) => Some((*value).into()),
        Cell::Double(value) => Some(*value),
        Cell::Text(value) => decimal(value),
    }
}

/// Drops any fraction, as Java's cast does.
pub fn to_long(cell: &Cell) -> Option<i64> {
    if let Cell::Long(value) = cell { Some(*value) } else { to_double(cell).map(|value| value as i64) }
}

/// A dimension's value as its `outputType`. Only text that is a whole number becomes a long.
pub fn cast(cell: &Cell, kind: &str) -> Cell {
    let cast = match (kind, cell) {
        ("STRING", Cell::Text(_)) => Some(cell.clone()),
        ("STRING", _) => spell(cell).map(text),
        ("LONG", Cell::Text(value)) if decimal(value).is_some_and(|value| value.fract() != 0.0) => None,
        ("LONG", Cell::Text(value)) if let Ok(whole) = value.parse::<i128>() => {
            whole.try_into().ok().map(Cell::Long)
        }
        ("LONG", Cell::Text(value)) if decimal(value).is_some_and(|value| value.abs() > i64::MAX as f64) => {
            None
        }
        ("FLOAT" | "DOUBLE", Cell::Text(value)) if matches!(&**value, "NaN" | "Infinity" | "-Infinity") => {
            Some(cast(&Cell::Double(value.parse().unwrap()), kind))
        }
        ("LONG", _) => to_long(cell).map(Cell::Long),
        ("FLOAT", _) => to_double(cell).map(|value| Cell::Float(value as f32)),
        _ => to_double(cell).map(Cell::Double),
    };
    cast.unwrap_or(Cell::Null)
}

/// NaN is greatest, as in Java.
pub fn compare_doubles(a: f64, b: f64) -> Ordering {
    a.partial_cmp(&b).unwrap_or_else(|| a.is_nan().cmp(&b.is_nan()))
}

pub fn compare_texts(a: &str, b: &str, ordering: &str) -> Ordering {
    let lexicographic =
        || if a.is_ascii() || b.is_ascii() { a.cmp(b) } else { a.encode_utf16().cmp(b.encode_utf16()) };
    match ordering {
        "lexicographic" => lexicographic(),
        "strlen" => a.encode_utf16().count().cmp(&b.encode_utf16().count()).then_with(lexicographic),
        "numeric" => match (a.parse::<i128>(), b.parse::<i128>(), decimal(a), decimal(b)) {
            (Ok(a), Ok(b), ..) => a.cmp(&b),
            (.., None, None) => lexicographic(),
            (.., a, b) => a.partial_cmp(&b).unwrap(),
        },
        other => panic!("the model has no ordering {other}"),
    }
}

/// The order of the values' own type, with null least.
pub fn compare(a: &Cell, b: &Cell) -> Ordering {
    match (a, b) {
        (Cell::Null, _) | (_, Cell::Null) => b.is_null().cmp(&a.is_null()),
        (Cell::Long(a), Cell::Long(b)) => a.cmp(b),
        (Cell::Text(a), Cell::Text(b)) => compare_texts(a, b, "lexicographic"),
        _ => compare_doubles(to_double(a).unwrap(), to_double(b).unwrap()),
    }
}

/// Numbers are ordered as their text, unless the ordering is numeric.
pub fn compare_in(a: &Cell, b: &Cell, ordering: &str) -> Ordering {
    match (a, b) {
        (Cell::Text(a), Cell::Text(b)) => compare_texts(a, b, ordering),
        _ if ordering == "numeric" || a.is_null() || b.is_null() => compare(a, b),
        _ => compare_texts(&spell(a).unwrap(), &spell(b).unwrap(), ordering),
    }
}

pub fn to_json(cell: &Cell) -> Value {
    match cell.values() {
        [Cell::Null] => Value::Null,
        [Cell::Long(value)] => json!(value),
        [Cell::Float(value)] if value.is_finite() => json!(format_float(*value).parse::<f64>().unwrap()),
        [Cell::Double(value)] if value.is_finite() => json!(value),
        [single] => json!(spell(single)),
        several => several.iter().map(to_json).collect(),
    }
}
