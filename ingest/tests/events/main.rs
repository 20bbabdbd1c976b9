//! Reads pushes and messages through the public API, and looks at the events as a query would.

mod bodies;
mod discovery;
mod like_a_load;
mod messages;
#[path = "../load/rows.rs"]
mod rows;
mod schemas;
mod transforms;

use std::sync::Arc;

use dolmen_ingest::events::{EventSchema, PushOptions, Read, ReadError, read_push};
use dolmen_ingest::stream::{Events, persist};
use dolmen_model::{ColumnType, Invalid};
use serde_json::{Value, json};

/// 2020-01-01T00:00Z.
const NOW: i64 = 1_577_836_800_000;

/// A push that is yet to be given its body.
struct Push<'a> {
    schema: EventSchema,
    content_type: Option<&'a str>,
    parameters: &'a [(&'a str, &'a str)],
    earlier: Option<ColumnType>,
    memory_bytes: usize,
}

impl<'a> Push<'a> {
    fn new() -> Self {
        let schema = EventSchema::discovering();
        Self { schema, content_type: None, parameters: &[], earlier: None, memory_bytes: 64 << 20 }
    }

    fn with(parameters: &'a [(&'a str, &'a str)]) -> Self {
        Self { parameters, ..Self::new() }
    }

    fn options(&self) -> Result<PushOptions, Invalid> {
        let owned: Vec<_> =
            self.parameters.iter().map(|&(name, value)| (name.into(), value.into())).collect();
        PushOptions::new(self.content_type, &owned)
    }

    fn send(&self, body: impl AsRef<[u8]>) -> Result<Read, ReadError> {
        read_push(body.as_ref(), &self.schema, &self.options()?, NOW, &|_| self.earlier, self.memory_bytes)
    }

    #[track_caller]
    fn rows(&self, body: impl AsRef<[u8]>) -> Vec<Value> {
        rows_of(&self.send(body).unwrap())
    }

    #[track_caller]
    fn assert_refuses(&self, body: impl AsRef<[u8]>, cause: &str) {
        let Err(ReadError::Invalid(Invalid(error))) = self.send(body) else { panic!("expected {cause:?}") };
        assert!(error.contains(cause) && !error.contains("--"), "expected {cause:?} in: {error}");
    }
}

/// A stored schema with the time in `t`, no rollup, and these other fields.
fn data_schema(fields: Value) -> Value {
    let mut schema = json!({"timestampSpec": {"column": "t"}, "granularitySpec": {"rollup": false}});
    schema.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    schema
}

fn stored(fields: Value) -> EventSchema {
    EventSchema::from_json(&data_schema(fields)).unwrap()
}

/// An object for each row, in order of time and without its nulls, after a trip through the stored form.
fn rows_of(read: &Read) -> Vec<Value> {
    let Some(events) = &read.events else {
        assert_eq!(read.rows, 0);
        return Vec::new();
    };
    assert_eq!(read.rows, events.rows() as u64);
    let (events, directory) = (Events::decode(&events.encode()).unwrap(), tempfile::tempdir().unwrap());
    let parts = persist(&[Arc::new(events)], directory.path(), "test").unwrap();
    parts.iter().flat_map(|part| rows::read_rows(part.path())).collect()
}

fn column(rows: &[Value], name: &str) -> Value {
    rows.iter().map(|row| row[name].clone()).collect()
}

fn types(read: &Read) -> Vec<(&str, ColumnType)> {
    read.events.as_ref().unwrap().columns().collect()
}

fn bad_lines(read: &Read) -> Vec<u64> {
    read.bad_rows.iter().map(|row| row.line).collect()
}

/// JSON lines, a second apart in the field `time_name`, with these spellings for the field `v`.
fn lines_of(time_name: &str, values: &[&str]) -> String {
    let line = |(value, second)| format!("{{\"{time_name}\": {second}000, \"v\": {value}}}\n");
    values.iter().zip(1_600_000_000..).map(line).collect()
}
