//! What segmentMetadata and dataSourceMetadata say of segments.

use dolmen_model::{ColumnType, Fold};
use dolmen_query::Slice;
use dolmen_segment::sketch::{Scalar, StateKind, StateType, Timed};
use dolmen_segment::{Field, RowBuffer, Segment, WriteOptions};
use serde_json::{Value, json};

use crate::nodes::{ask_everywhere, query, rows_of};
use crate::refusals::assert_refused;
use crate::table::{Cell, list, row, slice, slice_of, text};

/// `mixed` is a long in the first segment and a string in the second, and only the second has `late`.
fn slices() -> [Slice; 2] {
    let first = [
        row("2020-01-01", [text("pear"), list(["a", "a", "bb"]), Cell::Long(1), Cell::Long(1)]),
        row("2020-01-02", [text("fig"), Cell::Null, Cell::Null, Cell::Long(2)]),
        row("2020-01-03", [text("kiwi"), text("a"), Cell::Long(3), Cell::Long(3)]),
    ];
    let second = [row("2020-02-01", [text("plum"), text("c"), Cell::Long(4), text("x"), Cell::Float(0.5)])];
    let names = ["fruit", "tags", "n", "mixed", "late"];
    [slice(&names, &first), slice(&names, &second)]
}

fn describe(fields: Value) -> Value {
    ask_everywhere(&slices(), &query("segmentMetadata", fields))
}

fn pick(column: &Value, keys: &[&str]) -> Value {
    keys.iter().map(|&key| column[key].clone()).collect()
}

#[test]
fn each_segment_is_described_in_the_order_of_time() {
    let answer = describe(json!({}));
    assert_eq!(
        [&answer[0]["numRows"], &answer[1]["numRows"], &answer[2]],
        [&json!(3), &json!(1), &json!(null)]
    );
    assert_eq!(answer[0]["intervals"], json!(["2020-01-01T00:00:00.000Z/2020-01-03T00:00:00.001Z"]));
    let keys = ["type", "hasMultipleValues", "hasNulls", "size", "cardinality", "minValue", "maxValue"];
    for (name, expected) in [
        ("__time", json!(["LONG", false, false, 0, null, null, null])),
        ("fruit", json!(["STRING", false, false, 0, 3, "fig", "pear"])),
        ("tags", json!(["STRING", true, true, 0, 3, null, "bb"])),
        ("n", json!(["LONG", false, true, 0, null, null, null])),
    ] {
        assert_eq!(pick(&answer[0]["columns"][name], &keys), expected, "{name}");
    }
    assert_eq!(describe(json!({"intervals": "1990/1991"})), json!([]));
}

#[test]
fn merged_columns_have_what_any_segment_has() {
    let answer = describe(json!({"merge": true, "analysisTypes": ["cardinality", "MINMAX", "size"]}));
    assert_eq!(pick(&answer[0], &["numRows", "intervals"]), json!([4, null]));
    assert_eq!(answer[0]["id"], "events_2020-02-01T00:00:00.000Z_2020-02-01T00:00:00.001Z_merged");
    let keys = ["typeSignature", "hasMultipleValues", "size", "cardinality", "minValue", "maxValue"];
    for (name, expected) in [
        ("__time", json!(["LONG", false, 40, null, null, null])),
        ("fruit", json!(["STRING", false, 15, 3, "fig", "plum"])),
        ("tags", json!(["STRING", true, 5, 3, null, "c"])),
        ("late", json!(["FLOAT", false, 8, null, null, null])),
        ("mixed", json!(["STRING", false, -1, null, null, null])),
    ] {
        assert_eq!(pick(&answer[0]["columns"][name], &keys), expected, "{name}");
    }
    let errors = ["mixed", "fruit"].map(|name| answer[0]["columns"][name]["errorMessage"].as_str());
    assert_eq!(errors, [Some("error:cannot_merge_diff_types: [LONG] and [STRING]"), None]);
}

#[test]
fn only_the_included_columns_are_listed_but_all_have_a_size() {
    for (spec, names) in
        [(json!({"type": "none"}), vec![]), (json!({"type": "list", "columns": ["n", "no"]}), vec!["n"])]
    {
        let answer = describe(json!({"merge": true, "toInclude": spec, "analysisTypes": ["size"]}));
        assert_eq!(Vec::from_iter(answer[0]["columns"].as_object().unwrap().keys()), names);
        // The values, and a separator for each of 21 cells.
        assert_eq!(answer[0]["size"], 40 + 15 + 5 + 32 + 25 + 8 + 21);
    }
}

/// One row of `day` in 2020, with a dimension, the metric `m` of the type `kind`, and a last value.
fn rolled_up(day: i64, kind: &str, granularity: &str) -> Slice {
    let (mut buffer, time, mut bytes) =
        (RowBuffer::default(), 1_577_836_800_000 + day * 86_400_000, Vec::new());
    for (name, fold) in [("d", None), ("m", Some(Fold::Sum))] {
        let column = buffer.add_field(Field { name: name.into(), kind: ColumnType::Long, fold });
        buffer.set_long(column, 1);
    }
    let last =
        buffer.add_states("last", StateType { kind: StateKind::Timed(ColumnType::Long), size: 0 }, Fold::Max);
    Timed { time: day, value: Scalar::Long(7) }.write(&mut bytes);
    buffer.set_state(last, &std::mem::take(&mut bytes));
    buffer.commit_row(time);
    let aggregators = json!([{"type": kind, "name": "m"}, {"type": "longLast", "name": "last"}]);
    let notes = json!({"aggregators": aggregators, "queryGranularity": granularity, "rollup": true});
    buffer.set_notes(Some(notes.to_string()));
    buffer.write(&[0], WriteOptions::default(), &mut bytes).unwrap();
    slice_of(Segment::from_bytes("events.seg", bytes).unwrap())
}

#[test]
fn aggregators_are_merged_by_the_strategy() {
    let ask = |slices: &[Slice], strategy: &str| {
        let aspects = ["aggregators", "queryGranularity", "rollup"];
        let fields = json!({"merge": true, "aggregatorMergeStrategy": strategy, "analysisTypes": aspects});
        let answer = ask_everywhere(slices, &query("segmentMetadata", fields))[0].take();
        assert_eq!(answer["columns"]["last"]["typeSignature"], "COMPLEX<serializablePairLongLong>");
        let types = ["m", "last"].map(|name| &answer["aggregators"][name]["type"]);
        json!([types, answer["queryGranularity"], answer["rollup"]])
    };
    let agreeing = [rolled_up(1, "longSum", "HOUR"), rolled_up(2, "longSum", "HOUR")];
    assert_eq!(ask(&agreeing, "strict"), json!([["longSum", "longLast"], "HOUR", true]));
    let with_unknown = [&agreeing[..], &slices()].concat();
    assert_eq!(ask(&with_unknown, "strict"), json!([[null, null], null, null]));
    assert_eq!(ask(&with_unknown, "lenient"), json!([["longSum", "longLast"], null, null]));

    let differing =
        [&agreeing[..], &[rolled_up(3, "longMax", "DAY"), rolled_up(0, "longMin", "DAY")]].concat();
    for (strategy, types) in [
        ("strict", json!([null, null])),
        ("lenient", json!([null, "longLast"])),
        ("earliest", json!(["longMin", "longLast"])),
        ("latest", json!(["longMax", "longLast"])),
    ] {
        assert_eq!(ask(&differing, strategy), json!([types, null, true]), "{strategy}");
    }
}

#[test]
fn metrics_are_scanned_but_not_searched() {
    let slices = [rolled_up(1, "longSum", "HOUR"), rolled_up(2, "longSum", "HOUR")];
    let ask = |kind, fields| rows_of(&ask_everywhere(&slices, &query(kind, fields)));
    assert_eq!(ask("search", json!({})), json!([{"dimension": "d", "value": "1", "count": 2}]));
    assert_eq!(
        ask("scan", json!({"columns": ["m", "last"], "order": "descending"})),
        json!([{"m": 1, "last": {"lhs": 2, "rhs": 7}}, {"m": 1, "last": {"lhs": 1, "rhs": 7}}])
    );
    let nested = json!({
        "dataSource": {"type": "query", "query": query("scan", json!({}))},
        "aggregations": [{"type": "longFirst", "name": "first", "fieldName": "last"}],
        "context": {"finalize": false},
    });
    assert_eq!(ask("timeseries", nested), json!([{"first": {"lhs": 1, "rhs": 7}}]));
}

#[test]
fn the_latest_event_is_found() {
    let (query, time) =
        (json!({"queryType": "dataSourceMetadata", "dataSource": "events"}), "2020-02-01T00:00:00.000Z");
    let expected = json!([{"timestamp": time, "result": {"maxIngestedEventTime": time}}]);
    assert_eq!((ask_everywhere(&slices(), &query), ask_everywhere(&[], &query)), (expected, json!([])));
}

#[test]
fn what_cannot_be_described_is_refused() {
    let inline = json!({"type": "inline", "columnNames": [], "rows": []});
    for (fields, path, cause) in [
        (json!({"analysisTypes": ["colour"]}), "analysisTypes[0]:", "colour"),
        (json!({"toInclude": {"type": "some"}}), "toInclude.type:", "some"),
        (json!({"filter": {"type": "false"}}), "filter:", "not supported"),
        (json!({"dataSource": inline}), "dataSource:", "a table or a union"),
        (
            json!({"aggregatorMergeStrategy": "latest", "lenientAggregatorMerge": true}),
            "aggregatorMergeStrategy:",
            "lenient",
        ),
    ] {
        assert_refused("segmentMetadata", fields, path, cause);
    }
}
