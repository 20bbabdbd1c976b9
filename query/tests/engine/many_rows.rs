//! The ways to group that only many rows take: grids, pads, runs of a time bucket, and leading groups.

use serde_json::{Value, json};

use crate::fast_paths::{aggregator, assert_agrees, between, checksum, dimension, one_of};
use crate::nodes::{Nodes, ask, items, query, rows_of, with};
use crate::random::{LARGE, ROUGH};
use crate::table::{Cell, Row, at, slice, text};

/// Of every kind that a pad takes, and more than one of its loops does.
fn padded() -> Value {
    let filtered = |filter: Value, name: &str, inner: Value| json!({"type": "filtered", "filter": filter, "name": name, "aggregator": inner});
    json!([
        {"type": "count", "name": "n"},
        aggregator("longSum", "serial"),
        aggregator("longSum", "small"),
        aggregator("longMin", "small"),
        aggregator("longMax", "wide"),
        aggregator("longMax", "absent"),
        aggregator("doubleSum", "fine"),
        aggregator("floatSum", "tenths"),
        aggregator("doubleMin", "price"),
        aggregator("doubleMax", "price"),
        with(aggregator("doubleSum", "price"), json!({"name": ROUGH})),
        filtered(one_of("color", json!(["red", "é"])), "reds", json!({"type": "count"})),
        filtered(between("price", "numeric", "10.5", "700"), "cheap", aggregator("longMax", "small")),
        filtered(json!({"type": "true"}), "all", aggregator("longSum", "serial")),
    ])
}

/// They pass all rows, most, and a few.
fn filters() -> [Value; 3] {
    [Value::Null, between("fine", "numeric", "0", "3"), between("fine", "numeric", "0", "0.7")]
}

#[test]
fn few_combinations_are_cells_of_a_grid() {
    let length = json!({"type": "extraction", "dimension": "city", "outputName": "c", "outputType": "STRING", "extractionFn": {"type": "strlen"}});
    let keys = [
        ("all", json!([dimension("city", "STRING"), dimension("small", "LONG")])),
        ("week", json!([dimension("color", "STRING"), dimension("absent", "STRING")])),
        ("month", json!([dimension("tags", "STRING"), length])),
    ];
    for (first, (granularity, dimensions)) in keys.into_iter().enumerate() {
        for filter in filters().into_iter().cycle().skip(first).take(2) {
            let fields = json!({"granularity": granularity, "dimensions": dimensions, "filter": filter});
            assert_agrees(&LARGE, "groupBy", with(fields, json!({"aggregations": padded()})));
        }
    }
}

#[test]
fn many_slots_are_cells_of_a_pad() {
    for filter in filters().into_iter().step_by(2) {
        let fields = json!({"dimension": dimension("user", "STRING"), "metric": "n", "threshold": 300});
        assert_agrees(&LARGE, "topN", with(fields, json!({"filter": filter, "aggregations": padded()})));
    }
}

#[test]
fn blocks_that_no_pad_takes_join_those_that_one_does() {
    let aggregators =
        [aggregator("doubleMax", "odd"), aggregator("longMin", "huge"), aggregator("longSum", "mixed")];
    assert_agrees(
        &LARGE,
        "groupBy",
        json!({"dimensions": [dimension("city", "STRING")], "aggregations": aggregators}),
    );
}

#[test]
fn a_block_is_cut_at_its_buckets() {
    for filter in filters().into_iter().take(2) {
        assert_agrees(
            &LARGE,
            "timeseries",
            json!({"granularity": "day", "filter": filter, "aggregations": padded()}),
        );
    }
}

#[test]
fn leading_groups_are_found_by_any_key() {
    let aggregators = json!([aggregator("doubleMax", "odd"), aggregator("longSum", "small"), checksum()[0]]);
    for (name, direction, ordering) in [
        ("doubleMax(odd)", "descending", "numeric"),
        ("longSum(small)", "descending", "numeric"),
        ("longSum(small)", "ascending", "numeric"),
        ("user", "descending", "lexicographic"),
    ] {
        let key = json!({"dimension": name, "direction": direction, "dimensionOrder": ordering});
        let fields = json!({
            "dimensions": [dimension("user", "STRING")],
            "aggregations": aggregators,
            "having": {"type": "lessThan", "aggregation": "n", "value": 3},
            "limitSpec": {"columns": [key], "limit": 40, "offset": 5},
        });
        assert_agrees(&LARGE, "groupBy", fields);
    }
}

#[test]
fn sums_stay_exact_beyond_what_a_double_holds() {
    const VALUE: i64 = (1 << 32) - 1;
    let row = |number: i64| Row {
        time: at("2020"),
        cells: vec![Cell::Long(number % 2_000 / 1_999 * 3_000), Cell::Long(VALUE)],
    };
    let slices = vec![slice(&["k", "v"], &Vec::from_iter((0..40_000).map(row))); 60];
    let fields =
        json!({"dimensions": [dimension("k", "LONG")], "aggregations": [aggregator("longSum", "v")]});
    let nodes = Nodes::new(1, 1);
    // The two keys get ids that lie far apart, as those of a pad do.
    let spread = (0..=3_000).map(|key| Row { time: at("2020"), cells: vec![Cell::Long(key)] });
    nodes.ask(&[slice(&["k"], &Vec::from_iter(spread))], &query("groupBy", fields.clone())).unwrap();
    let answer = rows_of(&nodes.ask(&slices, &query("groupBy", fields)).unwrap());
    assert_eq!(answer[0]["longSum(v)"], 60 * 39_980 * VALUE);
    const { assert!(60 * 39_980 * VALUE > 1 << 53) };
}

#[test]
fn an_expression_of_one_string_is_kept_by_its_text() {
    let (nodes, slices) = (Nodes::new(1, 2), &LARGE.layouts[0]);
    for expression in
        ["upper(city)", "concat(nvl(city, '?'), '!')", "substring(user, 4, 2)", "concat(tags, '')"]
    {
        let by = |expression: &str| {
            let columns = json!([{"type": "expression", "name": "v", "expression": expression}]);
            query(
                "groupBy",
                json!({"virtualColumns": columns, "dimensions": ["v"], "aggregations": checksum()}),
            )
        };
        // With a second column it is computed as any other expression is.
        let expected = ask(slices, &by(&format!("concat({expression}, nvl(absent, ''))"))).unwrap();
        for _ in 0..2 {
            assert_eq!(nodes.ask(slices, &by(expression)).unwrap(), expected, "{expression}");
        }
    }
}

#[test]
fn kept_hashes_count_as_fresh_ones_do() {
    let row =
        |number: i64| Row { time: at("2020"), cells: vec![Cell::Long(number), text(format!("é{number}"))] };
    let (slices, nodes) = ([slice(&["n", "user"], &Vec::from_iter((0..20_000).map(row)))], Nodes::new(1, 1));
    let mut aggregators = vec![aggregator("HLLSketchBuild", "user"), aggregator("thetaSketch", "user")];
    aggregators.push(json!({"type": "cardinality", "name": "c", "fields": ["user"]}));
    let all = query("timeseries", json!({"aggregations": aggregators, "context": {"finalize": false}}));
    // So few rows hash their own strings, unless the node has kept the hashes of all.
    let few = with(all.clone(), json!({"filter": between("n", "numeric", "100", "199")}));
    nodes.ask(&slices, &all).unwrap();
    assert_eq!(nodes.ask(&slices, &few).unwrap(), ask(&slices, &few).unwrap());
}

#[test]
fn quantiles_of_several_groups_are_near() {
    let field = json!({"type": "fieldAccess", "fieldName": "q"});
    let post = json!({"type": "quantilesDoublesSketchToQuantiles", "name": "x", "field": field, "fractions": [0, 0.5, 1]});
    let sketch = json!({"type": "quantilesDoublesSketch", "name": "q", "fieldName": "v"});
    let row = |number: i64| {
        let value = if number % 101 == 50 { Cell::Null } else { Cell::Long(number * 7_919 % 150_000) };
        Row { time: at("2020") + number, cells: vec![Cell::Long(number % 3), value] }
    };
    let rows = Vec::from_iter((0..150_000).map(row));
    let fields =
        json!({"dimensions": [dimension("k", "LONG")], "aggregations": [sketch], "postAggregations": [post]});
    let answer = rows_of(&ask(&[slice(&["k", "v"], &rows)], &query("groupBy", fields)).unwrap());
    assert_eq!(items(&answer).len(), 3);
    for (key, result) in items(&answer).iter().enumerate() {
        let value = |row: &Row| if let Cell::Long(value) = row.cells[1] { Some(value as f64) } else { None };
        let mut values = Vec::from_iter(rows.iter().skip(key).step_by(3).filter_map(value));
        values.sort_by(f64::total_cmp);
        assert_eq!(result["q"], values.len());
        assert_eq!([&result["x"][0], &result["x"][2]], [values[0], values[values.len() - 1]]);
        let rank = values.partition_point(|&value| value < result["x"][1].as_f64().unwrap());
        assert!((rank as f64 / values.len() as f64 - 0.5).abs() < 0.017, "{result}");
    }
}
