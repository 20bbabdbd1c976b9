//! Random queries of every type.

use serde_json::{Value, json};

use super::extraction::elaborate;
use super::filters::{self, ORDERINGS, filter};
use super::{Dice, Table};
use crate::model::innermost;
use crate::nodes::{self, items, with};

pub const KINDS: [&str; 5] = ["timeseries", "topN", "groupBy", "scan", "timeBoundary"];
/// The name of a sum that depends on the order of its terms. Nothing is sorted or filtered by it.
pub const ROUGH: &str = "rough";

pub fn query(dice: &mut Dice, table: &Table, kind: &str) -> Value {
    let mut query = nodes::query(kind, json!({"context": {"useBlockStatistics": !dice.one_in(2)}}));
    if dice.one_in(2) {
        query["intervals"] = filters::intervals(dice, table);
    }
    if !dice.one_in(4) {
        query["filter"] = filter(dice, table);
    }
    match kind {
        "timeBoundary" => with(query, json!({"bound": dice.pick(&[None, Some("minTime"), Some("maxTime")])})),
        "scan" => with(query, scan(dice)),
        _ => {
            let (columns, metrics) = computed_columns(dice, table);
            let mut query = with(query, columns);
            let skips_empty = kind == "groupBy" || (kind == "timeseries" && dice.one_in(2));
            query["granularity"] = granularity(dice, skips_empty);
            query["context"]["skipEmptyBuckets"] = skips_empty.into();
            query["context"]["sortByDimsFirst"] = dice.one_in(3).into();
            let rest = match kind {
                "timeseries" => json!({"descending": dice.one_in(2), "limit": dice.sometimes(3, count)}),
                "topN" => top_n(dice, table, &metrics),
                _ => group_by(dice, table, &metrics),
            };
            with(query, rest)
        }
    }
}

fn count(dice: &mut Dice) -> usize {
    dice.pick(&[1, 2, 3, 10, 60, 2500])
}

fn granularity(dice: &mut Dice, skips_empty: bool) -> Value {
    match dice.below(10) {
        0..=3 => json!("all"),
        4..=6 => json!(dice.pick(&["month", "week", "day", "hour"])),
        7 => json!({"type": "period", "period": "P1D", "timeZone": "Asia/Kolkata"}),
        8 if skips_empty => json!("none"),
        _ => {
            let millis = dice.pick(&[1_000_000_007, 36_000_000]);
            json!({"type": "duration", "duration": millis, "origin": "2021-02-10T03:00:00Z"})
        }
    }
}

fn aggregator(dice: &mut Dice, table: &Table) -> Value {
    const EXACT: [&str; 9] =
        ["small", "serial", "tenths", "digits", "tags", "mixed", "odd", "absent", "fine"];
    let (kind, field) = match dice.below(8) {
        0 => return json!({"type": "count"}),
        1 => ("longSum", filters::column(dice)),
        2 => ("doubleSum", dice.pick(&EXACT)),
        3 => ("floatSum", dice.pick(&EXACT[..8])),
        4 | 5 => {
            let kinds = ["longMin", "longMax", "doubleMin", "doubleMax", "floatMin", "floatMax"];
            (dice.pick(&kinds), filters::column(dice))
        }
        _ => {
            let filter = filter(dice, table);
            return json!({"type": "filtered", "filter": filter, "aggregator": aggregator(dice, table)});
        }
    };
    json!({"type": kind, "fieldName": field})
}

fn formula(dice: &mut Dice, names: &[String], depth: usize) -> Value {
    match dice.below(if depth == 0 { 3 } else { 7 }) {
        0 | 1 => {
            let kind = dice.pick(&["fieldAccess", "finalizingFieldAccess"]);
            json!({"type": kind, "fieldName": dice.pick(names)})
        }
        2 => json!({"type": "constant", "value": dice.pick(&[json!(2), json!(0), json!(-0.5)])}),
        _ => json!({
            "type": "arithmetic",
            "fn": dice.pick(&["+", "-", "*", "/", "quotient", "pow"]),
            "fields": dice.several(2, 3, |dice| formula(dice, names, depth - 1)),
        }),
    }
}

/// The aggregators and post-aggregators, and the names of those that are exact.
fn computed_columns(dice: &mut Dice, table: &Table) -> (Value, Vec<String>) {
    let (mut names, mut aggregators, mut posts) = (Vec::new(), Vec::new(), Vec::new());
    for number in 0..=dice.below(4) {
        names.push(format!("a{number}"));
        aggregators.push(with(aggregator(dice, table), json!({"name": names.last()})));
    }
    if dice.one_in(3) {
        let field = dice.pick(&["price", "wide", "__time"]);
        aggregators.push(json!({"type": "doubleSum", "name": ROUGH, "fieldName": field}));
    }
    for number in 0..dice.below(3) {
        let mut post = with(formula(dice, &names, 2), json!({"name": format!("p{number}")}));
        if post["type"] == "arithmetic" && dice.one_in(3) {
            post["ordering"] = "numericFirst".into();
        }
        posts.push(post);
        names.push(format!("p{number}"));
    }
    (json!({"aggregations": aggregators, "postAggregations": posts}), names)
}

fn dimension(dice: &mut Dice, table: &Table, name: &str) -> Value {
    let column = if dice.one_in(3) { dice.pick(&["color", "tags", "mixed"]) } else { filters::column(dice) };
    let kind = dice.pick(&["STRING", "STRING", "STRING", "LONG", "DOUBLE", "FLOAT"]);
    elaborate(
        dice,
        table,
        json!({"type": "default", "dimension": column, "outputName": name, "outputType": kind}),
    )
}

fn top_n(dice: &mut Dice, table: &Table, metrics: &[String]) -> Value {
    let dimension = dimension(dice, table, "d");
    let mut metric = match dice.below(3) {
        0 => json!(dice.pick(metrics)),
        1 => json!({"type": "numeric", "metric": dice.pick(metrics)}),
        _ => {
            let stop = dice.sometimes(2, |dice| {
                filters::literal(dice, table, innermost(&dimension)["dimension"].as_str().unwrap())
            });
            let stop = stop.filter(|_| innermost(&dimension)["outputType"] == "STRING");
            json!({"type": "dimension", "ordering": dice.pick(&ORDERINGS), "previousStop": stop})
        }
    };
    if dice.one_in(3) {
        metric = json!({"type": "inverted", "metric": metric});
    }
    json!({"dimension": dimension, "metric": metric, "threshold": count(dice)})
}

fn group_by(dice: &mut Dice, table: &Table, metrics: &[String]) -> Value {
    let count_of_dimensions = dice.pick(&[0, 1, 1, 2, 2, 3]);
    let dimensions: Value =
        (0..count_of_dimensions).map(|number| dimension(dice, table, &format!("d{number}"))).collect();
    let names = items(&dimensions).iter().map(|it| innermost(it)["outputName"].as_str().unwrap().into());
    let names: Vec<String> = names.chain(metrics.to_vec()).collect();
    let key = |dice: &mut Dice| {
        let (name, direction) = (dice.pick(&names), dice.pick(&["ascending", "descending"]));
        let ordering = if metrics.contains(&name) { "numeric" } else { dice.pick(&ORDERINGS) };
        json!({"dimension": name, "direction": direction, "dimensionOrder": ordering})
    };
    let limit_spec = (!dice.one_in(4)).then(|| {
        let (limit, offset) = (dice.sometimes(2, count), dice.sometimes(3, count));
        json!({"type": "default", "columns": dice.several(0, 3, key), "limit": limit, "offset": offset})
    });
    let having = dice.sometimes(3, |dice| having(dice, table, items(&dimensions), metrics, 2));
    json!({"dimensions": dimensions, "limitSpec": limit_spec, "having": having})
}

fn having(dice: &mut Dice, table: &Table, dimensions: &[Value], metrics: &[String], depth: usize) -> Value {
    let part = |dice: &mut Dice| having(dice, table, dimensions, metrics, depth - 1);
    // An output's name, and the column whose values are likely to match it.
    let output = |dice: &mut Dice| match dimensions.get(dice.below(dimensions.len() + 1)) {
        Some(it) => ["outputName", "dimension"].map(|key| innermost(it)[key].as_str().unwrap().to_string()),
        None => [dice.pick(metrics), "small".into()],
    };
    match dice.below(if depth == 0 { 6 } else { 10 }) {
        0..=2 => json!({
            "type": dice.pick(&["greaterThan", "lessThan", "equalTo"]),
            "aggregation": dice.pick(metrics),
            "value": dice.pick(&[json!(1), json!(0), json!(2.5), json!(7)]),
        }),
        3 => {
            let [name, source] = output(dice);
            let value = (!dice.one_in(4)).then(|| filters::literal(dice, table, &source));
            json!({"type": "dimSelector", "dimension": name, "value": value})
        }
        4 | 5 => {
            let leaf = |dice: &mut Dice| {
                let [name, source] = output(dice);
                filters::leaf(dice, table, &name, &source)
            };
            json!({"type": "filter", "filter": filters::nest(dice, 2, &leaf)})
        }
        6 => json!({"type": "not", "havingSpec": part(dice)}),
        7 | 8 => json!({"type": dice.pick(&["or", "and"]), "havingSpecs": dice.several(1, 2, part)}),
        _ => json!({"type": dice.pick(&["always", "never"])}),
    }
}

fn scan(dice: &mut Dice) -> Value {
    let mut columns = dice.several(0, 3, filters::column);
    columns.extend((!columns.is_empty()).then_some("serial"));
    columns.sort_unstable();
    columns.dedup();
    json!({
        "columns": columns,
        "order": dice.pick(&["none", "ascending", "descending"]),
        "limit": (!dice.one_in(4)).then(|| count(dice)),
        "offset": dice.sometimes(3, count),
        "batchSize": dice.sometimes(3, count),
        "resultFormat": dice.pick(&["list", "compactedList"]),
    })
}
