//! Virtual columns wherever a column can stand.

use std::sync::Arc;

use dolmen_model::json::Json;
use dolmen_query::{Engine, Error, Lookup, Plan, Slice};
use futures::TryStreamExt;
use futures::executor::block_on;
use serde_json::{Value, json};

use crate::nodes::{Nodes, ROUTES, ask, ask_everywhere, items, plan, query, rows_of, with};
use crate::table::{Cell, Row, at, list, row, slice, text};

/// In the second segment `s` is absent, and `n` holds doubles.
fn segments() -> Vec<Slice> {
    let names = ["n", "d", "s", "tags"];
    let first = [
        row("2020-01-01", [Cell::Long(6), Cell::Long(2), text("a"), list(["x", "y"])]),
        row("2020-01-02", [Cell::Long(5), Cell::Long(0), text("b"), list(["y"])]),
        row("2020-01-03", [Cell::Null, Cell::Long(1), Cell::Null, Cell::Null]),
    ];
    let second = [row("2020-02-01", [Cell::Double(1.5), Cell::Long(3), Cell::Null, list(["z", "x"])])];
    vec![slice(&names, &first), slice(&names, &second)]
}

fn column(name: &str, expression: &str) -> Value {
    json!({"type": "expression", "name": name, "expression": expression})
}

fn holds(expression: &str) -> Value {
    json!({"type": "expression", "expression": expression})
}

/// The values of `v`.
fn scan(columns: Value, fields: Value) -> Result<Value, Error> {
    let fields = with(json!({"virtualColumns": columns, "columns": ["v"], "order": "ascending"}), fields);
    Ok(items(&rows_of(&ask(&segments(), &query("scan", fields))?))
        .iter()
        .map(|row| row["v"].clone())
        .collect())
}

fn grouping(columns: Value, fields: Value) -> Value {
    let count = json!([{"type": "count", "name": "rows"}]);
    let common = json!({"virtualColumns": columns, "granularity": "all", "aggregations": count});
    query("groupBy", with(common, fields))
}

#[test]
fn they_are_grouped_filtered_and_aggregated_by_every_route() {
    let query = grouping(
        json!([
            column("label", "concat(tags, '-', size)"),
            column("size", "if(twice > 10, 'big', 'small')"),
            column("twice", "n * 2")
        ]),
        json!({
            "dimensions": ["label"],
            "filter": {"type": "bound", "dimension": "twice", "lower": "0", "ordering": "numeric"},
            "aggregations": [{"type": "doubleSum", "name": "sum", "fieldName": "twice"}],
        }),
    );
    let sums = [("x-big", 12.0), ("x-small", 3.0), ("y-big", 12.0), ("y-small", 10.0), ("z-small", 3.0)];
    let expected = Value::from_iter(sums.map(|(label, sum)| json!({"label": label, "sum": sum})));
    for route in ROUTES {
        let (nodes, segments) = (Nodes::new(2, 2).by(route), segments());
        for _ in 0..2 {
            assert_eq!(rows_of(&nodes.ask(&segments, &query).unwrap()), expected, "{route:?}");
        }
    }
}

#[test]
fn a_name_means_nothing_to_the_next_query() {
    for route in ROUTES {
        let (nodes, segments) = (Nodes::new(1, 1).by(route), segments());
        let values = |columns: Value| {
            let rows =
                rows_of(&nodes.ask(&segments, &grouping(columns, json!({"dimensions": ["s"]}))).unwrap());
            Value::from_iter(items(&rows).iter().map(|row| row["s"].clone()))
        };
        assert_eq!(values(json!([])), json!([null, "a", "b"]));
        assert_eq!(values(json!([column("s", "upper(tags)")])), json!([null, "X", "Y", "Z"]));
        assert_eq!(values(json!([column("s", "tags")])), json!([null, "x", "y", "z"]));
        assert_eq!(values(json!([])), json!([null, "a", "b"]));
    }
    let fingerprint =
        |source| plan(&grouping(json!([column("v", source)]), json!({"dimensions": ["v"]}))).fingerprint();
    assert_ne!(fingerprint("n + 1"), fingerprint("n + 2"));
}

#[test]
fn the_output_type_only_makes_floats_and_turns_text_into_numbers() {
    for (source, kind, expected) in [
        ("n / 4", json!(null), json!([1, 1, null, 0.375])),
        ("n / 4", json!("STRING"), json!([1, 1, null, 0.375])),
        ("d / 3.0", json!("LONG"), json!([2.0 / 3.0, 0.0, 1.0 / 3.0, 1.0])),
        ("d / 3.0", json!("FLOAT"), json!([0.6666667, 0.0, 0.33333334, 1.0])),
        ("concat(d, '.5')", json!("LONG"), json!([2, 0, 1, 3])),
        ("nvl(n, 0.5)", json!(null), json!([6.0, 5.0, 0.5, 1.5])),
        ("if(d, s, d)", json!(null), json!(["a", "0", null, null])),
        ("array(d, 7)", json!("STRING"), json!([["2", "7"], ["0", "7"], ["1", "7"], ["3", "7"]])),
        ("filter(x -> x == 'x', tags)", json!("STRING"), json!(["x", null, null, "x"])),
        ("strlen(tags)", json!("LONG"), json!([null, 1, null, null])),
    ] {
        let columns = json!([with(column("v", source), json!({"outputType": kind}))]);
        let inner = query("scan", json!({"virtualColumns": columns, "columns": ["__time", "v"]}));
        let outer =
            json!({"dataSource": {"type": "query", "query": inner}, "columns": ["v"], "order": "ascending"});
        assert_eq!(values_everywhere(outer), expected, "{source} as {kind}");
    }
}

/// The values of `v` in a scan.
fn values_everywhere(fields: Value) -> Value {
    let rows = rows_of(&ask_everywhere(&segments(), &query("scan", fields)));
    items(&rows).iter().map(|row| row["v"].clone()).collect()
}

#[test]
fn a_scan_shows_values_as_they_were_computed() {
    for (source, kind, expected) in [
        ("d / 3.0", json!("FLOAT"), json!([2.0 / 3.0, 0.0, 1.0 / 3.0, 1.0])),
        ("d", json!("FLOAT"), json!([2, 0, 1, 3])),
        ("concat(d, '.5')", json!("LONG"), json!(["2.5", "0.5", "1.5", "3.5"])),
        ("nvl(n, 0.5)", json!("DOUBLE"), json!([6, 5, 0.5, 1.5])),
        ("if(d, s, d)", json!("STRING"), json!(["a", 0, null, null])),
        ("array(d)", json!(null), json!([[2], [0], [1], [3]])),
        ("array(d)", json!("STRING"), json!([2, 0, 1, 3])),
        ("array_slice(tags, 1)", json!("STRING"), json!(["y", [], null, "x"])),
        ("lower(tags)", json!("LONG"), json!([["x", "y"], ["y"], [null], ["z", "x"]])),
        ("strlen(tags)", json!("LONG"), json!([[1, 1], [1], [null], [1, 1]])),
    ] {
        let columns = json!([with(column("v", source), json!({"outputType": kind}))]);
        let fields = json!({"virtualColumns": columns, "columns": ["v"], "order": "ascending"});
        assert_eq!(values_everywhere(fields), expected, "{source} as {kind}");
    }
}

#[test]
fn a_null_least_leads_a_top_n_and_a_null_greatest_ends_it() {
    for (kind, expected) in [("longLeast", json!([1, 2, 0, 3])), ("longGreatest", json!([2, 0, 3, 1]))] {
        let fields = json!({
            "dimension": {"dimension": "d", "outputType": "LONG"}, "metric": "p", "threshold": 4,
            "aggregations": [{"type": "longMax", "name": "n", "fieldName": "n"}],
            "postAggregations": [{"type": kind, "name": "p", "fields": [{"type": "fieldAccess", "fieldName": "n"}]}],
        });
        let rows = rows_of(&ask(&segments(), &query("topN", fields)).unwrap());
        assert_eq!(Value::from_iter(items(&rows).iter().map(|row| row["d"].clone())), expected);
    }
}

#[test]
fn having_tests_expressions_of_a_group() {
    let half = json!({"type": "expression", "name": "half", "expression": "rows / 2.0"});
    let having = |filter| {
        let fields = json!({"dimensions": ["s"], "postAggregations": [half], "having": {"type": "filter", "filter": filter}});
        grouping(json!([]), fields)
    };
    let kept = |filter| {
        let rows = rows_of(&ask_everywhere(&segments(), &having(filter)));
        Value::from_iter(items(&rows).iter().map(|row| row["s"].clone()))
    };
    assert_eq!(kept(holds("half >= 1 || s == 'b'")), json!([null, "b"]));
    assert_eq!(kept(json!({"type": "not", "field": holds("s == 'b'")})), json!(["a"]));
    assert!(matches!(ask(&segments(), &having(holds("1 / (rows - 1)"))), Err(Error::Invalid(_))));
    let error = Plan::from_json(&having(holds("n > 1"))).unwrap_err();
    assert!(error.0.starts_with(r#"having.filter.expression: "n" is not a dimension"#), "{error}");
}

#[test]
fn sums_take_values_unrounded_and_text_as_an_expression_does() {
    let columns = json!([with(column("v", "16777217 + d * 0"), json!({"outputType": "FLOAT"}))]);
    let aggregations = json!([
        {"type": "doubleMax", "name": "unrounded", "fieldName": "v"},
        {"type": "doubleLast", "name": "last", "fieldName": "v"},
        {"type": "longSum", "name": "truths", "expression": "if(d > 0, 'true', 'false')"},
        {"type": "doubleMax", "name": "words", "expression": "s"},
    ]);
    let fields = json!({"dimensions": ["v"], "aggregations": aggregations});
    let expected = json!([{"v": "1.6777216E7", "unrounded": 16777217.0, "last": 16777217.0, "truths": 3, "words": null}]);
    assert_eq!(rows_of(&ask(&segments(), &grouping(columns.clone(), fields)).unwrap()), expected);
    let extracted = json!({"type": "extraction", "dimension": "v", "extractionFn": {"type": "upper"}});
    let answer = ask(&segments(), &grouping(columns, json!({"dimensions": [extracted]}))).unwrap();
    assert_eq!(rows_of(&answer), json!([{"v": "16777217", "rows": 4}]));
}

#[test]
fn values_are_listed_and_columns_fall_back() {
    let listed = |fields| with(json!({"type": "mv-filtered", "name": "v", "delegate": "tags"}), fields);
    for (column, expected) in [
        (listed(json!({"values": ["x", "z"]})), json!(["x", null, null, ["x", "z"]])),
        (listed(json!({"values": ["x"], "isAllowList": false})), json!(["y", "y", null, "z"])),
        (listed(json!({"values": ["2"], "delegate": {"dimension": "d"}})), json!(["2", null, null, null])),
        (listed(json!({"values": ["2"], "delegate": "absent"})), json!([null, null, null, null])),
        (
            json!({"type": "fallback", "name": "v", "columns": ["absent", "s", "d"]}),
            json!(["a", "b", null, 3]),
        ),
    ] {
        let sorted = |mut value: Value| {
            value.as_array_mut().into_iter().for_each(|values| values.sort_by_key(Value::to_string));
            value
        };
        let found = scan(json!([column]), json!({})).unwrap();
        assert_eq!(Value::from_iter(items(&found).iter().cloned().map(sorted)), expected, "{column}");
    }
}

#[test]
fn a_scan_of_all_columns_shows_the_declared_ones_and_no_hidden_one() {
    let fields = json!({"virtualColumns": [column("v", "d"), column("d", "7")], "filter": holds("n == 5")});
    let answer = ask(&segments(), &query("scan", fields)).unwrap();
    assert_eq!(answer[0]["columns"], json!(["__time", "n", "d", "s", "tags", "v"]));
    let expected = json!([{"__time": at("2020-01-02"), "n": 5, "d": 7, "s": "b", "tags": "y", "v": 7}]);
    assert_eq!(rows_of(&answer), expected);
}

#[test]
fn a_row_fails_the_query_only_if_its_value_is_needed() {
    let not_zero = json!({"type": "not", "field": {"type": "selector", "dimension": "d", "value": "0"}});
    let message = r#"in the expression "n / d": the operator /: a long is divided by zero"#;
    let fails = |answer: Result<Value, Error>| {
        assert!(matches!(&answer, Err(Error::Invalid(error)) if error.0.starts_with(message)), "{answer:?}");
    };
    for (source, expected) in [("q", json!([3, null, 0.5])), ("concat(q, '')", json!(["3", null, "0.5"]))] {
        let columns = json!([column("q", "n / d"), column("v", source)]);
        fails(scan(columns.clone(), json!({})));
        for fields in [
            json!({"filter": not_zero}),
            json!({"filter": holds("d > 0")}),
            json!({"intervals": ["2020-01-01/2020-01-02", "2020-01-03/2021"]}),
        ] {
            assert_eq!(scan(columns.clone(), fields).unwrap(), expected);
        }
    }
    let guarded = json!([column("q", "n / d"), column("v", "if(d == 0, -1, q)")]);
    assert_eq!(scan(guarded, json!({})).unwrap(), json!([3, -1, null, 0.5]));

    let total =
        |fields| ask(&segments(), &grouping(json!([column("q", "n / d")]), fields)).map(|it| rows_of(&it));
    let sum = json!({"type": "doubleSum", "name": "sum", "fieldName": "q"});
    fails(total(json!({"aggregations": [sum]})));
    fails(total(json!({"dimensions": ["q"]})));
    fails(total(json!({"filter": holds("q > 1")})));
    fails(total(json!({"filter": {"type": "null", "column": "q"}})));
    let filtered = json!({"type": "filtered", "filter": not_zero, "aggregator": sum});
    assert_eq!(total(json!({"aggregations": [filtered]})).unwrap(), json!([{"sum": 3.5}]));
    for (kind, guard, rows) in [("and", "d != 0", 1), ("or", "d == 0", 2)] {
        let filter = json!({"type": kind, "fields": [holds(guard), holds("n / d > 1")]});
        assert_eq!(total(json!({"filter": filter})).unwrap(), json!([{"rows": rows}]));
    }
}

#[test]
fn an_expression_takes_its_lookup_to_other_nodes() {
    let columns = json!([column("v", "concat(lookup(s, 'names', '?'), nvl(lookup(d, 'names'), ''))")]);
    let query = grouping(columns, json!({"dimensions": ["v"]}));
    let plan = |name: &str| {
        let map = json!({"type": "map", "map": {"a": name, "0": "!"}});
        let lookup = Arc::new(Lookup::from_json(&Json::root(&map)).unwrap());
        Plan::from_json_with(&query, Arc::new(move |_: &str| Some(lookup.clone()))).unwrap()
    };
    assert_ne!(plan("Ann").fingerprint(), plan("Abe").fingerprint());
    let (engine, sent) =
        (Engine::new(1, 1 << 30).unwrap(), Arc::new(Plan::from_source(plan("Ann").source()).unwrap()));
    let partial = block_on(engine.execute(&sent, segments())).unwrap();
    let answer = block_on(engine.merge(&sent, vec![partial], None).try_concat()).unwrap();
    let expected = json!([{"v": "?", "rows": 2}, {"v": "?!", "rows": 1}, {"v": "Ann", "rows": 1}]);
    assert_eq!(rows_of(&serde_json::from_slice(&answer).unwrap()), expected);
}

fn long_table() -> [Slice; 1] {
    let row = |id| Row { time: at("2020") + id, cells: vec![Cell::Long(id)] };
    [slice(&["id"], &Vec::from_iter((0..10_000).map(row)))]
}

#[test]
fn strings_take_memory_only_for_the_rows_that_are_read() {
    let (nodes, segments) = (Nodes::with_memory(8 << 20), long_table());
    let scan = |fields| {
        let common = json!({"virtualColumns": [column("v", "lpad(id, 200, '-')")], "columns": ["v"]});
        nodes.ask(&segments, &query("scan", with(common, fields))).map(|answer| rows_of(&answer))
    };
    assert!(matches!(scan(json!({})), Err(Error::TooLarge(_))));
    for (fields, id) in [
        (json!({"limit": 1, "offset": 2000}), 2000),
        (json!({"limit": 1, "order": "descending"}), 9999),
        (json!({"filter": holds("id == 5000")}), 5000),
    ] {
        assert_eq!(scan(fields).unwrap(), json!([{"v": format!("{id:->200}")}]));
    }
}

#[test]
fn the_longest_chain_of_the_deepest_expressions_is_computed() {
    let link = |at: usize| {
        let input = if at == 0 { "id".into() } else { format!("c{}", at - 1) };
        column(&format!("c{at}"), &format!("{}{input} + 1{}", "if(1, abs(".repeat(63), "), 0)".repeat(63)))
    };
    let fields = json!({
        "filter": holds("c15 >= 10000"),
        "aggregations": [{"type": "longMin", "name": "least", "fieldName": "c15"}],
    });
    let answer = ask(&long_table(), &grouping(Value::from_iter((0..16).map(link)), fields));
    assert_eq!(rows_of(&answer.unwrap()), json!([{"least": 10_000}]));
}

#[test]
fn what_cannot_be_computed_is_refused() {
    let chain = |length: usize| (0..length).map(|at| column(&format!("c{at}"), &format!("c{}", at + 1)));
    for (columns, cause) in [
        (json!([column("n", "n + 1")]), r#"virtualColumns: the virtual column "n" reads itself"#),
        (json!([column("a", "b"), {"type": "fallback", "name": "b", "columns": ["a"]}]), "reads itself"),
        (Value::from_iter(chain(17)), "16 long at most"),
        (Value::from_iter(chain(17).rev()), "16 long at most"),
        (Value::from_iter((0..4097).map(|at| column(&format!("c{at}"), "1"))), "4096 virtual columns"),
        (
            json!([column("a", "1"), column("a", "2")]),
            r#"[1].name: the virtual column "a" is declared twice"#,
        ),
        (json!([column("__time", "1")]), "cannot be named"),
        (json!([column("", "1")]), "cannot be named"),
        (json!([column("a", "\"\\u00000\"")]), "is not the name of a column"),
        (json!([column("a", "json_value(s, '$.a')")]), r#"[0].expression: in the expression"#),
        (json!([with(column("a", "[1]"), json!({"outputType": "ARRAY<LONG>"}))]), "ARRAY<LONG>"),
        (json!([{"type": "fallback", "name": "a", "columns": []}]), "at least one"),
    ] {
        let error = Plan::from_json(&query("scan", json!({"virtualColumns": columns}))).unwrap_err();
        assert!(error.0.contains(cause), "{error}");
    }
}
