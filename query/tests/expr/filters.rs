//! Filters on one row.

use dolmen_model::json::Json;
use dolmen_query::expr::{Compiler, Evaluator};
use serde_json::{Value, json};

fn keeps(filter: &Value) -> bool {
    let compiler = Compiler::default();
    let filter = compiler.filter(&Json::root(filter)).unwrap();
    Evaluator::default().keeps(&filter, &&crate::row(&compiler)[..]).unwrap()
}

#[test]
fn a_filter_is_true_false_or_unknown() {
    let is = |name: &str, value: Value| json!({"type": "selector", "dimension": name, "value": value});
    let holds = |source: &str| json!({"type": "expression", "expression": source});
    let after = |function: Value, name: &str, value: &str| json!({"type": "selector", "dimension": name, "value": value, "extractionFn": function});
    let same = |names: [&str; 2]| json!({"type": "columnComparison", "dimensions": names});
    let of = |kind: &str, parts: &[Value]| json!({"type": kind, "fields": parts});
    for (filter, expected) in [
        (is("s", json!("Hello")), Some(true)),
        (is("n", json!("7.0")), Some(true)),
        (is("d", json!(2)), Some(false)),
        (is("absent", json!("x")), None),
        (is("none", json!(null)), Some(true)),
        (is("tags", json!("a")), Some(true)),
        (is("tags", json!("z")), Some(false)),
        (is("longs", json!(2)), None),
        (json!({"type": "null", "column": "s"}), Some(false)),
        (json!({"type": "in", "dimension": "n", "values": [1, 7]}), Some(true)),
        (json!({"type": "range", "column": "digits", "matchValueType": "LONG", "lower": 9}), Some(true)),
        (json!({"type": "bound", "dimension": "digits", "lower": "9"}), Some(false)),
        (json!({"type": "like", "dimension": "d", "pattern": "2._"}), Some(true)),
        (json!({"type": "interval", "dimension": "t", "intervals": ["2021/2022"]}), Some(true)),
        (json!({"type": "inType", "column": "s", "matchValueType": "LONG", "values": [7]}), Some(false)),
        (after(json!({"type": "upper"}), "tags", "A"), Some(true)),
        (after(json!({"type": "timeFormat", "format": "yyyy"}), "t", "2021"), Some(true)),
        (after(json!({"type": "bucket"}), "s", "1"), None),
        (after(json!({"type": "stringFormat", "format": "%s"}), "absent", "x"), Some(false)),
        (same(["none", "absent"]), Some(true)),
        (same(["longs", "none"]), Some(true)),
        (same(["n", "absent"]), Some(false)),
        (holds("n"), Some(true)),
        (holds("s"), Some(false)),
        (holds("absent > 1"), None),
        (holds("tags == 'c'"), Some(true)),
        (holds("longs > 5"), None),
        (json!({"type": "istrue", "field": holds("absent")}), Some(false)),
        (json!({"type": "isfalse", "field": holds("zero")}), Some(true)),
        (of("and", &[holds("absent"), holds("zero")]), Some(false)),
        (of("and", &[holds("absent"), holds("n")]), None),
        (of("or", &[holds("absent"), holds("n")]), Some(true)),
        (of("or", &[holds("absent"), holds("zero")]), None),
        (of("and", &[holds("zero != 0"), holds("n / zero")]), Some(false)),
    ] {
        let found = (keeps(&filter), keeps(&json!({"type": "not", "field": filter})));
        assert_eq!(found, (expected == Some(true), expected == Some(false)), "{filter}");
    }
}
