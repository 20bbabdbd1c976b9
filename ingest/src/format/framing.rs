//! Finds the ends of records without parsing them.

use dolmen_model::invalid;
use memchr::{memchr, memchr_iter, memchr2, memrchr};

use super::OpenError;
use crate::input::Text;

/// ASCII's record separator, which JSON allows nowhere.
pub(super) const MARK: u8 = 0x1E;

/// What ends a record.
#[derive(Debug, Clone, Copy)]
pub enum Framing<'a> {
    Lines,
    /// A [`MARK`].
    Marked,
    /// A line end outside quotes. A quote counts only at the start of a field, so `5" disk` is harmless.
    Quoted {
        delimiter: &'a [u8],
        /// Whether spaces may come before the quote.
        padded: bool,
    },
}

/// One record's bytes, without its end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Framed<'a> {
    pub bytes: &'a [u8],
    /// How far into the chunk it starts.
    pub offset: usize,
    /// The line on which it starts.
    pub line: u64,
}

impl Framed<'_> {
    /// The start of its text, to show in a report.
    pub fn excerpt(&self) -> String {
        const BYTES_MAX: usize = 200;
        let start = String::from_utf8_lossy(&self.bytes[..self.bytes.len().min(BYTES_MAX + 4)]);
        match start.floor_char_boundary(BYTES_MAX) {
            end if end < start.len() => format!("{}…", &start[..end]),
            _ => start.into_owned(),
        }
    }
}

impl Framing<'_> {
    /// Copies the next whole records of `text` to `chunk`, and returns how much of the text they
    /// are: about `target_bytes`, more if one record is longer, and nothing only at the end.
    pub fn peek_chunk(
        self,
        text: &mut Text,
        target_bytes: usize,
        record_bytes_max: usize,
        chunk: &mut Vec<u8>,
    ) -> Result<usize, OpenError> {
        let line = text.line();
        let mut wanted = target_bytes.clamp(1, record_bytes_max);
        loop {
            let window = text.peek(wanted)?;
            chunk.clear();
            chunk.reserve_exact(window.len() + 1);
            chunk.extend_from_slice(window);
            let is_last = window.len() < wanted;
            if is_last && !window.is_empty() {
                // The last record need not have an end of its own.
                chunk.push(if matches!(self, Self::Marked) { MARK } else { b'\n' });
            }
            match self.last_end(chunk) {
                Some(end) => {
                    chunk.truncate(end + 1);
                    return Ok(window.len().min(end + 1));
                }
                None if window.is_empty() => return Ok(0),
                None if is_last => {
                    return Err(invalid!("the row on line {line} opens a quote that is never closed").into());
                }
                None => {}
            }
            if wanted == record_bytes_max {
                let is_open = matches!(self, Self::Quoted { .. }) && window.contains(&b'\n');
                let hint = if is_open { "; it may open a quote that is never closed" } else { "" };
                let cause =
                    invalid!("the row on line {line} is over the limit of {record_bytes_max} bytes{hint}");
                return Err(cause.into());
            }
            wanted = (wanted * 2).min(record_bytes_max);
        }
    }

    /// The records of a chunk that starts on `line`, up to the last end.
    pub fn records(self, chunk: &[u8], line: u64) -> impl Iterator<Item = Framed<'_>> {
        self.cut(chunk, line, false)
    }

    /// The records of a whole text, of which the last need not have an end.
    pub fn all_records(self, text: &[u8]) -> impl Iterator<Item = Framed<'_>> {
        self.cut(text, 1, true)
    }

    fn cut(self, chunk: &[u8], mut line: u64, is_whole: bool) -> impl Iterator<Item = Framed<'_>> {
        let lines_in = |bytes: &[u8]| memchr_iter(b'\n', bytes).count() as u64;
        let mut next = 0;
        std::iter::from_fn(move || {
            let offset = next;
            let rest = Some(&chunk[offset..]).filter(|rest| !rest.is_empty())?;
            let end = self.first_end(rest).or(is_whole.then_some(rest.len()))?;
            let whole = &rest[..rest.len().min(end + 1)];
            let mut framed = Framed { bytes: &rest[..end], offset, line };
            next += whole.len();
            line += if matches!(self, Self::Lines) { 1 } else { lines_in(whole) };
            if matches!(self, Self::Marked) {
                let (gap, bytes) =
                    framed.bytes.split_at(framed.bytes.len() - framed.bytes.trim_ascii_start().len());
                (framed.bytes, framed.line) = (bytes, framed.line + lines_in(gap));
            }
            while let [rest @ .., b'\r'] = framed.bytes {
                framed.bytes = rest;
            }
            Some(framed)
        })
    }

    /// Where the byte is that ends the first record.
    #[inline]
    pub(super) fn first_end(self, bytes: &[u8]) -> Option<usize> {
        let (delimiter, padded) = match self {
            Self::Lines => return memchr(b'\n', bytes),
            Self::Marked => return memchr(MARK, bytes),
            Self::Quoted { delimiter, padded } => (delimiter, padded),
        };
        let mut at = 0;
        loop {
            at += memchr2(b'\n', b'"', &bytes[at..])?;
            if bytes[at] == b'\n' {
                return Some(at);
            }
            let spaces = bytes[..at].iter().rev().take_while(|&&byte| padded && byte == b' ').count();
            if at == spaces || bytes[..at - spaces].ends_with(delimiter) {
                at += closing_quote(&bytes[at..])?;
            }
            at += 1;
        }
    }

    fn last_end(self, bytes: &[u8]) -> Option<usize> {
        match self {
            Self::Marked => memrchr(MARK, bytes),
            // Whether a line end is inside quotes can only be told from the start of a record.
            Self::Quoted { .. } if memchr(b'"', bytes).is_some() => {
                let next = |&end: &usize| Some(end + 1 + self.first_end(&bytes[end + 1..])?);
                std::iter::successors(self.first_end(bytes), next).last()
            }
            Self::Lines | Self::Quoted { .. } => memrchr(b'\n', bytes),
        }
    }
}

/// Points out rows that have a line end within quotes. `place` is that of the first.
pub fn note_spanning(count: u64, place: &str) -> String {
    let rows = match count {
        1 => format!("1 row spans lines, at {place}"),
        count => format!("{count} rows span lines, the first at {place}"),
    };
    format!("{rows}; if its quotes are stray, they have swallowed the rows between them")
}

/// Finds the quote that closes the one with which `field` starts. Two in a row stand for one.
#[inline]
pub(super) fn closing_quote(field: &[u8]) -> Option<usize> {
    let mut at = 1;
    loop {
        at += memchr(b'"', &field[at..])?;
        if field.get(at + 1) != Some(&b'"') {
            return Some(at);
        }
        at += 2;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_end_within_quotes_ends_no_record() {
        let chunk = b"a,\"b\"\"\n\"\r\n5\" disk,c\n\"\n\n\"\n";
        let framing = Framing::Quoted { delimiter: b",", padded: false };
        let records: Vec<_> = framing.records(chunk, 7).map(|record| (record.line, record.bytes)).collect();
        assert_eq!(records, [(7, &b"a,\"b\"\"\n\""[..]), (9, b"5\" disk,c"), (10, b"\"\n\n\"")]);
        assert_eq!(framing.last_end(&chunk[..chunk.len() - 1]), Some(19));
    }
}
