//! Rows as plain values, and segments written from them.

use std::sync::Arc;

use dolmen_model::{ColumnType, Interval, SegmentId, Timestamp, time};
use dolmen_query::Slice;
use dolmen_segment::{Field, RowBuffer, Segment, WriteOptions};

#[derive(Debug, Clone)]
pub enum Cell {
    Null,
    Long(i64),
    Float(f32),
    Double(f64),
    Text(Arc<str>),
    /// Of texts and nulls.
    List(Vec<Cell>),
}

impl Cell {
    /// Each value of a row. An empty list is one null.
    pub fn values(&self) -> &[Cell] {
        match self {
            Self::List(values) if values.is_empty() => &[Self::Null],
            Self::List(values) => values,
            single => std::slice::from_ref(single),
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    fn kind(&self) -> Option<ColumnType> {
        match self {
            Self::Null => None,
            Self::Long(_) => Some(ColumnType::Long),
            Self::Float(_) => Some(ColumnType::Float),
            Self::Double(_) => Some(ColumnType::Double),
            Self::Text(_) | Self::List(_) => Some(ColumnType::String),
        }
    }
}

pub fn text(value: impl AsRef<str>) -> Cell {
    Cell::Text(value.as_ref().into())
}

pub fn list(values: impl IntoIterator<Item = impl AsRef<str>>) -> Cell {
    Cell::List(values.into_iter().map(text).collect())
}

#[derive(Debug, Clone)]
pub struct Row {
    pub time: Timestamp,
    pub cells: Vec<Cell>,
}

pub fn at(spelling: &str) -> Timestamp {
    time::parse(spelling).unwrap()
}

pub fn row(time: &str, cells: impl Into<Vec<Cell>>) -> Row {
    Row { time: at(time), cells: cells.into() }
}

/// A column takes the type of its values, and is left out if it has none.
pub fn write<'a>(names: &[&str], rows: impl IntoIterator<Item = &'a Row>) -> Vec<u8> {
    let (mut buffer, mut positions) = (RowBuffer::default(), vec![None; names.len()]);
    for row in rows {
        for ((cell, name), position) in row.cells.iter().zip(names).zip(&mut positions) {
            let Some(kind) = cell.kind() else { continue };
            let field = || Field { name: name.to_string(), kind, fold: None };
            let column = *position.get_or_insert_with(|| buffer.add_field(field()));
            match cell {
                Cell::Null => {}
                Cell::Long(value) => buffer.set_long(column, *value),
                Cell::Float(value) => buffer.set_double(column, (*value).into()),
                Cell::Double(value) => buffer.set_double(column, *value),
                Cell::Text(value) => buffer.set_text(column, value),
                Cell::List(values) => buffer.set_texts(
                    column,
                    values
                        .iter()
                        .map(|value| if let Cell::Text(text) = value { Some(&**text) } else { None }),
                ),
            }
        }
        buffer.commit_row(row.time);
    }
    let (all, mut bytes) = (Vec::from_iter(0..buffer.rows() as u32), Vec::new());
    buffer.write(&all, WriteOptions::default(), &mut bytes).unwrap();
    bytes
}

/// A segment with nothing hidden.
pub fn slice_of(segment: Segment) -> Slice {
    let partition = segment.instance() as u32;
    let id = SegmentId { data_source: "events".into(), interval: segment.span(), version: 1, partition };
    Slice { id, segment: segment.into(), intervals: vec![Interval::ETERNITY] }
}

pub fn slice<'a>(names: &[&str], rows: impl IntoIterator<Item = &'a Row>) -> Slice {
    slice_of(Segment::from_bytes("events.seg", write(names, rows)).unwrap())
}
