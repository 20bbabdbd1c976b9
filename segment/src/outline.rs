//! Looking at a file without mapping it.
//!
//! A mapped file that is cut short, or whose disk fails, ends the process with a signal. So whatever
//! goes looking for damage reads the ordinary way, in little memory.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use dolmen_model::{ColumnType, Interval};

use crate::Error;
use crate::error::{Malformed, Place};
use crate::file::{Directory, HEADER_BYTES, TRAILER_BYTES};

const PIECE_BYTES: usize = 256 << 10;
/// A damaged trailer may claim any length for the directory.
const DIRECTORY_BYTES_MAX: usize = 32 << 20;

/// An open file, of which only the directory has been read.
#[derive(Debug)]
pub struct Outline {
    name: Arc<str>,
    file: File,
    length: usize,
    directory: Directory,
}

impl Outline {
    /// Reads the directory, and compares its checksum.
    pub fn read(path: &Path) -> Result<Self, Error> {
        let name: Arc<str> = path.display().to_string().into();
        let read_ends = || {
            let file = File::open(path)?;
            let length = file.metadata()?.len() as usize;
            let last = |count: usize| read_range(&file, length.saturating_sub(count)..length);
            let claimed = last(TRAILER_BYTES)?.first_chunk().map_or(0, |bytes| u32::from_le_bytes(*bytes));
            let tail = last(TRAILER_BYTES + DIRECTORY_BYTES_MAX.min(claimed as usize))?;
            Ok((read_range(&file, 0..HEADER_BYTES.min(length))?, tail, length, file))
        };
        let (head, tail, length, file) = read_ends().map_err(|cause| unreadable(&name, cause))?;
        let directory = Directory::read_ends(&name, &head, &tail, length)?;
        Ok(Self { name, file, length, directory })
    }

    /// The file's length.
    pub fn bytes(&self) -> u64 {
        self.length as u64
    }

    /// As [`Segment::checksum`](crate::Segment::checksum).
    pub fn checksum(&self) -> u32 {
        self.directory.checksum
    }

    /// The shortest interval that holds every row.
    pub fn span(&self) -> Interval {
        self.directory.span
    }

    /// The name and type of each column, time first.
    pub fn schema(&self) -> impl Iterator<Item = (&Arc<str>, ColumnType)> {
        self.directory.schema()
    }

    /// Reads every column, and compares its checksum.
    pub fn verify(&self) -> Result<(), Error> {
        for entry in &self.directory.entries {
            let mut checksum = crc32fast::Hasher::new();
            for start in entry.bytes.clone().step_by(PIECE_BYTES) {
                let piece = read_range(&self.file, start..entry.bytes.end.min(start + PIECE_BYTES));
                checksum.update(&piece.map_err(|cause| unreadable(&self.name, cause))?);
            }
            if checksum.finalize() != entry.checksum {
                let place = Place { file: self.name.clone(), column: entry.name.clone() };
                return Err(place.corrupt(Malformed("its checksum does not match")));
            }
        }
        Ok(())
    }
}

fn read_range(file: &File, range: Range<usize>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; range.len()];
    file.read_exact_at(&mut bytes, range.start as u64).map(|()| bytes)
}

fn unreadable(file: &Arc<str>, cause: io::Error) -> Error {
    Error::Read { file: file.clone(), cause: Arc::new(cause) }
}
