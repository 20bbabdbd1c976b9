//! Columns of states: sketches, and values with their times. Each row's bytes are read in place.

use bytes::Bytes;
use dolmen_model::text::quote;

use crate::Error;
use crate::error::{Malformed, Place};
use crate::reader::Reader;
use crate::sketch::{BadSketch, StateKind};

/// A metric whose rows are states of one kind.
#[derive(Debug)]
pub struct StateColumn {
    kind: StateKind,
    /// Where each row ends in `bytes`, as a `u32`.
    ends: Bytes,
    bytes: Bytes,
    place: Place,
}

impl StateColumn {
    pub(crate) fn open(
        column: &Bytes,
        kind: StateKind,
        rows: usize,
        place: &Place,
    ) -> Result<Self, Malformed> {
        let mut reader = Reader::new(column);
        Malformed::unless(reader.u8()? == 0, "unknown state codec")?;
        let ends = column.slice_ref(reader.take(4 * rows)?);
        let opened = Self { kind, ends, bytes: column.slice(reader.position()..), place: place.clone() };
        let is_filled = opened.start(rows) == opened.bytes.len();
        let is_sound = is_filled && (0..rows).map(|row| opened.start(row + 1)).is_sorted();
        Malformed::unless(is_sound, "its rows do not fill it").map(|()| opened)
    }

    /// What the rows hold.
    pub fn kind(&self) -> StateKind {
        self.kind
    }

    /// The serialized state of a row, unless it has none.
    #[inline]
    pub fn get(&self, row: usize) -> Option<&[u8]> {
        Some(&self.bytes[self.start(row)..self.start(row + 1)]).filter(|bytes| !bytes.is_empty())
    }

    /// The error for a row that does not hold what it should.
    pub fn corrupt(&self, cause: BadSketch) -> Error {
        let cause = format!("column {}: a row is damaged: {cause}", quote(&self.place.column));
        Error::Corrupt { file: self.place.file.clone(), cause }
    }

    /// The bytes of all rows before this one.
    #[inline]
    pub(crate) fn start(&self, row: usize) -> usize {
        row.checked_sub(1).map_or(0, |before| u32::from_le_bytes(self.ends.as_chunks().0[before]) as usize)
    }
}
