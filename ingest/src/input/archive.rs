//! The files in a zip archive.
//!
//! Its directory is at the end, and is what tells a whole archive from a cut one, so it is read from disk.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::sync::Arc;

use dolmen_model::text::quote;
use flate2::CrcReader;
use flate2::read::DeflateDecoder;
use zip::{CompressionMethod, ZipArchive};

use super::compressed::Blamed;
use super::slice::Slice;
use super::{Input, malformed};

/// The directory is held in memory, at several times this size.
const DIRECTORY_GROWTH: usize = 8;
/// What a workbook has, which is a zip archive too.
const OF_WORKBOOKS: [&str; 2] = ["[Content_Types].xml", "META-INF/manifest.xml"];

pub struct Archive {
    name: String,
    file: Arc<File>,
    entries: std::vec::IntoIter<Entry>,
}

struct Entry {
    name: String,
    start: u64,
    stored_bytes: u64,
    is_deflated: bool,
    crc: u32,
}

impl Archive {
    pub fn open(name: String, file: File, memory_bytes: usize) -> io::Result<Self> {
        let bytes_max = memory_bytes / DIRECTORY_GROWTH;
        let unreadable = |error| {
            malformed(format!(
                "its zip data is cut short or corrupt, or its directory is over {bytes_max} bytes ({error})"
            ))
        };
        let reader = Rationed { reader: BufReader::with_capacity(1 << 10, &file), bytes_left: bytes_max };
        let mut archive = ZipArchive::new(reader).map_err(unreadable)?;
        if OF_WORKBOOKS.iter().any(|name| archive.index_for_name(name).is_some()) {
            return Err(malformed("it is an Excel workbook or the like; save its sheet as CSV".into()));
        }
        if archive.has_duplicate_names() {
            return Err(malformed("it is a zip archive in which two files have one name".into()));
        }
        let mut entries = Vec::new();
        for index in 0..archive.len() {
            let entry = archive.by_index_raw(index).map_err(unreadable)?;
            let name = String::from_utf8_lossy(entry.name_raw()).into_owned();
            // macOS adds these to the folders that it packs.
            if !entry.is_file() || name.starts_with("__MACOSX/") || name.ends_with(".DS_Store") {
                continue;
            }
            let is_deflated = entry.compression() == CompressionMethod::DEFLATE;
            if entry.encrypted() || !(is_deflated || entry.compression() == CompressionMethod::STORE) {
                let name = quote(&name);
                return Err(malformed(format!("{name} in it is encrypted, or not compressed with deflate")));
            }
            let start = entry.data_start().ok_or_else(|| malformed("its zip data is corrupt".into()))?;
            let (stored_bytes, crc) = (entry.compressed_size(), entry.crc32());
            entries.push(Entry { name, start, stored_bytes, is_deflated, crc });
        }
        drop(archive);
        Ok(Self { name, file: Arc::new(file), entries: entries.into_iter() })
    }
}

impl Iterator for Archive {
    type Item = Input;

    fn next(&mut self) -> Option<Input> {
        let Entry { name, start, stored_bytes, is_deflated, crc } = self.entries.next()?;
        let stored = Slice::new(&self.file, start).take(stored_bytes);
        let bytes: Box<dyn Read + Send> =
            if is_deflated { Box::new(DeflateDecoder::new(stored)) } else { Box::new(stored) };
        let reader = Box::new(Blamed("zip", Checked(CrcReader::new(bytes), crc)));
        Some(Input { name: format!("{}/{name}", self.name), reader })
    }
}

/// Fails at its end unless it has this checksum.
struct Checked<R>(CrcReader<R>, u32);

impl<R: Read> Read for Checked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.0.read(buffer)? {
            0 if !buffer.is_empty() && self.0.crc().sum() != self.1 => {
                Err(io::Error::other("it does not match its checksum"))
            }
            bytes => Ok(bytes),
        }
    }
}

/// Bounds what the library can hold by what it is given.
struct Rationed<R> {
    reader: R,
    bytes_left: usize,
}

impl<R: Read> Read for Rationed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let bytes = self.reader.read(buffer)?;
        self.bytes_left = self.bytes_left.checked_sub(bytes).ok_or(io::ErrorKind::FileTooLarge)?;
        Ok(bytes)
    }
}

impl<R: Seek> Seek for Rationed<R> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.reader.seek(to)
    }
}
