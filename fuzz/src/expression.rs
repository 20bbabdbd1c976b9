//! An input is an expression. One that parses is evaluated for a row, as in a load, and in one of the
//! places of a query that take one.

use std::sync::LazyLock;

use dolmen_query::expr::{Compiler, Evaluator, Value};
use fastrand::Rng;
use serde_json::json;

use crate::Refusal;
use crate::ask::{ask_tables, query};
use crate::mutate::expression::{EXAMPLES, change};
use crate::table::PLAIN;

static COLUMNS: LazyLock<Vec<String>> =
    LazyLock::new(|| PLAIN.schema().map(|(name, _)| name.to_string()).collect());

pub fn seeds() -> Vec<Vec<u8>> {
    EXAMPLES.iter().map(|&source| source.into()).collect()
}

pub fn mutate(input: &[u8], rng: &mut Rng) -> Option<Vec<u8>> {
    Some(change(&String::from_utf8_lossy(input), rng).into())
}

pub fn run(input: &[u8]) -> Result<(), Refusal> {
    let (source, compiler) = (String::from_utf8_lossy(input), Compiler::default());
    match compiler.compile(&source) {
        Ok(expr) => {
            let row: Vec<_> = compiler.names().iter().map(|name| field(name)).collect();
            _ = Evaluator::default().evaluate(&expr, &&row[..]).map(|value| value.to_string());
        }
        // Only queries have lookups.
        Err(_) if source.contains("lookup") => {}
        Err(refusal) => return Err(refusal.into()),
    }
    let mut names = compiler.names();
    names.retain(|name| COLUMNS.contains(name));
    let draw = crc32fast::hash(input) as usize;
    let table = match draw % 101 {
        0 => "large",
        1..25 => "mixed",
        _ => "events",
    };
    let output = [None, Some("LONG"), Some("FLOAT"), Some("STRING")][draw % 4];
    let columns = json!([{"type": "expression", "name": "v", "expression": source, "outputType": output}]);
    let sums = json!([
        {"type": "doubleSum", "name": "sum", "expression": source},
        {"type": "longMax", "name": "most", "fieldName": "v"},
    ]);
    let filter = json!({"type": "expression", "expression": source});
    let posts = json!([{"type": "expression", "name": "post", "expression": source}]);
    let typed = |name: &String| {
        let kind = PLAIN.schema().find(|(it, _)| ***it == **name).map(|(_, kind)| kind.to_string());
        json!({"type": "default", "dimension": name, "outputType": kind})
    };
    let dimensions: Vec<_> = names.iter().map(typed).collect();
    let (kind, fields) = match draw / 4 % 5 {
        0 | 1 => ("scan", json!({"virtualColumns": columns, "columns": ["v"]})),
        2 => ("groupBy", json!({"virtualColumns": columns, "dimensions": ["v"], "aggregations": sums})),
        3 => ("timeseries", json!({"virtualColumns": columns, "filter": filter, "aggregations": sums})),
        _ => ("groupBy", json!({"dimensions": dimensions, "postAggregations": posts})),
    };
    ask_tables(&query(kind, table, fields))
}

fn field(name: &str) -> Value<'static> {
    let text = |text: &'static str| Value::Text(text.into());
    match name {
        "n" => 7.into(),
        "zero" => 0.into(),
        "big" => i64::MIN.into(),
        "t" | "__time" => 1_615_734_566_535.into(),
        "d" | "price" => 2.5.into(),
        "f" => f64::NAN.into(),
        "s" => text("Hello"),
        "digits" => text("12"),
        "wide" => text("é🙂z"),
        "zone" => text("Asia/Tokyo"),
        "tags" => Value::array(vec![text("b"), text("a"), text("c")]),
        "longs" => Value::array(vec![3.into(), Value::Null, 1.into()]),
        "one" => Value::array(vec![text("x")]),
        "none" => Value::array(Vec::new()),
        _ => Value::Null,
    }
}
