//! Random extraction functions and dimension specs.

use serde_json::{Value, json};

use super::filters::literal;
use super::{Dice, Table};
use crate::model;
use crate::nodes::with;
use crate::table::text;

/// A function for the values of `column`.
pub fn function(dice: &mut Dice, table: &Table, column: &str) -> Value {
    match dice.below(8) {
        0..=4 if matches!(column, "__time" | "wide") => {
            let zone = dice.pick(&["UTC", "Asia/Kolkata", "America/Chicago"]);
            json!({"type": "timeFormat", "format": dice.pick(&["MM-dd", "HH"]), "timeZone": zone})
        }
        0 => json!({"type": "upper"}),
        1 => json!({"type": "strlen"}),
        2 => json!({"type": "partial", "expr": dice.pick(&["1", "e"])}),
        3 => json!({"type": "stringFormat", "format": dice.pick(&["%s", "1%s"])}),
        4 | 5 => json!({"type": "bucket", "size": dice.pick(&[2.5, 1000.0])}),
        6 => {
            let map = Value::from_iter(
                dice.several(1, 4, |dice| (literal(dice, table, column), dice.pick(&["3", "c"]))),
            );
            let missing =
                [json!({}), json!({"retainMissingValue": true}), json!({"replaceMissingValueWith": "3"})];
            with(json!({"type": "lookup", "lookup": {"type": "map", "map": map}}), dice.pick(&missing))
        }
        _ => {
            json!({"type": "cascade", "extractionFns": [function(dice, table, column), function(dice, table, "small")]})
        }
    }
}

/// Like [`literal`], after `function`.
pub fn extracted_literal(dice: &mut Dice, table: &Table, column: &str, function: &Value) -> String {
    let literal = literal(dice, table, column);
    model::spell(&model::extract(function, &text(&literal))).unwrap_or(literal)
}

/// Now and then gives a `default` spec a function, and puts filters around it.
pub fn elaborate(dice: &mut Dice, table: &Table, mut spec: Value) -> Value {
    let column = spec["dimension"].as_str().unwrap().to_owned();
    let function = dice.sometimes(3, |dice| function(dice, table, &column)).unwrap_or_default();
    if !function.is_null() {
        spec = with(spec, json!({"type": "extraction", "extractionFn": function}));
    }
    let value = |dice: &mut Dice| extracted_literal(dice, table, &column, &function);
    while dice.one_in(6) {
        spec = if dice.one_in(3) {
            json!({"type": "prefixFiltered", "delegate": spec, "prefix": String::from_iter(value(dice).chars().take(1))})
        } else {
            let values = dice.several(1, 4, |dice| (!dice.one_in(6)).then(|| value(dice)));
            json!({"type": "listFiltered", "delegate": spec, "values": values, "isWhitelist": dice.one_in(2)})
        };
    }
    spec
}
