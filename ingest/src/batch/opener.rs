//! Reads each file of a load up to its first record, and settles how the rest is read.

use std::fs::File;
use std::io;

use dolmen_model::text::quote;

use super::{Job, Limits, Progress};
use crate::LoadSpec;
use crate::detect::{Detection, Expected, FormatHint, Hints, Layout, advise, detect};
use crate::format::{Format, FormatSpec, InputFormat, Keys, OpenError, Wording};
use crate::input::{Content, Lines, ParquetRows, Style, Text};
use crate::spec::Reading;
use crate::timestamp::{TimeColumn, TimeFormat, Unit};

/// An input whose start has been read.
pub struct OpenFile {
    pub name: String,
    pub layout: Layout,
    /// What to add to the cause of each bad row.
    pub advice: Option<String>,
}

pub struct Opener<'a> {
    spec: &'a LoadSpec,
    limits: Limits,
    progress: &'a Progress,
    /// The fields that the spec reads.
    keys: Keys,
    expected: Expected<'a>,
}

impl<'a> Opener<'a> {
    pub fn new(&Job { spec, limits, progress, .. }: &Job<'a>) -> Self {
        let keys = spec.keys();
        Self { spec, limits, progress, expected: Expected::new(&spec.schema, &keys), keys }
    }

    pub fn expects_parquet(&self) -> bool {
        match &self.spec.reading {
            Reading::Declared { format, .. } => format.is_parquet,
            Reading::Detected(hints) => hints.format == Some(FormatHint::Parquet),
        }
    }

    /// Returns nothing if the file turns out to have no record.
    pub fn open(&mut self, name: &str, content: Content) -> Result<Option<(OpenFile, Text)>, OpenError> {
        let spec = self.spec;
        let (layout, text, advice) = match &spec.reading {
            Reading::Declared { format, time } => self.open_declared(content, format, time.clone())?,
            Reading::Detected(hints) => {
                let Some(Detection { layout, text, notes, advice }) = self.detect(content, hints)? else {
                    self.progress.add_detection(format!("{name} has no rows"));
                    return Ok(None);
                };
                notes.into_iter().for_each(|note| self.progress.add_detection(note));
                (layout, text, advice)
            }
        };
        Ok(Some((OpenFile { name: name.into(), layout, advice }, text)))
    }

    fn open_declared(
        &mut self,
        content: Content,
        declared: &InputFormat,
        mut time: TimeColumn,
    ) -> Result<(Layout, Text, Option<String>), OpenError> {
        let text = match content {
            Content::Text(text) => text.into_utf8(declared.encoding)?,
            Content::Parquet(_) if !declared.is_parquet => {
                return Err(io::Error::other("it is a Parquet file; use the format parquet").into());
            }
            Content::Parquet(file) => {
                let style = Style { binary_as_string: declared.binary_as_string, spells_times: false };
                let rows = self.open_parquet(file, style)?;
                if rows.has_times_in(&time.name) {
                    time.format = TimeFormat::Epoch(Unit::Millis);
                }
                Text::new(Box::new(Lines::new(rows)))
            }
        };
        let (mut format, mut text) = declared.spec.open(text, self.limits.record_bytes_max)?;
        let mut notes = Vec::new();
        let mut advice = None;
        if let FormatSpec::Delimited { columns: None, .. } = declared.spec {
            notes = self.expected.respell(&mut format);
            if let (Format::Delimited(table), None) = (&format, time.missing) {
                advice = advise(table, &time.name);
            }
        }
        let start = (&mut format, &mut text);
        notes.extend(self.expected.settle_numbers(start, &|_| None, declared.decimal_mark, Wording::Spec)?);
        notes.into_iter().for_each(|note| self.progress.add_detection(note));
        Ok((Layout { format, time }, text, advice))
    }

    fn detect(&mut self, content: Content, hints: &Hints) -> Result<Option<Detection>, OpenError> {
        let bytes_max = self.limits.record_bytes_max;
        let file = match content {
            Content::Text(text) => {
                return detect(text.into_utf8(hints.encoding)?, hints, &mut self.expected, bytes_max);
            }
            Content::Parquet(file) => file,
        };
        let rows =
            self.open_parquet(file, Style { binary_as_string: hints.binary_as_string, spells_times: true })?;
        let note = rows.binary_column().map(|name| {
            format!(
                "{} holds bytes, which are loaded in base64; --binary-as-string reads them as text",
                quote(&name)
            )
        });
        let hints = Hints { format: Some(FormatHint::Parquet), skipped_lines: 0, ..hints.clone() };
        let mut detection =
            detect(Text::new(Box::new(Lines::new(rows))), &hints, &mut self.expected, bytes_max)?;
        detection.iter_mut().for_each(|detection| detection.notes.extend(note.clone()));
        Ok(detection)
    }

    fn open_parquet(&self, file: File, style: Style) -> io::Result<ParquetRows> {
        let is_wanted =
            |name: &str| self.keys.wants(name) || self.spec.flattening().is_some_and(|it| it.reads(name));
        ParquetRows::open(file, &is_wanted, style, (self.limits.file_bytes(), self.limits.record_bytes_max))
    }
}
