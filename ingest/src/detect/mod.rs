//! Works out how to read a file that came with no spec.
//!
//! Detection looks at a fixed amount of the file's start, and gives the same [`Layout`] that a task
//! would have declared. Each guess is then held against every row: one that the rest of the file
//! contradicts makes bad rows, never wrong ones. Where two readings fit, neither is chosen, and the
//! error names the flag that settles it.

mod expected;
mod numbers;
mod table;
mod time;

use dolmen_model::text::quote;
use dolmen_model::{Zone, invalid};
use encoding_rs::Encoding;
pub use expected::{Expected, advise};
use serde::de::IgnoredAny;

use crate::format::{Fault, Format, FormatSpec, Keys, Mark, OpenError, Parser, Record, Value, Wording};
use crate::input::Text;
use crate::spec::Rules;
use crate::timestamp::{TimeColumn, TimeFormat};

const SAMPLE_BYTES: usize = 256 << 10;
const SAMPLE_VALUES_MAX: usize = 16_384;
const TITLE_ADVICE: &str = "if a title stands above the header, give --skip-lines";

/// What the user has said, so that it need not be detected.
#[derive(Debug, Clone, Default)]
pub struct Hints {
    pub format: Option<FormatHint>,
    pub delimiter: Option<String>,
    /// How many lines at the start are neither header nor data.
    pub skipped_lines: u64,
    /// The names of the columns of tables that have no header.
    pub columns: Option<Vec<String>>,
    pub encoding: Option<&'static Encoding>,
    pub decimal_mark: Option<Mark>,
    pub binary_as_string: bool,
    pub time_column: Option<String>,
    pub time_format: Option<TimeFormat>,
    pub time_zone: Option<Zone>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FormatHint {
    Json,
    Csv,
    Tsv,
    Parquet,
}

/// All that is needed to read the records of one file.
#[derive(Debug)]
pub struct Layout {
    pub format: Format,
    pub time: TimeColumn,
}

/// A file whose start has been read.
pub struct Detection {
    pub layout: Layout,
    /// The text from the first record on.
    pub text: Text,
    /// What was found for the user to check, and then what they may have expected to be read otherwise.
    pub notes: Vec<String>,
    /// What to add to the cause of a bad row.
    pub advice: Option<String>,
}

/// Reads up to the first record, and returns the format, the text from there on, and the last line
/// of the title that was skipped.
pub fn open(
    mut text: Text,
    hints: &Hints,
    wording: Wording,
    record_bytes_max: usize,
) -> Result<(Format, Text, Option<u64>), OpenError> {
    text.skip_lines(hints.skipped_lines)?;
    let head_bytes = SAMPLE_BYTES.min(record_bytes_max);
    let head = text.peek(head_bytes)?;
    let (spec, title_lines) = match hints.format {
        Some(FormatHint::Json | FormatHint::Parquet) => (FormatSpec::Json, None),
        None if hints.delimiter.is_none() && is_json(head) => (FormatSpec::Json, None),
        _ => {
            let table::Found { dialect, skipped_lines, has_title } =
                table::detect(head, head.len() >= head_bytes, hints);
            let (columns, title_lines) = match &hints.columns {
                // With no header there is no title either, and a row that looks like one is data.
                Some(columns) => (columns.clone(), None),
                None => {
                    text.skip_lines(skipped_lines)?;
                    let header = dialect.read_header(&mut text, record_bytes_max, wording)?;
                    time::check_repeats(&header, wording)?;
                    (header, has_title.then_some(hints.skipped_lines.saturating_add(skipped_lines)))
                }
            };
            (FormatSpec::Delimited { dialect, skipped_lines: 0, columns: Some(columns) }, title_lines)
        }
    };
    let (format, text) = spec.open(text, record_bytes_max)?;
    Ok((format, text, title_lines))
}

/// Returns nothing for a file that has no record.
pub fn detect(
    text: Text,
    hints: &Hints,
    expected: &mut Expected<'_>,
    record_bytes_max: usize,
) -> Result<Option<Detection>, OpenError> {
    let (mut format, mut text, title_lines) = open(text, hints, Wording::Flags, record_bytes_max)?;
    let mut notes = expected.respell(&mut format);
    let earlier = |name: &str| expected.schema.earlier_types.get(name).copied();
    notes.extend(expected.settle_numbers(
        (&mut format, &mut text),
        &earlier,
        hints.decimal_mark,
        Wording::Flags,
    )?);
    let mut chunk = Vec::new();
    let sample = loop {
        let bytes = format.framing().peek_chunk(&mut text, SAMPLE_BYTES, record_bytes_max, &mut chunk)?;
        match Sample::take(&format, &chunk, text.line())? {
            Some(sample) => break sample,
            None if bytes == 0 => return Ok(time::check_header(&format).map(|()| None)?),
            None => text.consume(bytes),
        }
    };
    let time = time::detect(&sample, &format, hints)?;
    let name = if hints.format == Some(FormatHint::Parquet) { "Parquet".into() } else { describe(&format) };
    let mut summary = format!("{name}, time from {} ({})", quote(&time.name), time.format);
    if let Some(title_lines) = title_lines {
        summary += &format!(", skipping the title up to line {title_lines}");
    }
    notes.insert(0, summary);
    notes.extend(time::unused_clock(&sample, &time));
    let advice = time::starts_with_name(&sample, &time).then(|| TITLE_ADVICE.into());
    Ok(Some(Detection { layout: Layout { format, time }, text, notes, advice }))
}

/// A header such as `[id],[name]` starts with a bracket too. An object on the second line means
/// JSON whose first line is bad, such as a comment.
fn is_json(head: &[u8]) -> bool {
    let is_object =
        |line: &[u8]| line.starts_with(b"{") && serde_json::from_slice::<IgnoredAny>(line).is_ok();
    match head.trim_ascii_start() {
        [b'[', rest @ ..] => matches!(rest.trim_ascii_start(), [b'{' | b'[' | b']' | b'"', ..]),
        head => head.starts_with(b"{") || head.split(|&byte| byte == b'\n').nth(1).is_some_and(is_object),
    }
}

fn describe(format: &Format) -> String {
    match format {
        Format::JsonLines => "JSON lines".into(),
        Format::JsonDocument => "JSON".into(),
        Format::Delimited(table) => match table.dialect.delimiter.as_str() {
            "," => "CSV".into(),
            "\t" if table.dialect.quoted => "quoted TSV".into(),
            "\t" => "TSV".into(),
            other => format!("CSV with {} between fields", quote(other)),
        },
    }
}

/// The first values of each field, without nulls.
struct Sample<'a> {
    columns: Vec<(String, Vec<Value<'a>>)>,
}

impl<'a> Sample<'a> {
    /// Returns nothing if every record of the chunk is blank.
    fn take(format: &Format, chunk: &'a [u8], line: u64) -> Result<Option<Self>, OpenError> {
        let (mut keys, mut record) = (Keys::new(true), Record::default());
        let mut parser = Parser::new(format, &mut keys)?;
        let (mut values, mut records, mut first_fault) = (Vec::<Vec<Value<'a>>>::new(), 0, None);
        for framed in format.framing().records(chunk, line) {
            match parser.parse(framed.bytes, &mut keys, &mut record) {
                Ok(false) => continue,
                Ok(true) => records += 1,
                Err(Fault::Limit(limit)) => return Err(limit.into()),
                Err(fault) => {
                    first_fault.get_or_insert((framed.line, fault));
                    continue;
                }
            }
            values.resize_with(keys.count(), Vec::new);
            for (key, value) in record.fields().iter().filter(|(_, value)| *value != Value::Null) {
                values[*key].push(if let Value::List(_) = value {
                    Value::List(Vec::new())
                } else {
                    value.clone()
                });
            }
            if records * keys.count() >= SAMPLE_VALUES_MAX {
                break;
            }
        }
        if let (0, Some((line, fault))) = (records, first_fault) {
            let may_have_title = matches!((format, &fault), (Format::Delimited(_), Fault::Malformed(_)));
            let (format, mut cause) = (describe(format), fault.describe(Rules::Exact));
            if may_have_title {
                cause += &format!("; {TITLE_ADVICE}");
            }
            return Err(invalid!("no row at its start can be read as {format}; line {line}: {cause}").into());
        }
        let columns = values.into_iter().enumerate().map(|(key, values)| (keys.name(key).into(), values));
        Ok((records > 0).then(|| Self { columns: columns.collect() }))
    }
}
