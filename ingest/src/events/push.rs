//! Reads the body of a push.

use std::io::Cursor;

use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Invalid, Timestamp, invalid};
use encoding_rs::UTF_8;
use memchr::{memchr, memchr_iter};

use super::collector::Collector;
use super::options::Applied;
use super::{EventSchema, PushOptions, Read, ReadError};
use crate::detect::{self, FormatHint, Hints};
use crate::format::{Fault, Format, Framed, OpenError, Parser, Record, Wording, is_document, note_spanning};
use crate::input::Text;
use crate::rows::Outcome;

const CHUNK_BYTES: usize = 64 << 10;
/// The sender is told of each, in an answer that is held in memory.
const SKIPPED_ROWS_MAX: usize = 10_000;
const NOTES_MAX: usize = 20;

/// The rows are held twice: by the builder and as events, then as events and encoded.
const COPIES: usize = 2;
/// Measuring the rows takes time in their columns, so it is done this many times as they fill the memory.
const MEASUREMENTS: usize = 16;
/// The most that the rows are likely to grow by for a byte of text.
const GROWTH_PER_BYTE: usize = 16;
/// A record is held as text, unescaped and in the rows, and each item of a list is a parsed value.
const RECORD_COPIES: usize = 4;
const BYTES_PER_ITEM: usize = 64;

/// Turns a body of JSON, CSV or TSV into events, within about `memory_bytes`.
///
/// Discovered columns keep their `earlier` types if their values allow. One bad row refuses the whole
/// body, unless the options say to skip such rows. Rows too far from `now` for the schema are thrown away.
pub fn read_push(
    body: &[u8],
    schema: &EventSchema,
    options: &PushOptions,
    now: Timestamp,
    earlier: &dyn Fn(&str) -> Option<ColumnType>,
    memory_bytes: usize,
) -> Result<Read, ReadError> {
    let Applied { schema, hints, skips_bad_rows } = options.apply(schema)?;
    let mut collector = Collector::new(&schema, "the body");
    collector.builder.is_strict = true;
    collector.builder.window = schema.window(now);
    let mut push = Push { collector, skips_bad_rows, memory_bytes, unmeasured_bytes: 0 };
    let is_json = if is_plain_json_lines(body, &hints) {
        // A little more, as the first line may be among the longer.
        let rows = memchr(b'\n', body).map_or(1, |first| body.len() / (first + 1));
        push.collector.builder.expect_rows(rows + rows / 8);
        let mut parser = push.collector.parser(&Format::JsonLines)?;
        push.read_records(&mut parser, Format::JsonLines.framing().all_records(body))?;
        true
    } else {
        let format = push.read_text(body, &hints, earlier)?;
        if push.collector.has_no_record() && hints.columns.is_none() {
            check_lone_header(&format, &schema)?;
        }
        !matches!(format, Format::Delimited(_))
    };
    let Collector { builder, read, .. } = &mut push.collector;
    read.notes.extend(builder.doubts(earlier));
    read.notes.truncate(NOTES_MAX);
    Ok(push.collector.finish(is_json, earlier)?)
}

/// Whether the body needs no decoding and no detection, and so can be read where it is.
fn is_plain_json_lines(body: &[u8], hints: &Hints) -> bool {
    let may_be_json = hints.format.map_or(hints.delimiter.is_none(), |format| format == FormatHint::Json);
    let ends_lines_at_returns = || memchr(b'\n', body).is_none() && memchr(b'\r', body).is_some();
    may_be_json
        && hints.skipped_lines == 0
        && hints.encoding.is_none_or(|encoding| encoding == UTF_8)
        && matches!(body, [b'{', b'"' | b' ', ..])
        && !ends_lines_at_returns()
        && !is_document(body)
}

/// Any line of text can pass for a table without rows, which must not be acknowledged as if it were stored.
fn check_lone_header(format: &Format, schema: &EventSchema) -> Result<(), Invalid> {
    let Format::Delimited(table) = format else { return Ok(()) };
    if table.columns.is_empty() || schema.times.iter().any(|time| table.columns.contains(&time.name)) {
        return Ok(());
    }
    Err(invalid!(
        "the body is neither JSON objects nor a table whose header has {}, as it starts with {}; \
         name the columns of a table without a header with columns=",
        schema.time_names(),
        quote(&table.columns.join(&table.dialect.delimiter))
    ))
}

struct Push<'s> {
    collector: Collector<'s>,
    skips_bad_rows: bool,
    memory_bytes: usize,
    /// An estimate of the rows' growth since they were last measured.
    unmeasured_bytes: usize,
}

impl Push<'_> {
    /// Reads the body as a load reads a file.
    fn read_text(
        &mut self,
        body: &[u8],
        hints: &Hints,
        earlier: &dyn Fn(&str) -> Option<ColumnType>,
    ) -> Result<Format, ReadError> {
        let record_bytes_max = (self.memory_bytes / RECORD_COPIES).max(1);
        let text = Text::open(Box::new(Cursor::new(body.to_vec())), hints.encoding).map_err(unreadable)?;
        let (mut format, mut text, title_lines) =
            detect::open(text, hints, Wording::Parameters, record_bytes_max).map_err(unreadable)?;
        let title = title_lines.map(|line| format!("the title up to line {line} is skipped"));
        self.collector.read.notes.extend(title);
        self.collector.fit((&mut format, &mut text), hints, earlier).map_err(unreadable)?;
        let mut parser = self.collector.parser(&format)?;
        // Text that was compressed could go on for very long, and fill no memory if it is blank or bad.
        let mut text_bytes_left = self.memory_bytes.max(body.len().saturating_mul(RECORD_COPIES));
        let (framing, mut chunk) = (format.framing(), Vec::new());
        let (mut spanning_rows, mut first_spanning) = (0, None);
        while let bytes @ 1.. =
            framing.peek_chunk(&mut text, CHUNK_BYTES, record_bytes_max, &mut chunk).map_err(unreadable)?
        {
            let line = text.line();
            text_bytes_left = text_bytes_left.checked_sub(bytes).ok_or_else(|| self.too_large(line))?;
            self.read_records(&mut parser, framing.records(&chunk, line))?;
            if matches!(format, Format::Delimited(_)) && memchr(b'"', &chunk).is_some() {
                for framed in framing.records(&chunk, line).filter(|it| memchr(b'\n', it.bytes).is_some()) {
                    (spanning_rows, first_spanning) =
                        (spanning_rows + 1, first_spanning.or(Some(framed.line)));
                }
            }
            text.consume(bytes);
        }
        let spanning = first_spanning.map(|line| note_spanning(spanning_rows, &format!("line {line}")));
        self.collector.read.notes.splice(..0, spanning);
        Ok(format)
    }

    fn read_records<'a>(
        &mut self,
        parser: &mut Parser<'_>,
        records: impl Iterator<Item = Framed<'a>>,
    ) -> Result<(), ReadError> {
        let mut record = Record::default();
        for framed in records {
            self.check_size(framed)?;
            let outcome = match parser.parse(framed.bytes, &mut self.collector.builder.keys, &mut record) {
                Ok(false) => continue,
                Ok(true) => {
                    self.check_room(framed)?;
                    self.collector.add(&record)
                }
                Err(Fault::Limit(limit)) => return Err(invalid!("line {}: {limit}", framed.line).into()),
                Err(fault) => Outcome::Unparseable(fault.describe(Wording::Parameters)),
            };
            if let Outcome::Unparseable(cause) = &outcome {
                self.skip(framed.line, cause)?;
            }
            self.collector.count(outcome, framed);
        }
        Ok(())
    }

    fn skip(&mut self, line: u64, cause: &str) -> Result<(), Invalid> {
        let skipped = &mut self.collector.read.skipped_lines;
        if !self.skips_bad_rows {
            return Err(invalid!("line {line}: {cause} (skipBadRows=true leaves out such rows)"));
        } else if skipped.len() == SKIPPED_ROWS_MAX {
            return Err(invalid!("line {line}: {cause} (a push may skip only {SKIPPED_ROWS_MAX} rows)"));
        }
        skipped.push(line);
        Ok(())
    }

    /// Refuses a record that is too large to be parsed.
    #[inline]
    fn check_size(&self, framed: Framed<'_>) -> Result<(), ReadError> {
        let fits =
            |items: usize| framed.bytes.len() * RECORD_COPIES + items * BYTES_PER_ITEM <= self.memory_bytes;
        if fits(framed.bytes.len()) || fits(memchr_iter(b',', framed.bytes).count()) {
            return Ok(());
        }
        Err(ReadError::TooLarge(format!(
            "the row on line {} needs more than the {} bytes of memory that one push may use",
            framed.line, self.memory_bytes
        )))
    }

    /// Refuses a parsed record if the rows so far leave no room for it.
    #[inline]
    fn check_room(&mut self, framed: Framed<'_>) -> Result<(), ReadError> {
        let (builder, limit) = (&self.collector.builder, self.memory_bytes / COPIES);
        let mut is_full = builder.dense_bytes_with(0) > limit;
        self.unmeasured_bytes += framed.bytes.len() * GROWTH_PER_BYTE;
        if self.unmeasured_bytes > limit / MEASUREMENTS {
            self.unmeasured_bytes = 0;
            is_full |= builder.bytes() + framed.bytes.len() > limit;
        }
        if is_full { Err(self.too_large(framed.line)) } else { Ok(()) }
    }

    fn too_large(&self, line: u64) -> ReadError {
        ReadError::TooLarge(format!(
            "the rows up to line {line} need more than the {} bytes of memory that one push may use; \
             send smaller batches",
            self.memory_bytes
        ))
    }
}

fn unreadable(error: impl Into<OpenError>) -> Invalid {
    invalid!("cannot read the body: {}", error.into())
}
