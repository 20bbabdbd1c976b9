//! Queries of other queries, and of rows that are in no table.

use std::sync::Arc;

use dolmen_model::json::Json;
use dolmen_query::{Engine, Error, Lookup, Plan, Slice};
use futures::TryStreamExt;
use futures::executor::block_on;
use serde_json::{Value, json};

use crate::nodes::{Nodes, ask, ask_everywhere, query, rows_of, with};
use crate::random::{LARGE, MEDIUM};
use crate::refusals::assert_refused;
use crate::table::{Cell, list, row, slice, text};

fn slices() -> [Slice; 2] {
    let first = [
        row("2020-01-01", [text("ann"), Cell::Long(1), list(["a", "b"])]),
        row("2020-01-01", [text("bob"), Cell::Long(2), Cell::Null]),
    ];
    let second = [row("2020-01-03", [text("ann"), Cell::Double(4.5), text("b")])];
    [slice(&["user", "x", "tags"], &first), slice(&["user", "x", "tags"], &second)]
}

/// A query of all time, as rows without one are at zero.
fn of(source: Value, kind: &str, fields: Value) -> Value {
    with(query(kind, json!({"dataSource": source, "intervals": "1000/3000"})), fields)
}

fn sub(inner: Value) -> Value {
    json!({"type": "query", "query": inner})
}

fn counted(fields: Value) -> Value {
    with(json!({"aggregations": [{"type": "count", "name": "n"}]}), fields)
}

fn rows(query: &Value) -> Value {
    rows_of(&ask_everywhere(&slices(), query))
}

#[test]
fn each_type_of_subquery_gives_its_rows() {
    let (first, second, third) = (1_577_836_800_000_i64, 1_577_923_200_000_i64, 1_578_009_600_000_i64);
    let twice = json!([{"type": "arithmetic", "name": "twice", "fn": "+", "fields": [
        {"type": "fieldAccess", "fieldName": "n"}, {"type": "fieldAccess", "fieldName": "n"}]}]);
    let descending =
        json!({"type": "default", "columns": [{"dimension": "user", "direction": "descending"}]});
    for (kind, fields, expected) in [
        (
            "groupBy",
            json!({"dimensions": ["user"], "postAggregations": twice, "limitSpec": descending}),
            json!([["bob", 1, 2.0], ["ann", 2, 4.0]]),
        ),
        ("groupBy", json!({"granularity": "day"}), json!([[first, 2], [third, 1]])),
        ("timeseries", json!({"granularity": "day"}), json!([[first, 2], [second, 0], [third, 1]])),
        ("topN", json!({"dimension": "tags", "metric": "n", "threshold": 1}), json!([[first, "b", 2]])),
        (
            "scan",
            json!({"columns": ["x", "tags", "no"], "order": "ascending"}),
            json!([[1, ["a", "b"], null], [2, null, null], [4.5, "b", null]]),
        ),
        ("scan", json!({"order": "descending", "limit": 1}), json!([[third, "ann", 4.5, "b"]])),
    ] {
        let inner = query(kind, counted(fields));
        assert_eq!(
            rows(&of(sub(inner.clone()), "scan", json!({"resultFormat": "compactedList"}))),
            expected,
            "{inner}"
        );
    }
}

#[test]
fn the_outer_intervals_apply_to_the_times_of_the_rows() {
    let by_user = |granularity| {
        sub(query("groupBy", counted(json!({"dimensions": ["user"], "granularity": granularity}))))
    };
    for (granularity, kind, intervals, count) in [
        ("day", "timeseries", "2020-01-02/2021", 1),
        // Of a groupBy of all time, a groupBy sees the start of its intervals and any other query zero.
        ("all", "groupBy", "2000/2001", 2),
        ("all", "groupBy", "2001/2100", 0),
        ("all", "timeseries", "2000/2001", 0),
        ("all", "timeseries", "1970/1971", 2),
    ] {
        assert_eq!(
            rows(&of(by_user(granularity), kind, counted(json!({"intervals": intervals})))),
            json!([{"n": count}])
        );
    }
    let daily = counted(json!({"granularity": "day", "intervals": "2020-01-02/P3D"}));
    assert_eq!(rows(&of(by_user("day"), "timeseries", daily)), json!([{"n": 0}, {"n": 1}, {"n": 0}]));
}

#[test]
fn a_query_of_a_scan_of_everything_is_the_query_itself() {
    let sums =
        json!([{"type": "count", "name": "n"}, {"type": "longMax", "name": "most", "fieldName": "wide"}]);
    let fields =
        json!({"dimensions": ["color", "tags", "tenths"], "granularity": "day", "aggregations": sums});
    for slices in [&MEDIUM.layouts[0], &LARGE.layouts[0]] {
        let columns = json!({"columns": ["__time", "color", "tags", "tenths", "wide"]});
        let nested =
            with(query("groupBy", fields.clone()), json!({"dataSource": sub(query("scan", columns))}));
        assert_eq!(ask(slices, &nested).unwrap(), ask(slices, &query("groupBy", fields.clone())).unwrap());
    }
}

#[test]
fn subqueries_nest_only_so_deep() {
    let wrap = |inner, _| of(sub(inner), "groupBy", counted(json!({"dimensions": ["user"]})));
    let nested = |depth| (0..depth).fold(query("scan", json!({})), wrap);
    assert_eq!(rows(&nested(16)), json!([{"user": "ann", "n": 1}, {"user": "bob", "n": 1}]));
    assert_refused("groupBy", nested(17), "dataSource.query.dataSource", "16 deep");
}

#[test]
fn a_subquery_that_is_too_large_is_refused_and_its_memory_comes_back() {
    let (nodes, slices) = (Nodes::with_memory(8 << 20), &[&LARGE.layouts[0][..]; 4].concat());
    let count = |fields| nodes.ask(slices, &of(sub(query("scan", fields)), "timeseries", counted(json!({}))));
    for _ in 0..3 {
        match count(json!({"columns": ["user", "wide", "fine", "__time"]})) {
            Err(Error::TooLarge(message)) => assert!(message.contains("subquery"), "{message}"),
            other => panic!("{other:?}"),
        }
        assert_eq!(
            rows_of(&count(json!({"columns": ["user"], "limit": 5000})).unwrap()),
            json!([{"n": 5000}])
        );
    }
}

#[test]
fn a_scan_that_leaves_its_own_subquery_no_room_is_too_large_and_not_busy() {
    let wide = |id: usize| row("2020-01-01", [text(format!("{id:01000}"))]);
    let slices = [slice(&["wide"], &Vec::from_iter((0..10_000).map(wide)))];
    let count = of(sub(query("scan", json!({}))), "timeseries", counted(json!({})));
    match Nodes::with_memory(8 << 20).ask(&slices, &count) {
        Err(Error::TooLarge(message)) => assert!(message.contains("the scan that reads them"), "{message}"),
        other => panic!("{other:?}"),
    }
}

#[test]
fn how_to_run_is_said_by_the_outermost_query_that_says_it() {
    let inner = query("scan", json!({"context": {"priority": 1, "allowStale": false}}));
    let outer = of(sub(inner), "scan", json!({"context": {"priority": 2, "useCache": false}}));
    let plan = Arc::new(Plan::from_json(&outer).unwrap());
    for plan in [&plan, plan.innermost(), &Plan::from_source(plan.innermost().source()).unwrap()] {
        assert_eq!(
            (plan.context.priority, plan.context.use_cache, plan.context.allow_stale),
            (2, false, false)
        );
    }
}

#[test]
fn inline_rows_take_the_types_that_are_given_or_that_their_values_have() {
    let inline = |kinds: Value| {
        let rows = json!([
            [1, "2020-01-02", 1, ["a", null], 7],
            [2, 5, 2.5, [], "8"],
            [null, null, null, true, null]
        ]);
        json!({"type": "inline", "columnNames": ["a", "__time", "b", "c", "d"], "columnTypes": kinds, "rows": rows})
    };
    let scan = |kinds| rows(&of(inline(kinds), "scan", json!({"resultFormat": "compactedList"})));
    let (nulls, day) = (json!([null, 0, null, "true", null]), 1_577_923_200_000_i64);
    assert_eq!(scan(Value::Null), json!([nulls, [2, 5, 2.5, null, "8"], [1, day, 1.0, ["a", null], "7"]]));
    assert_eq!(
        scan(json!(["STRING", "LONG", "LONG", null, "FLOAT"])),
        json!([nulls, ["2", 5, 2, null, 8.0], ["1", day, 1, ["a", null], 7.0]])
    );
    let none = json!({"type": "inline", "columnNames": ["a"], "rows": []});
    assert_eq!(
        rows(&of(sub(of(none, "scan", json!({}))), "timeseries", counted(json!({})))),
        json!([{"n": 0}])
    );
}

#[test]
fn a_lookup_is_a_table_of_keys_and_values() {
    let map = Value::from_iter((0..5000).map(|key| (key.to_string(), ["even", "odd"][key % 2])));
    let lookup = Arc::new(Lookup::from_json(&Json::root(&json!({"type": "map", "map": map}))).unwrap());
    let query = of(
        json!({"type": "lookup", "lookup": "parity"}),
        "groupBy",
        counted(json!({
            "dimensions": ["v"], "filter": {"type": "not", "field": {"type": "selector", "dimension": "k", "value": "4999"}},
        })),
    );
    let plan = Plan::from_json_with(&query, Arc::new(move |_: &str| Some(lookup.clone()))).unwrap();
    let answer =
        block_on(Engine::new(1, 1 << 26).unwrap().merge(&plan.into(), Vec::new(), None).try_concat());
    let answer = rows_of(&serde_json::from_slice(&answer.unwrap()).unwrap());
    assert_eq!(answer, json!([{"v": "even", "n": 2500}, {"v": "odd", "n": 2499}]));
}

#[test]
fn what_cannot_be_read_is_refused() {
    let inline =
        |fields| with(json!({"type": "inline", "columnNames": ["a", "b"], "rows": [[1, "x"]]}), fields);
    let union = |sources: Value| json!({"type": "union", "dataSources": sources});
    for (source, path, cause) in [
        (json!({"type": "unnest"}), ".type:", "unnest"),
        (json!({"type": "lookup", "lookup": "absent"}), ".lookup:", "absent"),
        (union(json!([])), ".dataSources:", "from 1 to 1000"),
        (union(json!(["t", inline(json!({}))])), ".dataSources[1].type:", "inline"),
        (sub(query("timeBoundary", json!({}))), ".query.queryType:", "timeBoundary"),
        (sub(query("scan", json!({"limit": -1}))), ".query.limit:", "-1"),
        (sub(query("timeseries", json!({"context": {"grandTotal": true}}))), ".query:", "grandTotal"),
        (sub(query("groupBy", json!({"dimensions": ["__time"]}))), ".query:", "__time"),
        (inline(json!({"rows": [[1]]})), ".rows[0]:", "columnNames has 2"),
        (inline(json!({"rows": [[1, {}]]})), ".rows[0][1]:", "an object"),
        (inline(json!({"columnNames": ["a", "a"]})), ".columnNames[1]:", "twice"),
        (inline(json!({"columnNames": ["a", "__time"]})), ".rows[0][1]:", "\"x\""),
        (inline(json!({"columnTypes": ["LONG", "LONG"]})), ".rows[0][1]:", "a LONG"),
        (inline(json!({"columnTypes": ["LONG", "ARRAY<STRING>"]})), ".columnTypes[1]:", "ARRAY"),
    ] {
        assert_refused("scan", json!({"dataSource": source}), &format!("dataSource{path}"), cause);
    }
}
