//! Where a record ends, and what its fields are.
//!
//! The two questions are kept apart. [`Framing`] finds the ends of records, cheaply enough for one
//! thread to cut a file into chunks for all the others. A [`Parser`] then takes a record apart into
//! a [`Record`], whose values borrow from the chunk and whose names are small numbers.

mod delimited;
mod flatten;
mod framing;
mod json;
mod members;
mod notation;
mod record;

use std::io;
use std::sync::Arc;

pub use delimited::{Dialect, Table, check_delimiter};
use dolmen_model::Invalid;
use encoding_rs::Encoding;
use flatten::Flattener;
pub use flatten::Flattening;
pub use framing::{Framed, Framing, note_spanning};
pub use json::{is_document, mark_records};
pub use notation::{Evidence, Mark, Notation, explain as explain_doubt};
pub use record::{COLUMNS_MAX, Fault, Key, Keys, NAME_BYTES_MAX, Record, Value, Wording};

use crate::input::Text;

/// Druid's `inputFormat`.
#[derive(Debug, Clone)]
pub struct InputFormat {
    /// That of the text, which for Parquet is JSON.
    pub spec: FormatSpec,
    pub flattening: Option<Arc<Flattening>>,
    pub is_parquet: bool,
    pub binary_as_string: bool,
    pub encoding: Option<&'static Encoding>,
    pub decimal_mark: Option<Mark>,
}

impl InputFormat {
    pub fn new(spec: FormatSpec) -> Self {
        let (flattening, is_parquet, binary_as_string, encoding, decimal_mark) = Default::default();
        Self { spec, flattening, is_parquet, binary_as_string, encoding, decimal_mark }
    }
}

/// How a text is laid out.
#[derive(Debug, Clone)]
pub enum FormatSpec {
    Json,
    Delimited {
        dialect: Dialect,
        skipped_lines: u64,
        /// Without them, each file starts with a header.
        columns: Option<Vec<String>>,
    },
}

/// The format of one file, once its start has been read.
#[derive(Debug, Clone)]
pub enum Format {
    /// An object on each line. A broken line does no harm to the next.
    JsonLines,
    /// Objects that span lines or stand in an array.
    JsonDocument,
    Delimited(Table),
}

/// Why the start of a file could not be read.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error(transparent)]
    Read(#[from] io::Error),
    #[error(transparent)]
    Invalid(#[from] Invalid),
}

impl FormatSpec {
    /// Reads whatever comes before the first record, and returns the text from there on.
    pub fn open(&self, mut text: Text, record_bytes_max: usize) -> Result<(Format, Text), OpenError> {
        let Self::Delimited { dialect, skipped_lines, columns } = self else {
            return Ok(json::open(text, record_bytes_max)?);
        };
        text.skip_lines(*skipped_lines)?;
        let columns = match columns {
            Some(columns) => columns.clone(),
            None => dialect.read_header(&mut text, record_bytes_max, Wording::Spec)?,
        };
        Ok((Format::Delimited(Table::new(dialect.clone(), columns)?), text))
    }
}

impl Format {
    pub fn framing(&self) -> Framing<'_> {
        match self {
            Self::JsonLines => Framing::Lines,
            Self::JsonDocument => Framing::Marked,
            Self::Delimited(table) => table.dialect.framing(),
        }
    }
}

/// Takes the records of one format apart.
pub struct Parser<'f>(Inner<'f>);

enum Inner<'f> {
    Json(members::KeyOrder, Option<Box<Flattener<'f>>>),
    Delimited(&'f Table, Vec<Option<Key>>),
}

impl<'f> Parser<'f> {
    pub fn new(format: &'f Format, keys: &mut Keys) -> Result<Self, Invalid> {
        Self::flattening(format, None, keys)
    }

    /// A table has nothing to flatten.
    pub fn flattening(
        format: &'f Format,
        spec: Option<&'f Flattening>,
        keys: &mut Keys,
    ) -> Result<Self, Invalid> {
        Ok(Self(match format {
            Format::JsonLines | Format::JsonDocument => {
                let flattener = spec.map(|spec| Flattener::new(spec, keys)).transpose()?;
                Inner::Json(members::KeyOrder::default(), flattener.map(Box::new))
            }
            Format::Delimited(table) => Inner::Delimited(table, table.keys(keys)?),
        }))
    }

    /// Fills `record` with the fields that `keys` wants. Returns false if the record is blank.
    #[inline]
    pub fn parse<'a>(
        &mut self,
        bytes: &'a [u8],
        keys: &mut Keys,
        record: &mut Record<'a>,
    ) -> Result<bool, Fault> {
        record.clear();
        if bytes.trim_ascii_start().is_empty() {
            return Ok(false);
        }
        let text = str::from_utf8(bytes).map_err(|error| Fault::NotUtf8(bytes[error.valid_up_to()]))?;
        match &mut self.0 {
            Inner::Json(order, flattener) => {
                if members::read(text, order, keys, record).is_none() {
                    json::parse(text, keys, record)?;
                }
                flattener.as_ref().map_or(Ok(true), |it| it.apply(text, keys, record).map(|()| true))
            }
            Inner::Delimited(table, columns) => table.parse(text, columns, record),
        }
    }
}
