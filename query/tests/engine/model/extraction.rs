//! Extraction functions and dimension specs, one value at a time.

use dolmen_model::number::format_double;
use dolmen_model::{Zone, time};
use serde_json::Value;

use super::string;
use super::value::{spell, to_double, to_long};
use crate::nodes::items;
use crate::table::{Cell, text};

/// Without a function the value stays as it is.
pub fn extract(function: &Value, value: &Cell) -> Cell {
    let spelt = spell(value);
    let result = match function["type"].as_str() {
        None => return value.clone(),
        Some("cascade") => {
            return items(&function["extractionFns"])
                .iter()
                .fold(value.clone(), |value, it| extract(it, &value));
        }
        Some("upper") => spelt.map(|it| it.to_uppercase()),
        Some("strlen") => spelt.map(|it| it.encode_utf16().count().to_string()),
        Some("partial") => spelt.filter(|it| it.contains(string(function, "expr"))),
        Some("stringFormat") => {
            Some(string(function, "format").replace("%s", spelt.as_deref().unwrap_or("null")))
        }
        Some("lookup") => {
            let found = spelt.as_ref().and_then(|key| function["lookup"]["map"][key].as_str());
            let found = found.or(function["replaceMissingValueWith"].as_str()).map(String::from);
            found.or(spelt.filter(|_| function["retainMissingValue"] == true))
        }
        Some("bucket") => to_double(value).or_else(|| spelt?.parse().ok()).map(|value| {
            let size = function["size"].as_f64().unwrap();
            let start = (value / size).floor() * size;
            if start as i64 as f64 == start { (start as i64).to_string() } else { format_double(start) }
        }),
        Some("timeFormat") => to_long(value).map(|millis| {
            let written = time::format_in(millis, &Zone::parse(string(function, "timeZone")).unwrap());
            let end = written.find('T').unwrap();
            match string(function, "format") {
                "MM-dd" => written[end - 5..end].into(),
                _ => written[end + 1..end + 3].into(),
            }
        }),
        Some(other) => panic!("the model has no extraction function {other}"),
    };
    result.map_or(Cell::Null, text)
}

/// The spec that names the column, the output and its type.
pub fn innermost(spec: &Value) -> &Value {
    spec.get("delegate").map_or(spec, innermost)
}

/// What is left of a row's values, perhaps nothing.
pub fn values(spec: &Value, cell: &Cell) -> Vec<Cell> {
    let Some(delegate) = spec.get("delegate") else {
        return cell.values().iter().map(|value| extract(&spec["extractionFn"], value)).collect();
    };
    let keeps = |value: &Cell| match spec["prefix"].as_str() {
        Some(prefix) => spell(value).is_some_and(|it| it.starts_with(prefix)),
        None => spec["isWhitelist"] == items(&spec["values"]).contains(&spell(value).into()),
    };
    values(delegate, cell).into_iter().filter(keeps).collect()
}

pub fn values_or_null(spec: &Value, cell: &Cell) -> Vec<Cell> {
    Cell::List(values(spec, cell)).values().to_vec()
}
