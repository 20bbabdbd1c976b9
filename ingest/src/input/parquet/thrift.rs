//! Thrift's compact protocol, as far as it takes to read a page's header and to vet a footer.

use std::io::{self, Read};

use super::damaged;

const TRUE: u8 = 1;
const FALSE: u8 = 2;
pub const LIST: u8 = 9;
pub const STRUCT: u8 = 12;
const DEPTH_MAX: usize = 16;

pub struct Thrift<R>(pub R);

impl<R: Read> Thrift<R> {
    pub fn byte(&mut self) -> io::Result<u8> {
        let mut byte = [0];
        self.0.read_exact(&mut byte)?;
        Ok(byte[0])
    }

    pub fn unsigned(&mut self) -> io::Result<u64> {
        let mut number = 0;
        for shift in (0..u64::BITS).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err(damaged("a number has no end"))
    }

    pub fn signed(&mut self) -> io::Result<i64> {
        self.unsigned().map(|zigzag| (zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }

    pub fn pass(&mut self, bytes: u64) -> io::Result<()> {
        match io::copy(&mut self.0.by_ref().take(bytes), &mut io::sink())? < bytes {
            true => Err(io::ErrorKind::UnexpectedEof.into()),
            false => Ok(()),
        }
    }

    /// Reads a struct. `visit` gets the id and the type of each field, and must read or skip its value.
    pub fn fields(&mut self, mut visit: impl FnMut(&mut Self, i64, u8) -> io::Result<()>) -> io::Result<()> {
        let mut id = 0_i64;
        loop {
            let byte = self.byte()?;
            id = match (byte >> 4, byte & 0xF) {
                (_, 0) => return Ok(()),
                (0, _) => self.signed()?,
                (step, _) => id.wrapping_add(step.into()),
            };
            visit(self, id, byte & 0xF)?;
        }
    }

    /// Reads the start of a list, and returns its length and the type of its items.
    pub fn list(&mut self) -> io::Result<(u64, u8)> {
        let byte = self.byte()?;
        Ok((if byte >> 4 == 0xF { self.unsigned()? } else { (byte >> 4).into() }, byte & 0xF))
    }

    /// Reads a field if it is an integer or a boolean, and skips any other.
    pub fn number(&mut self, kind: u8) -> io::Result<Option<i64>> {
        match kind {
            TRUE | FALSE => Ok(Some((kind == TRUE).into())),
            4..=6 => self.signed().map(Some),
            _ => self.skip(kind, 0).map(|()| None),
        }
    }

    fn skip(&mut self, kind: u8, depth: usize) -> io::Result<()> {
        match kind {
            _ if depth > DEPTH_MAX => Err(damaged("a header is nested too deeply")),
            TRUE | FALSE => Ok(()),
            3 => self.pass(1),
            4..=6 => self.unsigned().map(drop),
            7 => self.pass(8),
            8 => self.unsigned().and_then(|bytes| self.pass(bytes)),
            LIST | 10 => match self.list()? {
                (count, TRUE | FALSE) => self.pass(count),
                (count, kind) => (0..count).try_for_each(|_| self.skip(kind, depth + 1)),
            },
            STRUCT => self.fields(|thrift, _, kind| thrift.skip(kind, depth + 1)),
            _ => Err(damaged("a header has a value of no known type")),
        }
    }
}
