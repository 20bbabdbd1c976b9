//! Gathers the rows of one batch, and counts the records that gave none.

use dolmen_model::{ColumnType, Invalid};

use super::{EventSchema, Read};
use crate::BadRow;
use crate::detect::{Expected, Hints};
use crate::format::{Format, Framed, Key, OpenError, Parser, Record, Value, Wording};
use crate::input::Text;
use crate::rows::{Outcome, RowBuilder};
use crate::stream::{Events, Packing};

const SAVED_BAD_ROWS_MAX: usize = 100;

pub struct Collector<'s> {
    schema: &'s EventSchema,
    pub builder: RowBuilder<'s>,
    /// The key of each of the schema's time columns.
    time_keys: Vec<Key>,
    /// What a bad row is said to be in.
    source: &'static str,
    pub read: Read,
}

impl<'s> Collector<'s> {
    pub fn new(schema: &'s EventSchema, source: &'static str) -> Self {
        let mut builder = RowBuilder::for_stream(&schema.rows);
        let time_keys = schema.times.iter().map(|time| builder.keys.want(&time.name)).collect();
        Self { schema, builder, time_keys, source, read: Read::default() }
    }

    /// A parser for a pushed body.
    pub fn parser<'f>(&mut self, format: &'f Format) -> Result<Parser<'f>, Invalid>
    where
        's: 'f,
    {
        Parser::flattening(format, self.schema.flattening.as_deref(), &mut self.builder.keys)
    }

    /// Settles the names and the numbers of a pushed table, as a load does. `text` is at its first row.
    pub fn fit(
        &mut self,
        (format, text): (&mut Format, &mut Text),
        hints: &Hints,
        earlier: &dyn Fn(&str) -> Option<ColumnType>,
    ) -> Result<(), OpenError> {
        let mut expected = Expected::new(&self.schema.rows, &self.builder.keys);
        expected.ask_about(format, &|name| earlier(name).is_some());
        self.read.notes.extend(expected.respell(format));
        let marks =
            expected.settle_numbers((format, text), earlier, hints.decimal_mark, Wording::Parameters)?;
        self.read.notes.extend(marks);
        Ok(())
    }

    #[inline]
    pub fn add(&mut self, record: &Record<'_>) -> Outcome {
        let choice = match self.time_keys.iter().position(|&key| *record.get(key) != Value::Null) {
            Some(choice) => choice,
            None if self.time_keys.len() == 1 => 0,
            None => {
                return Outcome::Unparseable(format!(
                    "the row has no time in {}; name its time column with timeColumn=",
                    self.schema.time_names()
                ));
            }
        };
        // One thread reads a batch, so its columns are in order of appearance without positions.
        self.builder.add(record, &self.schema.times[choice], self.time_keys[choice], 0)
    }

    #[inline]
    pub fn count(&mut self, outcome: Outcome, framed: Framed<'_>) {
        let read = &mut self.read;
        let (count, cause) = match outcome {
            Outcome::Processed => return,
            Outcome::ThrownAway => (&mut read.thrown_away, None),
            Outcome::ProcessedWithError(cause) => (&mut read.with_error, Some(cause)),
            Outcome::Unparseable(cause) => (&mut read.unparseable, Some(cause)),
        };
        *count += 1;
        if let Some(cause) = cause.filter(|_| read.bad_rows.len() < SAVED_BAD_ROWS_MAX) {
            let (file, line, input) = (self.source.into(), framed.line, framed.excerpt());
            read.bad_rows.push(BadRow { file, line, cause, input });
        }
    }

    pub fn has_no_record(&self) -> bool {
        self.builder.buffer.rows() == 0 && self.read.thrown_away + self.read.unparseable == 0
    }

    /// JSON says which values are numbers, so one `"n/a"` must not make text of all that follow. A table's
    /// digits may be ids.
    pub fn finish(
        self,
        is_json: bool,
        earlier: &dyn Fn(&str) -> Option<ColumnType>,
    ) -> Result<Read, Invalid> {
        let earlier = |name: &str| earlier(name).filter(|&kind| !is_json || kind != ColumnType::String);
        let (buffer, fields) = self.builder.settle(&earlier);
        if buffer.rows() == 0 {
            return Ok(self.read);
        }
        let schema = &self.schema.rows;
        let packing =
            Packing { segment_granularity: schema.segment_granularity.clone(), rollup: schema.rollup };
        let events = Events::new(&buffer, &fields, packing).map_err(|error| Invalid(error.to_string()))?;
        Ok(Read { events: Some(events), rows: buffer.rows() as u64, ..self.read })
    }
}
