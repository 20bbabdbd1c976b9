//! One stored column, read and written a value at a time.

use std::io;

use bytes::Bytes;
use parquet::basic::{Encoding, Type};
use parquet::schema::types::ColumnDescPtr;

use super::integers::Runs;
use super::pages::{Page, Pages};
use super::scalar::Meaning;
use super::values::Values;
use super::{Style, cut_short, damaged};
use crate::input::lines::write_float;

pub struct Leaf {
    /// Its place among the file's columns.
    pub index: usize,
    column: ColumnDescPtr,
    pub meaning: Meaning,
    style: Style,
    pages: Option<Pages>,
    /// There is none once the row group's values have ended.
    page: Option<OpenPage>,
    /// How many of the optional and repeated fields above the next value are there.
    pub definition: i16,
    /// The depth of the list that the next value goes on with, or zero if it starts a row.
    pub repetition: i16,
}

struct OpenPage {
    levels_left: u32,
    repetitions: Runs,
    definitions: Runs,
    /// They are opened by the first value, as a page of nulls may lack even their header.
    values: Option<Values>,
    encoding: Encoding,
    body: Bytes,
}

impl Leaf {
    pub fn new(index: usize, column: ColumnDescPtr, style: Style) -> io::Result<Self> {
        let meaning = Meaning::of(&column, style)?;
        Ok(Self { index, column, meaning, style, pages: None, page: None, definition: 0, repetition: 0 })
    }

    /// Lets go of its pages.
    pub fn close(&mut self) {
        (self.pages, self.page) = (None, None);
    }

    pub fn open(&mut self, pages: Pages) -> io::Result<()> {
        self.pages = Some(pages);
        self.read_levels()
    }

    /// Moves past the next level, whose value has been read if it has one.
    #[inline]
    pub fn skip(&mut self) -> io::Result<()> {
        if self.page.is_some() { self.read_levels() } else { Err(too_few_rows()) }
    }

    #[inline]
    fn read_levels(&mut self) -> io::Result<()> {
        if self.page.as_ref().is_none_or(|page| page.levels_left == 0) {
            self.turn_page()?;
        }
        let Some(page) = &mut self.page else {
            (self.repetition, self.definition) = (0, 0);
            return Ok(());
        };
        let level = |levels: &mut Runs, max: i16| match if max > 0 { levels.next()? } else { 0 } {
            level if level <= max as u64 => Ok(level as i16),
            _ => Err(damaged("a value is nested deeper than its column")),
        };
        page.levels_left -= 1;
        self.repetition = level(&mut page.repetitions, self.column.max_rep_level())?;
        self.definition = level(&mut page.definitions, self.column.max_def_level())?;
        Ok(())
    }

    fn turn_page(&mut self) -> io::Result<()> {
        if let Some(values) = self.page.take().and_then(|page| page.values) {
            values.check_end(&self.column)?;
        }
        let Some(pages) = &mut self.pages else { return Ok(()) };
        if let Some(Page { levels, repetitions, definitions, encoding, body }) = pages.next()? {
            let runs = |bytes, max: i16| Runs::new(bytes, (i16::BITS - max.leading_zeros()) as u8);
            self.page = Some(OpenPage {
                levels_left: levels,
                repetitions: runs(repetitions, self.column.max_rep_level())?,
                definitions: runs(definitions, self.column.max_def_level())?,
                values: None,
                encoding,
                body,
            });
        }
        Ok(())
    }

    #[inline]
    pub fn write(&mut self, out: &mut Vec<u8>) -> io::Result<()> {
        let (Some(pages), Some(page)) = (&self.pages, &mut self.page) else { return Err(too_few_rows()) };
        if self.definition != self.column.max_def_level() {
            return Err(damaged("its columns disagree on a null"));
        }
        let values = match &mut page.values {
            Some(values) => values,
            none => none.insert(Values::new(&self.column, page.encoding, page.body.clone())?),
        };
        let (value, meaning, style) = (values.next(&pages.dictionary)?, self.meaning, self.style);
        match self.column.physical_type() {
            Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY => meaning.write_bytes(value, out)?,
            Type::INT64 => {
                let long = i64::from_le_bytes(array(value)?);
                meaning.write_integer(long, long as u64, style, out);
            }
            Type::INT32 => {
                let int = i32::from_le_bytes(array(value)?);
                meaning.write_integer(int.into(), (int as u32).into(), style, out);
            }
            Type::DOUBLE => write_float(f64::from_le_bytes(array(value)?), out)?,
            Type::FLOAT => write_float(f32::from_le_bytes(array(value)?), out)?,
            Type::BOOLEAN => out.extend_from_slice(if value == [0] { b"false" } else { b"true" }),
            Type::INT96 => meaning.write_integer(int96_millis(array(value)?), 0, style, out),
        }
        self.read_levels()
    }
}

#[inline]
fn array<const N: usize>(value: &[u8]) -> io::Result<[u8; N]> {
    value.try_into().map_err(|_| cut_short())
}

/// It is the nanoseconds within a day, and then the Julian day.
fn int96_millis([nanos @ .., a, b, c, d]: [u8; 12]) -> i64 {
    const JULIAN_DAY_OF_1970: i64 = 2_440_588;
    let day = i64::from(i32::from_le_bytes([a, b, c, d])) - JULIAN_DAY_OF_1970;
    day * 86_400_000 + i64::from_le_bytes(nanos) / 1_000_000
}

fn too_few_rows() -> io::Error {
    damaged("a column has fewer rows than its group")
}
