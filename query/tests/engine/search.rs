//! The search query.

use std::collections::BTreeMap;

use dolmen_query::Slice;
use serde_json::{Value, json};

use crate::nodes::{ask, ask_everywhere, items, query, rows_of, with};
use crate::random::LARGE;
use crate::table::{Cell, list, row, slice, text};

fn slices() -> [Slice; 2] {
    let first = [
        row("2020-01-01", [text("item10"), list(["red", "red", "green"]), Cell::Long(10)]),
        row("2020-01-01", [text("Item9"), Cell::Null, Cell::Null]),
    ];
    let second = [
        row("2020-01-03", [text("item10"), text("red"), Cell::Long(9)]),
        row("2020-01-03", [text("red"), text("blue"), Cell::Long(10)]),
    ];
    [slice(&["name", "tags", "n"], &first), slice(&["name", "tags", "n"], &second)]
}

/// Each hit as its dimension, value and count.
fn hits(fields: Value) -> Value {
    let answer = rows_of(&ask_everywhere(&slices(), &query("search", fields)));
    items(&answer).iter().map(|hit| json!([hit["dimension"], hit["value"], hit["count"]])).collect()
}

#[test]
fn rows_are_counted_for_each_value_that_matches() {
    let (red, item10) = (json!([["name", "red", 1], ["tags", "red", 2]]), json!(["name", "item10", 2]));
    for (test, expected) in [
        (json!({"type": "insensitive_contains", "value": "RED"}), red),
        (json!({"type": "contains", "value": "Item", "caseSensitive": true}), json!([["name", "Item9", 1]])),
        (json!({"type": "fragment", "values": ["1", "TE"]}), json!([item10])),
        (json!({"type": "regex", "pattern": "10$"}), json!([["n", "10", 2], item10])),
        (json!({"type": "contains", "value": "absent"}), json!([])),
    ] {
        assert_eq!(hits(json!({"query": test})), expected, "{test}");
    }
}

#[test]
fn hits_are_filtered_sorted_and_limited() {
    let of =
        |dimension: Value, fields| hits(with(json!({"searchDimensions": [dimension, "absent"]}), fields));
    assert_eq!(of("n".into(), json!({})), json!([["n", null, 1], ["n", "10", 2], ["n", "9", 1]]));
    assert_eq!(
        of("n".into(), json!({"sort": {"type": "numeric"}, "limit": 2})),
        json!([["n", null, 1], ["n", "9", 1]])
    );
    assert_eq!(of("name".into(), json!({"sort": "strlen", "limit": 1})), json!([["name", "red", 1]]));
    let nines =
        json!({"filter": {"type": "selector", "dimension": "n", "value": "9"}, "query": {"type": "all"}});
    assert_eq!(of(json!({"dimension": "tags", "outputName": "t"}), nines), json!([["t", "red", 1]]));
}

#[test]
fn what_is_matched_is_what_a_dimension_spec_makes_of_a_value() {
    let initial = json!({"type": "substring", "index": 0, "length": 1});
    let dimensions = json!([
        {"type": "extraction", "dimension": "n", "outputName": "digit", "extractionFn": initial},
        {"type": "listFiltered", "delegate": {"dimension": "tags"}, "values": ["blue"]},
        {"dimension": "v"},
    ]);
    let virtual_columns = json!([{"type": "expression", "name": "v", "expression": "concat('b', n)"}]);
    let test = json!({"type": "regex", "pattern": "^(1|b[l9].*|red)$"});
    assert_eq!(
        hits(json!({"searchDimensions": dimensions, "virtualColumns": virtual_columns, "query": test})),
        json!([["digit", "1", 2], ["v", "b9", 1], ["tags", "blue", 1]])
    );
}

#[test]
fn each_bucket_has_its_own_hits() {
    let fields = json!({"granularity": "day", "limit": 1, "query": {"type": "contains", "value": "re"}});
    let day =
        |day: u8, hits: Value| json!({"timestamp": format!("2020-01-0{day}T00:00:00.000Z"), "result": hits});
    let hit = |dimension: &str, value: &str| json!([{"dimension": dimension, "value": value, "count": 1}]);
    assert_eq!(
        ask_everywhere(&slices(), &query("search", fields)),
        json!([day(1, hit("tags", "green")), day(2, json!([])), day(3, hit("name", "red"))])
    );
}

/// Common values are found by a scan, and rare ones by the index.
#[test]
fn a_search_agrees_with_a_group_by_of_what_matches() {
    for (dimension, needle) in [("color", "e"), ("city", "7"), ("city", "t"), ("user", "123"), ("small", "1")]
    {
        let (test, slices) = (json!({"type": "contains", "value": needle}), &LARGE.layouts[0]);
        let count = |answer: Value, key: &str| -> BTreeMap<_, _> {
            items(&rows_of(&answer)).iter().map(|row| (row[key].to_string(), row["count"].clone())).collect()
        };
        let grouped = json!({
            "dimensions": [dimension], "aggregations": [{"type": "count", "name": "count"}],
            "filter": {"type": "search", "dimension": dimension, "query": test},
        });
        let searched = json!({"searchDimensions": [dimension], "query": test, "limit": 100_000});
        let expected = count(ask(slices, &query("groupBy", grouped)).unwrap(), dimension);
        assert!(!expected.is_empty(), "{dimension} {needle}");
        assert_eq!(count(ask_everywhere(slices, &query("search", searched)), "value"), expected);
    }
}
