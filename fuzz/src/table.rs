//! Rows with every type of column and awkward values in each, and segments of them.
//!
//! The columns have the names that the tests of expressions use, as those are seeds.

use std::io::Cursor;
use std::sync::{Arc, LazyLock};

use dolmen_ingest::{Input, LoadError, LoadSpec, Progress, Resources};
use dolmen_model::Invalid;
use dolmen_segment::Segment;
use serde_json::{Value, json};

pub static PLAIN: LazyLock<Arc<Segment>> = LazyLock::new(|| open(&schema(dimensions(), metrics()), 12));

/// It lacks most columns, and has the rest with other types.
pub static RETYPED: LazyLock<Arc<Segment>> = LazyLock::new(|| {
    let dimensions =
        json!(["n", "d", "tags", {"type": "double", "name": "t"}, {"type": "long", "name": "digits"}]);
    open(&schema(dimensions, json!([])), 5)
});

/// It has two blocks, and enough rows for an index.
pub static LARGE: LazyLock<Arc<Segment>> = LazyLock::new(|| open(&schema(dimensions(), json!([])), 2_100));

pub fn dimensions() -> Value {
    let number = |kind, name| json!({"type": kind, "name": name});
    json!([
        "s",
        "digits",
        "wide",
        "zone",
        "tags",
        "longs",
        "one",
        "none",
        number("long", "n"),
        number("long", "zero"),
        number("long", "t"),
        number("long", "big"),
        number("double", "d"),
        number("double", "price"),
        number("float", "f"),
    ])
}

pub fn metrics() -> Value {
    let metric = |kind| json!({"type": kind, "name": kind, "fieldName": "u"});
    json!([
        {"type": "HLLSketchBuild", "name": "hll", "fieldName": "u", "lgK": 4},
        {"type": "HLLSketchBuild", "name": "set", "fieldName": "u", "lgK": 9},
        {"type": "thetaSketch", "name": "theta", "fieldName": "u", "size": 16},
        {"type": "quantilesDoublesSketch", "name": "quantiles", "fieldName": "u", "k": 4},
        metric("hyperUnique"), metric("longFirst"), metric("floatLast"), metric("doubleFirst"), metric("stringLast"),
        metric("longSum"), metric("doubleMax"),
    ])
}

/// It rolls up if it has metrics.
pub fn schema(dimensions: Value, metrics: Value) -> Value {
    json!({
        "dataSource": "events",
        "timestampSpec": {"column": "ts"},
        "granularitySpec": {"segmentGranularity": "year", "rollup": metrics != json!([])},
        "dimensionsSpec": {"dimensions": dimensions, "dimensionExclusions": ["u"]},
        "metricsSpec": metrics,
    })
}

/// JSON lines for so many rows, around a change of clocks. With rollup, some rows are of many records.
pub fn records(schema: &Value, rows: usize) -> Vec<u8> {
    let long = "a string that is long enough for its page to be compressed, ".repeat(20);
    let cycles = json!({
        "s": ["Hello", "", null, "a,b c", "2021-03-14T15:09:26Z", "10.0.0.1", "%s$1\\", "P1D", "Hello"],
        "digits": ["12", "-1.5e3", "007", "9223372036854775808", null, "NaN", "1.2.10"],
        "wide": ["é🙂z", "İß", "\u{ffff}", "🙂", "\0", long],
        "zone": ["Asia/Tokyo", "America/Sao_Paulo", "+23:59", "nowhere"],
        "tags": [["b", "a", "c"], "a", [], [null, "", "a", "a"], null],
        "longs": [[3, null, 1], [-1, 4]],
        "one": ["x"],
        "none": [null],
        "n": [7, 1, -1, 64, null, 0, 400, 2],
        "zero": [0],
        "t": [1_615_734_566_535_i64, -62_135_596_800_000_i64, 253_402_300_799_999_i64, -1],
        "big": [i64::MAX, i64::MIN, null, (1_i64 << 62) - 2, -(1_i64 << 62), 1_i64 << 31, -1],
        "d": [2.5, -0.0, "NaN", 1e308, null, "-Infinity", 5e-324, "Infinity", -9.3e18, 0.0],
        "price": [0.25, 19.99, null, -3.5, 1000.0],
        "f": [0.1, null, 3e38, -1.5, "NaN", 1e-40],
    });
    let mut lines = String::new();
    for row in 0..rows {
        let mut record = json!({"ts": 1_615_600_000_000 + row * 12 / rows * 25_200_000});
        for (name, values) in cycles.as_object().unwrap() {
            record[name] = values[row % values.as_array().unwrap().len()].clone();
        }
        if rows > 1_000 && row % 25 == 0 {
            record["s"] = "indexed".into();
        }
        let copies = if schema["granularitySpec"]["rollup"] == true { [1, 30, 3, 1][row % 4] } else { 1 };
        for copy in 0..copies {
            record["u"] = (row % 4 < 3).then_some(row + copy).into();
            lines += &format!("{record}\n");
        }
    }
    lines.into()
}

pub fn write(schema: &Value, rows: usize) -> Vec<u8> {
    let spec = task(schema, &json!({"type": "json"}), &Value::Null).unwrap();
    load(&spec, records(schema, rows)).unwrap().remove(0)
}

fn open(schema: &Value, rows: usize) -> Arc<Segment> {
    Segment::from_bytes("table", write(schema, rows)).unwrap().into()
}

pub fn task(schema: &Value, format: &Value, tuning: &Value) -> Result<LoadSpec, Invalid> {
    let io = json!({"inputSource": {"type": "inline", "data": ""}, "inputFormat": format});
    let spec = json!({"dataSchema": schema, "ioConfig": io, "tuningConfig": tuning});
    LoadSpec::from_task(&json!({"type": "index_parallel", "spec": spec}))
}

/// Gives the bytes of each segment.
pub fn load(spec: &LoadSpec, file: Vec<u8>) -> Result<Vec<Vec<u8>>, LoadError> {
    let inputs = vec![Input { name: "file".into(), reader: Box::new(Cursor::new(file)) }];
    with_resources(|resources| {
        let loaded =
            dolmen_ingest::load(spec, Box::new(inputs.into_iter()), resources, &Progress::default())?;
        Ok(loaded.segments.iter().map(|segment| std::fs::read(&segment.path).unwrap()).collect())
    })
}

pub fn with_resources<T>(work: impl FnOnce(&Resources) -> T) -> T {
    let scratch = tempfile::tempdir().unwrap();
    work(&Resources { scratch_dir: scratch.path().into(), memory_bytes: 16 << 20, threads: 1 })
}
