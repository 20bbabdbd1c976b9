//! Writing results as JSON, straight from columns.

use dolmen_model::ColumnType;

use crate::expr::Value;
use crate::vector::{Vector, spell_double, text_of};

/// An answer is handed on in pieces of about this size.
pub const PIECE_BYTES: usize = 256 << 10;

pub fn write_text(out: &mut Vec<u8>, text: &str) {
    serde_json::to_writer(out, text).expect("a vector takes any write");
}

/// Writes a comma, unless this is the first item of its list.
pub fn separate(out: &mut Vec<u8>, is_first: &mut bool) {
    if !std::mem::take(is_first) {
        out.push(b',');
    }
}

/// Writes rows as objects with fixed keys, or as lists.
pub struct RowWriter {
    /// What stands before each value.
    leads: Vec<Vec<u8>>,
    brackets: [u8; 2],
}

impl RowWriter {
    pub fn new<'a>(names: impl Iterator<Item = &'a str>, as_lists: bool) -> Self {
        let mut is_first = true;
        let lead = |name| {
            let mut lead = Vec::new();
            separate(&mut lead, &mut is_first);
            if !as_lists {
                write_text(&mut lead, name);
                lead.push(b':');
            }
            lead
        };
        Self { leads: names.map(lead).collect(), brackets: if as_lists { *b"[]" } else { *b"{}" } }
    }

    pub fn write(&self, out: &mut Vec<u8>, columns: &[impl Cells], row: usize) {
        out.push(self.brackets[0]);
        for (lead, column) in self.leads.iter().zip(columns) {
            out.extend_from_slice(lead);
            column.write(out, row);
        }
        out.push(self.brackets[1]);
    }
}

/// A column whose rows can be written as JSON.
pub trait Cells {
    fn write(&self, out: &mut Vec<u8>, row: usize);
}

impl<T: AsRef<Vector>> Cells for T {
    fn write(&self, out: &mut Vec<u8>, row: usize) {
        write_cell(out, self.as_ref(), row);
    }
}

impl AsRef<Vector> for Vector {
    fn as_ref(&self) -> &Vector {
        self
    }
}

fn write_cell(out: &mut Vec<u8>, column: &Vector, row: usize) {
    match column {
        Vector::Long(values) => or_null(out, values[row], |out, long| {
            out.extend_from_slice(itoa::Buffer::new().format(long).as_bytes())
        }),
        Vector::Double(kind, values) => {
            or_null(out, values[row], |out, double| write_double(out, double, *kind))
        }
        Vector::Text { texts, lists } => match lists.row(row) {
            &[id] => or_null(out, text_of(texts, id), write_text),
            ids => {
                let values: Vec<_> = ids.iter().map(|&id| text_of(texts, id)).collect();
                serde_json::to_writer(out, &values).expect("a vector takes any write");
            }
        },
    }
}

fn or_null<T>(out: &mut Vec<u8>, value: Option<T>, write: impl FnOnce(&mut Vec<u8>, T)) {
    match value {
        Some(value) => write(out, value),
        None => out.extend_from_slice(b"null"),
    }
}

/// JSON has no NaN and no infinity, so Druid writes those as strings.
pub fn write_double(out: &mut Vec<u8>, value: f64, kind: ColumnType) {
    // A finite double may be an infinite float.
    let value = kind.round(value);
    match kind {
        _ if !value.is_finite() => serde_json::to_writer(out, &spell_double(value, kind)),
        // These have as many digits as Java gives them, which a client that reads doubles can tell.
        ColumnType::Float if value.abs() >= f64::from(1 << f32::MANTISSA_DIGITS) => {
            return out.extend(spell_double(value, kind).bytes());
        }
        ColumnType::Float => serde_json::to_writer(out, &(value as f32)),
        _ => serde_json::to_writer(out, &value),
    }
    .expect("a vector takes any write");
}

pub fn write_value(out: &mut Vec<u8>, value: &Value<'_>) {
    match value {
        Value::Null => out.extend(b"null"),
        Value::Long(long) => out.extend(itoa::Buffer::new().format(*long).bytes()),
        Value::Double(double) => write_double(out, *double, ColumnType::Double),
        Value::Text(text) => write_text(out, text),
        Value::Array(items) => {
            let mut is_first = true;
            out.push(b'[');
            for item in items.iter() {
                separate(out, &mut is_first);
                write_value(out, item);
            }
            out.push(b']');
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_float_that_overflows_is_a_string() {
        for (value, json) in [(1e39, r#""Infinity""#), (-1e308, r#""-Infinity""#), (3e38, "3.0E38")] {
            let mut out = Vec::new();
            write_double(&mut out, value, ColumnType::Float);
            assert_eq!(String::from_utf8(out).unwrap(), json);
        }
    }
}
