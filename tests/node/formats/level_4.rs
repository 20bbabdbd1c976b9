//! What a directory of format 3 may also hold once its nodes are at level 4: columns of states, notes,
//! lookups and shards.

use serde_json::{Value, json};

use super::{COORDINATOR, pack, unpack};
use crate::lookups::{LOOKUPS, spec};
use crate::support::*;

const ARCHIVE: &str = "3-level-4";
/// More commands than one call of [`fill`] makes.
const SNAPSHOT_EVERY: &str = "60";
/// One is in the snapshot, and the other in the log after it.
const ERAS: [&str; 2] = ["early", "late"];

/// Twelve rows in one hour, with the names `k0` to `k3` and `n` from 0 to 11.
fn records() -> String {
    let record = |n: u64| json!({"ts": 1_704_067_200_000 + n, "name": format!("k{}", n % 4), "n": n});
    (0..12).map(|n| format!("{}\n", record(n))).collect()
}

/// A metric of each type of column, and the aggregator that reads it.
const METRICS: [(&str, &str); 8] = [
    ("hyperUnique", "hyperUnique"),
    ("HLLSketchBuild", "HLLSketchMerge"),
    ("thetaSketch", "thetaSketch"),
    ("quantilesDoublesSketch", "quantilesDoublesSketch"),
    ("longFirst", "longFirst"),
    ("floatLast", "floatLast"),
    ("doubleFirst", "doubleFirst"),
    ("stringLast", "stringLast"),
];

fn fill(site: &Site, era: &str) {
    let load = |name: &str, change: &dyn Fn(&mut Value)| {
        let mut task = task(&records(), false);
        task["spec"]["dataSchema"]["dataSource"] = format!("{era}-{name}").into();
        change(&mut task["spec"]);
        site.client.run_task(&task).unwrap();
    };
    let schema = json!({
        "timestampSpec": {"column": "ts", "format": "millis"},
        "dimensionsSpec": {"dimensions": ["name"]},
        "metricsSpec": METRICS.map(|(kind, _)| json!({"type": kind, "name": kind, "fieldName": "n"})),
        "granularitySpec": {"queryGranularity": "hour", "rollup": true},
    });
    load("loaded", &|spec| {
        spec["dataSchema"].as_object_mut().unwrap().extend(schema.as_object().unwrap().clone())
    });
    for partitions in [
        json!({"type": "hashed", "numShards": 2, "partitionDimensions": ["name"]}),
        json!({"type": "range", "targetRowsPerSegment": 6, "partitionDimensions": ["name"]}),
    ] {
        let kind = partitions["type"].as_str().unwrap();
        load(kind, &|spec| spec["tuningConfig"] = json!({"partitionsSpec": partitions}));
    }
    assert_eq!(
        site.client.put(&format!("/dolmen/v1/datasources/{era}-pushed/schema"), &schema).unwrap().0,
        200
    );
    assert_eq!(site.client.push(&format!("{era}-pushed"), None, records().as_bytes()).unwrap().0, 200);
    put_lookup(site, era, spec("v1", json!({"k1": "茶"})));
}

fn put_lookup(site: &Site, name: &str, spec: Value) {
    assert_eq!(site.client.post(&format!("{LOOKUPS}/config/__default/{name}"), &spec).unwrap().0, 202);
}

fn write_history() -> Site {
    let mut site = Site::with(&["--snapshot-every", SNAPSHOT_EVERY, "--no-compaction"]);
    fill(&site, ERAS[0]);
    let mut version = 100;
    dolmen_jepsen::wait_until("a snapshot", || {
        version += 1;
        put_lookup(&site, "filler", spec(&version.to_string(), json!({})));
        site.path("data/metadata/snapshot").exists()
    })
    .unwrap();
    fill(&site, ERAS[1]);
    site.node.kill();
    site
}

fn ask(site: &Site, data_source: &str, fields: Value) -> Value {
    let mut query = totals_query(data_source);
    query["context"] = json!({"useCache": false});
    query.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    site.client.query(&query).unwrap()[0]["result"].take()
}

fn assert_states(site: &Site, name: &str) {
    let aggregations =
        METRICS.map(|(metric, kind)| json!({"type": kind, "name": metric, "fieldName": metric}));
    let field = json!({"type": "fieldAccess", "fieldName": "quantilesDoublesSketch"});
    let median = json!({"type": "quantilesDoublesSketchToQuantile", "name": "median", "fraction": 0.5, "field": field});
    let mut result = ask(site, name, json!({"aggregations": aggregations, "postAggregations": [median]}));
    for estimate in ["hyperUnique", "HLLSketchBuild"] {
        result[estimate] = result[estimate].as_f64().unwrap().round().into();
    }
    let expected = json!({
        "hyperUnique": 12.0, "HLLSketchBuild": 12.0, "thetaSketch": 12.0, "quantilesDoublesSketch": 12, "median": 5.0,
        "longFirst": 0, "floatLast": 11.0, "doubleFirst": 0.0, "stringLast": "11",
    });
    assert_eq!(result, expected, "{name}");

    let analyses = ["aggregators", "queryGranularity", "rollup", "timestampSpec"];
    let query =
        json!({"queryType": "segmentMetadata", "dataSource": name, "analysisTypes": analyses, "merge": true});
    let notes = site.client.query(&query).unwrap()[0].take();
    assert_eq!(
        json!([notes["queryGranularity"], notes["rollup"], notes["timestampSpec"]["format"]]),
        json!(["HOUR", true, "millis"])
    );
    for (metric, kind) in METRICS {
        let combining = if kind == "quantilesDoublesSketch" { "quantilesDoublesSketchMerge" } else { kind };
        assert_eq!(notes["aggregators"][metric]["type"], combining);
    }
    assert_eq!(notes["columns"].as_object().unwrap().len(), 2 + METRICS.len());
}

fn assert_pruned(site: &Site, name: &str) {
    let segments = site.client.get(&format!("{COORDINATOR}/metadata/datasources/{name}/segments")).unwrap().1;
    assert_eq!(segments.as_array().unwrap().len(), 2, "{name}");
    let read =
        || site.client.get("/dolmen/v1/node").unwrap().1["historical"]["segmentsRead"].as_u64().unwrap();
    for key in 0..4 {
        let (filter, before) =
            (json!({"type": "selector", "dimension": "name", "value": format!("k{key}")}), read());
        assert_eq!(ask(site, name, json!({"filter": filter})), json!({"rows": 3, "n": 12 + 3 * key}));
        assert_eq!(read() - before, 1, "{name}");
    }
}

#[test]
fn level_4_opens_whole() {
    let site = unpack(ARCHIVE, &["--no-compaction"]);
    for era in ERAS {
        for name in ["loaded", "pushed"].map(|name| format!("{era}-{name}")) {
            assert_states(&site, &name);
        }
        site.client.hand_off(&format!("{era}-pushed")).unwrap();
        assert_states(&site, &format!("{era}-pushed"));
        for name in ["hashed", "range"] {
            assert_pruned(&site, &format!("{era}-{name}"));
        }
        let stored = site.client.get(&format!("{LOOKUPS}/config/__default/{era}")).unwrap().1;
        assert_eq!(stored, spec("v1", json!({"k1": "茶"})));
        let filter = json!({"type": "expression", "expression": format!("lookup(name, '{era}') == '茶'")});
        assert_eq!(ask(&site, "early-range", json!({"filter": filter})), json!({"rows": 3, "n": 15}));
    }
}

#[test]
#[ignore = "writes into the source tree, and needs GNU tar"]
fn level_4_is_archived() {
    pack(&write_history(), ARCHIVE);
}
