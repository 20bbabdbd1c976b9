//! Lists of unsigned integers in whole bytes, which are written and read at the speed of a copy.

use crate::error::Malformed;
use crate::reader::Reader;

/// Appends values of which none is above `max`.
pub fn put(out: &mut Vec<u8>, max: u64, values: impl ExactSizeIterator<Item = u64>) {
    fn put_as<const WIDTH: usize>(out: &mut Vec<u8>, values: impl ExactSizeIterator<Item = u64>) {
        out.push(WIDTH as u8);
        let start = out.len();
        out.resize(start + WIDTH * values.len(), 0);
        for (bytes, value) in out[start..].as_chunks_mut::<WIDTH>().0.iter_mut().zip(values) {
            bytes.copy_from_slice(&value.to_le_bytes()[..WIDTH]);
        }
    }
    match max {
        0..=0xFF => put_as::<1>(out, values),
        0x100..=0xFFFF => put_as::<2>(out, values),
        0x1_0000..=0xFFFF_FFFF => put_as::<4>(out, values),
        _ => put_as::<8>(out, values),
    }
}

#[derive(Clone, Copy)]
pub struct Integers<'a> {
    bytes: &'a [u8],
    width: u8,
}

impl<'a> Integers<'a> {
    pub fn read(reader: &mut Reader<'a>, count: usize) -> Result<Self, Malformed> {
        let width = reader.u8()?;
        Malformed::unless(matches!(width, 1 | 2 | 4 | 8), "an integer has an unknown width")?;
        Ok(Self { bytes: reader.take(count.saturating_mul(width.into()))?, width })
    }

    /// The greatest, or zero. Narrow values are compared many at once only if they stay narrow.
    pub fn max(self) -> u64 {
        match self.width {
            1 => self.values::<1>().map(|value| value as u8).fold(0, u8::max).into(),
            2 => self.values::<2>().map(|value| value as u16).fold(0, u16::max).into(),
            _ => self.fold(0, u64::max),
        }
    }

    #[inline]
    pub fn fold<T>(self, start: T, fold: impl FnMut(T, u64) -> T) -> T {
        match self.width {
            1 => self.values::<1>().fold(start, fold),
            2 => self.values::<2>().fold(start, fold),
            4 => self.values::<4>().fold(start, fold),
            _ => self.values::<8>().fold(start, fold),
        }
    }

    #[inline]
    pub fn append_to<T>(self, out: &mut Vec<T>, convert: impl FnMut(u64) -> T) {
        match self.width {
            1 => out.extend(self.values::<1>().map(convert)),
            2 => out.extend(self.values::<2>().map(convert)),
            4 => out.extend(self.values::<4>().map(convert)),
            _ => out.extend(self.values::<8>().map(convert)),
        }
    }

    #[inline]
    fn values<const WIDTH: usize>(self) -> impl Iterator<Item = u64> {
        self.bytes.as_chunks::<WIDTH>().0.iter().map(|bytes| {
            let mut wide = [0; 8];
            wide[..WIDTH].copy_from_slice(bytes);
            u64::from_le_bytes(wide)
        })
    }
}
