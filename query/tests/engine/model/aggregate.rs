//! Aggregators and post-aggregators.

use serde_json::Value;

use super::value::{compare_doubles, to_double, to_long};
use super::{Overflow, column, filter, string};
use crate::nodes::items;
use crate::table::{Cell, Row};

pub type Aggregator<'a> = Box<dyn Fn(&[&Row]) -> Result<Cell, Overflow> + 'a>;

pub fn compile(spec: &Value) -> Aggregator<'_> {
    match string(spec, "type") {
        "count" => Box::new(|rows| Ok(Cell::Long(rows.len() as i64))),
        "filtered" => {
            let (filter, inner) = (filter::compile(&spec["filter"], &column), compile(&spec["aggregator"]));
            Box::new(move |rows| {
                inner(&Vec::from_iter(rows.iter().copied().filter(|row| filter(row) == Some(true))))
            })
        }
        kind => {
            let (read, (number, fold)) = (column(string(spec, "fieldName")), kind.split_at(kind.len() - 3));
            Box::new(move |rows| {
                let cells: Vec<Cell> = rows.iter().map(|row| read(row)).collect();
                let values = cells.iter().flat_map(Cell::values).filter(|value| !value.is_null());
                // In Druid, text that is no number counts as a value, but as one that changes nothing.
                let neutral = match fold {
                    "Min" => f64::INFINITY,
                    "Max" => f64::NEG_INFINITY,
                    _ => 0.0,
                };
                let longs = values.clone().map(|value| to_long(value).unwrap_or(neutral as i64));
                let doubles = values.map(|value| to_double(value).unwrap_or(neutral));
                let result = match number {
                    "long" => fold_longs(longs, fold)?.map(Cell::Long),
                    "float" => fold_doubles(doubles, fold).map(|it| Cell::Float(it as f32)),
                    _ => fold_doubles(doubles, fold).map(Cell::Double),
                };
                Ok(result.unwrap_or(Cell::Null))
            })
        }
    }
}

fn fold_longs(values: impl Iterator<Item = i64>, fold: &str) -> Result<Option<i64>, Overflow> {
    match fold {
        "Min" => Ok(values.min()),
        "Max" => Ok(values.max()),
        _ => values.map(i128::from).reduce(|a, b| a + b).map(i64::try_from).transpose().map_err(|_| Overflow),
    }
}

fn fold_doubles(values: impl Iterator<Item = f64>, fold: &str) -> Option<f64> {
    values.reduce(|a, b| match fold {
        _ if a.is_nan() || b.is_nan() => f64::NAN,
        "Min" => std::cmp::min_by(a, b, |a, b| compare_doubles(*a, *b)),
        "Max" => std::cmp::max_by(a, b, |a, b| compare_doubles(*a, *b)),
        _ => a + b,
    })
}

pub fn post_aggregate(spec: &Value, field: &dyn Fn(&str) -> Cell) -> Cell {
    match string(spec, "type") {
        "constant" => {
            spec["value"].as_i64().map_or(Cell::Double(spec["value"].as_f64().unwrap()), Cell::Long)
        }
        "arithmetic" => {
            let operands =
                items(&spec["fields"]).iter().map(|operand| to_double(&post_aggregate(operand, field)));
            let apply = |a: f64, b: f64| match string(spec, "fn") {
                "+" => a + b,
                "-" => a - b,
                "*" => a * b,
                "/" if b == 0.0 => 0.0,
                "pow" => a.powf(b),
                _ => a / b,
            };
            operands.reduce(|a, b| Some(apply(a?, b?))).flatten().map_or(Cell::Null, Cell::Double)
        }
        _ => field(string(spec, "fieldName")),
    }
}
