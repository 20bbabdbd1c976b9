//! The pages of one column in one row group.
//!
//! The library's own reader allocates whatever a header asks for. This one claims the memory first.

use std::fs::File;
use std::io::{self, BufReader, Read, Take};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use flate2::Crc;
use flate2::read::MultiGzDecoder;
use parquet::basic::{Compression, Encoding};
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::schema::types::ColumnDescPtr;

use super::integers::{take, take_sized};
use super::thrift::{STRUCT, Thrift};
use super::values::Dictionary;
use super::{damaged, malformed};
use crate::input::slice::Slice;

const HEADER_BUFFER_BYTES: usize = 256;

/// The memory that the pages of all columns share.
pub struct Room {
    bytes_max: usize,
    used: AtomicUsize,
}

struct Claim(Arc<Room>, usize);

impl Room {
    pub fn new(bytes_max: usize) -> Arc<Self> {
        Arc::new(Self { bytes_max, used: 0.into() })
    }

    fn claim(self: &Arc<Self>, bytes: usize) -> io::Result<Claim> {
        let (used, claim) = (self.used.fetch_add(bytes, Ordering::Relaxed), Claim(self.clone(), bytes));
        if used + bytes > self.bytes_max { Err(self.exceeded()) } else { Ok(claim) }
    }

    fn exceeded(&self) -> io::Error {
        malformed(format!(
            "its Parquet pages need more than the {} bytes of memory that a load has for them; write it with \
             smaller row groups, list fewer dimensions, or raise --memory",
            self.bytes_max
        ))
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.used.fetch_sub(self.1, Ordering::Relaxed);
    }
}

/// Levels and values point into their page, so the claim ends with the last of them.
struct Claimed {
    bytes: Vec<u8>,
    _claim: Claim,
}

impl AsRef<[u8]> for Claimed {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// The numbers of a page's header and of the header of its kind, by the ids of their fields.
#[derive(Default)]
struct Header {
    outer: [Option<i64>; 5],
    inner: [Option<i64>; 8],
}

impl Header {
    fn read(reader: impl Read) -> io::Result<Self> {
        fn keep(numbers: &mut [Option<i64>], id: i64, number: Option<i64>) {
            if let Some(place) = usize::try_from(id).ok().and_then(|id| numbers.get_mut(id)) {
                *place = number;
            }
        }
        let mut header = Self::default();
        Thrift(reader).fields(|thrift, id, kind| match (id, kind) {
            (5 | 7 | 8, STRUCT) => thrift
                .fields(|thrift, id, kind| thrift.number(kind).map(|it| keep(&mut header.inner, id, it))),
            _ => thrift.number(kind).map(|it| keep(&mut header.outer, id, it)),
        })?;
        Ok(header)
    }
}

fn count(number: Option<i64>) -> io::Result<u32> {
    number.and_then(|number| number.try_into().ok()).ok_or_else(|| damaged("a page's header lacks a count"))
}

fn encoding(number: Option<i64>) -> io::Result<Encoding> {
    Ok(match count(number)? {
        0 => Encoding::PLAIN,
        2 => Encoding::PLAIN_DICTIONARY,
        3 => Encoding::RLE,
        // Writers have disagreed on the order of its bits.
        4 => return Err(malformed("the old Parquet encoding BIT_PACKED is not supported".into())),
        5 => Encoding::DELTA_BINARY_PACKED,
        6 => Encoding::DELTA_LENGTH_BYTE_ARRAY,
        7 => Encoding::DELTA_BYTE_ARRAY,
        8 => Encoding::RLE_DICTIONARY,
        9 => Encoding::BYTE_STREAM_SPLIT,
        other => return Err(malformed(format!("the Parquet encoding numbered {other} is not supported"))),
    })
}

/// A page of data, with at least one level.
pub struct Page {
    pub levels: u32,
    pub repetitions: Bytes,
    pub definitions: Bytes,
    pub encoding: Encoding,
    pub body: Bytes,
}

pub struct Pages {
    bytes: Take<BufReader<Slice>>,
    column: ColumnDescPtr,
    compression: Compression,
    levels_left: i64,
    room: Arc<Room>,
    pub dictionary: Dictionary,
    dictionary_claim: Option<Claim>,
}

impl Pages {
    pub fn new(file: &Arc<File>, chunk: &ColumnChunkMetaData, room: &Arc<Room>) -> io::Result<Self> {
        // Some writers give zero for a dictionary that is not there.
        let start = chunk.dictionary_page_offset().filter(|&at| at > 0).unwrap_or(chunk.data_page_offset());
        let (Ok(start), Ok(length)) = (u64::try_from(start), u64::try_from(chunk.compressed_size())) else {
            return Err(damaged("a column has no place in the file"));
        };
        if chunk.file_path().is_some_and(|path| !path.is_empty()) {
            return Err(malformed("it only sums up other Parquet files; load those".into()));
        }
        Ok(Self {
            bytes: BufReader::with_capacity(HEADER_BUFFER_BYTES, Slice::new(file, start)).take(length),
            compression: chunk.compression(),
            column: chunk.column_descr_ptr(),
            levels_left: chunk.num_values(),
            room: room.clone(),
            dictionary: Dictionary::default(),
            dictionary_claim: None,
        })
    }

    pub fn next(&mut self) -> io::Result<Option<Page>> {
        while self.levels_left > 0 && self.bytes.limit() > 0 {
            let header @ Header { outer, inner } = Header::read(&mut self.bytes)?;
            let (mut body, repetitions, definitions, encoding_number);
            match outer[1] {
                Some(0) => {
                    (body, encoding_number) = (self.read_body(&header, Some(0))?, inner[2]);
                    repetitions = take_levels(&mut body, self.column.max_rep_level(), inner[4])?;
                    definitions = take_levels(&mut body, self.column.max_def_level(), inner[3])?;
                }
                Some(3) => {
                    let lengths = (count(inner[6])? as usize, count(inner[5])? as usize);
                    let compressed_from = (inner[7] != Some(0)).then_some(lengths.0 + lengths.1);
                    (body, encoding_number) = (self.read_body(&header, compressed_from)?, inner[4]);
                    (repetitions, definitions) = (take(&mut body, lengths.0)?, take(&mut body, lengths.1)?);
                }
                Some(2) => {
                    self.read_dictionary(&header)?;
                    continue;
                }
                _ => {
                    Thrift(&mut self.bytes).pass(count(outer[3])?.into())?;
                    continue;
                }
            }
            if let levels @ 1.. = count(inner[1])? {
                self.levels_left -= i64::from(levels);
                return Ok(Some(Page {
                    levels,
                    repetitions,
                    definitions,
                    encoding: encoding(encoding_number)?,
                    body,
                }));
            }
        }
        Ok(None)
    }

    fn read_dictionary(&mut self, header: &Header) -> io::Result<()> {
        let is_plain = matches!(
            encoding(header.inner[2])?,
            Encoding::PLAIN | Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY
        );
        if !is_plain || self.dictionary_claim.is_some() {
            return Err(damaged("a column has two dictionaries, or one that is not plain"));
        }
        let (page, count) = (self.read_body(header, Some(0))?, count(header.inner[1])? as usize);
        self.dictionary_claim = Some(self.room.claim(page.len() + count * Dictionary::BYTES_PER_VALUE)?);
        self.dictionary = Dictionary::read(&self.column, page, count)?;
        Ok(())
    }

    /// `compressed_from` is where the compression begins, if there is any.
    fn read_body(&mut self, header: &Header, compressed_from: Option<usize>) -> io::Result<Bytes> {
        let (length, stored_length) = (count(header.outer[2])? as usize, count(header.outer[3])? as usize);
        if stored_length as u64 > self.bytes.limit() {
            return Err(damaged("a page is longer than its column"));
        }
        let claim = self.room.claim(stored_length)?;
        let mut stored = vec![0; stored_length];
        self.bytes.read_exact(&mut stored)?;
        if let Some(expected) = header.outer[4] {
            let mut crc = Crc::new();
            crc.update(&stored);
            if crc.sum() != expected as u32 {
                return Err(damaged("a page does not match its checksum"));
            }
        }
        let Some(from) = compressed_from.filter(|_| self.compression != Compression::UNCOMPRESSED) else {
            return Ok(Bytes::from_owner(Claimed { bytes: stored, _claim: claim }));
        };
        if from > length.min(stored_length) {
            return Err(damaged("a page is shorter than its levels"));
        }
        let mut page = Claimed { _claim: self.room.claim(length)?, bytes: vec![0; length] };
        page.bytes[..from].copy_from_slice(&stored[..from]);
        if from < length {
            decompress(self.compression, &stored[from..], &mut page.bytes[from..])?;
        }
        Ok(Bytes::from_owner(page))
    }
}

/// Splits the levels off a page of the first version, if its column has any.
fn take_levels(body: &mut Bytes, level_max: i16, encoding_number: Option<i64>) -> io::Result<Bytes> {
    match level_max {
        0 => Ok(Bytes::new()),
        _ if encoding(encoding_number)? == Encoding::RLE => take_sized(body),
        _ => Err(damaged("its levels are not in runs")),
    }
}

fn decompress(compression: Compression, stored: &[u8], page: &mut [u8]) -> io::Result<()> {
    let written = match compression {
        Compression::SNAPPY => snap::raw::Decoder::new().decompress(stored, page).ok(),
        Compression::ZSTD(_) => zstd::bulk::decompress_to_buffer(stored, page).ok(),
        Compression::LZ4_RAW => lz4_flex::block::decompress_into(stored, page).ok(),
        Compression::GZIP(_) => {
            let mut decoder = MultiGzDecoder::new(stored);
            let more = decoder.read_exact(page).and_then(|()| decoder.read(&mut [0]));
            more.ok().map(|more| page.len() + more)
        }
        other => {
            let name = other.to_string();
            return Err(malformed(format!(
                "its Parquet pages are compressed with {}; only snappy, gzip, zstd and LZ4_RAW load",
                name.split('(').next().unwrap_or_default()
            )));
        }
    };
    if written == Some(page.len()) { Ok(()) } else { Err(damaged("a page cannot be decompressed")) }
}
