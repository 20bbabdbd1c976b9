//! Subtotals, totals, and the other ways in which an answer may be laid out.

use dolmen_query::{Error, Slice};
use serde_json::{Value, json};

use crate::nodes::{ask, ask_everywhere, items, query, with};
use crate::random::MEDIUM;
use crate::refusals::assert_refused;
use crate::table::{Cell, row, slice, text};

const FIRST: i64 = 1_577_836_800_000;
const THIRD: i64 = 1_578_009_600_000;

fn slices() -> [Slice; 2] {
    let first = [
        row("2020-01-01", [text("1"), text("z"), Cell::Long(1)]),
        row("2020-01-01", [text("2"), text("y"), Cell::Long(2)]),
    ];
    [
        slice(&["a", "b", "x"], &first),
        slice(&["a", "b", "x"], &[row("2020-01-03", [text("1"), text("y"), Cell::Long(4)])]),
    ]
}

fn sum(kind: &str, fields: Value) -> Value {
    let aggregations = json!({"aggregations": [{"type": "longSum", "name": "x", "fieldName": "x"}]});
    query(kind, with(aggregations, fields))
}

fn subtotals(fields: Value) -> Value {
    let aggregations = json!([{"type": "longSum", "name": "x", "fieldName": "x"}, {"type": "grouping", "name": "g", "groupings": ["b", "a"]}]);
    let base =
        json!({"dimensions": ["a", "b"], "aggregations": aggregations, "context": {"resultAsArray": true}});
    ask_everywhere(&slices(), &query("groupBy", with(base, fields)))
}

#[test]
fn subtotals_follow_one_another_unless_they_are_ordered() {
    assert_eq!(subtotals(json!({})), json!([["1", "y", 4, 0], ["1", "z", 1, 0], ["2", "y", 2, 0]]));
    let spec = json!({"subtotalsSpec": [["b"], [], ["a"]]});
    let (y, z, all) = (json!([null, "y", 6, 1]), json!([null, "z", 1, 1]), json!([null, null, 7, 3]));
    let (one, two) = (json!(["1", null, 5, 2]), json!(["2", null, 2, 2]));
    let by_a = json!({"columns": [{"dimension": "a", "direction": "descending"}], "offset": 1, "limit": 3});
    for (fields, expected) in [
        (json!({}), json!([y, z, all, one, two])),
        (json!({"limitSpec": by_a}), json!([one, y, z])),
        (json!({"having": {"type": "greaterThan", "aggregation": "g", "value": 1}}), json!([all, one, two])),
        (json!({"filter": {"type": "false"}}), json!([])),
    ] {
        assert_eq!(subtotals(with(spec.clone(), fields)), expected);
    }
    let daily = json!({"subtotalsSpec": [[], []], "granularity": "day"});
    let (first, third) = (json!([FIRST, null, null, 3, 3]), json!([THIRD, null, null, 4, 3]));
    assert_eq!(subtotals(daily.clone()), json!([first, third, first, third]));
    assert_eq!(subtotals(with(daily, json!({"limitSpec": {"limit": 3}}))), json!([first, first, third]));
}

#[test]
fn a_subtotal_is_the_group_by_of_its_dimensions() {
    let aggregations = json!([
        {"type": "count", "name": "n"},
        {"type": "doubleMin", "name": "least", "fieldName": "tenths"},
        {"type": "filtered", "filter": {"type": "null", "column": "city"},
         "aggregator": {"type": "longSum", "name": "sum", "fieldName": "small"}},
    ]);
    let run = |fields| {
        let base = json!({"aggregations": aggregations, "granularity": "month"});
        ask(&MEDIUM.layouts[0], &query("groupBy", with(base, fields))).unwrap()
    };
    let mut expected = run(json!({"dimensions": ["color"]}));
    expected.as_array_mut().unwrap().iter_mut().for_each(|row| row["event"]["user"] = Value::Null);
    assert!(items(&expected).len() > 3);
    assert_eq!(run(json!({"dimensions": ["user", "color"], "subtotalsSpec": [["color"]]})), expected);
}

#[test]
fn a_grand_total_is_of_the_rows_before_it() {
    let context = json!({"grandTotal": true, "timestampResultField": "t", "serializeDateTimeAsLong": true});
    let run =
        |fields| ask_everywhere(&slices(), &sum("timeseries", with(json!({"context": context}), fields)));
    let bucket = |time: i64, x: Value| json!({"timestamp": time, "result": {"t": time, "x": x}});
    let total = |x: Value| json!({"timestamp": null, "result": {"x": x}});
    assert_eq!(run(json!({})), json!([bucket(FIRST, 7.into()), total(7.into())]));
    assert_eq!(
        run(json!({"granularity": "day", "descending": true, "limit": 2})),
        json!([bucket(THIRD, 4.into()), bucket(THIRD - 86_400_000, Value::Null), total(4.into())])
    );
    assert_eq!(run(json!({"granularity": "day", "intervals": "1990/1991"})), json!([total(Value::Null)]));
    let counting = json!({"granularity": "day", "intervals": "1990/1991", "aggregations": [{"type": "count", "name": "x"}]});
    assert_eq!(run(counting.clone()), json!([total(Value::Null)]));
    let distinct = json!({"aggregations": [{"type": "cardinality", "name": "x", "fields": ["x"]}]});
    assert_eq!(run(with(counting, distinct)), json!([total(0.0.into())]));
}

#[test]
fn a_total_that_overflows_is_an_error() {
    let rows = ["2020-01-01", "2020-01-02"].map(|day| row(day, [text(day), Cell::Long(i64::MAX)]));
    for query in [
        sum("timeseries", json!({"granularity": "day", "context": {"grandTotal": true}})),
        sum("groupBy", json!({"dimensions": ["a"], "subtotalsSpec": [["a"], []]})),
    ] {
        assert!(matches!(ask(&[slice(&["a", "x"], &rows)], &query), Err(Error::Overflow { .. })), "{query}");
    }
}

#[test]
fn times_may_be_longs() {
    let run = |kind, fields| {
        let query = sum(kind, with(json!({"context": {"serializeDateTimeAsLong": true}}), fields));
        ask_everywhere(&slices(), &query)[0].take()
    };
    assert_eq!(
        run("timeBoundary", json!({})),
        json!({"timestamp": FIRST, "result": {"minTime": FIRST, "maxTime": THIRD}})
    );
    assert_eq!(run("groupBy", json!({"granularity": "day"}))["timestamp"], FIRST);
    assert_eq!(run("topN", json!({"dimension": "a", "metric": "x", "threshold": 1}))["timestamp"], FIRST);
}

#[test]
fn only_ordered_rows_of_several_segments_share_a_batch() {
    let slices = [
        slice(&["a"], &[row("2020-01-01", [text("x")])]),
        slice(&["b"], &[row("2020-01-02", [Cell::Long(1)])]),
    ];
    let scan = |order| {
        ask(
            &slices,
            &query("scan", json!({"columns": ["a", "b"], "resultFormat": "compactedList", "order": order})),
        )
        .unwrap()
    };
    let signature = json!([{"name": "a", "type": "STRING"}, {"name": "b", "type": "LONG"}]);
    assert_eq!(
        scan("ascending"),
        json!([{"segmentId": null, "columns": ["a", "b"], "rowSignature": signature, "events": [["x", null], [null, 1]]}])
    );
    let ids = Vec::from_iter(items(&scan("none")).iter().map(|batch| batch["segmentId"].clone()));
    assert_eq!(ids, slices.each_ref().map(|slice| slice.id.to_string()));
}

#[test]
fn what_cannot_be_laid_out_is_refused() {
    let grouping =
        |names: Value| json!({"aggregations": [{"type": "grouping", "name": "g", "groupings": names}]});
    let descending = json!([{"columnName": "__time", "order": "descending"}]);
    for (kind, fields, path, cause) in [
        ("groupBy", json!({"dimensions": ["a"], "subtotalsSpec": [["b"]]}), "subtotalsSpec[0][0]:", "\"b\""),
        ("groupBy", json!({"subtotalsSpec": vec![json!([]); 4097]}), "subtotalsSpec:", "4096"),
        ("groupBy", grouping(json!([])), "aggregations[0].groupings:", "from 1 to 63"),
        (
            "groupBy",
            json!({"context": {"timestampResultField": "t"}}),
            "context.timestampResultField:",
            "not supported",
        ),
        (
            "timeseries",
            sum("timeseries", json!({"context": {"timestampResultField": "x"}})),
            "aggregations[0]:",
            "twice",
        ),
        ("scan", json!({"order": "ascending", "orderBy": descending}), "order:", "orderBy"),
        ("scan", json!({"columns": vec!["a"; 10_001]}), "columns:", "10000"),
    ] {
        assert_refused(kind, fields, path, cause);
    }
}
