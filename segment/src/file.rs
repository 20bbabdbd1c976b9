//! The container: a header, the columns back to back, a directory of them, and a trailer.
//!
//! Every byte is either compared with a constant or covered by a checksum.

use std::io::Write;
use std::ops::Range;
use std::sync::Arc;

use dolmen_model::{ColumnType, Interval, TIME_COLUMN};

use crate::column::LONG_BLOCK_BYTES_MIN;
use crate::error::Malformed;
use crate::reader::{Reader, put_sized, put_varint};
use crate::sketch::StateKind;
use crate::{BLOCK_ROWS, Error};

const MAGIC: &[u8; 8] = b"DOLMNSEG";
const VERSION: u32 = 1;
/// The column that carries a segment's or a batch's notes. No real column can have this name.
pub(crate) const NOTES_COLUMN: &str = "";
pub(crate) const HEADER_BYTES: usize = MAGIC.len() + 4;
pub(crate) const TRAILER_BYTES: usize = 4 + 4 + MAGIC.len();
/// A type's code is its position here.
const TYPE_CODES: [ColumnType; 4] =
    [ColumnType::Long, ColumnType::Float, ColumnType::Double, ColumnType::String];
/// The codes of states follow those of the types.
const STATE_CODES: [StateKind; 8] = [
    StateKind::Unique,
    StateKind::Hll,
    StateKind::Theta,
    StateKind::Quantiles,
    StateKind::Timed(ColumnType::Long),
    StateKind::Timed(ColumnType::Float),
    StateKind::Timed(ColumnType::Double),
    StateKind::Timed(ColumnType::String),
];

pub(crate) fn type_code(kind: ColumnType, state: Option<StateKind>) -> u8 {
    let position = match state {
        None => TYPE_CODES.iter().take_while(|&&other| other != kind).count(),
        Some(state) => TYPE_CODES.len() + STATE_CODES.iter().take_while(|&&other| other != state).count(),
    };
    position as u8
}

/// The type that a code stands for. A column of states passes for one of strings.
pub(crate) fn read_type(code: u8) -> Result<(ColumnType, Option<StateKind>), Malformed> {
    match usize::from(code).checked_sub(TYPE_CODES.len()) {
        None => Ok((TYPE_CODES[usize::from(code)], None)),
        Some(state) => {
            Ok((ColumnType::String, Some(*STATE_CODES.get(state).ok_or(Malformed("unknown column type"))?)))
        }
    }
}

/// What a file says of itself.
#[derive(Debug)]
pub(crate) struct Directory {
    pub rows: u32,
    /// From the first row's time to just after the last row's.
    pub span: Interval,
    /// The time column comes first.
    pub entries: Vec<Entry>,
    pub checksum: u32,
}

#[derive(Debug)]
pub(crate) struct Entry {
    pub name: Arc<str>,
    pub kind: ColumnType,
    pub state: Option<StateKind>,
    pub bytes: Range<usize>,
    pub checksum: u32,
}

impl Directory {
    /// The name and type of each column but that of the notes.
    pub fn schema(&self) -> impl Iterator<Item = (&Arc<str>, ColumnType)> {
        let columns = self.entries.iter().filter(|entry| *entry.name != *NOTES_COLUMN);
        columns.map(|entry| (&entry.name, entry.kind))
    }

    pub fn read(file: &Arc<str>, bytes: &[u8]) -> Result<Self, Error> {
        Self::read_ends(file, bytes, bytes, bytes.len())
    }

    /// Reads a file of `length` bytes that starts with `head` and ends with `tail`.
    pub fn read_ends(file: &Arc<str>, head: &[u8], tail: &[u8], length: usize) -> Result<Self, Error> {
        let corrupt = |Malformed(cause)| Error::Corrupt { file: file.clone(), cause: cause.into() };
        match read_version(head, length).map_err(corrupt)? {
            VERSION => Self::locate(tail)
                .and_then(|(range, checksum)| {
                    Self::parse(&tail[range.clone()], length - tail.len() + range.start, checksum)
                })
                .map_err(corrupt),
            version => Err(Error::UnknownVersion { file: file.clone(), version }),
        }
    }

    fn locate(bytes: &[u8]) -> Result<(Range<usize>, u32), Malformed> {
        Malformed::unless(bytes.ends_with(MAGIC), "its end is missing or damaged")?;
        let end = bytes.len() - TRAILER_BYTES;
        let mut trailer = Reader::new(&bytes[end..]);
        let (length, checksum) = (trailer.u32()?, trailer.u32()?);
        let start = end.saturating_sub(length as usize);
        Malformed::unless(
            crc32fast::hash(&bytes[start..end]) == checksum,
            "the directory's checksum does not match",
        )?;
        Ok((start..end, checksum))
    }

    fn parse(directory: &[u8], start: usize, checksum: u32) -> Result<Self, Malformed> {
        let mut reader = Reader::new(directory);
        let (rows, span) = (reader.u32()?, Interval::new(reader.i64()?, reader.i64()?));
        let (mut entries, mut position) = (Vec::new(), HEADER_BYTES);
        while !reader.is_at_end() {
            let name =
                str::from_utf8(reader.sized()?).map_err(|_| Malformed("a column's name is not UTF-8"))?;
            let (kind, state) = read_type(reader.u8()?)?;
            let end = position.saturating_add(reader.varint()?);
            entries.push(Entry {
                name: name.into(),
                kind,
                state,
                bytes: position..end,
                checksum: reader.u32()?,
            });
            position = end;
        }
        Malformed::unless(position == start, "the columns do not fill the file")?;
        let has_time = entries
            .first()
            .is_some_and(|first| (&*first.name, first.kind) == (TIME_COLUMN, ColumnType::Long));
        Malformed::unless(has_time && rows > 0 && !span.is_empty(), "it has no rows or no time column")?;
        // A query that reads no column takes these on trust.
        let blocks_max = entries[0].bytes.len() / LONG_BLOCK_BYTES_MIN;
        Malformed::unless((rows as usize).div_ceil(BLOCK_ROWS) <= blocks_max, "it has more rows than times")?;
        Malformed::unless(span.overlap(Interval::ETERNITY) == Some(span), "its times are out of range")?;
        Ok(Self { rows, span, entries, checksum })
    }
}

fn read_version(bytes: &[u8], length: usize) -> Result<u32, Malformed> {
    Malformed::unless(length >= HEADER_BYTES + TRAILER_BYTES, "it is too short")?;
    Malformed::unless(bytes.starts_with(MAGIC), "it does not start as a segment does")?;
    Reader::new(&bytes[MAGIC.len()..]).u32()
}

/// Writes a file front to back, so that only one encoded column is in memory at a time.
pub(crate) struct FileWriter<'a> {
    out: &'a mut dyn Write,
    directory: Vec<u8>,
    column_bytes: usize,
}

impl<'a> FileWriter<'a> {
    pub fn start(out: &'a mut dyn Write, rows: u32, span: Interval) -> Result<Self, Error> {
        out.write_all(&[&MAGIC[..], &VERSION.to_le_bytes()].concat())?;
        let directory =
            [&rows.to_le_bytes()[..], &span.start.to_le_bytes(), &span.end.to_le_bytes()].concat();
        Ok(Self { out, directory, column_bytes: 0 })
    }

    pub fn add_column(&mut self, name: &str, type_code: u8, bytes: &[u8]) -> Result<(), Error> {
        put_sized(&mut self.directory, name.as_bytes());
        self.directory.push(type_code);
        put_varint(&mut self.directory, bytes.len());
        self.directory.extend(crc32fast::hash(bytes).to_le_bytes());
        self.column_bytes += bytes.len();
        Ok(self.out.write_all(bytes)?)
    }

    /// Returns the file's length.
    pub fn finish(self) -> Result<u64, Error> {
        let length =
            u32::try_from(self.directory.len()).map_err(|_| Error::Unfit("too many columns".into()))?;
        let checksum = crc32fast::hash(&self.directory);
        self.out.write_all(
            &[&self.directory[..], &length.to_le_bytes(), &checksum.to_le_bytes(), MAGIC].concat(),
        )?;
        Ok((HEADER_BYTES + self.column_bytes + self.directory.len() + TRAILER_BYTES) as u64)
    }
}
