//! Rows that are not stored as text, as JSON lines.

use std::io::{self, BufRead, Cursor, Read, Write};

use dolmen_model::number;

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

/// JSON has no number for NaN or an infinity, and numeric columns read their names.
#[inline]
pub fn write_float<F: serde::Serialize + Into<f64> + Copy>(value: F, out: &mut Vec<u8>) -> io::Result<()> {
    match value.into().is_finite() {
        true => Ok(serde_json::to_writer(out, &value)?),
        false => write!(out, "\"{}\"", number::format_double(value.into())),
    }
}

/// Bytes that are not UTF-8 pass through, and spoil their row as they do in any other file.
#[inline]
pub fn write_text(text: &[u8], out: &mut Vec<u8>) {
    let needs_escape = |byte: u8| byte < b' ' || byte == b'"' || byte == b'\\';
    out.push(b'"');
    if text.iter().fold(false, |found, &byte| found | needs_escape(byte)) {
        for &byte in text {
            match byte {
                b'"' | b'\\' => out.extend([b'\\', byte]),
                ..b' ' => _ = write!(out, "\\u{byte:04x}"),
                _ => out.push(byte),
            }
        }
    } else {
        out.extend_from_slice(text);
    }
    out.push(b'"');
}
