//! The values of a page, read one at a time.
//!
//! The library's decoders trust the lengths and counts in a page, and meet wrong ones with a panic.
//! Checking those first would be most of the work of decoding.

use std::io;

use bytes::{Buf, Bytes};
use parquet::basic::{Encoding, Type};
use parquet::schema::types::ColumnDescriptor;

use super::integers::{Deltas, Packed, Runs, take_sized};
use super::{cut_short, damaged};

/// How many bytes each value of a column has, unless that varies. A boolean is given as one.
fn width(column: &ColumnDescriptor) -> Option<usize> {
    match column.physical_type() {
        Type::BOOLEAN => Some(1),
        Type::INT32 | Type::FLOAT => Some(4),
        Type::INT64 | Type::DOUBLE => Some(8),
        Type::INT96 => Some(12),
        Type::FIXED_LEN_BYTE_ARRAY => Some(column.type_length().try_into().unwrap_or(usize::MAX)),
        Type::BYTE_ARRAY => None,
    }
}

#[derive(Default)]
pub struct Dictionary {
    bytes: Vec<u8>,
    ends: Vec<u32>,
}

impl Dictionary {
    pub const BYTES_PER_VALUE: usize = size_of::<u32>() + 1;

    pub fn read(column: &ColumnDescriptor, page: Bytes, count: usize) -> io::Result<Self> {
        let mut dictionary = Self { bytes: Vec::with_capacity(page.len()), ends: Vec::with_capacity(count) };
        let (mut values, none) = (Values::new(column, Encoding::PLAIN, page)?, Self::default());
        for _ in 0..count {
            dictionary.bytes.extend_from_slice(values.next(&none)?);
            dictionary.ends.push(dictionary.bytes.len() as u32);
        }
        values.check_end(column).map(|()| dictionary)
    }

    #[inline]
    fn get(&self, id: usize) -> io::Result<&[u8]> {
        let end = *self.ends.get(id).ok_or_else(|| damaged("an id is not in its dictionary"))?;
        Ok(&self.bytes[id.checked_sub(1).map_or(0, |before| self.ends[before]) as usize..end as usize])
    }
}

pub struct Values {
    layout: Layout,
    /// What the layout does not hold itself, and how far that has been read.
    bytes: Bytes,
    at: usize,
    /// The last value, if it is not stored in one piece.
    built: Vec<u8>,
}

enum Layout {
    /// Of this width, or else each after its length.
    Plain(Option<usize>),
    Bits(Packed),
    RunsOfBits(Runs),
    Ids(Runs),
    Deltas {
        integers: Deltas,
        width: usize,
    },
    Lengths(Deltas),
    /// Each starts with some bytes of the one before.
    Suffixes {
        shared: Deltas,
        lengths: Deltas,
    },
    /// The first byte of every value, then the second of every one, and so on.
    Split {
        width: usize,
        count: usize,
    },
}

impl Values {
    pub fn new(column: &ColumnDescriptor, encoding: Encoding, mut bytes: Bytes) -> io::Result<Self> {
        let deltas = |bytes: &mut Bytes| {
            let deltas = Deltas::new(bytes.clone())?;
            *bytes = deltas.rest()?;
            Ok::<_, io::Error>(deltas)
        };
        let layout = match (encoding, column.physical_type(), width(column)) {
            (Encoding::PLAIN, Type::BOOLEAN, _) => Layout::Bits(Packed::take(&mut bytes, u64::MAX, 1)),
            (Encoding::PLAIN, _, width) => Layout::Plain(width),
            (Encoding::RLE, Type::BOOLEAN, _) => Layout::RunsOfBits(Runs::new(take_sized(&mut bytes)?, 1)?),
            (Encoding::PLAIN_DICTIONARY | Encoding::RLE_DICTIONARY, ..) => {
                let width = bytes.try_get_u8().map_err(|_| cut_short())?;
                Layout::Ids(Runs::new(bytes.clone(), width)?)
            }
            (Encoding::DELTA_BINARY_PACKED, Type::INT32 | Type::INT64, Some(width)) => {
                Layout::Deltas { integers: Deltas::new(bytes.clone())?, width }
            }
            (Encoding::DELTA_LENGTH_BYTE_ARRAY, Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY, _) => {
                Layout::Lengths(deltas(&mut bytes)?)
            }
            (Encoding::DELTA_BYTE_ARRAY, Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY, _) => {
                Layout::Suffixes { shared: deltas(&mut bytes)?, lengths: deltas(&mut bytes)? }
            }
            (Encoding::BYTE_STREAM_SPLIT, _, Some(width @ 1..)) if bytes.len().is_multiple_of(width) => {
                Layout::Split { width, count: bytes.len() / width }
            }
            (_, kind, _) => {
                return Err(damaged(format_args!("a page is not of {kind} values in {encoding}")));
            }
        };
        Ok(Self { layout, bytes, at: 0, built: Vec::new() })
    }

    /// The bytes of the next value. Numbers are little-endian.
    #[inline]
    pub fn next<'a>(&'a mut self, dictionary: &'a Dictionary) -> io::Result<&'a [u8]> {
        let Self { layout, bytes, at, built } = self;
        let bytes = &bytes[..];
        let mut take = |length: usize| {
            let taken = bytes[*at..].get(..length).ok_or_else(cut_short)?;
            *at += length;
            Ok::<_, io::Error>(taken)
        };
        let length = |lengths: &mut Deltas| lengths.next().map(|length| length as u32 as usize);
        let flag = |bit: u64| if bit == 0 { &[0][..] } else { &[1] };
        match layout {
            Layout::Plain(Some(width)) => return take(*width),
            Layout::Plain(None) => {
                let length = take(4)?.get_u32_le();
                return take(length as usize);
            }
            Layout::Bits(bits) => return bits.next().map(flag),
            Layout::RunsOfBits(bits) => return bits.next().map(flag),
            Layout::Ids(ids) => return dictionary.get(ids.next()? as usize),
            Layout::Lengths(lengths) => return take(length(lengths)?),
            Layout::Deltas { integers, width } => {
                built.clear();
                built.extend_from_slice(&integers.next()?.to_le_bytes()[..*width]);
            }
            Layout::Suffixes { shared, lengths } => {
                let shared = Some(length(shared)?).filter(|&shared| shared <= built.len());
                built.truncate(shared.ok_or_else(|| damaged("a prefix is longer than the value before it"))?);
                built.extend_from_slice(take(length(lengths)?)?);
            }
            Layout::Split { count, .. } if *at == *count => return Err(cut_short()),
            Layout::Split { width, count } => {
                built.clear();
                built.extend((0..*width).map(|place| bytes[place * *count + *at]));
                *at += 1;
            }
        }
        Ok(built)
    }

    /// Bytes to spare show that the values were read at the wrong places. Other layouts may be padded.
    pub fn check_end(&self, column: &ColumnDescriptor) -> io::Result<()> {
        let is_whole = match self.layout {
            Layout::Plain(_) if column.physical_type() == Type::FIXED_LEN_BYTE_ARRAY => {
                self.at == self.bytes.len()
            }
            Layout::Split { count, .. } => self.at == count,
            _ => true,
        };
        if is_whole { Ok(()) } else { Err(damaged("a page is longer than its values")) }
    }
}
