//! Sketches and the other metrics that have a formula, at every stage.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use dolmen_ingest::stream::{Events, Sizing, view};
use dolmen_segment::Segment;
use dolmen_segment::sketch::{Hll, StateKind};
use serde_json::{Value, json};

use crate::rewrite::compact;
use crate::sketched::*;
use crate::table::{finished, parts};

fn metric(kind: &str, name: &str, field: &str) -> Value {
    with(json!({"type": kind, "name": name}), json!({"fieldName": field}))
}

fn with(mut object: Value, more: Value) -> Value {
    object.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    object
}

fn metrics() -> Value {
    let is_even = json!({"type": "expression", "expression": "n % 2 == 0"});
    json!([
        {"type": "count", "name": "events"},
        metric("hyperUnique", "unique", "user"),
        {"type": "cardinality", "name": "either", "fields": ["user", "d"]},
        {"type": "cardinality", "name": "pairs", "fields": ["user", "d"], "byRow": true},
        metric("HLLSketchBuild", "hll", "tags"),
        metric("thetaSketch", "theta", "n"),
        with(metric("quantilesDoublesSketch", "spread", "n"), json!({"k": 1024})),
        metric("longFirst", "first", "n"),
        metric("doubleLast", "last", "n"),
        with(metric("stringLast", "user", "user"), json!({"maxStringBytes": 3})),
        with(metric("floatLast", "latest", "n"), json!({"timeColumn": "n"})),
        metric("stringAny", "any", "d"),
        {"type": "longSum", "name": "twice", "expression": "n * 2"},
        {"type": "filtered", "filter": is_even, "aggregator": {"type": "count", "name": "even"}},
        {"type": "filtered", "name": "even users", "filter": is_even, "aggregator": metric("thetaSketch", "x", "user")},
    ])
}

/// Five hours of records, latest first, which number themselves in `n`.
fn records(count: i64) -> Vec<Value> {
    let record = |n: i64| {
        let (d, tags) = (["a", "b", "c"][n as usize % 3], [format!("t{}", n % 7), "all".into()]);
        json!({"ts": (599 - n) * 30_000, "d": d, "user": format!("u{}é", n % 50), "tags": tags, "n": n})
    };
    (0..count).map(record).collect()
}

fn expected() -> Value {
    json!({
        "events": 600, "unique": 50, "either": 53, "pairs": 150, "hll": 8, "theta": 600, "spread": [600, 299.0],
        "first": [0, 599], "last": [17_970_000, 0.0], "user": [17_970_000, "u0"], "latest": [599, 599.0],
        "any": "a", "twice": 359_400, "even": 300, "even users": 25,
    })
}

fn rows(segments: &[Arc<Segment>]) -> usize {
    segments.iter().map(|segment| segment.rows()).sum()
}

#[test]
fn every_stage_holds_the_same_totals() {
    let (schema, records) = (schema(metrics()), records(600));
    let batches: Vec<_> = records.chunks(70).map(|some| pushed(&schema, some).unwrap()).collect();
    let published = finished(&batches, Sizing { segment_rows_max: 250 });
    let appended: Vec<_> = records.chunks(250).flat_map(|some| loaded(&schema, some)).collect();
    let by_day = || json!({"granularitySpec": {"queryGranularity": "day"}});
    let stages = [
        (view("events", &batches).unwrap(), 600),
        (parts(&batches).iter().map(|part| part.segment().clone()).collect(), 600),
        (segments(&finished(&batches, Sizing::default())), 15),
        (segments(&loaded(&schema, &records)), 15),
        (segments(&compact(&published, json!({})).unwrap()), 15),
        (segments(&compact(&appended, json!({})).unwrap()), 15),
        (segments(&compact(&published, by_day()).unwrap()), 3),
        (segments(&compact(&appended, by_day()).unwrap()), 3),
        (segments(&compact(&appended, with(by_day(), json!({"metricsSpec": metrics()}))).unwrap()), 3),
    ];
    for (stage, (segments, count)) in stages.into_iter().enumerate() {
        assert_eq!((json!(totals(&segments)), rows(&segments)), (expected(), count), "stage {stage}");
    }
}

#[test]
fn a_compaction_makes_metrics_of_plain_rows_and_of_other_metrics() {
    let plain = json!({
        "dimensionsSpec": {"dimensions": ["d", "user", "tags", {"type": "long", "name": "n"}]},
        "granularitySpec": {"rollup": false},
    });
    let records = records(600);
    let mut old = loaded(&with(schema(json!([])), plain), &records[..400]);
    old.extend(loaded(&schema(metrics()), &records[400..]));
    let task = json!({
        "granularitySpec": {"queryGranularity": "day", "rollup": true},
        "dimensionsSpec": {"dimensions": ["d"]},
        "metricsSpec": metrics(),
    });
    let new = compact(&old, task).unwrap();
    assert_eq!((json!(totals(&segments(&new))), rows(&segments(&new))), (expected(), 3));
    assert_eq!(notes(&new[0].segment)["queryGranularity"], "DAY");

    let renamed = json!([metric("HLLSketchMerge", "a", "hll"), metric("doubleLast", "b", "last")]);
    let renamed = segments(&compact(&new, json!({"metricsSpec": renamed})).unwrap());
    assert_eq!(json!(totals(&renamed)), json!({"a": 8, "b": [17_970_000, 0.0]}));
    for (task, cause) in [
        (json!({"metricsSpec": [metric("longSum", "a", "hll")]}), "of type HLLSketch"),
        (json!({"metricsSpec": [metric("thetaSketch", "hll", "hll")]}), "of type HLLSketch"),
        (json!({"metricsSpec": [metric("longSum", "hll", "hll")]}), "not of type LONG"),
        (json!({"metricsSpec": [metric("thetaSketch", "a", "absent")]}), "none of the segments"),
        (json!({"metricsSpec": [], "dimensionsSpec": {"dimensions": ["hll"]}}), "only a metric"),
    ] {
        let error = compact(&new, task).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn states_that_disagree_stay_apart() {
    for kinds in [["thetaSketch", "HLLSketchBuild"], ["longFirst", "longLast"], ["thetaSketch", "stringAny"]]
    {
        let batches =
            kinds.map(|kind| pushed(&schema(json!([metric(kind, "m", "n")])), &records(9)).unwrap());
        assert_eq!(view("events", &batches).unwrap().len(), 2);
        let published = finished(&batches, Sizing::default());
        assert_eq!(compact(&published, json!({})).unwrap().len(), 2, "{kinds:?}");
    }
}

/// The base64 is what Apache Druid 33 stored for these records.
#[test]
fn sketches_are_those_that_druid_makes_and_reads() {
    let records = [
        json!({"ts": 0, "u": "x", "n": 1, "f": 1.5, "m": ["p", null, 3]}),
        json!({"ts": 0, "u": "", "n": 2}),
    ];
    let cases = [
        (metric("HLLSketchBuild", "s", "u"), "AgEHDAMIAQDR5e4G"),
        (metric("HLLSketchBuild", "s", "f"), "AgEHDAMIAQAigioU"),
        (
            with(metric("HLLSketchBuild", "s", "m"), json!({"stringEncoding": "utf8"})),
            "AgEHDAMIAgAFx08GUkn1Bw==",
        ),
        (metric("thetaSketch", "s", "u"), "AQMDAAA6zJM5cUnZgj72aA=="),
        (metric("thetaSketch", "s", "n"), "AgMDAAAazJMCAAAAAACAPxX5fcu9hqEFw5f8EoFwnR4="),
        (metric("thetaSketch", "s", "f"), "AQMDAAA6zJMRQRU2jmN5Dw=="),
        (metric("thetaSketch", "s", "m"), "AgMDAAAazJMCAAAAAACAP6mk+sdBPrUPguMn1xxLSVA="),
        (
            metric("quantilesDoublesSketch", "s", "n"),
            "AgMIGoAAAAACAAAAAAAAAAAAAAAAAPA/AAAAAAAAAEAAAAAAAADwPwAAAAAAAABA",
        ),
    ];
    let stored = |metric: &Value, records: &[Value]| {
        let segment = &loaded(&schema(json!([metric])), records)[0].segment;
        STANDARD.encode(segment.states("s").unwrap().unwrap().get(0).unwrap())
    };
    for (builder, druids) in cases {
        assert_eq!(stored(&builder, &records), druids, "{builder}");
        let kind = builder["type"].as_str().unwrap().replace("Build", "Merge");
        let merger = with(metric(&kind, "s", "given"), json!({"isInputThetaSketch": true}));
        assert_eq!(stored(&merger, &[json!({"ts": 0, "given": druids}), json!({"ts": 0})]), druids);
    }
}

#[test]
fn a_value_that_a_metric_cannot_read_refuses_a_push_and_is_null_in_a_load() {
    let hll = STANDARD.encode(Hll::new(4).to_bytes());
    for (metric, value, cause) in [
        (metric("HLLSketchMerge", "m", "v"), json!("a word!"), "it is not base64"),
        (metric("HLLSketchMerge", "m", "v"), json!("AgEHDAMIAgAFx08G"), "it is cut short"),
        (metric("quantilesDoublesSketch", "m", "v"), json!(hll), "not a quantiles sketch"),
        (
            with(metric("hyperUnique", "m", "v"), json!({"isInputHyperUnique": true})),
            json!("AQAAAQAAAAHUAQ=="),
            "Druid's own",
        ),
        (metric("longLast", "m", "v"), json!("many"), "needs a long"),
        (json!({"type": "longSum", "name": "m", "expression": "v"}), json!("many"), "not a number"),
    ] {
        let (schema, records) = (schema(json!([metric])), [json!({"ts": 0, "d": "a", "v": value})]);
        let error = pushed(&schema, &records).unwrap_err().to_string();
        assert!(error.contains("the metric \"m\"") && error.contains(cause), "{error}");
        let segment = &loaded(&schema, &records)[0].segment;
        assert!(
            segment.rows() == 1 && segment.states("m").unwrap().is_none_or(|column| column.get(0).is_none())
        );
    }
}

#[test]
fn a_bad_metric_is_refused_by_its_field() {
    for (kind, more, cause) in [
        ("HLLSketchBuild", json!({"lgK": 22}), "lgK"),
        ("thetaSketch", json!({"size": 100}), "a power of two"),
        ("quantilesDoublesSketch", json!({"k": 65_536}), "k"),
        ("longSum", json!({"expression": "1"}), "not both"),
        ("longFirst", json!({"expression": "1"}), "expression"),
        ("cardinality", json!({"fields": [{"type": "extraction", "dimension": "d"}]}), "extraction"),
        ("doubleMean", json!({}), "doubleMean"),
    ] {
        let error =
            pushed(&schema(json!([with(metric(kind, "m", "v"), more)])), &[]).unwrap_err().to_string();
        assert!(error.contains("metricsSpec[0]") && error.contains(cause), "{error}");
    }
}

#[test]
fn notes_record_the_schema_and_are_no_column() {
    let schema = schema(json!([{"type": "count", "name": "c"}, metric("HLLSketchBuild", "h", "user")]));
    let expected = json!({
        "aggregators": [
            {"type": "longSum", "name": "c", "fieldName": "c"},
            {"type": "HLLSketchMerge", "name": "h", "fieldName": "h", "lgK": 12, "tgtHllType": "HLL_4"},
        ],
        "queryGranularity": "HOUR",
        "rollup": true,
        "timestampSpec": {"column": "ts", "format": "auto", "missingValue": null},
    });
    let (batches, old) = ([pushed(&schema, &records(9)).unwrap()], loaded(&schema, &records(9)));
    let (published, compacted) = (finished(&batches, Sizing::default()), compact(&old, json!({})).unwrap());
    for segments in
        [view("events", &batches).unwrap(), segments(&old), segments(&published), segments(&compacted)]
    {
        assert_eq!(notes(&segments[0]), expected);
        assert_eq!(Vec::from_iter(segments[0].schema().map(|(name, _)| &**name)), ["__time", "d", "c", "h"]);
        assert_eq!(segments[0].state_kind("h"), Some(StateKind::Hll));
    }
}

#[test]
fn stored_states_and_notes_stay_readable() {
    let batch = pushed(&schema(metrics()), &records(12)).unwrap();
    let expected = totals(&view("fresh", &[batch]).unwrap());
    let events = Events::decode(include_bytes!("states-1.events")).unwrap();
    assert_eq!(totals(&view("stored", &[events.into()]).unwrap()), expected);
    let segment = Segment::from_bytes("stored", include_bytes!("states-1.seg").to_vec()).unwrap();
    assert_eq!(totals(&[segment.into()]), expected);
}
