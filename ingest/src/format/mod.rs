//! Where a record ends, and what its fields are.
//!
//! The two questions are kept apart. [`Framing`] finds the ends of records, cheaply enough for one
//! thread to cut a file into chunks for all the others. A [`Parser`] then takes a record apart into
//! a [`Record`], whose values borrow from the chunk and whose names are small numbers.

mod delimited;
mod framing;
mod json;
mod members;
mod record;

use std::io;

pub use delimited::{Dialect, Table, check_delimiter};
use dolmen_model::Invalid;
pub use framing::{Framed, Framing};
pub use json::{is_document, mark_records};
pub use record::{COLUMNS_MAX, Fault, Key, Keys, NAME_BYTES_MAX, Record, Value, Wording};

use crate::input::Text;

/// A task's `inputFormat`.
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
    Json(members::KeyOrder),
    Delimited(&'f Table, Vec<Option<Key>>),
}

impl<'f> Parser<'f> {
    pub fn new(format: &'f Format, keys: &mut Keys) -> Result<Self, Invalid> {
        Ok(Self(match format {
            Format::JsonLines | Format::JsonDocument => Inner::Json(members::KeyOrder::default()),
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
            Inner::Json(order) => match members::read(text, order, keys, record) {
                Some(()) => Ok(true),
                None => json::parse(text, keys, record).map(|()| true),
            },
            Inner::Delimited(table, columns) => table.parse(text, columns, record),
        }
    }
}
