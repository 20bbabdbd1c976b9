//! A query's answer as a table for a terminal.

use serde_json::Value;
use unicode_width::UnicodeWidthStr;

type Row<'a> = Vec<(&'a str, &'a Value)>;

/// Lays out any of Druid's result shapes, with numbers to the right.
pub fn render(answer: &Value) -> String {
    let rows: Vec<Row<'_>> = answer.as_array().into_iter().flatten().flat_map(rows_of).collect();
    format!("{}({} row{})\n", lay_out(&rows), rows.len(), if rows.len() == 1 { "" } else { "s" })
}

/// Lays out a row for each object.
pub fn of_objects(objects: &[Value]) -> String {
    lay_out(&objects.iter().map(|object| fields(object).collect()).collect::<Vec<_>>())
}

fn fields(object: &Value) -> impl Iterator<Item = (&str, &Value)> {
    object.as_object().into_iter().flatten().map(|(name, value)| (name.as_str(), value))
}

fn lay_out(rows: &[Row<'_>]) -> String {
    // A name may repeat: an aggregator can be called `timestamp`.
    let mut columns: Vec<(&str, Vec<Option<&Value>>)> = Vec::new();
    for (number, row) in rows.iter().enumerate() {
        for &(name, value) in row {
            let position = columns
                .iter()
                .position(|(known, cells)| *known == name && cells[number].is_none())
                .unwrap_or_else(|| {
                    columns.push((name, vec![None; rows.len()]));
                    columns.len() - 1
                });
            columns[position].1[number] = Some(value);
        }
    }
    let mut lines = vec![String::new(); if columns.is_empty() { 0 } else { rows.len() + 2 }];
    for (name, values) in columns {
        let time = |value: &Value| iso_time(value).filter(|_| name == "__time");
        let is_numeric =
            name != "__time" && values.iter().flatten().all(|value| value.is_number() || value.is_null());
        let mut cells = vec![printable(name)];
        cells.extend(values.into_iter().map(|value| match value.unwrap_or(&Value::Null) {
            Value::String(text) => printable(text),
            other => time(other).unwrap_or_else(|| printable(&other.to_string())),
        }));
        let width = cells.iter().map(|cell| cell.width()).max().unwrap_or(0);
        cells.insert(1, "─".repeat(width));
        for (line, cell) in lines.iter_mut().zip(cells) {
            let padding = " ".repeat(width.saturating_sub(cell.width()));
            line.extend(if is_numeric { [&*padding, &cell, "  "] } else { [&*cell, &padding, "  "] });
        }
    }
    lines.iter().flat_map(|line| [line.trim_end(), "\n"]).collect()
}

/// Spells milliseconds since 1970 as the server spells a `timestamp`.
fn iso_time(millis: &Value) -> Option<String> {
    Some(format!("{:.3}", jiff::Timestamp::from_millisecond(millis.as_i64()?).ok()?))
}

/// The rows in one entry of an answer: a bucket, a group or a batch.
fn rows_of(entry: &Value) -> Vec<Row<'_>> {
    let items = match ["result", "event", "events"].iter().find_map(|key| entry.get(key)) {
        Some(Value::Array(items)) => items.iter().collect(),
        single => Vec::from_iter(single),
    };
    let names = || entry["columns"].as_array().into_iter().flatten().filter_map(Value::as_str);
    let rows = items.into_iter().map(|item| {
        let mut row = Vec::from_iter(entry.get("timestamp").map(|time| ("timestamp", time)));
        row.extend(fields(item));
        row.extend(names().zip(item.as_array().into_iter().flatten()));
        row
    });
    rows.collect()
}

/// Escapes control characters, so that stored text cannot move the cursor or break a line.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for letter in text.chars() {
        if letter.is_control() || matches!(letter, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}') {
            shown.extend(letter.escape_default());
        } else {
            shown.push(letter);
        }
    }
    shown
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn aligns_wide_text_and_escapes_control_characters() {
        let top = json!([{"timestamp": "t", "result": [{"name": "茶", "n": 100}, {"name": "a\n\u{1b}", "n": null}]}]);
        let expected = [
            "timestamp  name          n",
            "─────────  ─────────  ────",
            "t          茶          100",
            r"t          a\n\u{1b}  null",
            "(2 rows)\n",
        ];
        assert_eq!(render(&top), expected.join("\n"));
    }

    #[test]
    fn shows_the_time_of_a_scan_as_iso_8601() {
        let scan = json!([{"columns": ["__time", "n"], "events": [[1_704_067_200_000_u64, 1], [-1, 2]]}]);
        let expected = [
            "__time                    n",
            "────────────────────────  ─",
            "2024-01-01T00:00:00.000Z  1",
            "1969-12-31T23:59:59.999Z  2",
            "(2 rows)\n",
        ];
        assert_eq!(render(&scan), expected.join("\n"));
    }

    #[test]
    fn joins_scan_batches_with_different_columns() {
        let scan = json!([{"columns": ["a"], "events": [[1]]}, {"columns": ["b"], "events": [{"b": "x"}]}]);
        assert_eq!(render(&scan), "   a  b\n────  ────\n   1  null\nnull  x\n(2 rows)\n");
        assert_eq!(render(&json!([])), "(0 rows)\n");
    }
}
