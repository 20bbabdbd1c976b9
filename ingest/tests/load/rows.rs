//! Reads a segment file back as JSON, for tests to compare.

use std::path::Path;

use dolmen_model::{ColumnType, TIME_COLUMN, time};
use dolmen_segment::{BLOCK_ROWS, Column, Lists, Pick, Residence, Segment};
use serde_json::{Value, json};

/// An object for each row, with its time in ISO 8601 and without its nulls.
pub fn read_rows(path: &Path) -> Vec<Value> {
    let segment = Segment::open(path, Residence::Memory).unwrap();
    let mut rows = vec![json!({}); segment.rows()];
    for (name, _) in segment.schema() {
        // Sketches have no plain values.
        let Some(column) = segment.column(name).unwrap() else { continue };
        for (block, rows) in rows.chunks_mut(BLOCK_ROWS).enumerate() {
            for (row, value) in rows.iter_mut().zip(read_block(column, block)) {
                match value.as_i64() {
                    Some(millis) if **name == *TIME_COLUMN => row[&**name] = time::format(millis).into(),
                    _ if value.is_null() => {}
                    _ => row[&**name] = value,
                }
            }
        }
    }
    rows
}

fn read_block(column: &Column, block: usize) -> Vec<Value> {
    match column {
        Column::Number(column) => {
            let all = Pick::Span(0, column.block_rows(block));
            let mut values: Vec<Value> = match column.kind() {
                ColumnType::Long => {
                    column.read_longs(block, all, &mut [0; BLOCK_ROWS]).iter().map(|&n| n.into()).collect()
                }
                _ => column
                    .read_doubles(block, all, &mut [0.0; BLOCK_ROWS])
                    .iter()
                    .map(|&n| n.into())
                    .collect(),
            };
            if let Some(nulls) = column.nulls(block) {
                (0..values.len()).filter(|&row| nulls.has(row)).for_each(|row| values[row] = Value::Null);
            }
            values
        }
        Column::String(column) => {
            let (mut lists, mut cursor) = (Lists::default(), column.dictionary().cursor());
            column.read_lists(block, &mut lists);
            let mut text = |&id: &u32| Value::from(cursor.get(id).unwrap());
            let cell = |row| match lists.row(row) {
                [id] => text(id),
                ids => ids.iter().map(&mut text).collect(),
            };
            (0..lists.ends.len()).map(cell).collect()
        }
    }
}
