//! The parts that batches are made of.

use bytes::{Buf, Bytes};
use dolmen_model::ColumnType;
use dolmen_segment::{BLOCK_ROWS, Lists, Texts};

use crate::Error;
use crate::runtime::Reservation;
use crate::vector::Vector;

fn malformed(cause: &str) -> Error {
    Error::Malformed(cause.into())
}

pub fn ensure(is_right: bool, cause: &str) -> Result<(), Error> {
    if is_right { Ok(()) } else { Err(malformed(cause)) }
}

pub fn write_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

pub fn write_text(out: &mut Vec<u8>, text: &str) {
    write_number(out, text.len() as u64);
    out.extend_from_slice(text.as_bytes());
}

/// No values read back as zeros, so a caller need not spell those out.
pub fn write_integers(out: &mut Vec<u8>, values: impl ExactSizeIterator<Item = i64> + Clone) {
    fn narrow<const WIDTH: usize>(out: &mut [u8], distances: impl Iterator<Item = u64>) {
        for (place, distance) in out.as_chunks_mut::<WIDTH>().0.iter_mut().zip(distances) {
            place.copy_from_slice(&distance.to_le_bytes()[..WIDTH]);
        }
    }
    let (least, greatest) = (values.clone().min().unwrap_or(0), values.clone().max().unwrap_or(0));
    let width = match greatest.abs_diff(least) {
        0 if values.len() <= BLOCK_ROWS => 0,
        0..=0xFF => 1,
        0x100..=0xFFFF => 2,
        0x1_0000..=0xFFFF_FFFF => 4,
        _ => 8,
    };
    out.push(width as u8);
    write_number(out, (least << 1 ^ least >> 63) as u64);
    let start = out.len();
    out.resize(start + width * values.len(), 0);
    let (out, distances) = (&mut out[start..], values.map(|value| value.wrapping_sub(least) as u64));
    match width {
        0 => {}
        1 => narrow::<1>(out, distances),
        2 => narrow::<2>(out, distances),
        4 => narrow::<4>(out, distances),
        _ => narrow::<8>(out, distances),
    }
}

pub fn write_column(out: &mut Vec<u8>, column: &Vector) {
    fn numbers<T: Copy>(out: &mut Vec<u8>, values: &[Option<T>], word: impl Fn(T) -> i64 + Copy) {
        write_integers(out, values.iter().map(|value| value.is_none().into()));
        // A null repeats some value, which leaves the width as it is.
        let filler = values.iter().find_map(|value| value.map(word)).unwrap_or(0);
        write_integers(out, values.iter().map(|value| value.map_or(filler, word)));
    }
    match column {
        Vector::Long(values) => numbers(out, values, |long| long),
        Vector::Double(_, values) => numbers(out, values, |double| double.to_bits() as i64),
        Vector::Text { texts, lists } => {
            let lengths = (0..texts.len()).map(|index| texts.get(index).len() as i64);
            write_number(out, texts.len() as u64);
            write_integers(out, lengths.clone());
            write_number(out, lengths.sum::<i64>() as u64);
            texts.iter().for_each(|text| out.extend_from_slice(text.as_bytes()));
            write_integers(out, (0..lists.ends.len()).map(|row| lists.row(row).len() as i64));
            write_integers(out, lists.ids.iter().map(|&id| id.into()));
        }
    }
}

/// Reads bytes that may be anything. No list is made before the bytes for it are known to be there.
#[derive(Default)]
pub struct Reader(Bytes);

impl Reader {
    pub fn new(bytes: Bytes) -> Self {
        Self(bytes)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn take(&mut self, count: usize) -> Result<Bytes, Error> {
        ensure(count <= self.len(), "a frame ends early").map(|()| self.0.split_to(count))
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let array = *self.0.first_chunk().ok_or_else(|| malformed("a frame ends early"))?;
        self.0.advance(N);
        Ok(array)
    }

    fn number(&mut self) -> Result<u64, Error> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let [byte] = self.array()?;
            number |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(malformed("a number has no end"))
    }

    pub fn count(&mut self, allowed: std::ops::RangeInclusive<usize>) -> Result<usize, Error> {
        let count = usize::try_from(self.number()?).ok().filter(|count| allowed.contains(count));
        count.ok_or_else(|| malformed("a count is out of range"))
    }

    pub fn text<T>(&mut self, read: impl FnOnce(&str) -> Result<T, Error>) -> Result<T, Error> {
        let length = self.count(0..=usize::MAX)?;
        read(str::from_utf8(&self.take(length)?).map_err(|_| malformed("a text is not UTF-8"))?)
    }

    pub fn integers(&mut self, count: usize) -> Result<Vec<i64>, Error> {
        fn widen<const WIDTH: usize>(bytes: &[u8], least: i64) -> Vec<i64> {
            let value = |distance: &[u8; WIDTH]| {
                let mut word = [0; 8];
                word[..WIDTH].copy_from_slice(distance);
                least.wrapping_add(i64::from_le_bytes(word))
            };
            bytes.as_chunks().0.iter().map(value).collect()
        }
        let ([width], zigzag) = (self.array()?, self.number()?);
        let least = (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64);
        let bytes = self.take(count.saturating_mul(width.into()))?;
        Ok(match width {
            0 if count <= BLOCK_ROWS => vec![least; count],
            1 => widen::<1>(&bytes, least),
            2 => widen::<2>(&bytes, least),
            4 => widen::<4>(&bytes, least),
            8 => widen::<8>(&bytes, least),
            _ => return Err(malformed("integers have an unknown width")),
        })
    }

    /// Integers that must all lie from `least` to `greatest`.
    pub fn integers_in(&mut self, count: usize, least: i64, greatest: i64) -> Result<Vec<i64>, Error> {
        let values = self.integers(count)?;
        let is_right =
            values.iter().fold(true, |is_right, value| is_right & (least..=greatest).contains(value));
        ensure(is_right, "an integer is out of range").map(|()| values)
    }

    /// Reads a column of a batch, and adds its size to `memory`.
    pub fn column(
        &mut self,
        kind: ColumnType,
        rows: usize,
        memory: &mut Reservation,
    ) -> Result<Vector, Error> {
        if kind == ColumnType::String {
            return self.strings(rows, memory);
        }
        memory.grow(rows * size_of::<Option<i64>>())?;
        let nulls = self.integers_in(rows, 0, 1)?;
        let words =
            self.integers(rows)?.into_iter().zip(nulls).map(|(word, null)| (null == 0).then_some(word));
        Ok(match kind {
            ColumnType::Long => Vector::Long(words.collect()),
            _ => {
                Vector::Double(kind, words.map(|word| word.map(|bits| f64::from_bits(bits as u64))).collect())
            }
        })
    }

    fn strings(&mut self, rows: usize, memory: &mut Reservation) -> Result<Vector, Error> {
        // Strings are distinct, so all but one take a byte.
        let count = self.count(0..=self.len().min(i32::MAX as usize))?;
        memory.grow(16 * count)?;
        let lengths = self.integers_in(count, 0, i64::MAX)?;
        let texts = self.text(|mut joined| {
            memory.grow(2 * joined.len())?;
            let mut texts = Texts::default();
            for length in lengths {
                let halves = joined.split_at_checked(length as usize);
                let (text, rest) = halves.ok_or_else(|| malformed("a string ends in the wrong place"))?;
                texts.push(text);
                joined = rest;
            }
            ensure(joined.is_empty(), "a string ends in the wrong place").map(|()| texts)
        })?;
        let (mut ends, mut values) = (Vec::with_capacity(rows), 0);
        for length in self.integers_in(rows, 1, u32::MAX.into())? {
            values += length as usize;
            ensure(values <= self.len().clamp(BLOCK_ROWS, u32::MAX as usize), "a frame ends early")?;
            ends.push(values as u32);
        }
        memory.grow(4 * (rows + values))?;
        let ids = self.integers_in(values, 0, count as i64)?.iter().map(|&id| id as u32).collect();
        Ok(Vector::Text { texts, lists: Lists { ids, ends } })
    }
}
