//! A file's bytes as a stream of UTF-8 text with `\n` in every line end.
//!
//! Compression, encodings and old line ends are all undone here, so that no format knows of them.
//! UTF-8 itself passes through unchecked: checking it by record lets an error name its line, and
//! moves the work off the one thread that is reading.

use std::io::{self, BufRead, Cursor, Read};

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::compressed::{Codec, MAGIC_BYTES};
use super::malformed;

/// Enough to tell an encoding and a line end by.
const SNIFFED_BYTES: usize = 16 << 10;

/// The first bytes of files that people may try to load, and that are not text.
const NOT_TEXT: [(&[u8], &str); 8] = [
    (b"PK\x03\x04", "a zip archive, which a load takes but neither a push nor another archive"),
    (b"\xD0\xCF\x11\xE0", "an Excel workbook; save its sheet as CSV"),
    (b"\xFD7zXZ\0", "compressed with xz; use gzip, zstd, bzip2, snappy or zip"),
    (b"\x04\x22\x4D\x18", "compressed with lz4; use gzip, zstd, bzip2, snappy or zip"),
    (b"PAR1\x15", "a Parquet file, which only a load in the format parquet takes"),
    (b"Obj\x01", "an Avro file; only JSON, CSV, TSV and Parquet load"),
    (b"\xFF\xFE\0\0", "in UTF-32; convert it to UTF-8"),
    (b"\0\0\xFE\xFF", "in UTF-32; convert it to UTF-8"),
];

/// A stream whose next bytes can be looked at before they are consumed.
pub struct Text {
    head: Vec<u8>,
    /// Dropped as soon as it ends.
    rest: Option<Box<dyn Read + Send>>,
    line: u64,
}

impl Text {
    /// Opens a file that is not to be looked at before it is decoded.
    pub fn open(reader: Box<dyn Read + Send>, encoding: Option<&'static Encoding>) -> io::Result<Self> {
        Self::decompress(reader)?.0.into_utf8(encoding)
    }

    /// The bytes of a file, and whether they were compressed.
    pub fn decompress(reader: Box<dyn Read + Send>) -> io::Result<(Self, bool)> {
        let mut text = Self::new(reader);
        Ok(match Codec::of(text.peek(MAGIC_BYTES)?) {
            Some(codec) => (Self::new(codec.decode(text.into_reader())?), true),
            None => (text, false),
        })
    }

    /// A byte-order mark overrules `encoding`, and with neither the bytes are UTF-8.
    pub fn into_utf8(self, encoding: Option<&'static Encoding>) -> io::Result<Self> {
        let mut text = self;
        let head = text.peek(SNIFFED_BYTES)?;
        let is_tar = head.get(257..263) == Some(b"ustar\0") || head.get(257..265) == Some(b"ustar  \0");
        let found = NOT_TEXT.iter().find(|(magic, _)| head.starts_with(magic)).map(|&(_, what)| what);
        if let Some(what) = found.or(is_tar.then_some("a tar archive; unpack it, or use zip")) {
            return Err(malformed(format!("it is {what}")));
        }
        if let Some(codec) = Codec::of(head) {
            return Err(malformed(format!("it is compressed twice, first with {}", codec.name())));
        }
        let (encoding, mark_bytes) =
            Encoding::for_bom(head).unwrap_or((encoding.or(unmarked_utf16(head)).unwrap_or(UTF_8), 0));
        text.head.drain(..mark_bytes);
        if encoding != UTF_8 {
            text = text.decode(encoding);
        }
        // The first line's end decides, as a quoted cell further on may have ends of another kind.
        let mut lines = text.peek(SNIFFED_BYTES)?.split(|&byte| byte == b'\n');
        if lines.next().is_some_and(|line| line.trim_ascii_end().contains(&b'\r')) {
            text = text.end_lines_at_returns();
        }
        Ok(text)
    }

    /// Text that needs no decoding.
    pub fn new(reader: Box<dyn Read + Send>) -> Self {
        Self { head: Vec::new(), rest: Some(reader), line: 1 }
    }

    /// The next `bytes` bytes. There are fewer only at the end of the text.
    pub fn peek(&mut self, bytes: usize) -> io::Result<&[u8]> {
        if let Some(rest) = &mut self.rest
            && let Some(missing @ 1..) = bytes.checked_sub(self.head.len())
        {
            self.head.reserve_exact(missing);
            if rest.take(missing as u64).read_to_end(&mut self.head)? < missing {
                self.rest = None;
            }
        }
        Ok(&self.head[..bytes.min(self.head.len())])
    }

    /// Moves past bytes that have been peeked at.
    pub fn consume(&mut self, bytes: usize) {
        self.line += memchr::memchr_iter(b'\n', &self.head[..bytes]).count() as u64;
        self.head.drain(..bytes);
    }

    /// Moves past whole lines, of any length.
    pub fn skip_lines(&mut self, count: u64) -> io::Result<()> {
        let target = self.line.saturating_add(count);
        while self.line < target {
            let wanted = usize::try_from(target - self.line).unwrap_or(usize::MAX);
            let head = self.peek(SNIFFED_BYTES)?;
            match memchr::memchr_iter(b'\n', head).nth(wanted - 1).map_or(head.len(), |end| end + 1) {
                0 => break,
                bytes => self.consume(bytes),
            }
        }
        Ok(())
    }

    /// Moves past lines that hold only white space.
    pub fn skip_blank_lines(&mut self) -> io::Result<()> {
        loop {
            let head = self.peek(SNIFFED_BYTES)?;
            match memchr::memrchr(b'\n', &head[..head.len() - head.trim_ascii_start().len()]) {
                Some(end) => self.consume(end + 1),
                None => return Ok(()),
            }
        }
    }

    /// The number of the line on which the next byte is.
    pub fn line(&self) -> u64 {
        self.line
    }

    /// Passes the rest of the text through `rewrite`, a piece at a time. The last piece is empty.
    pub fn rewritten(
        self,
        rewrite: impl FnMut(&[u8], &mut Vec<u8>) -> io::Result<()> + Send + 'static,
    ) -> Self {
        let line = self.line;
        let source = Some(io::BufReader::new(self.into_reader()));
        Self { line, ..Self::new(Box::new(Rewriter { source, rewrite, output: Cursor::default() })) }
    }

    pub fn into_reader(self) -> impl Read + Send {
        Cursor::new(self.head).chain(self.rest.unwrap_or_else(|| Box::new(io::empty())))
    }

    fn decode(self, encoding: &'static Encoding) -> Self {
        let mut decoder = encoding.new_decoder_without_bom_handling();
        let mut line = 1;
        self.rewritten(move |piece, output| {
            let room = decoder.max_utf8_buffer_length_without_replacement(piece.len());
            output.resize(room.ok_or(io::ErrorKind::OutOfMemory)?, 0);
            let (result, _, written) =
                decoder.decode_to_utf8_without_replacement(piece, output, piece.is_empty());
            output.truncate(written);
            line += memchr::memchr_iter(b'\n', output).count();
            match result {
                DecoderResult::InputEmpty => Ok(()),
                _ => Err(malformed(format!("line {line} is not valid {}", encoding.name()))),
            }
        })
    }

    fn end_lines_at_returns(self) -> Self {
        let mut previous = 0;
        self.rewritten(move |piece, output| {
            for &byte in piece {
                match (std::mem::replace(&mut previous, byte), byte) {
                    (b'\r', b'\n') => {}
                    (_, b'\r') => output.push(b'\n'),
                    _ => output.push(byte),
                }
            }
            Ok(())
        })
    }
}

/// A file starts with ASCII nearly always, which UTF-16 pads with zeros.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    match head {
        [1..=255, 0, 1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, 0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    }
}

struct Rewriter<R, F> {
    source: Option<R>,
    rewrite: F,
    output: Cursor<Vec<u8>>,
}

impl<R: BufRead, F: FnMut(&[u8], &mut Vec<u8>) -> io::Result<()>> Read for Rewriter<R, F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.output.fill_buf()?.is_empty()
            && let Some(source) = &mut self.source
        {
            let piece = source.fill_buf()?;
            self.output.set_position(0);
            self.output.get_mut().clear();
            (self.rewrite)(piece, self.output.get_mut())?;
            match piece.len() {
                0 => self.source = None,
                bytes => source.consume(bytes),
            }
        }
        self.output.read(buffer)
    }
}
