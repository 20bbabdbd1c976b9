//! Encodings and indexes keep files small.

use dolmen_model::ColumnType;
use dolmen_segment::WriteOptions;

use crate::table::{Cell, Row, dimension, double, text, try_write, write};

const ROWS: i64 = 20_000;

fn rows(cell: impl Fn(i64) -> Cell) -> Vec<Row> {
    (0..ROWS).map(|row| (row / 1000, vec![cell(row * 7919 % 20_011)])).collect()
}

#[test]
fn the_index_of_a_near_unique_column_costs_nothing() {
    let (fields, rows) = ([dimension("id", ColumnType::String)], rows(|n| text(n / 2)));
    let unindexed = try_write(&fields, &rows, WriteOptions { rollup: false, temporary: true }).unwrap();
    assert!(write(&fields, &rows).len() <= unindexed.len());
}

#[test]
fn prices_take_two_bytes() {
    let bytes = write(&[dimension("price", ColumnType::Double)], &rows(|n| double(n as f64 / 100.0)));
    assert!(bytes.len() < ROWS as usize * 9 / 4, "{}", bytes.len());
}
