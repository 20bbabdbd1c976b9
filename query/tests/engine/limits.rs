//! A query that would take too much is refused with the reason, and harms no later one.

use dolmen_query::{Error, Plan};
use serde_json::{Value, json};

use crate::nodes::{Nodes, ask, items, query, rows_of, with};
use crate::random::{LARGE, MEDIUM};
use crate::refusals::assert_refused;
use crate::table::{Row, at, list, row, slice, text};

#[track_caller]
fn assert_too_large(answer: Result<Value, Error>, advice: &str) {
    match answer.map(drop) {
        Err(Error::TooLarge(message)) => assert!(message.contains(advice), "{message}"),
        other => panic!("{other:?}"),
    }
}

fn count_by(dimensions: Value) -> Value {
    query("groupBy", json!({"dimensions": dimensions, "aggregations": [{"type": "count", "name": "n"}]}))
}

#[test]
fn too_many_groups_are_refused_and_their_memory_comes_back() {
    let (nodes, slices) = (Nodes::with_memory(1 << 20), &LARGE.layouts[0]);
    let modest = count_by(json!(["color", "city"]));
    let expected = ask(slices, &modest).unwrap();
    // The first has too many distinct values, and the second too many combinations of few.
    for dimensions in [json!(["user"]), json!(["color", "city", "small", "tenths"])] {
        for _ in 0..3 {
            assert_too_large(nodes.ask_making_room(slices, &count_by(dimensions.clone())), "--memory");
            assert_eq!(nodes.ask(slices, &modest).unwrap(), expected);
        }
    }
}

#[test]
fn answered_queries_give_their_memory_back() {
    let (nodes, slices) = (Nodes::with_memory(1 << 20), &MEDIUM.layouts[0]);
    let scan = query("scan", json!({"columns": ["user"], "order": "descending", "limit": 5}));
    for query in [count_by(json!(["color", "city"])), scan] {
        let expected = ask(slices, &query).unwrap();
        for _ in 0..50 {
            assert_eq!(nodes.ask(slices, &query).unwrap(), expected);
        }
    }
}

#[test]
fn a_scan_may_be_far_larger_than_the_memory() {
    let scan = query("scan", json!({"columns": ["user", "wide", "fine"]}));
    let pieces = Nodes::with_memory(1 << 20).pieces(&LARGE.layouts[0], &scan).unwrap();
    assert!(pieces.concat().len() > 4 << 20);
    assert!(pieces.iter().all(|piece| piece.len() < 1 << 19));
}

#[test]
fn an_ordered_scan_may_merge_more_segments_than_fit_a_block_each() {
    let rows =
        (0..2100).map(|time| Row { time: at("2020") + time, cells: vec![text(format!("{time:020}"))] });
    let slices = vec![slice(&["d"], &Vec::from_iter(rows)); 24];
    for order in ["ascending", "descending"] {
        let scan = query("scan", json!({"order": order, "resultFormat": "compactedList"}));
        assert!(Nodes::with_memory(1 << 20).ask(&slices, &scan).unwrap() == ask(&slices, &scan).unwrap());
    }
}

#[test]
fn only_so_many_empty_buckets_are_filled_in() {
    let slices = [slice(&["d"], &[row("2020-01-01", [text("x")]), row("2021-01-01", [text("x")])])];
    let by_second = json!({"granularity": "second", "aggregations": [{"type": "count", "name": "n"}]});
    let run = |kind, fields| ask(&slices, &query(kind, with(by_second.clone(), fields)));
    assert_too_large(run("timeseries", json!({})), "skipEmptyBuckets");
    assert_too_large(run("topN", json!({"dimension": "d", "metric": "n", "threshold": 1})), "granularity");

    let skipping = run("timeseries", json!({"context": {"skipEmptyBuckets": true}})).unwrap();
    assert_eq!(rows_of(&skipping), json!([{"n": 1}, {"n": 1}]));
    assert_eq!(rows_of(&run("timeseries", json!({"limit": 2})).unwrap()), json!([{"n": 1}, {"n": 0}]));
}

#[test]
fn one_row_makes_only_so_many_groups() {
    let values = list((0..50).map(|number| number.to_string()));
    let slices = [slice(&["a", "b", "c"], &[row("2020-01-01", vec![values; 3])])];
    assert_eq!(items(&ask(&slices, &count_by(json!(["a", "b"]))).unwrap()).len(), 2500);
    assert_too_large(ask(&slices, &count_by(json!(["a", "b", "c"]))), "multi-value");
}

#[test]
fn patterns_are_limited_in_number_and_in_size() {
    let like = json!({"type": "like", "dimension": "d", "pattern": "a"});
    let likes = |count| json!({"filter": {"type": "or", "fields": vec![&like; count]}});
    assert!(Plan::from_json(&query("scan", likes(1000))).is_ok());
    assert_refused("scan", likes(1001), "filter.fields[1000].pattern:", "1000 patterns");

    let huge = json!({"type": "regex", "dimension": "d", "pattern": "((a{99}){99}){99}"});
    assert_refused("scan", json!({"filter": huge}), "filter.pattern:", "size limit");
}

#[test]
fn a_pattern_that_would_backtrack_for_ever_is_answered() {
    let slices = [slice(&["d"], &[row("2020-01-01", [text("a".repeat(500) + "!")])])];
    for (kind, pattern) in [("regex", "^(a+)+$".into()), ("like", "%a".repeat(40))] {
        let filter = json!({"type": kind, "dimension": "d", "pattern": pattern});
        assert_eq!(ask(&slices, &query("scan", json!({"filter": filter}))).unwrap(), json!([]));
    }
}

#[test]
fn a_result_has_only_so_many_columns() {
    let names: Vec<_> = (0..=2000).map(|number| format!("d{number}")).collect();
    assert_refused("groupBy", json!({"dimensions": names}), "dimensions[2000]:", "2000 columns");
}
