//! Loads small inputs through the public API, and reads back the segments.

mod bad_rows;
mod detection;
mod files;
mod flatten;
mod packed;
mod parquet;
mod partitions;
mod reindex;
mod rows;
mod specs;
mod tables;
mod tasks;
mod transforms;

use std::io::{Cursor, Write};

use dolmen_ingest::{Input, Inputs, LoadError, LoadSpec, Loaded, Progress, Report, Resources, load};
use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Value, json};

/// A finished load.
struct Run {
    result: Result<Loaded, LoadError>,
    report: Report,
    rows: Vec<Value>,
}

impl Run {
    fn new(spec: &LoadSpec, inputs: Box<dyn Inputs>) -> Self {
        let (scratch, progress) = (tempfile::tempdir().unwrap(), Progress::default());
        let resources = Resources { scratch_dir: scratch.path().into(), memory_bytes: 64 << 20, threads: 2 };
        let result = load(spec, inputs, &resources, &progress);
        let segments = result.iter().flat_map(|loaded| &loaded.segments);
        let rows = segments.flat_map(|segment| rows::read_rows(&segment.path)).collect();
        Self { result, report: progress.report(), rows }
    }

    fn task(task: &Value) -> Self {
        let spec = LoadSpec::from_task(task).unwrap();
        Self::new(&spec, spec.inputs().unwrap())
    }

    /// Loads one file, called `file`, with no spec.
    fn detecting(bytes: impl AsRef<[u8]>, options: &[(&str, &str)]) -> Self {
        Self::new(&detecting(options).unwrap(), uploads(&[("file", bytes.as_ref())]))
    }

    #[track_caller]
    fn loaded(&self) -> &Loaded {
        self.result.as_ref().unwrap()
    }

    /// The value of one column in each row.
    #[track_caller]
    fn column(&self, name: &str) -> Value {
        self.loaded();
        self.rows.iter().map(|row| row[name].clone()).collect()
    }

    fn bad_lines(&self) -> Vec<u64> {
        self.report.bad_rows.iter().map(|row| row.line).collect()
    }

    #[track_caller]
    fn assert_refused(&self, cause: &str) {
        let error = self.result.as_ref().expect_err(cause);
        assert!(error.is_bad_input() && error.to_string().contains(cause), "expected {cause:?} in: {error}");
    }
}

fn detecting(options: &[(&str, &str)]) -> Result<LoadSpec, dolmen_model::Invalid> {
    LoadSpec::detecting("events", options.iter().map(|&(name, value)| (name.into(), value.into())))
}

fn uploads(files: &[(&str, &[u8])]) -> Box<dyn Inputs> {
    let input = |&(name, bytes): &(&str, &[u8])| Input {
        name: name.into(),
        reader: Box::new(Cursor::new(bytes.to_vec())),
    };
    Box::new(files.iter().map(input).collect::<Vec<_>>().into_iter())
}

/// A task for JSON lines with the time in `t` and no rollup, whose `spec` is overlaid with `changes`.
fn task(data: &str, changes: Value) -> Value {
    let mut spec = json!({
        "dataSchema": {"dataSource": "events", "timestampSpec": {"column": "t"}, "granularitySpec": {"rollup": false}},
        "ioConfig": {"inputSource": {"type": "inline", "data": data}, "inputFormat": {"type": "json"}},
    });
    overlay(&mut spec, changes);
    json!({"type": "index_parallel", "spec": spec})
}

fn overlay(base: &mut Value, changes: Value) {
    match changes {
        Value::Object(fields) => fields.into_iter().for_each(|(name, value)| overlay(&mut base[name], value)),
        value => *base = value,
    }
}

/// JSON lines, a millisecond apart, with these spellings for the field `v`.
fn lines_of(values: &[&str]) -> String {
    values.iter().enumerate().map(|(time, value)| format!("{{\"t\": {time}, \"v\": {value}}}\n")).collect()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}
