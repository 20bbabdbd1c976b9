//! Aggregators that keep sketches.

use std::collections::HashSet;

use dolmen_query::{Error, Slice};
use serde_json::{Value, json};

use crate::nodes::{Nodes, ROUTES, ask, items, query, rows_of, with};
use crate::table::{Cell, Row, at, list, row, slice, text};

fn of(kind: &str, name: &str, column: &str) -> Value {
    json!({"type": kind, "name": name, "fieldName": column})
}

fn user(number: i64) -> i64 {
    number * number % 20_011
}

/// Group 0 has half of the rows, and each of the other 500 has thirty.
fn group(number: i64) -> i64 {
    number % 2 * (1 + number / 2 % 500)
}

const ROWS: i64 = 30_000;

fn events(segments: usize) -> Vec<Slice> {
    let rows = Vec::from_iter((0..ROWS).map(|number| Row {
        time: at("2020") + number,
        cells: vec![
            Cell::Long(group(number)),
            text(format!("user {}", user(number))),
            Cell::Long(user(number)),
        ],
    }));
    rows.chunks(rows.len() / segments).map(|rows| slice(&["group", "user", "id"], rows)).collect()
}

#[test]
fn distinct_counts_are_near_and_the_same_by_every_route() {
    let aggregators = json!([
        {"type": "cardinality", "name": "values", "fields": ["user"]},
        {"type": "cardinality", "name": "rows", "fields": ["user", "id"], "byRow": true},
        of("HLLSketchBuild", "hll", "id"),
        of("thetaSketch", "theta", "user"),
        with(of("thetaSketch", "sample", "id"), json!({"size": 1024})),
    ]);
    let dimension = json!({"dimension": "group", "outputType": "LONG"});
    let query = query("groupBy", json!({"dimensions": [dimension], "aggregations": aggregators}));
    let answer = rows_of(&ask(&events(1), &query).unwrap());
    let mut users = vec![HashSet::new(); 501];
    (0..ROWS).for_each(|number| _ = users[group(number) as usize].insert(user(number)));
    assert_eq!(items(&answer).len(), users.len());
    for result in items(&answer) {
        let exact = users[result["group"].as_u64().unwrap() as usize].len() as f64;
        assert_eq!(result["theta"], exact);
        for name in ["values", "rows", "hll", "sample"] {
            let tolerance = if exact < 100.0 { 0.001 } else { 0.08 };
            assert!((result[name].as_f64().unwrap() / exact - 1.0).abs() < tolerance, "{exact} in {result}");
        }
    }
    let slices = events(5);
    for route in ROUTES {
        assert_eq!(rows_of(&Nodes::new(2, 2).by(route).ask(&slices, &query).unwrap()), answer, "{route:?}");
    }
}

#[test]
fn quantiles_are_near_by_every_route() {
    let field = json!({"type": "fieldAccess", "fieldName": "q"});
    let fractions = [0.0, 0.1, 0.5, 0.99, 1.0];
    let post = json!({"type": "quantilesDoublesSketchToQuantiles", "name": "x", "field": field, "fractions": fractions});
    let fields =
        json!({"aggregations": [of("quantilesDoublesSketch", "q", "__time")], "postAggregations": [post]});
    let (query, slices) = (query("timeseries", fields), events(5));
    for route in ROUTES {
        let result = &rows_of(&Nodes::new(2, 2).by(route).ask(&slices, &query).unwrap())[0];
        assert_eq!(result["q"], ROWS);
        for (place, fraction) in fractions.iter().enumerate() {
            let rank = (result["x"][place].as_f64().unwrap() - at("2020") as f64) / ROWS as f64;
            assert!((rank - fraction).abs() < 0.02, "{result}");
        }
    }
}

fn small() -> [Slice; 1] {
    let rows = [
        row("2020-01-01", [text("ab"), list(["x", "y"]), Cell::Long(1)]),
        row("2020-01-02", [text("ac"), list(["y", "x"]), Cell::Long(1)]),
        row("2020-01-03", [text(""), list(["x"]), Cell::Null]),
        row("2020-01-04", [Cell::Null, list(["5", "z"]), Cell::Long(25)]),
        row("2020-01-05", [Cell::Null, Cell::Null, Cell::Null]),
    ];
    [slice(&["text", "list", "long"], &rows)]
}

#[test]
fn nulls_and_empty_strings_are_not_counted() {
    let count = |fields: Value, by_row: bool| json!({"type": "cardinality", "name": "a", "fields": fields, "byRow": by_row, "round": true});
    let length =
        |column| json!({"type": "extraction", "dimension": column, "extractionFn": {"type": "strlen"}});
    let only_x = json!({"type": "listFiltered", "delegate": "list", "values": ["x"]});
    let early = json!({"type": "interval", "dimension": "__time", "intervals": ["2020-01-01/P1D"]});
    for (aggregator, expected) in [
        (count(json!(["text"]), false), json!(2)),
        (count(json!(["text"]), true), json!(2)),
        (count(json!(["text", "list", "long", "absent"]), false), json!(8)),
        (count(json!(["list"]), true), json!(3)),
        (count(json!(["text", "long"]), true), json!(4)),
        (count(json!([]), true), json!(0)),
        (count(json!([length("text")]), false), json!(2)),
        (count(json!([length("long")]), false), json!(2)),
        (count(json!([only_x]), true), json!(1)),
        (with(of("HLLSketchBuild", "a", "list"), json!({"round": true})), json!(4)),
        (of("thetaSketch", "a", "text"), json!(2.0)),
        (
            json!({"type": "filtered", "filter": early, "aggregator": of("thetaSketch", "a", "list")}),
            json!(2.0),
        ),
        (of("quantilesDoublesSketch", "a", "long"), json!(3)),
        (of("quantilesDoublesSketch", "a", "list"), json!(1)),
        (of("hyperUnique", "a", "absent"), json!(0.0)),
        (of("HLLSketchMerge", "a", "absent"), json!(0.0)),
    ] {
        let query = query("timeseries", json!({"aggregations": [aggregator]}));
        assert_eq!(rows_of(&ask(&small(), &query).unwrap())[0]["a"], expected, "{aggregator}");
    }
}

#[test]
fn plain_values_are_not_taken_for_sketches() {
    for kind in ["hyperUnique", "HLLSketchMerge"] {
        let query = query("timeseries", json!({"aggregations": [of(kind, "a", "text")]}));
        let Err(Error::Invalid(error)) = ask(&small(), &query) else { panic!("{kind} is not refused") };
        assert!(error.to_string().contains("\"text\", which holds plain values"), "{error}");
    }
}

#[test]
fn states_count_against_the_memory() {
    let rows = Vec::from_iter((0..ROWS).map(|number| Row {
        time: at("2020") + number,
        cells: vec![Cell::Long(number % 400), Cell::Long(number), Cell::Long(-number)],
    }));
    let slices = [slice(&["group", "up", "down"], &rows)];
    let asks = |aggregator: Value| {
        let all = (0..8).map(|name| with(aggregator.clone(), json!({"name": name.to_string()})));
        let query = query("groupBy", json!({"dimensions": ["group"], "aggregations": Vec::from_iter(all)}));
        Nodes::with_memory(2 << 20).ask(&slices, &query)
    };
    assert!(asks(of("thetaSketch", "", "group")).is_ok());
    for aggregator in [
        of("thetaSketch", "", "up"),
        of("quantilesDoublesSketch", "", "up"),
        json!({"type": "cardinality", "fields": ["up", "down"]}),
        json!({"type": "stringLast", "expression": "repeat('x', 1000)"}),
    ] {
        assert!(matches!(asks(aggregator.clone()), Err(Error::TooLarge(_))), "{aggregator}");
    }
}
