//! Rows as plain values, to write segments from and to read them back into.

use dolmen_model::{ColumnType, TIME_COLUMN};
use dolmen_segment::{BLOCK_ROWS, Column, Error, Field, Lists, Pick, RowBuffer, Segment, WriteOptions};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cell {
    Null,
    Long(i64),
    /// The bits of a double, so that NaN and -0.0 compare exactly.
    Bits(u64),
    Texts(Vec<Option<String>>),
}

pub fn double(value: f64) -> Cell {
    Cell::Bits(value.to_bits())
}

pub fn text(value: impl ToString) -> Cell {
    Cell::Texts(vec![Some(value.to_string())])
}

pub type Row = (i64, Vec<Cell>);

pub fn dimension(name: &str, kind: ColumnType) -> Field {
    Field { name: name.into(), kind, fold: None }
}

pub fn try_write(fields: &[Field], rows: &[Row], options: WriteOptions) -> Result<Vec<u8>, Error> {
    let mut buffer = RowBuffer::default();
    for field in fields {
        buffer.add_field(field.clone());
    }
    for (time, cells) in rows {
        for (column, cell) in cells.iter().enumerate() {
            match cell {
                Cell::Null => {}
                Cell::Long(value) => buffer.set_long(column, *value),
                Cell::Bits(bits) => buffer.set_double(column, f64::from_bits(*bits)),
                Cell::Texts(values) => buffer.set_texts(column, values.iter().map(Option::as_deref)),
            }
        }
        buffer.commit_row(*time);
    }
    let mut bytes = Vec::new();
    let summary = buffer.write(&(0..rows.len() as u32).collect::<Vec<_>>(), options, &mut bytes)?;
    assert_eq!(summary.bytes, bytes.len() as u64);
    Ok(bytes)
}

pub fn write(fields: &[Field], rows: &[Row]) -> Vec<u8> {
    try_write(fields, rows, WriteOptions::default()).unwrap()
}

pub fn open(bytes: Vec<u8>) -> Segment {
    Segment::from_bytes("test.seg", bytes).unwrap()
}

pub fn read(segment: &Segment) -> Result<Vec<Row>, Error> {
    let times = read_column(segment, TIME_COLUMN)?;
    let mut rows: Vec<Row> =
        times.iter().map(|time| (if let Cell::Long(time) = time { *time } else { 0 }, Vec::new())).collect();
    for (name, _) in segment.schema().skip(1) {
        rows.iter_mut().zip(read_column(segment, name)?).for_each(|(row, cell)| row.1.push(cell));
    }
    Ok(rows)
}

fn read_column(segment: &Segment, name: &str) -> Result<Vec<Cell>, Error> {
    let mut cells = Vec::new();
    for block in 0..segment.rows().div_ceil(BLOCK_ROWS) {
        match segment.column(name)?.unwrap() {
            Column::Number(column) => {
                let all = Pick::Span(0, column.block_rows(block));
                let values: Vec<Cell> = match column.kind() {
                    ColumnType::Long => column
                        .read_longs(block, all, &mut [0; BLOCK_ROWS])
                        .iter()
                        .map(|&v| Cell::Long(v))
                        .collect(),
                    _ => column
                        .read_doubles(block, all, &mut [0.0; BLOCK_ROWS])
                        .iter()
                        .map(|&v| double(v))
                        .collect(),
                };
                let nulls = column.nulls(block);
                let is_null = |row| nulls.as_ref().is_some_and(|nulls| nulls.has(row));
                cells.extend(
                    values
                        .into_iter()
                        .enumerate()
                        .map(|(row, cell)| if is_null(row) { Cell::Null } else { cell }),
                );
            }
            Column::String(column) => {
                let (mut lists, mut cursor) = (Lists::default(), column.dictionary().cursor());
                column.read_lists(block, &mut lists);
                for row in 0..lists.ends.len() {
                    let values =
                        lists.row(row).iter().map(|&id| cursor.get(id).map(|text| text.map(String::from)));
                    let values: Vec<_> = values.collect::<Result<_, _>>()?;
                    cells.push(if values == [None] { Cell::Null } else { Cell::Texts(values) });
                }
            }
        }
    }
    Ok(cells)
}
