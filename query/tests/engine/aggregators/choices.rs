//! First, last, any and the mean.

use proptest::prelude::*;
use serde_json::{Value, json};

use crate::nodes::{Nodes, ROUTES, ask, query, rows_of, with};
use crate::table::{Cell, Row, at, list, row, slice, text};

fn of(kind: &str, column: &str) -> Value {
    json!({"type": kind, "name": "a", "fieldName": column})
}

fn rows() -> [Row; 4] {
    [
        row("2020-01-01", [Cell::Long(7), Cell::Double(2.75), text("Éclair"), list(["4", "1"])]),
        row("2020-01-02", [Cell::Long(9), Cell::Double(0.1), text("12"), list(["10"])]),
        row("2020-01-03", [Cell::Long(2), Cell::Null, Cell::Null, Cell::Null]),
        row("2020-01-04", [Cell::Null, Cell::Double(0.3), text("3.5"), Cell::Null]),
    ]
}

const NAMES: [&str; 4] = ["long", "double", "text", "list"];

fn total(aggregator: Value, fields: Value) -> Value {
    let query = with(query("timeseries", json!({"aggregations": [aggregator]})), fields);
    rows_of(&ask(&[slice(&NAMES, &rows())], &query).unwrap())[0]["a"].clone()
}

#[test]
fn values_are_cast_to_the_aggregator_s_type() {
    let none = json!({"type": "false"});
    for (aggregator, expected) in [
        (of("longFirst", "double"), json!(2)),
        (of("longLast", "long"), json!(null)),
        (of("longFirst", "text"), json!(null)),
        (of("doubleLast", "text"), json!(3.5)),
        (of("doubleAny", "long"), json!(7.0)),
        (of("floatLast", "double"), json!(0.3)),
        (of("stringFirst", "double"), json!("2.75")),
        (of("stringLast", "absent"), json!(null)),
        (of("stringFirst", "list"), json!("[4, 1]")),
        (with(of("stringAny", "list"), json!({"aggregateMultipleValues": false})), json!("4")),
        (with(of("stringFirst", "text"), json!({"maxStringBytes": 1})), json!("")),
        (with(of("stringFirst", "text"), json!({"maxStringBytes": 3})), json!("Éc")),
        (with(of("stringLast", "text"), json!({"timeColumn": "long"})), json!("12")),
        (with(of("longFirst", "__time"), json!({"timeColumn": "long"})), json!(at("2020-01-03"))),
        (with(of("longFirst", "long"), json!({"timeColumn": "absent"})), json!(null)),
        (json!({"type": "filtered", "filter": none, "aggregator": of("longFirst", "long")}), json!(null)),
        (of("doubleMean", "long"), json!(6.0)),
        (of("doubleMean", "list"), json!(5.0)),
        (of("doubleMean", "absent"), json!(0.0)),
        (
            json!({"type": "filtered", "filter": {"type": "true"}, "aggregator": of("doubleMean", "list")}),
            json!(5.0),
        ),
        (of("min", "long"), json!(2.0)),
        (of("max", "long"), json!(9.0)),
        (json!({"type": "longSum", "name": "a", "expression": "long * 2 + 0.5"}), json!(36)),
        (json!({"type": "stringLast", "name": "a", "expression": "concat(text, '!')"}), json!("3.5!")),
    ] {
        assert_eq!(total(aggregator.clone(), json!({})), expected, "{aggregator}");
    }
}

#[test]
fn states_are_shown_as_druid_shows_them() {
    let raw = json!({"context": {"finalize": false}});
    assert_eq!(total(of("longFirst", "long"), raw.clone()), json!({"lhs": at("2020-01-01"), "rhs": 7}));
    assert_eq!(total(of("stringLast", "text"), raw.clone()), json!({"lhs": at("2020-01-04"), "rhs": "3.5"}));
    assert_eq!(total(of("longAny", "long"), raw.clone()), json!(7));
    assert_eq!(total(of("doubleMean", "long"), raw), json!("QDIAAAAAAAAAAAAAAAAAAw=="));
}

#[test]
fn an_inverted_top_n_begins_with_a_null_last_value() {
    let metric = json!({"type": "inverted", "metric": "a"});
    for (kind, first) in [("longLast", json!("3.5")), ("longMax", json!(null))] {
        let fields = json!({"dimension": "text", "metric": metric, "threshold": 1, "aggregations": [of(kind, "long")]});
        let answer = ask(&[slice(&NAMES, &rows())], &query("topN", fields)).unwrap();
        assert_eq!(rows_of(&answer)[0]["text"], first, "{kind}");
    }
}

#[test]
fn a_mean_of_lists_crosses_the_wire() {
    let rows = [row("2020-01-01", [list(["1", "2", "6"])]), row("2020-01-02", [list(["7", "9"])])];
    let slices = [slice(&["list"], &rows[..1]), slice(&["list"], &rows[1..])];
    let query = query("timeseries", json!({"aggregations": [of("doubleMean", "list")]}));
    for route in ROUTES {
        assert_eq!(rows_of(&Nodes::new(2, 1).by(route).ask(&slices, &query).unwrap()), json!([{"a": 5.0}]));
    }
}

/// A row's time, group, place in another order, and value.
type Event = (i64, i64, Option<i64>, Option<i64>);

fn expected(events: &[&Event], is_last: bool, by_other: bool) -> Option<i64> {
    let sign = if is_last { -1 } else { 1 };
    let ranked = events.iter().filter_map(|&&(time, _, other, value)| {
        let lead = if by_other { other? } else { time };
        Some(((sign * lead, sign * time, value.is_none(), value.map(|it| sign * it)), value))
    });
    ranked.min()?.1
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: proptest::test_runner::RngSeed::Fixed(7), ..ProptestConfig::default() })]

    #[test]
    fn ties_do_not_depend_on_how_rows_are_split(
        events in prop::collection::vec((0..12_i64, 0..40_i64, prop::option::of(0..4_i64), prop::option::of(100..999_i64)), 1..5_000),
        segments in 1..4_usize,
        is_grouped: bool,
    ) {
        let long = |value: Option<i64>| value.map_or(Cell::Null, Cell::Long);
        let group = |event: &Event| if is_grouped { event.1 } else { 0 };
        let rows = Vec::from_iter(events.iter().map(|event| Row {
            time: at("2020") + event.0,
            cells: vec![Cell::Long(group(event)), long(event.2), long(event.3), event.3.map_or(Cell::Null, |it| text(it.to_string()))],
        }));
        let shares = (0..segments.min(rows.len())).map(|first| rows.iter().skip(first).step_by(segments));
        let slices = Vec::from_iter(shares.map(|share| slice(&["group", "other", "long", "text"], share)));
        let forms = [(false, false), (false, true), (true, false), (true, true)];
        let name = |kind: &str, (is_last, by_other)| format!("{kind} {is_last} {by_other}");
        let aggregators = forms.iter().flat_map(|&form| [("long", "long"), ("string", "text")].map(|(kind, column)| json!({
            "type": format!("{kind}{}", if form.0 { "Last" } else { "First" }),
            "name": name(kind, form),
            "fieldName": column,
            "timeColumn": if form.1 { "other" } else { "__time" },
        })));
        let dimensions = is_grouped.then(|| json!({"dimension": "group", "outputType": "LONG"}));
        let query = query("groupBy", json!({"dimensions": Vec::from_iter(dimensions), "aggregations": Vec::from_iter(aggregators)}));
        for route in ROUTES {
            let answer = rows_of(&Nodes::new(2, 2).by(route).ask(&slices, &query).unwrap());
            prop_assert!(!answer[0].is_null());
            for result in answer.as_array().unwrap() {
                let ours = Vec::from_iter(events.iter().filter(|event| group(event) == result["group"].as_i64().unwrap_or(0)));
                for form in forms {
                    let value = expected(&ours, form.0, form.1);
                    prop_assert_eq!(&result[name("long", form)], &json!(value));
                    prop_assert_eq!(&result[name("string", form)], &json!(value.map(|it| it.to_string())));
                }
            }
        }
    }
}
