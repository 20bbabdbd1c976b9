//! The dimension specs that take values out of a row, and the filters that are not about one value.

use serde_json::{Value, json};

use crate::nodes::{ask, query, rows_of, with};
use crate::refusals::assert_refused;
use crate::table::{Cell, list, row, slice, text};

/// Each row has its own bit, so a sum says which rows were counted.
fn rows(kind: &str, fields: Value) -> Value {
    let cells = [
        [list(["red", "t9"]), text("red"), Cell::Long(7), Cell::Double(7.0)],
        [list(["t10", "t9"]), text("007"), Cell::Long(7), Cell::Null],
        [Cell::List(vec![text("red"), Cell::Null]), Cell::Null, Cell::Null, Cell::Double(2.5)],
        [Cell::Null, text("8"), Cell::Long(8), Cell::Double(8.0)],
        [text("green"), Cell::Null, Cell::Null, Cell::Null],
    ];
    let with_bit =
        |(cells, bit): ([Cell; 4], i64)| row("2022-05-05", [&cells[..], &[Cell::Long(1 << bit)]].concat());
    let rows = Vec::from_iter(cells.into_iter().zip(0..).map(with_bit));
    let sum = json!({"aggregations": [{"type": "longSum", "name": "bits", "fieldName": "bit"}]});
    let (names, query) = (["tags", "code", "long", "double", "bit"], query(kind, with(sum, fields)));
    let whole = rows_of(&ask(&[slice(&names, &rows)], &query).unwrap());
    let apart = Vec::from_iter(rows.iter().map(|row| slice(&names, [row])));
    assert_eq!(rows_of(&ask(&apart, &query).unwrap()), whole, "{query}");
    whole
}

#[test]
fn a_row_left_without_values_is_null_in_a_group_by_and_not_in_a_top_n() {
    let named = |column: &str| json!({"dimension": column, "outputName": "v"});
    let listed = |delegate, values| json!({"type": "listFiltered", "delegate": delegate, "values": values});
    let upper = with(named("tags"), json!({"type": "extraction", "extractionFn": {"type": "upper"}}));
    let all_but_red = with(listed(named("tags"), json!(["red", "t9"])), json!({"isWhitelist": false}));
    let whole_words = json!({"type": "regexFiltered", "delegate": named("tags"), "pattern": r"re|t\d"});
    let nested = json!({"type": "prefixFiltered", "delegate": all_but_red, "prefix": "t"});
    let typed = with(named("code"), json!({"outputType": "LONG"}));
    for (spec, in_top_n, emptied) in [
        (listed(upper, json!(["RED"])), json!([["RED", 5]]), 26),
        (listed(named("tags"), json!(["t9", null])), json!([[null, 12], ["t9", 3]]), 16),
        (all_but_red, json!([[null, 12], ["green", 16], ["t10", 2]]), 1),
        (whole_words, json!([["t9", 3]]), 28),
        (nested, json!([["t10", 2]]), 29),
        (listed(typed, json!(["007"])), json!([[7, 2]]), 29),
        (listed(named("long"), json!([8])), json!([["8", 8]]), 23),
        (listed(named("absent"), json!(["a"])), json!([]), 31),
    ] {
        let mut expected = in_top_n.as_array().unwrap().clone();
        let objects =
            |pairs: &[Value]| Value::from_iter(pairs.iter().map(|it| json!({"v": it[0], "bits": it[1]})));
        let top_n = json!({"dimension": spec, "metric": {"type": "dimension"}, "threshold": 9});
        assert_eq!(rows("topN", top_n), objects(&expected), "{spec}");
        let nulls =
            expected.iter().find(|pair| pair[0].is_null()).map_or(0, |pair| pair[1].as_i64().unwrap());
        expected.retain(|pair| !pair[0].is_null());
        expected.insert(0, json!([null, nulls + emptied]));
        assert_eq!(rows("groupBy", json!({"dimensions": [spec]})), objects(&expected), "{spec}");
    }
}

#[test]
fn filters_are_true_false_or_unknown_as_in_druid() {
    let same = |dimensions| json!({"type": "columnComparison", "dimensions": dimensions});
    let length =
        |column| json!({"type": "extraction", "dimension": column, "extractionFn": {"type": "strlen"}});
    let typed = |column, kind, values| json!({"type": "inType", "column": column, "matchValueType": kind, "values": values});
    let holds = |column, kind, value| json!({"type": "arrayContainsElement", "column": column, "elementMatchValueType": kind, "elementMatchValue": value});
    let (framed, partial) =
        (json!({"type": "stringFormat", "format": "[%s]"}), json!({"type": "partial", "expr": "t"}));
    for (filter, true_of, false_of) in [
        (same(json!(["tags", "code"])), 5, 26),
        (same(json!(["code", "long"])), 28, 3),
        (same(json!(["long", "double"])), 16, 15),
        (same(json!(["long", "bit"])), 8, 23),
        (same(json!(["double", "absent", "code"])), 16, 15),
        (same(json!([length("code"), length("double")])), 17, 14),
        (typed("code", "LONG", json!([7, 9])), 2, 9),
        (typed("code", "STRING", json!([7, 8, null])), 28, 3),
        (typed("long", "DOUBLE", json!([8, 7.5])), 8, 3),
        (typed("double", "LONG", json!([7, 2])), 1, 12),
        (typed("long", "LONG", json!([])), 0, 31),
        (holds("tags", "STRING", json!("red")), 5, 18),
        (holds("code", "LONG", json!(7)), 2, 9),
        (holds("long", "LONG", json!(null)), 0, 11),
        (json!({"type": "search", "dimension": "code", "query": {"type": "contains"}}), 0, 11),
        (
            json!({"type": "extraction", "dimension": "long", "value": "[null]", "extractionFn": framed}),
            20,
            11,
        ),
        (json!({"type": "extraction", "dimension": "absent", "value": "x", "extractionFn": framed}), 0, 31),
        (json!({"type": "like", "dimension": "tags", "pattern": "t1%", "extractionFn": partial}), 2, 0),
    ] {
        let bits =
            |filter: &Value| rows("timeseries", json!({"filter": filter}))[0]["bits"].as_i64().unwrap_or(0);
        assert_eq!(
            (bits(&filter), bits(&json!({"type": "not", "field": filter}))),
            (true_of, false_of),
            "{filter}"
        );
    }
}

#[test]
fn faults_are_refused_by_name() {
    let (upper, map) = (json!({"type": "upper"}), json!({"type": "map", "map": {}}));
    for (spec, path, cause) in [
        (json!({"type": "extraction", "dimension": "d"}), ":", "\"extractionFn\" is missing"),
        (
            json!({"type": "default", "dimension": "d", "extractionFn": upper}),
            ".extractionFn:",
            "not supported",
        ),
        (json!({"type": "lookup", "dimension": "d"}), ":", "one of \"name\" and \"lookup\""),
        (json!({"type": "lookup", "dimension": "d", "name": "a", "lookup": map}), ":", "one of"),
        (json!({"type": "listFiltered", "delegate": "d", "values": []}), ".values:", "at least one"),
        (json!({"type": "regexFiltered", "delegate": "d", "pattern": "a)|(b"}), ".pattern:", "a)|(b"),
        (json!({"type": "prefixFiltered", "delegate": {"type": "odd"}}), ".delegate.type:", "odd"),
    ] {
        assert_refused("groupBy", json!({"dimensions": [spec]}), &format!("dimensions[0]{path}"), cause);
    }
    for (filter, path, cause) in [
        (json!({"type": "spatial", "dimension": "d"}), ".type:", "spatial"),
        (json!({"type": "columnComparison", "dimensions": ["d"]}), ".dimensions:", "2 to 32"),
        (json!({"type": "inType", "column": "d", "matchValueType": "LONG"}), ":", "\"sortedValues\""),
        (
            json!({"type": "inType", "column": "d", "matchValueType": "LONG", "values": ["x"]}),
            ".values[0]:",
            "LONG",
        ),
        (json!({"type": "null", "column": "d", "extractionFn": upper}), ".extractionFn:", "not supported"),
    ] {
        assert_refused("scan", json!({"filter": filter}), &format!("filter{path}"), cause);
    }
}
