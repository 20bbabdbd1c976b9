//! Columns of states: sketches, and values with their times. Each row's bytes are read in place.

use std::ops::Range;

use bytes::Bytes;
use dolmen_model::text::quote;

use crate::Error;
use crate::error::{Malformed, Place};
use crate::reader::{Reader, put_varint};
use crate::sketch::{BadSketch, StateKind, StateType};

/// The only codec: the end of each row, then their bytes.
const PLAIN: u8 = 0;

/// States in memory. A row that has none takes no bytes.
#[derive(Debug)]
pub(crate) struct States {
    pub of: StateType,
    pub ends: Vec<usize>,
    pub bytes: Vec<u8>,
}

impl States {
    pub fn new(of: StateType) -> Self {
        Self { of, ends: Vec::new(), bytes: Vec::new() }
    }

    /// Rows past the end have no state.
    pub fn get(&self, row: usize) -> &[u8] {
        self.ends.get(row).map_or(&[], |&end| &self.bytes[self.ends[..row].last().copied().unwrap_or(0)..end])
    }

    pub fn push(&mut self, state: &[u8]) {
        self.bytes.extend_from_slice(state);
        self.ends.push(self.bytes.len());
    }

    /// Drops rows, or adds some that have no state.
    pub fn resize(&mut self, rows: usize) {
        self.ends.resize(rows, self.bytes.len());
        self.bytes.truncate(self.ends.last().copied().unwrap_or(0));
    }

    pub fn pick(&self, rows: &[u32]) -> Self {
        let states = rows.iter().map(|&row| self.get(row as usize));
        let bytes = Vec::with_capacity(states.clone().map(<[u8]>::len).sum());
        let mut picked = Self { of: self.of, ends: Vec::with_capacity(rows.len()), bytes };
        states.for_each(|state| picked.push(state));
        picked
    }

    pub fn encode(&self, out: &mut Vec<u8>) -> Result<(), Error> {
        if u32::try_from(self.bytes.len()).is_err() {
            return Err(Error::Unfit(
                "a column has more than 4 GiB of sketches; lower maxRowsPerSegment".into(),
            ));
        }
        out.reserve_exact(8 + 4 * self.ends.len() + self.bytes.len());
        out.push(PLAIN);
        put_varint(out, self.of.size as usize);
        out.extend(self.ends.iter().flat_map(|&end| (end as u32).to_le_bytes()));
        out.extend_from_slice(&self.bytes);
        Ok(())
    }
}

/// A metric whose rows are states of one kind.
#[derive(Debug)]
pub struct StateColumn {
    of: StateType,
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
        Malformed::unless(reader.u8()? == PLAIN, "unknown state codec")?;
        let of = StateType { kind, size: reader.varint()?.try_into().unwrap_or(u32::MAX) };
        let ends = column.slice_ref(reader.take(4 * rows)?);
        let opened = Self { of, ends, bytes: column.slice(reader.position()..), place: place.clone() };
        let is_filled = opened.start(rows) == opened.bytes.len();
        let is_sound = is_filled && (0..rows).map(|row| opened.start(row + 1)).is_sorted();
        Malformed::unless(is_sound, "its rows do not fill it").map(|()| opened)
    }

    /// What the rows hold.
    pub fn kind(&self) -> StateKind {
        self.of.kind
    }

    /// The kind with its size.
    pub fn state_type(&self) -> StateType {
        self.of
    }

    /// How many bytes these rows have.
    pub fn bytes_in(&self, rows: Range<usize>) -> usize {
        self.start(rows.end).saturating_sub(self.start(rows.start))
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
    fn start(&self, row: usize) -> usize {
        row.checked_sub(1).map_or(0, |before| u32::from_le_bytes(self.ends.as_chunks().0[before]) as usize)
    }
}
