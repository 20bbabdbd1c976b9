//! A push stores what a load of the same text would.

use std::io::Cursor;

use dolmen_ingest::{Input, LoadSpec, Progress, Resources, load};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};

use crate::{Push, data_schema, rows, stored};

const NUMBERS: &[&str] = &[
    "null",
    "0",
    "-0",
    "7",
    "-16777217",
    "9007199254740993",
    "-9223372036854775808",
    "0.1",
    "1.50",
    "-0.0",
    "1e3",
    "0.30000000000000004",
];
const OTHERS: &[&str] = &[
    "9223372036854775808",
    "1e999",
    "true",
    r#""""#,
    r#""007""#,
    r#""12""#,
    r#""\u00e9\n""#,
    "[]",
    "[null]",
    r#"["b", 1.50, "a"]"#,
    r#"{"a": [1]}"#,
];

/// JSON lines with a millisecond for each, whose columns are often all numbers.
fn body() -> impl Strategy<Value = String> {
    let value = prop_oneof![6 => select(NUMBERS), 1 => select(OTHERS)];
    let fields = prop::collection::vec((select(&["a", "b", "c"][..]), value), 0..4);
    prop::collection::vec(fields, 1..8).prop_map(|rows| {
        let line = |(fields, time): (&Vec<(&str, &str)>, i64)| {
            let fields: String = fields.iter().map(|(name, value)| format!(",\"{name}\":{value}")).collect();
            format!("{{\"t\":{time}{fields}}}\n")
        };
        rows.iter().zip(1_600_000_000_000..).map(line).collect()
    })
}

fn loaded_rows(spec: &LoadSpec, body: &str) -> Vec<Value> {
    let scratch = tempfile::tempdir().unwrap();
    let resources = Resources { scratch_dir: scratch.path().into(), memory_bytes: 8 << 20, threads: 1 };
    let input = Input { name: "file".into(), reader: Box::new(Cursor::new(body.to_owned())) };
    let loaded = load(spec, Box::new(vec![input].into_iter()), &resources, &Progress::default()).unwrap();
    loaded.segments.iter().flat_map(|segment| rows::read_rows(&segment.path)).collect()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 150, rng_seed: RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn without_a_schema(body in body()) {
        let spec = LoadSpec::detecting("events", [("timeColumn".into(), "t".into())]).unwrap();
        prop_assert_eq!(Push::with(&[("timeColumn", "t")]).rows(&body), loaded_rows(&spec, &body));
    }

    #[test]
    fn with_a_schema(body in body(), discovers_types: bool) {
        let dimensions =
            json!({"dimensions": ["a"], "includeAllDimensions": true, "useSchemaDiscovery": discovers_types});
        let fields = json!({"dataSource": "events", "dimensionsSpec": dimensions});
        let io = json!({"inputSource": {"type": "inline", "data": ""}, "inputFormat": {"type": "json"}});
        let task = json!({"type": "index", "spec": {"dataSchema": data_schema(fields.clone()), "ioConfig": io}});
        let pushed = Push { schema: stored(fields), ..Push::new() }.rows(&body);
        prop_assert_eq!(pushed, loaded_rows(&LoadSpec::from_task(&task).unwrap(), &body));
    }
}
