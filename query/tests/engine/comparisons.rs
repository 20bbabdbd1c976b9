//! Filters at the edges of their types, where the random queries do not go.

use serde_json::{Value, json};

use crate::nodes::{ask, query, rows_of};
use crate::table::{Cell, row, slice, text};

fn passing(cells: &[Cell], filter: Value) -> Vec<Value> {
    let rows: Vec<_> = cells.iter().map(|cell| row("2020-01-01", [cell.clone()])).collect();
    let scan = query("scan", json!({"columns": ["m"], "filter": filter}));
    let rows = rows_of(&ask(&[slice(&["m"], &rows)], &scan).unwrap());
    rows.as_array().unwrap().iter().map(|row| row["m"].clone()).collect()
}

#[test]
fn every_long_is_below_nan() {
    let filter = json!({"type": "range", "column": "m", "matchValueType": "DOUBLE", "upper": "NaN"});
    assert_eq!(passing(&[-5, 5].map(Cell::Long), filter), [-5, 5]);
}

#[test]
fn a_like_pattern_is_anchored_wherever_it_has_no_percent_sign() {
    let cells = ["", ".*", "a.*", "a.*b", "ab"].map(text);
    let like = |pattern| passing(&cells, json!({"type": "like", "dimension": "m", "pattern": pattern}));
    assert_eq!(like(".*"), [".*"]);
    assert_eq!(like("%.*"), [".*", "a.*"]);
    assert_eq!(like("%_*%"), [".*", "a.*", "a.*b"]);
    assert_eq!(like("a%"), ["a.*", "a.*b", "ab"]);
    assert_eq!(like("%").len(), 5);
}

#[test]
fn a_bound_follows_its_ordering() {
    let cells = ["1.10", "1.9", "10", "2"].map(text);
    let from = |ordering| {
        passing(
            &cells,
            json!({"type": "bound", "dimension": "m", "lower": "1.10", "upper": "3", "ordering": ordering}),
        )
    };
    assert_eq!(from("lexicographic"), ["1.10", "1.9", "10", "2"]);
    assert_eq!(from("numeric"), ["1.10", "1.9", "2"]);
    assert_eq!(from("version"), ["1.10", "2"]);
    assert_eq!(from("alphanumeric"), ["1.10", "2"]);
}

#[test]
fn a_typed_filter_casts_true_and_false_to_the_type_of_its_column() {
    let equals = json!({"type": "equals", "column": "m", "matchValueType": "STRING", "matchValue": "true"});
    let among =
        json!({"type": "inType", "column": "m", "matchValueType": "STRING", "values": ["2", "False"]});
    assert_eq!(passing(&[0, 1, 2].map(Cell::Long), equals.clone()), [1]);
    assert_eq!(passing(&[0.0, 1.0, 2.0].map(Cell::Double), among), [0.0, 2.0]);
    assert_eq!(passing(&["1", "true"].map(text), equals), ["true"]);
    assert!(
        passing(&[Cell::Long(1)], json!({"type": "selector", "dimension": "m", "value": "true"})).is_empty()
    );
}

#[test]
fn a_large_float_has_the_digits_that_java_gives_it() {
    assert_eq!(passing(&[Cell::Float(465_f32.powi(3))], json!({"type": "true"})), [100_544_624.0]);
}
