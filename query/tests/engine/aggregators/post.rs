//! Post-aggregators beyond arithmetic.

use dolmen_query::{Error, Plan};
use serde_json::{Value, json};

use crate::nodes::{ask, items, query, rows_of, with};
use crate::table::{Cell, Row, at, slice, text};

fn field(name: &str) -> Value {
    json!({"type": "fieldAccess", "fieldName": name})
}

fn on(kind: &str, name: &str, fields: Value) -> Value {
    with(json!({"type": kind, "field": field(name)}), fields)
}

fn expression(source: &str) -> Value {
    json!({"type": "expression", "expression": source})
}

/// The post-aggregator is `x`, and may use the earlier `quartiles` and `both`.
fn asking(kind: &str, post: &Value, fields: Value) -> Value {
    let of = |kind, name, column| json!({"type": kind, "name": name, "fieldName": column});
    let aggregators = json!([
        {"type": "count", "name": "n"},
        of("longSum", "none", "absent"),
        of("longLast", "last", "number"),
        {"type": "cardinality", "name": "unique", "fields": ["number"], "round": true},
        of("HLLSketchBuild", "hll", "number"),
        of("HLLSketchBuild", "hll2", "twice"),
        of("thetaSketch", "theta", "number"),
        of("thetaSketch", "theta2", "twice"),
        of("quantilesDoublesSketch", "q", "number"),
        of("quantilesDoublesSketch", "empty", "absent"),
    ]);
    let posts = json!([
        on("quantilesDoublesSketchToQuantiles", "q", json!({"name": "quartiles", "fractions": [0.25, 0.75]})),
        {"type": "thetaSketchSetOp", "name": "both", "func": "INTERSECT", "fields": [field("theta"), field("theta2")]},
        with(post.clone(), json!({"name": "x"})),
    ]);
    with(query(kind, json!({"aggregations": aggregators, "postAggregations": posts})), fields)
}

/// Over the numbers from 1 to 8, in the groups a (1), b (2 to 6) and c (7 and 8).
fn answer(query: &Value) -> Result<Value, Error> {
    let rows = Vec::from_iter((1..).zip("abbbbbcc".chars()).map(|(number, group)| Row {
        time: at("2020") + number,
        cells: vec![text(group.to_string()), Cell::Long(number), Cell::Long(2 * number)],
    }));
    ask(&[slice(&["group", "number", "twice"], &rows)], query).map(|answer| rows_of(&answer))
}

#[test]
fn each_gives_its_value() {
    let constant = |value: f64| json!({"type": "constant", "value": value});
    let set = |func: &str| {
        let operation =
            json!({"type": "thetaSketchSetOp", "func": func, "fields": [field("theta"), field("theta2")]});
        json!({"type": "thetaSketchEstimate", "field": operation})
    };
    let union = json!({"type": "HLLSketchUnion", "fields": [field("hll"), field("hll2")]});
    let made_by_druid = json!({"type": "thetaSketchConstant", "value": "AgMDAAAazJMDAAAAAACAP0IRFdsI6cYDjJ8Fii3+PULbvRa++qviRw=="});
    let quantiles = |to: &str, fields| on(&format!("quantilesDoublesSketchTo{to}"), "q", fields);
    for (post, expected) in [
        (json!({"type": "doubleGreatest", "fields": [field("none"), field("n"), constant(2.5)]}), json!(8.0)),
        (json!({"type": "longLeast", "fields": [field("none"), field("n"), constant(-2.7)]}), json!(-2)),
        (json!({"type": "longGreatest", "fields": [field("none")]}), json!(null)),
        (expression("n / 3 + last + unique"), json!(18)),
        (expression("if(n > 1, 1, 2.5)"), json!(1)),
        (expression("array(n, none)"), json!([8, null])),
        (expression("array_offset(quartiles, 1) + both"), json!(10.0)),
        (with(expression("n"), json!({"outputType": "STRING"})), json!("8")),
        (with(expression("n / 80.0"), json!({"outputType": "FLOAT"})), json!(0.1)),
        (with(expression("n"), json!({"outputType": "ARRAY<DOUBLE>"})), json!([8.0])),
        (field("last"), json!({"lhs": at("2020") + 8, "rhs": 8})),
        (field("empty"), json!("AQMIHoAAAAA=")),
        (json!({"type": "finalizingFieldAccess", "fieldName": "last"}), json!(8)),
        (json!({"type": "hyperUniqueCardinality", "fieldName": "unique"}), json!(8)),
        (json!({"type": "HLLSketchEstimate", "field": union, "round": true}), json!(12.0)),
        (set("UNION"), json!(12.0)),
        (set("NOT"), json!(4.0)),
        (json!({"type": "thetaSketchEstimate", "field": made_by_druid}), json!(3.0)),
        (made_by_druid.clone(), made_by_druid["value"].clone()),
        (
            on("thetaSketchEstimate", "both", json!({"errorBoundsStdDev": 2})),
            json!({"estimate": 4.0, "lowBound": 4.0, "highBound": 4.0, "numStdDev": 2}),
        ),
        (quantiles("Quantile", json!({"fraction": 0.5})), json!(4.0)),
        (quantiles("Rank", json!({"value": 2})), json!(0.25)),
        (quantiles("CDF", json!({"splitPoints": [2, 6.5]})), json!([0.25, 0.75, 1.0])),
        (quantiles("Histogram", json!({"splitPoints": [3]})), json!([3.0, 5.0])),
        (quantiles("Histogram", json!({"numBins": 2})), json!([4.0, 4.0])),
        (
            quantiles("String", json!({})),
            json!("quantiles sketch: k 128, count 8, retained 8, least 1, greatest 8"),
        ),
        (on("quantilesDoublesSketchToQuantile", "empty", json!({"fraction": 0.5})), json!("NaN")),
        (on("quantilesDoublesSketchToHistogram", "empty", json!({"numBins": 2})), json!(["NaN", "NaN"])),
    ] {
        assert_eq!(answer(&asking("timeseries", &post, json!({}))).unwrap()[0]["x"], expected, "{post}");
    }
    let bounds = on("HLLSketchEstimateWithBounds", "hll", json!({"numStdDev": 3}));
    let bounds = &answer(&asking("timeseries", &bounds, json!({}))).unwrap()[0]["x"];
    let [estimate, lower, upper] = [0, 1, 2].map(|place| bounds[place].as_f64().unwrap());
    assert!(lower == 8.0 && lower <= estimate && estimate < upper && upper < 8.1, "{bounds}");
}

#[test]
fn states_are_ordered_and_tested_by_their_values() {
    let groups = |query: &Value| -> String {
        items(&answer(query).unwrap()).iter().filter_map(|it| it["group"].as_str()).collect()
    };
    let bounded = on("thetaSketchEstimate", "theta", json!({"errorBoundsStdDev": 1}));
    for (post, name) in [
        (field("n"), "hll"),
        (field("n"), "q"),
        (field("theta"), "x"),
        (bounded, "x"),
        (expression("if(n > 1, n, 0.5)"), "x"),
    ] {
        let raw = json!({"finalize": false});
        let top = json!({"dimension": "group", "metric": name, "threshold": 2, "context": raw});
        assert_eq!(groups(&asking("topN", &post, top)), "bc", "{name}");
        let having = json!({"type": "lessThan", "aggregation": name, "value": 3});
        let order = json!({"type": "default", "columns": [{"dimension": name, "direction": "descending"}]});
        let fields = json!({"dimensions": ["group"], "having": having, "limitSpec": order, "context": raw});
        assert_eq!(groups(&asking("groupBy", &post, fields)), "ca", "{name}");
    }
}

#[test]
fn what_has_no_value_fails_the_query() {
    let by_array = json!({"dimension": "group", "metric": "quartiles", "threshold": 2});
    for (query, cause) in [
        (asking("topN", &field("n"), by_array), "\"quartiles\" has an array"),
        (asking("timeseries", &expression("n / (n - 8)"), json!({})), "n / (n - 8)"),
    ] {
        let Err(Error::Invalid(error)) = answer(&query) else { panic!("{query} is answered") };
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn mistakes_are_refused_by_field() {
    let finalized = json!({"type": "finalizingFieldAccess", "fieldName": "hll"});
    for (post, cause) in [
        (
            on("HLLSketchEstimate", "theta", json!({})),
            ".field: this must give a sketch of the type HLLSketch",
        ),
        (json!({"type": "HLLSketchEstimate", "field": finalized}), ".field: this must give a sketch"),
        (
            json!({"type": "thetaSketchSetOp", "func": "NOT", "fields": [field("theta")]}),
            ".fields: there must be 2",
        ),
        (json!({"type": "thetaSketchConstant", "value": "AAAA"}), ".value: it is not a compact theta sketch"),
        (on("quantilesDoublesSketchToQuantile", "q", json!({"fraction": 1.5})), ".fraction:"),
        (on("quantilesDoublesSketchToCDF", "q", json!({"splitPoints": [2, 2]})), ".splitPoints:"),
        (on("quantilesDoublesSketchToHistogram", "q", json!({"numBins": 1_000_000})), ".numBins:"),
        (expression("n + unknown"), ".expression: \"unknown\" is not"),
    ] {
        let error = Plan::from_json(&asking("timeseries", &post, json!({}))).unwrap_err().to_string();
        assert!(error.contains(&format!("postAggregations[2]{cause}")), "{error}");
    }
}
