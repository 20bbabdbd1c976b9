//! A row with an empty list of values is null wherever it is read.

use serde_json::{Value, json};

use crate::nodes::{ask, query, rows_of};
use crate::table::{Cell, list, row, slice, text};

/// Each row has its own bit, so a sum says which rows were counted. In a segment of its own, a row
/// makes a column that is multi-value, single-value or absent.
fn assert_rows(kind: &str, fields: Value, expected: Value) {
    let tags = [Cell::List(Vec::new()), Cell::Null, text("hot"), list(["hot", "new"])];
    let rows: Vec<_> = tags
        .into_iter()
        .zip(0..)
        .map(|(tags, bit)| row("2022-05-05", [tags, Cell::Long(1 << bit)]))
        .collect();
    let (names, query) = (["tags", "bit"], query(kind, fields));
    for slices in [vec![slice(&names, &rows)], rows.iter().map(|row| slice(&names, [row])).collect()] {
        assert_eq!(rows_of(&ask(&slices, &query).unwrap()), expected, "{query}");
    }
}

fn bits() -> Value {
    json!({"type": "longSum", "name": "bits", "fieldName": "bit"})
}

#[test]
fn top_n_ranks_empty_rows_with_null() {
    assert_rows(
        "topN",
        json!({"dimension": "tags", "metric": "bits", "threshold": 9, "aggregations": [bits()]}),
        json!([{"tags": "hot", "bits": 12}, {"tags": "new", "bits": 8}, {"tags": null, "bits": 3}]),
    );
}

#[test]
fn group_by_groups_empty_rows_with_null() {
    assert_rows(
        "groupBy",
        json!({"dimensions": ["tags"], "aggregations": [bits()]}),
        json!([{"tags": null, "bits": 3}, {"tags": "hot", "bits": 12}, {"tags": "new", "bits": 8}]),
    );
}

#[test]
fn filters_and_filtered_aggregators_see_empty_rows_as_null() {
    let is = |value: Value| json!({"type": "selector", "dimension": "tags", "value": value});
    for (filter, expected) in [
        (is(Value::Null), 3),
        (json!({"type": "null", "column": "tags"}), 3),
        (json!({"type": "in", "dimension": "tags", "values": [null, "new"]}), 11),
        (json!({"type": "not", "field": is(Value::Null)}), 12),
        (json!({"type": "not", "field": is("new".into())}), 4),
        (json!({"type": "like", "dimension": "tags", "pattern": "%"}), 12),
    ] {
        let filtered = json!({"type": "filtered", "filter": filter, "aggregator": bits()});
        for kind in ["timeseries", "groupBy"] {
            assert_rows(
                kind,
                json!({"filter": filter, "aggregations": [bits()]}),
                json!([{"bits": expected}]),
            );
            assert_rows(kind, json!({"aggregations": [filtered]}), json!([{"bits": expected}]));
        }
    }
}

#[test]
fn a_scan_writes_an_empty_row_as_null() {
    let filter = json!({"type": "in", "dimension": "bit", "values": [1, 8]});
    assert_rows(
        "scan",
        json!({"columns": ["tags"], "filter": filter}),
        json!([{"tags": null}, {"tags": ["hot", "new"]}]),
    );
}
