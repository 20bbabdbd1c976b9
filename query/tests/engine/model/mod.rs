//! What Druid's queries mean, worked out row by row from their JSON.
//!
//! The model shares nothing with the engine but the spelling of times and doubles. It knows no
//! segments, so an answer that depends on how the rows are stored cannot agree with it.

mod aggregate;
mod extraction;
mod filter;
mod grouped;
mod time;
mod value;

use dolmen_model::TIME_COLUMN;
pub use extraction::{extract, innermost};
pub use grouped::{Overflow, answer};
use serde_json::Value;
pub use value::{spell, to_json};

use crate::random::COLUMNS;
use crate::table::{Cell, Row};

/// Reads one column of a row.
type Reader<'a, R> = Box<dyn Fn(&R) -> Cell + 'a>;

pub fn column<'a>(name: &str) -> Reader<'a, Row> {
    match COLUMNS.iter().position(|&known| known == name) {
        Some(position) => Box::new(move |row| row.cells[position].clone()),
        None if name == TIME_COLUMN => Box::new(|row| Cell::Long(row.time)),
        None => Box::new(|_| Cell::Null),
    }
}

/// The rows within the query's intervals for which its filter is true.
pub fn matching<'a>(rows: &'a [Row], query: &Value) -> Vec<&'a Row> {
    let (intervals, filter) =
        (time::intervals(&query["intervals"]), filter::compile(&query["filter"], &column));
    let is_asked = |row: &Row| intervals.iter().any(|interval| interval.contains(&row.time));
    rows.iter().filter(|row| is_asked(row) && filter(row) == Some(true)).collect()
}

/// Applies the `offset` and `limit` of `spec`.
pub fn page<T>(all: Vec<T>, spec: &Value) -> Vec<T> {
    let count = |key: &str, default| spec[key].as_u64().map_or(default, |count| count as usize);
    all.into_iter().skip(count("offset", 0)).take(count("limit", usize::MAX)).collect()
}

fn string<'a>(object: &'a Value, key: &str) -> &'a str {
    object[key].as_str().unwrap_or_else(|| panic!("{object} has no string {key}"))
}
