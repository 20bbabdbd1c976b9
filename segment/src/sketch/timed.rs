//! The state of a first or last metric.

use dolmen_model::{ColumnType, Timestamp};

use super::BadSketch;
use crate::reader::Reader;

/// A value, with the time of the event that had it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Timed<'a> {
    /// The event's own time, which rollup has not truncated.
    pub time: Timestamp,
    /// What the event had.
    pub value: Scalar<'a>,
}

/// One value of any type.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Scalar<'a> {
    /// No value.
    Null,
    /// A long.
    Long(i64),
    /// A float or a double.
    Double(f64),
    /// A string.
    Text(&'a str),
}

impl<'a> Timed<'a> {
    /// Reads a state whose value is of type `kind`.
    #[inline]
    pub fn from_bytes(bytes: &'a [u8], kind: ColumnType) -> Result<Self, BadSketch> {
        let mut reader = Reader::new(bytes);
        let time = reader.i64()?;
        let value = match kind {
            _ if reader.is_at_end() => Scalar::Null,
            ColumnType::Long => Scalar::Long(reader.i64()?),
            ColumnType::Float | ColumnType::Double => Scalar::Double(reader.f64()?),
            ColumnType::String => {
                let text = str::from_utf8(&bytes[reader.position() + 1..]);
                Scalar::Text(text.map_err(|_| BadSketch("its text is not UTF-8"))?)
            }
        };
        Ok(Self { time, value })
    }

    /// Appends the stored form.
    pub fn write(self, out: &mut Vec<u8>) {
        out.extend(self.time.to_le_bytes());
        match self.value {
            Scalar::Null => {}
            Scalar::Long(value) => out.extend(value.to_le_bytes()),
            Scalar::Double(value) => out.extend(value.to_le_bytes()),
            // The byte before it tells empty text from null.
            Scalar::Text(text) => out.extend([0].iter().chain(text.as_bytes())),
        }
    }
}
