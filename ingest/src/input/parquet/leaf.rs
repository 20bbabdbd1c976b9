//! One stored column, read a batch of rows at a time and written a value at a time.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parquet::column::reader::{ColumnReader, get_column_reader};
use parquet::data_type::{ByteArray, FixedLenByteArray, Int96};
use parquet::schema::types::ColumnDescPtr;

use super::pages::Pages;
use super::scalar::Meaning;
use super::{Style, damaged, guarded};
use crate::input::lines::write_float;

pub struct Leaf {
    /// Its place among the file's columns.
    pub index: usize,
    column: ColumnDescPtr,
    pub meaning: Meaning,
    style: Style,
    /// Shared with its [`Pages`].
    pub listed: Arc<AtomicUsize>,
    reader: Option<ColumnReader>,
    /// Only the list of the column's type is used.
    values: Values,
    definitions: Vec<i16>,
    repetitions: Vec<i16>,
    next_level: usize,
    next_value: usize,
}

#[derive(Default)]
struct Values {
    flags: Vec<bool>,
    ints: Vec<i32>,
    longs: Vec<i64>,
    instants: Vec<Int96>,
    floats: Vec<f32>,
    doubles: Vec<f64>,
    texts: Vec<ByteArray>,
    fixed: Vec<FixedLenByteArray>,
}

impl Leaf {
    pub fn new(index: usize, column: ColumnDescPtr, style: Style) -> io::Result<Self> {
        let (listed, reader, values, definitions, repetitions, next_level, next_value) = Default::default();
        let meaning = Meaning::of(&column, style)?;
        Ok(Self {
            index,
            column,
            meaning,
            style,
            listed,
            reader,
            values,
            definitions,
            repetitions,
            next_level,
            next_value,
        })
    }

    /// Lets go of its pages.
    pub fn close(&mut self) {
        (self.reader, self.values) = Default::default();
    }

    pub fn open(&mut self, pages: Pages) {
        self.reader = Some(get_column_reader(self.column.clone(), Box::new(pages)));
    }

    /// Reads exactly so many rows, and returns how many levels they have.
    pub fn read(&mut self, rows: usize) -> io::Result<usize> {
        if self.next_level < self.definitions.len() {
            return Err(damaged("its columns disagree on the length of a list"));
        }
        (self.values, self.next_level, self.next_value) = Default::default();
        self.definitions.clear();
        self.repetitions.clear();
        self.listed.store(0, Ordering::Relaxed);
        let (def, rep, it) = (Some(&mut self.definitions), Some(&mut self.repetitions), &mut self.values);
        let (read, _, levels) = guarded(|| match &mut self.reader {
            Some(ColumnReader::BoolColumnReader(from)) => from.read_records(rows, def, rep, &mut it.flags),
            Some(ColumnReader::Int32ColumnReader(from)) => from.read_records(rows, def, rep, &mut it.ints),
            Some(ColumnReader::Int64ColumnReader(from)) => from.read_records(rows, def, rep, &mut it.longs),
            Some(ColumnReader::Int96ColumnReader(from)) => {
                from.read_records(rows, def, rep, &mut it.instants)
            }
            Some(ColumnReader::FloatColumnReader(from)) => from.read_records(rows, def, rep, &mut it.floats),
            Some(ColumnReader::DoubleColumnReader(from)) => {
                from.read_records(rows, def, rep, &mut it.doubles)
            }
            Some(ColumnReader::ByteArrayColumnReader(from)) => {
                from.read_records(rows, def, rep, &mut it.texts)
            }
            Some(ColumnReader::FixedLenByteArrayColumnReader(from)) => {
                from.read_records(rows, def, rep, &mut it.fixed)
            }
            None => Ok((0, 0, 0)),
        })?;
        if read == rows { Ok(levels) } else { Err(damaged("a column has fewer rows than its group")) }
    }

    /// How many of the optional and repeated fields above the next value are there.
    #[inline]
    pub fn definition(&self) -> i16 {
        self.definitions.get(self.next_level).copied().unwrap_or(0)
    }

    /// The depth of the list that the next value goes on with, or zero if it starts a row.
    #[inline]
    pub fn repetition(&self) -> i16 {
        self.repetitions.get(self.next_level).copied().unwrap_or(0)
    }

    /// Moves past a level that has no value.
    #[inline]
    pub fn skip(&mut self) {
        self.next_level += 1;
    }

    #[inline]
    pub fn write(&mut self, out: &mut Vec<u8>) -> io::Result<()> {
        let (it, at, meaning, style) = (&self.values, self.next_value, self.meaning, self.style);
        if self.definition() != self.column.max_def_level() {
            return Err(damaged("its columns disagree on a null"));
        }
        (self.next_level, self.next_value) = (self.next_level + 1, at + 1);
        if let Some(text) = it.texts.get(at) {
            meaning.write_bytes(text.data(), out)?;
        } else if let Some(&long) = it.longs.get(at) {
            meaning.write_integer(long, long as u64, style, out);
        } else if let Some(&int) = it.ints.get(at) {
            meaning.write_integer(int.into(), (int as u32).into(), style, out);
        } else if let Some(&double) = it.doubles.get(at) {
            write_float(double, out)?;
        } else if let Some(&float) = it.floats.get(at) {
            write_float(float, out)?;
        } else if let Some(&flag) = it.flags.get(at) {
            out.extend_from_slice(if flag { b"true" } else { b"false" });
        } else if let Some(fixed) = it.fixed.get(at) {
            meaning.write_bytes(fixed.data(), out)?;
        } else {
            let instant = it.instants.get(at).ok_or_else(|| damaged("a column has too few values"))?;
            meaning.write_integer(instant.to_millis(), 0, style, out);
        }
        Ok(())
    }
}
