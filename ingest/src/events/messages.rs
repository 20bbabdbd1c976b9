//! Reads Kafka messages, each of any number of records.

use std::io::Cursor;
use std::mem;
use std::sync::Arc;

use dolmen_model::json::Json;
use dolmen_model::{ColumnType, Interval, Invalid};

use super::collector::Collector;
use super::{EventSchema, Read};
use crate::format::{
    COLUMNS_MAX, Flattening, Format, FormatSpec, Framed, Framing, Keys, OpenError, Parser, Record, Table,
    Wording, mark_records,
};
use crate::input::Text;
use crate::rows::Outcome;
use crate::spec::read_format;

const SOURCE: &str = "the partition";
const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

/// A new column is filled in for all the rows before it, which can take far more memory than its
/// message does. A row that would take a batch beyond this is bad.
const DENSE_BYTES_MAX: usize = 256 << 20;

/// Druid's `inputFormat`.
#[derive(Debug, Clone)]
pub struct MessageFormat(Layout, Option<Arc<Flattening>>);

#[derive(Debug, Clone)]
enum Layout {
    /// JSON objects, however they are laid out.
    Json,
    /// Records from the first byte on, as the format frames them.
    Bare(Format),
    /// A table with lines to skip, or a header, in each message.
    Headed(FormatSpec),
}

impl MessageFormat {
    /// Reads a format of the type `json`, `csv` or `tsv`.
    pub fn from_json(input_format: &Json<'_>) -> Result<Self, Invalid> {
        if input_format.value()["type"] == "kafka" {
            return Err(
                input_format.error("the kafka input format is not supported; give its valueFormat instead")
            );
        }
        input_format.object(|fields| {
            fields.required("type")?.choice("input format", &[("json", ()), ("csv", ()), ("tsv", ())])?;
            fields.refuse(&["encoding", "decimalMark"])?;
            let format = read_format(fields)?;
            let layout = match format.spec {
                FormatSpec::Json if fields.flag("assumeNewlineDelimited")? => Layout::Bare(Format::JsonLines),
                FormatSpec::Json => Layout::Json,
                FormatSpec::Delimited { dialect, skipped_lines: 0, columns: Some(columns) } => {
                    let table = Table::new(dialect, columns).map_err(|cause| fields.error(cause))?;
                    Layout::Bare(Format::Delimited(table))
                }
                spec => Layout::Headed(spec),
            };
            Ok(Self(layout, format.flattening))
        })
    }

    /// Whether it has a `flattenSpec`.
    pub fn flattens(&self) -> bool {
        self.1.is_some()
    }
}

/// Gathers messages into a batch. No message can make it fail: a bad one is counted and reported.
pub struct MessageReader<'s> {
    schema: &'s EventSchema,
    format: &'s MessageFormat,
    batch: Batch<'s>,
    /// It holds keys of the batch's, and is made for the first message that needs it.
    parser: Option<Parser<'s>>,
    /// Empty, and kept for its memory.
    record: Record<'static>,
}

impl<'s> MessageReader<'s> {
    /// A reader with no rows.
    pub fn new(schema: &'s EventSchema, format: &'s MessageFormat) -> Self {
        let batch = Batch(Collector::new(schema, SOURCE));
        Self { schema, format, batch, parser: None, record: Record::default() }
    }

    /// Adds the records of a message. Rows whose time is outside `window` are thrown away, and the
    /// line of a bad row is `offset`.
    pub fn add(&mut self, payload: &[u8], offset: u64, window: Interval) {
        let payload = payload.strip_prefix(BYTE_ORDER_MARK).unwrap_or(payload);
        let message = Framed { bytes: payload, offset: 0, line: offset };
        self.batch.0.builder.window = window;
        // The names of earlier messages must not make this one bad.
        self.batch.keys().renew_room();
        let read = match &self.format.0 {
            Layout::Json => self.read_bare(&Format::JsonLines, message),
            Layout::Bare(format) => self.read_bare(format, message),
            Layout::Headed(spec) => self.batch.read_headed(spec, message),
        };
        if let Err(cause) = read {
            self.batch.0.count(Outcome::Unparseable(cause.to_string()), message);
        }
    }

    /// Whether the batch can take this message, whatever rows and columns it has. If not, [`take`](Self::take)
    /// the batch first. So whether a row is bad never depends on the messages before it.
    pub fn has_room(&self, payload: &[u8]) -> bool {
        let (builder, rows) = (&self.batch.0.builder, self.batch.0.builder.buffer.rows());
        if rows == 0 {
            return true;
        }
        let new_columns = if builder.discovers() { payload.len().min(COLUMNS_MAX) } else { 0 };
        let row_bytes = builder.dense_bytes_with(new_columns).div_ceil(rows);
        let fits = |records: usize| (rows + records).saturating_mul(row_bytes) <= DENSE_BYTES_MAX / 2;
        builder.keys.count() <= COLUMNS_MAX
            && (fits(payload.len()) || fits(1 + memchr::memchr3_iter(b'{', b'\n', b'\r', payload).count()))
    }

    /// The memory held. It takes time in the number of columns.
    pub fn bytes(&self) -> usize {
        self.batch.0.builder.bytes()
    }

    /// Ends the batch and starts another. Discovered columns keep their `earlier` types if their
    /// values allow.
    pub fn take(&mut self, earlier: &dyn Fn(&str) -> Option<ColumnType>) -> Result<Read, Invalid> {
        let is_json = matches!(self.format.0, Layout::Json | Layout::Bare(Format::JsonLines));
        mem::replace(self, Self::new(self.schema, self.format)).batch.0.finish(is_json, earlier)
    }

    fn read_bare(&mut self, format: &'s Format, message: Framed<'_>) -> Result<(), OpenError> {
        let batch = &mut self.batch;
        let parser = match &mut self.parser {
            Some(parser) => parser,
            unmade => unmade.insert(Parser::flattening(format, self.format.1.as_deref(), batch.keys())?),
        };
        let mut record = mem::take(&mut self.record).recycle();
        let marked;
        let (framing, text) = match self.format.0 {
            Layout::Json if matches!(parser.parse(message.bytes, batch.keys(), &mut record), Ok(true)) => {
                batch.add(&record, message);
                self.record = record.recycle();
                return Ok(());
            }
            Layout::Json => {
                // Brackets that do not pair up leave only the line ends to tell good records from bad.
                marked = mark_records(message.bytes);
                marked.as_deref().map_or((Framing::Lines, message.bytes), |text| (Framing::Marked, text))
            }
            _ => (format.framing(), message.bytes),
        };
        batch.read(parser, &mut record, framing.all_records(text), message.line);
        self.record = record.recycle();
        Ok(())
    }
}

struct Batch<'s>(Collector<'s>);

impl Batch<'_> {
    fn keys(&mut self) -> &mut Keys {
        &mut self.0.builder.keys
    }

    fn read_headed(&mut self, spec: &FormatSpec, message: Framed<'_>) -> Result<(), OpenError> {
        let bytes_max = message.bytes.len() + 1;
        let (format, mut text) =
            spec.open(Text::new(Box::new(Cursor::new(message.bytes.to_vec()))), bytes_max)?;
        let mut parser = Parser::new(&format, self.keys())?;
        let records = format.framing().all_records(text.peek(bytes_max)?);
        self.read(&mut parser, &mut Record::default(), records, message.line);
        Ok(())
    }

    fn read<'a>(
        &mut self,
        parser: &mut Parser<'_>,
        record: &mut Record<'a>,
        records: impl Iterator<Item = Framed<'a>>,
        offset: u64,
    ) {
        for framed in records.map(|framed| Framed { line: offset, ..framed }) {
            match parser.parse(framed.bytes, self.keys(), record) {
                Ok(false) => {}
                Ok(true) => self.add(record, framed),
                Err(fault) => self.0.count(Outcome::Unparseable(fault.describe(Wording::Spec)), framed),
            }
        }
    }

    #[inline]
    fn add(&mut self, record: &Record<'_>, framed: Framed<'_>) {
        let outcome = if record.fields().len() > COLUMNS_MAX && self.0.builder.discovers() {
            Outcome::Unparseable(Keys::too_many().0)
        } else if self.0.builder.dense_bytes_with(0) > DENSE_BYTES_MAX {
            Outcome::Unparseable(format!(
                "its batch has so many rows and columns that it needs more than {DENSE_BYTES_MAX} bytes; \
                 list the wanted columns in dimensionsSpec"
            ))
        } else {
            self.0.add(record)
        };
        self.0.count(outcome, framed);
    }
}
