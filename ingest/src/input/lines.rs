//! Rows that are not stored as text, as JSON lines.

use std::io::{self, BufRead, Cursor, Read};

const PIECE_BYTES: usize = 64 << 10;

/// A source of JSON objects.
pub trait Rows {
    /// Appends the next one, or returns false if there is none.
    fn write_next(&mut self, out: &mut Vec<u8>) -> io::Result<bool>;
}

pub struct Lines<R> {
    /// Dropped as soon as they end.
    rows: Option<R>,
    piece: Cursor<Vec<u8>>,
}

impl<R> Lines<R> {
    pub fn new(rows: R) -> Self {
        Self { rows: Some(rows), piece: Cursor::default() }
    }
}

impl<R: Rows> Read for Lines<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.piece.fill_buf()?.is_empty() {
            self.piece.set_position(0);
            let piece = self.piece.get_mut();
            piece.clear();
            while let Some(rows) = self.rows.as_mut().filter(|_| piece.len() < PIECE_BYTES) {
                match rows.write_next(piece)? {
                    true => piece.push(b'\n'),
                    false => self.rows = None,
                }
            }
        }
        self.piece.read(buffer)
    }
}
