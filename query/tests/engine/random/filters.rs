//! Random filters, mostly about values that the table has.

use dolmen_model::time;
use serde_json::{Value, json};

use super::extraction::{elaborate, extracted_literal, function};
use super::{COLUMNS, Dice, Table};
use crate::model;
use crate::nodes::with;

pub const ORDERINGS: [&str; 3] = ["lexicographic", "numeric", "strlen"];

pub fn column(dice: &mut Dice) -> &'static str {
    COLUMNS.into_iter().chain(["__time", "absent"]).nth(dice.below(COLUMNS.len() + 2)).unwrap()
}

/// The text of a value of `column`, or of one that lies between or beyond them.
pub fn literal(dice: &mut Dice, table: &Table, column: &str) -> String {
    const OTHERS: [&str; 12] =
        ["0", "2", "2.5", "-0.5", "0.1", "3.0", "1e19", "-9223372036854775809", "", "c", "city2x", "zzz"];
    let cell = model::column(column)(&table.rows[dice.below(table.rows.len())]);
    let stored = model::spell(&dice.pick(cell.values())).filter(|_| !dice.one_in(5));
    stored.unwrap_or_else(|| dice.pick(&OTHERS).into())
}

pub fn intervals(dice: &mut Dice, table: &Table) -> Value {
    let instant = |dice: &mut Dice| {
        table.rows[dice.below(table.rows.len())].time + dice.pick(&[0, 0, 1, -1, 500_000_000, -500_000_000])
    };
    let interval = |dice: &mut Dice| {
        let (a, b) = (instant(dice), instant(dice));
        format!("{}/{}", time::format(a.min(b)), time::format(a.max(b) + 1))
    };
    dice.several(1, 3, interval).into()
}

pub fn filter(dice: &mut Dice, table: &Table) -> Value {
    nest(dice, 3, &|dice| {
        if dice.one_in(12) {
            let spec = |dice: &mut Dice| {
                let spec = json!({"dimension": column(dice)});
                elaborate(dice, table, spec)
            };
            return json!({"type": "columnComparison", "dimensions": dice.several(2, 3, spec)});
        }
        let column = column(dice);
        leaf(dice, table, column, column)
    })
}

pub fn nest(dice: &mut Dice, depth: usize, leaf: &dyn Fn(&mut Dice) -> Value) -> Value {
    let part = |dice: &mut Dice| nest(dice, depth - 1, leaf);
    match if depth == 0 { 0 } else { dice.below(20) } {
        0..=8 => leaf(dice),
        9..=12 => json!({"type": "not", "field": part(dice)}),
        13..=17 => json!({"type": dice.pick(&["or", "and"]), "fields": dice.several(1, 3, part)}),
        18 => json!({"type": dice.pick(&["istrue", "isfalse"]), "field": part(dice)}),
        _ => json!({"type": dice.pick(&["true", "false"])}),
    }
}

/// A test of `name`, with literals from the column `source`.
pub fn leaf(dice: &mut Dice, table: &Table, name: &str, source: &str) -> Value {
    // An output may have been cast, and only longs are times.
    let function =
        dice.sometimes(4, |dice| function(dice, table, if name == source { source } else { "small" }));
    let function = function.unwrap_or_default();
    let test = test(dice, table, name, source, &function);
    if test["dimension"].is_null() { test } else { with(test, json!({"extractionFn": function})) }
}

fn test(dice: &mut Dice, table: &Table, name: &str, source: &str, function: &Value) -> Value {
    let text = |dice: &mut Dice| extracted_literal(dice, table, source, function);
    let nullable = |dice: &mut Dice| (!dice.one_in(8)).then(|| text(dice));
    let kind = dice.pick(&["STRING", "LONG", "DOUBLE"]);
    let typed = |dice: &mut Dice| match kind {
        "STRING" => json!(text(dice)),
        "LONG" => json!(text(dice).parse::<i64>().unwrap_or(2)),
        _ => json!(text(dice).parse::<f64>().ok().filter(|value| value.abs() < 1e15).unwrap_or(2.5)),
    };
    let part = |dice: &mut Dice| -> String {
        let whole = text(dice);
        whole.chars().skip(dice.below(4)).take(1 + dice.below(3)).collect()
    };
    match dice.below(13) {
        0 => json!({"type": "selector", "dimension": name, "value": nullable(dice)}),
        1 => json!({"type": "null", "column": name}),
        2 => json!({"type": "equals", "column": name, "matchValueType": kind, "matchValue": typed(dice)}),
        3 | 4 => {
            let most = dice.pick(&[3, 14]);
            json!({"type": "in", "dimension": name, "values": dice.several(1, most, nullable)})
        }
        5 | 6 => {
            let bound = json!({"type": "bound", "dimension": name, "ordering": dice.pick(&ORDERINGS)});
            with(bound, ends(dice, ["lowerStrict", "upperStrict"], |dice| text(dice).into()))
        }
        7 => {
            let range = json!({"type": "range", "column": name, "matchValueType": kind});
            with(range, ends(dice, ["lowerOpen", "upperOpen"], typed))
        }
        8 => {
            let prefix: String = text(dice).chars().take(dice.below(7)).collect();
            let pattern = prefix + dice.pick(&["%", "_", "%1", "_%", "%e%", ""]);
            json!({"type": "like", "dimension": name, "pattern": pattern})
        }
        9 => {
            let pattern = dice.pick(&["^[a-r]", "[37]$", r"^\d+$", r"\.5|e"]);
            json!({"type": "regex", "dimension": name, "pattern": pattern})
        }
        10 => {
            let query = match dice.below(3) {
                0 => json!({"type": "insensitive_contains", "value": part(dice).to_uppercase()}),
                1 => json!({"type": "contains", "value": part(dice), "caseSensitive": dice.one_in(2)}),
                _ => {
                    let values = dice.several(1, 2, part);
                    json!({"type": "fragment", "values": values, "caseSensitive": dice.one_in(2)})
                }
            };
            json!({"type": "search", "dimension": name, "query": query})
        }
        11 => {
            let values = dice.several(1, 6, |dice| (!dice.one_in(8)).then(|| typed(dice)));
            json!({"type": "inType", "column": name, "matchValueType": kind, "values": values})
        }
        _ => {
            let first_instants = json!(["1970-01-01T00:00:00.002Z/1970-01-01T00:00:00.010Z"]);
            let intervals = if source == "__time" { intervals(dice, table) } else { first_instants };
            json!({"type": "interval", "dimension": name, "intervals": intervals})
        }
    }
}

fn ends(dice: &mut Dice, [lower_open, upper_open]: [&str; 2], end: impl Fn(&mut Dice) -> Value) -> Value {
    let lower = json!({"lower": end(dice), lower_open: dice.one_in(2)});
    let upper = json!({"upper": end(dice), upper_open: dice.one_in(2)});
    dice.pick(&[lower.clone(), upper.clone(), with(lower, upper)])
}
