//! A segment as the input of a task.

use std::sync::Arc;

use dolmen_ingest::{LoadSpec, Progress, Resources, load};
use dolmen_model::Interval;
use dolmen_segment::{Residence, Segment};
use serde_json::{Value, json};

use crate::{Run, task};

fn schema(time: &str, metrics: Value) -> Value {
    let number = |kind| json!({"type": kind, "name": kind});
    let dimensions = json!(["s", number("long"), number("float"), number("double")]);
    json!({"timestampSpec": {"column": time}, "dimensionsSpec": {"dimensions": dimensions}, "metricsSpec": metrics})
}

fn build(spec: &LoadSpec, inputs: Box<dyn dolmen_ingest::Inputs>) -> Arc<Segment> {
    let scratch = tempfile::tempdir().unwrap();
    let resources = Resources { scratch_dir: scratch.path().into(), memory_bytes: 64 << 20, threads: 1 };
    let loaded = load(spec, inputs, &resources, &Progress::default()).unwrap();
    Arc::new(Segment::open(&loaded.segments[0].path, Residence::Memory).unwrap())
}

fn reindexing(schema: Value, filter: Value) -> LoadSpec {
    let source = json!({"type": "druid", "dataSource": "events", "interval": "1000/3000", "filter": filter});
    LoadSpec::from_task(&task("", json!({"dataSchema": schema, "ioConfig": {"inputSource": source}})))
        .unwrap()
}

#[test]
fn values_come_back_as_they_were() {
    let row = |t: usize| match t % 3 {
        0 => json!({"t": t, "s": format!("\"{t}\"\n\\é"), "long": i64::MIN, "float": 0.1, "double": 1e-300}),
        1 => json!({"t": t, "s": ["", null, "x"], "float": "NaN", "double": "-Infinity"}),
        _ => json!({"t": t}),
    };
    let data: String = (0..5_000).map(|t| format!("{}\n", row(t))).collect();
    let first = task(&data, json!({"dataSchema": schema("t", json!([]))}));
    let (spec, rows) = (LoadSpec::from_task(&first).unwrap(), Run::task(&first).rows);
    let segment = build(&spec, spec.inputs().unwrap());
    let again = |filter, intervals: &[Interval]| {
        let spec = reindexing(schema("__time", json!([])), filter);
        let run = Run::new(
            &spec,
            Box::new(vec![spec.segment_input("s".into(), segment.clone(), intervals)].into_iter()),
        );
        assert_eq!(run.bad_lines(), [0; 0]);
        run.rows
    };
    assert_eq!(again(Value::Null, &[Interval::ETERNITY]), rows);
    let tenth = json!({"type": "selector", "dimension": "float", "value": "0.1"});
    let picked = again(tenth, &[Interval::new(1, 4), Interval::new(4_998, 9_999)]);
    assert_eq!(picked, [rows[3].clone(), rows[4_998].clone()]);
}

#[test]
fn sketches_are_carried_over() {
    let metrics = |input| json!([{"type": "thetaSketch", "name": "users", "fieldName": input}]);
    let first = task(r#"{"t": 1, "user": "a"}"#, json!({"dataSchema": schema("t", metrics("user"))}));
    let first = LoadSpec::from_task(&first).unwrap();
    let (old, spec) =
        (build(&first, first.inputs().unwrap()), reindexing(schema("__time", metrics("users")), Value::Null));
    let new = build(
        &spec,
        Box::new(vec![spec.segment_input("s".into(), old.clone(), &[Interval::ETERNITY])].into_iter()),
    );
    let state = |segment: &Segment| segment.states("users").unwrap().unwrap().get(0).unwrap().to_vec();
    assert_eq!(state(&new), state(&old));

    let spec = reindexing(json!({"timestampSpec": {"column": "__time"}}), Value::Null);
    let inputs = vec![spec.segment_input("s".into(), old, &[Interval::ETERNITY])];
    Run::new(&spec, Box::new(inputs.into_iter())).assert_refused("\"users\" holds sketches");
}
