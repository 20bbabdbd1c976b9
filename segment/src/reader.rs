//! Bounds-checked reading of little-endian values from stored bytes.

use crate::error::Malformed;

const CUT_SHORT: Malformed = Malformed("a length points past the end");

pub(crate) struct Reader<'a> {
    bytes: &'a [u8],
    position: usize,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, position: 0 }
    }

    pub fn position(&self) -> usize {
        self.position
    }

    pub fn is_at_end(&self) -> bool {
        self.position == self.bytes.len()
    }

    /// The bytes that begin so far `back` from the next one.
    #[inline]
    pub fn around<const N: usize>(&self, back: usize) -> Option<&'a [u8; N]> {
        self.bytes[self.position.checked_sub(back)?..].first_chunk()
    }

    #[inline]
    pub fn take(&mut self, length: usize) -> Result<&'a [u8], Malformed> {
        let taken = self.bytes[self.position..].get(..length).ok_or(CUT_SHORT)?;
        self.position += length;
        Ok(taken)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        self.take(N)?.try_into().map_err(|_| CUT_SHORT)
    }

    pub fn u8(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_le_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_le_bytes)
    }

    pub fn i64(&mut self) -> Result<i64, Malformed> {
        self.array().map(i64::from_le_bytes)
    }

    pub fn f64(&mut self) -> Result<f64, Malformed> {
        self.array().map(f64::from_le_bytes)
    }

    /// A count or length, seven bits to a byte, lowest first.
    #[inline]
    pub fn varint(&mut self) -> Result<usize, Malformed> {
        if let Some(&byte @ ..0x80) = self.bytes.get(self.position) {
            self.position += 1;
            return Ok(byte.into());
        }
        let mut value = 0;
        for shift in (0..49).step_by(7) {
            let byte = self.u8()?;
            value |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return value.try_into().map_err(|_| CUT_SHORT);
            }
        }
        Err(CUT_SHORT)
    }

    /// Bytes that follow their length.
    #[inline]
    pub fn sized(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.varint()?;
        self.take(length)
    }
}

pub(crate) fn put_varint(out: &mut Vec<u8>, mut value: usize) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

pub(crate) fn put_sized(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len());
    out.extend_from_slice(bytes);
}

/// Reads raw snappy, without believing a length that it cannot have.
pub(crate) fn decompress(stored: &[u8]) -> Option<Vec<u8>> {
    /// Snappy's longest copy turns three bytes into 64.
    const EXPANSION_MAX: usize = 32;
    snap::raw::decompress_len(stored).ok().filter(|&length| length <= stored.len() * EXPANSION_MAX)?;
    snap::raw::Decoder::new().decompress_vec(stored).ok()
}
