//! Answers that must not depend on hidden rows or on what earlier queries left in the cache.

use dolmen_model::Interval;
use dolmen_query::Slice;
use serde_json::{Value, json};

use crate::nodes::{Nodes, ask, query, rows_of};
use crate::random::LARGE;
use crate::table::{at, row, slice, text};

#[test]
fn hidden_rows_add_no_empty_buckets() {
    let whole = slice(&["d"], &[row("2020-01-01", [text("x")]), row("2020-01-04", [text("x")])]);
    let old = Slice { intervals: vec![Interval::new(at("2020-01-01"), at("2020-01-02"))], ..whole };
    let slices = [old, slice(&["d"], &[row("2020-01-02", [text("y")])])];
    let daily =
        query("timeseries", json!({"granularity": "day", "aggregations": [{"type": "count", "name": "n"}]}));
    assert_eq!(rows_of(&ask(&slices, &daily).unwrap()), json!([{"n": 1}, {"n": 1}]));
}

#[test]
fn a_scan_has_the_memory_that_a_refused_query_had() {
    let (slices, scan) = (&LARGE.layouts[0], query("scan", json!({"limit": 2000})));
    for kibibytes in (1024..3072).step_by(128) {
        let nodes = Nodes::with_memory(kibibytes << 10);
        nodes.pieces(slices, &scan).unwrap();
        assert!(nodes.pieces(slices, &query("groupBy", json!({"dimensions": ["user"]}))).is_err());
        nodes.pieces(slices, &scan).unwrap_or_else(|error| panic!("with {kibibytes} KiB: {error}"));
    }
}

#[test]
fn cached_keys_do_not_make_a_query_of_one_group_too_large() {
    let (nodes, slices) = (Nodes::with_memory(64 << 20), &LARGE.layouts[0]);
    let sums: Value =
        (0..40).map(|n| json!({"type": "longSum", "name": format!("s{n}"), "fieldName": "serial"})).collect();
    let filter = json!({"type": "selector", "dimension": "serial", "value": "75999"});
    let serial = json!([{"dimension": "serial", "outputType": "LONG"}]);
    let one = query("groupBy", json!({"dimensions": serial, "filter": filter, "aggregations": sums}));
    let cold = Nodes::with_memory(64 << 20).ask(slices, &one).unwrap();
    nodes.ask(slices, &query("groupBy", json!({"dimensions": serial, "limitSpec": {"limit": 1}}))).unwrap();
    assert_eq!(nodes.ask(slices, &one).unwrap(), cold);
}
