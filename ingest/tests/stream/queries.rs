//! The engine gives one answer, whichever stage the rows are at.

use std::sync::Arc;

use dolmen_ingest::stream::{Sizing, view};
use dolmen_model::{Interval, SegmentId};
use dolmen_query::{Engine, Plan, Slice};
use dolmen_segment::Segment;
use futures::TryStreamExt;
use futures::executor::block_on;
use serde_json::{Value, json};

use crate::table::*;

fn ask(engine: &Engine, segments: &[Arc<Segment>], query: &Value) -> Value {
    let mut whole = json!({"dataSource": "events", "intervals": "1969/1971", "granularity": "day"});
    whole.as_object_mut().unwrap().extend(query.as_object().unwrap().clone());
    let plan = Arc::new(Plan::from_json(&whole).unwrap());
    let slice = |(partition, segment): (u32, &Arc<Segment>)| Slice {
        id: SegmentId { data_source: "events".into(), interval: segment.span(), version: 1, partition },
        segment: segment.clone(),
        intervals: plan.intervals.clone(),
    };
    let partial = block_on(engine.execute(&plan, (0..).zip(segments).map(slice).collect())).unwrap();
    let showing = segments.iter().map(|segment| segment.span()).reduce(Interval::hull);
    serde_json::from_slice(&block_on(engine.merge(&plan, vec![partial], showing).try_concat()).unwrap())
        .unwrap()
}

#[test]
fn views_parts_and_segments_answer_alike() {
    let aggregations = json!([
        {"type": "count", "name": "rows"},
        {"type": "longSum", "name": "sum", "fieldName": "sum"},
        {"type": "doubleMin", "name": "least", "fieldName": "max"},
    ]);
    let filter = json!({"type": "or", "fields": [
        {"type": "in", "dimension": "list", "values": ["a", "a607", null]},
        {"type": "bound", "dimension": "text", "lower": "a", "upper": "https://example.com/2"},
    ]});
    let queries = [
        json!({"queryType": "timeseries", "filter": filter, "aggregations": aggregations}),
        json!({"queryType": "groupBy", "dimensions": ["list", "mixed"], "aggregations": aggregations}),
        json!({"queryType": "topN", "dimension": "text", "metric": "sum", "threshold": 5, "aggregations": aggregations}),
    ];
    let engine = Engine::new(2, 256 << 20).unwrap();
    for seed in 0..12 {
        let rows = Random(seed).batches(true);
        let batches: Vec<_> = rows.iter().map(|rows| events(rows, &packing("day", false))).collect();
        let segments: Vec<_> =
            finished(&batches, Sizing::default()).into_iter().map(|old| old.segment).collect();
        let parts: Vec<_> = parts(&batches).iter().map(|part| part.segment().clone()).collect();
        for query in &queries {
            let expected = ask(&engine, &segments, query);
            assert!(ask(&engine, &view("events", &batches).unwrap(), query) == expected, "{seed} {query}");
            assert!(ask(&engine, &parts, query) == expected, "{seed} {query}");
        }
    }
}
