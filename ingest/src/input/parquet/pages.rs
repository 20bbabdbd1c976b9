//! The pages of one column in one row group.
//!
//! The library's own reader allocates whatever a header asks for. This one claims the memory first, and
//! checks every count that the library's decoders would trust.

use std::fs::File;
use std::io::{self, BufReader, Read, Take};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use bytes::Bytes;
use flate2::Crc;
use flate2::read::MultiGzDecoder;
use parquet::basic::{Compression, Encoding};
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::errors::ParquetError;
use parquet::file::metadata::ColumnChunkMetaData;

use super::thrift::{STRUCT, Thrift};
use super::{damaged, malformed};
use crate::input::slice::Slice;

/// What a decoded value takes at most, with its levels.
pub const BYTES_PER_VALUE: usize = 40;
const HEADER_BUFFER_BYTES: usize = 256;

/// The memory that the pages of all columns share.
pub struct Room {
    pub bytes_max: usize,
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

    pub fn exceeded(&self) -> io::Error {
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

/// Decoded strings point into their page, so the claim ends with the last of them.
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

#[allow(deprecated, reason = "old writers name BIT_PACKED for levels that they do not have")]
fn encoding(number: Option<i64>) -> io::Result<Encoding> {
    Ok(match count(number)? {
        0 => Encoding::PLAIN,
        2 => Encoding::PLAIN_DICTIONARY,
        3 => Encoding::RLE,
        4 => Encoding::BIT_PACKED,
        5 => Encoding::DELTA_BINARY_PACKED,
        6 => Encoding::DELTA_LENGTH_BYTE_ARRAY,
        7 => Encoding::DELTA_BYTE_ARRAY,
        8 => Encoding::RLE_DICTIONARY,
        9 => Encoding::BYTE_STREAM_SPLIT,
        other => return Err(malformed(format!("the Parquet encoding numbered {other} is not supported"))),
    })
}

pub struct Pages {
    bytes: Take<BufReader<Slice>>,
    compression: Compression,
    /// How many of the repetition and definition levels are stored.
    level_kinds: usize,
    values_left: i64,
    /// How many values a list column has had in the pages since its reader last emptied this.
    listed: Option<Arc<AtomicUsize>>,
    room: Arc<Room>,
    dictionary: Option<Claim>,
}

impl Pages {
    pub fn new(
        file: &Arc<File>,
        chunk: &ColumnChunkMetaData,
        room: &Arc<Room>,
        listed: &Arc<AtomicUsize>,
    ) -> io::Result<Self> {
        // Some writers give zero for a dictionary that is not there.
        let start = chunk.dictionary_page_offset().filter(|&at| at > 0).unwrap_or(chunk.data_page_offset());
        let (Ok(start), Ok(length)) = (u64::try_from(start), u64::try_from(chunk.compressed_size())) else {
            return Err(damaged("a column has no place in the file"));
        };
        if chunk.file_path().is_some_and(|path| !path.is_empty()) {
            return Err(malformed("it only sums up other Parquet files; load those".into()));
        }
        let column = chunk.column_descr();
        Ok(Self {
            bytes: BufReader::with_capacity(HEADER_BUFFER_BYTES, Slice::new(file, start)).take(length),
            compression: chunk.compression(),
            level_kinds: usize::from(column.max_rep_level() > 0) + usize::from(column.max_def_level() > 0),
            values_left: chunk.num_values(),
            listed: (column.max_rep_level() > 0).then(|| listed.clone()),
            room: room.clone(),
            dictionary: None,
        })
    }

    fn read(&mut self) -> io::Result<Option<Page>> {
        while self.values_left > 0 {
            let header @ Header { outer, inner } = Header::read(&mut self.bytes)?;
            let num_values = count(inner[1]);
            let page = match outer[1] {
                Some(0) => Page::DataPage {
                    buf: self.read_body(&header, Some(0))?,
                    num_values: num_values?,
                    encoding: encoding(inner[2])?,
                    def_level_encoding: encoding(inner[3])?,
                    rep_level_encoding: encoding(inner[4])?,
                    statistics: None,
                },
                Some(2) => Page::DictionaryPage {
                    buf: self.read_body(&header, Some(0))?,
                    num_values: num_values?,
                    encoding: encoding(inner[2])?,
                    is_sorted: false,
                },
                Some(3) => {
                    let (def_levels_byte_len, rep_levels_byte_len) = (count(inner[5])?, count(inner[6])?);
                    let levels = def_levels_byte_len as usize + rep_levels_byte_len as usize;
                    Page::DataPageV2 {
                        buf: self.read_body(&header, (inner[7] != Some(0)).then_some(levels))?,
                        num_values: num_values?,
                        num_nulls: count(inner[2])?,
                        num_rows: count(inner[3])?,
                        encoding: encoding(inner[4])?,
                        def_levels_byte_len,
                        rep_levels_byte_len,
                        is_compressed: false,
                        statistics: None,
                    }
                }
                _ => {
                    Thrift(&mut self.bytes).pass(count(outer[3])?.into())?;
                    continue;
                }
            };
            return self.admit(&page).map(|()| Some(page));
        }
        Ok(None)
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

    fn admit(&mut self, page: &Page) -> io::Result<()> {
        let values = page.num_values() as usize;
        if page.is_dictionary_page() {
            self.dictionary = Some(self.room.claim(values * BYTES_PER_VALUE)?);
            return Ok(());
        }
        self.values_left -= values as i64;
        let length_runs = match page.encoding() {
            Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY if self.dictionary.is_none() => {
                return Err(damaged("a column lacks its dictionary"));
            }
            Encoding::DELTA_LENGTH_BYTE_ARRAY => 1,
            Encoding::DELTA_BYTE_ARRAY => 2,
            _ => 0,
        };
        let decoded = match &self.listed {
            Some(listed) => listed.fetch_add(values, Ordering::Relaxed) + values,
            None if length_runs > 0 => values,
            None => 0,
        };
        if decoded * BYTES_PER_VALUE > self.room.bytes_max {
            return Err(self.room.exceeded());
        }
        let mut body = Thrift(&page.buffer()[..]);
        match *page {
            _ if length_runs == 0 => {}
            Page::DataPageV2 { def_levels_byte_len: def, rep_levels_byte_len: rep, .. } => {
                body.pass(u64::from(def) + u64::from(rep))?;
            }
            _ => (0..self.level_kinds).try_for_each(|_| {
                let mut length = [0; 4];
                body.0.read_exact(&mut length)?;
                body.pass(u32::from_le_bytes(length).into())
            })?,
        }
        (0..length_runs).try_for_each(|_| check_lengths(&mut body, values as u64))
    }
}

/// Moves past a run of delta-encoded lengths, of which the library makes as many as the run says it has.
fn check_lengths(body: &mut Thrift<&[u8]>, values: u64) -> io::Result<()> {
    if body.0.is_empty() {
        return Ok(());
    }
    let (block, miniblocks, count) = (body.unsigned()?, body.unsigned()?, body.unsigned()?);
    let per_miniblock = block.checked_div(miniblocks).filter(|&it| it > 0 && count <= values);
    let per_miniblock = per_miniblock.ok_or_else(|| damaged("a page has more lengths than values"))?;
    body.signed()?;
    let mut left = count.saturating_sub(1);
    while left > 0 {
        body.signed()?;
        let widths = body.0.split_off(..miniblocks as usize).ok_or(io::ErrorKind::UnexpectedEof)?;
        for &width in widths.iter().take(left.div_ceil(per_miniblock) as usize) {
            // The very last may lack its padding.
            let bytes = (per_miniblock.saturating_mul(width.into()) / 8).min(body.0.len() as u64);
            body.pass(bytes)?;
            left = left.saturating_sub(per_miniblock);
        }
    }
    Ok(())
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

impl Iterator for Pages {
    type Item = Result<Page, ParquetError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.get_next_page().transpose()
    }
}

impl PageReader for Pages {
    fn get_next_page(&mut self) -> Result<Option<Page>, ParquetError> {
        self.read().map_err(|error| ParquetError::External(error.into()))
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>, ParquetError> {
        Ok((self.values_left > 0).then_some(PageMetadata {
            num_rows: None,
            num_levels: None,
            is_dict: false,
        }))
    }

    fn skip_next_page(&mut self) -> Result<(), ParquetError> {
        self.get_next_page().map(drop)
    }
}
