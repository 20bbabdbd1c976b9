//! Spill files. They have no name, so they go when they are dropped or the process ends.
//!
//! A file is a series of records, each a CRC-32 of its offset and its bytes, and then those bytes.

use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::{fmt, fs, io};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;

use crate::Error;

const BUFFER_BYTES: usize = 256 << 10;

/// Where an engine spills.
pub struct Disk {
    pub dir: PathBuf,
    /// Whether so many more bytes may be written.
    pub has_room: Box<dyn Fn(u64) -> bool + Send + Sync>,
}

impl fmt::Debug for Disk {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "Disk({})", self.dir.display())
    }
}

impl Disk {
    fn full(&self) -> Error {
        Error::TooLarge(format!(
            "the query's groups do not fit in memory, and the disk of {} is too full to spill them; free some \
             room there, lower --disk-reserve, raise --memory, or ask for fewer groups",
            self.dir.display()
        ))
    }

    fn failure(&self, verb: &str, cause: io::Error) -> Error {
        match cause.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => self.full(),
            _ => Error::Internal(format!("cannot {verb} a spill file in {}: {cause}", self.dir.display())),
        }
    }
}

/// Where a record is in its file.
#[derive(Debug, Clone, Copy)]
pub struct Place {
    pub offset: u64,
    pub length: u64,
}

/// Any number of threads may add records to it, and read those that are flushed.
#[derive(Debug)]
pub struct File {
    file: fs::File,
    disk: Arc<Disk>,
    tail: Mutex<Tail>,
}

#[derive(Debug, Default)]
struct Tail {
    /// How many bytes are in the file.
    written: u64,
    buffer: Vec<u8>,
}

impl File {
    pub fn create(disk: &Arc<Disk>) -> Result<Self, Error> {
        let file = tempfile::tempfile_in(&disk.dir).map_err(|cause| disk.failure("create", cause))?;
        Ok(Self { file, disk: disk.clone(), tail: Mutex::default() })
    }

    /// Adds a record that consists of `parts`.
    pub fn append(&self, parts: &[&[u8]]) -> Result<Place, Error> {
        let mut tail = self.tail.lock();
        let start = tail.buffer.len();
        let offset = tail.written + start as u64;
        tail.buffer.extend(checksum(offset, parts).to_le_bytes());
        parts.iter().for_each(|part| tail.buffer.extend_from_slice(part));
        let place = Place { offset, length: (tail.buffer.len() - start) as u64 };
        if tail.buffer.len() >= BUFFER_BYTES {
            self.write(&mut tail)?;
        }
        Ok(place)
    }

    pub fn flush(&self) -> Result<(), Error> {
        let mut tail = self.tail.lock();
        self.write(&mut tail).map(|()| tail.buffer = Vec::new())
    }

    fn write(&self, Tail { written, buffer }: &mut Tail) -> Result<(), Error> {
        if !buffer.is_empty() && !(self.disk.has_room)(buffer.len() as u64) {
            return Err(self.disk.full());
        }
        self.file.write_all_at(buffer, *written).map_err(|cause| self.disk.failure("write", cause))?;
        *written += buffer.len() as u64;
        buffer.clear();
        Ok(())
    }

    /// `place` is from [`append`](Self::append), or from a record that has passed this check.
    pub fn read(&self, Place { offset, length }: Place) -> Result<Bytes, Error> {
        let mut record = vec![0; length as usize];
        self.file.read_exact_at(&mut record, offset).map_err(|cause| self.disk.failure("read", cause))?;
        let mut record = Bytes::from(record);
        match record.try_get_u32_le() {
            Ok(stored) if stored == checksum(offset, &[&record]) => Ok(record),
            _ => Err(self.damaged()),
        }
    }

    pub fn damaged(&self) -> Error {
        Error::Malformed(format!("a spill file in {} is damaged; check that disk", self.disk.dir.display()))
    }
}

fn checksum(offset: u64, parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&offset.to_le_bytes());
    parts.iter().for_each(|part| hasher.update(part));
    hasher.finalize()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_damage_is_an_error() {
        let file = File::create(&Arc::new(Disk { dir: std::env::temp_dir(), has_room: Box::new(|_| true) }));
        let file = file.unwrap();
        let [first, second] = [(); 2].map(|()| file.append(&[b"some", b" bytes"]).unwrap());
        file.flush().unwrap();
        assert_eq!(file.read(second).unwrap(), "some bytes");

        let mut stored = vec![0; first.length as usize];
        file.file.read_exact_at(&mut stored, first.offset).unwrap();
        for (offset, &byte) in (first.offset..).zip(&stored) {
            file.file.write_all_at(&[byte ^ 1], offset).unwrap();
            assert!(file.read(first).unwrap_err().to_string().contains("is damaged"));
            file.file.write_all_at(&[byte], offset).unwrap();
        }
        // A whole record in the wrong place, and then one that is cut short.
        file.file.write_all_at(&stored, second.offset).unwrap();
        assert!(file.read(first).is_ok() && file.read(second).is_err());
        file.file.set_len(first.length - 1).unwrap();
        assert!(file.read(first).unwrap_err().to_string().contains("cannot read a spill file"));
    }
}
