//! Whether the engine's answer is the model's.

use std::collections::HashSet;

use dolmen_query::{Error, Slice};
use serde_json::Value;

use crate::model::{self, Overflow};
use crate::nodes::{Nodes, items};
use crate::random::{COLUMNS, ROUGH, Table};
use crate::table::Row;

/// Asks `query` of each layout, and says where the first wrong answer differs.
pub fn check(table: &Table, query: &Value, runs: &[(&Nodes, &[Slice])]) -> Result<(), String> {
    let answers = runs.iter().map(|(nodes, slices)| nodes.ask(slices, query));
    let verdicts: Vec<_> = if query["queryType"] == "scan" {
        let matching = model::matching(&table.rows, query);
        answers
            .map(|answer| same_scan(&answer.map_err(|error| error.to_string())?, &matching, query))
            .collect()
    } else {
        let expected = model::answer(&table.rows, query);
        let verdict = |answer| match (answer, &expected) {
            (Ok(answer), Ok(expected)) => same(&answer, expected, ""),
            (Err(Error::Overflow { .. }), Err(Overflow)) => Ok(()),
            (Err(error), _) => Err(format!("the engine failed: {error}")),
            (Ok(_), Err(Overflow)) => Err("an overflow went unnoticed".into()),
        };
        answers.map(verdict).collect()
    };
    let mut verdicts = verdicts.into_iter().enumerate();
    verdicts.try_for_each(|(run, verdict)| verdict.map_err(|cause| format!("run {run}: {cause}\nof {query}")))
}

/// Exact, but for the time of the bucket `all` and for a sum that depends on the order of its terms.
pub fn same(found: &Value, expected: &Value, key: &str) -> Result<(), String> {
    let is_same = match (found, expected) {
        (Value::Array(found), Value::Array(expected)) => {
            for (index, (found, expected)) in found.iter().zip(expected).enumerate() {
                same(found, expected, key).map_err(|cause| format!("[{index}]{cause}"))?;
            }
            if found.len() != expected.len() {
                return Err(format!(" has {} items, not {}", found.len(), expected.len()));
            }
            true
        }
        (Value::Object(found), Value::Object(expected)) if found.keys().eq(expected.keys()) => {
            for ((key, found), expected) in found.iter().zip(expected.values()) {
                same(found, expected, key).map_err(|cause| format!(".{key}{cause}"))?;
            }
            true
        }
        (Value::String(_), Value::Null) if key == "timestamp" => true,
        (Value::Number(found), Value::Number(expected)) if key == ROUGH && found.is_f64() => {
            let (found, expected) = (found.as_f64().unwrap(), expected.as_f64().unwrap());
            (found - expected).abs() <= 1e-9 * expected.abs()
        }
        _ => found == expected,
    };
    if is_same { Ok(()) } else { Err(format!(" is {found}, not {expected}")) }
}

/// A scan may choose among rows that its order does not tell apart, so each event is traced to its
/// row by the column `serial`.
fn same_scan(answer: &Value, matching: &[&Row], query: &Value) -> Result<(), String> {
    let mut times: Vec<_> = matching.iter().map(|row| row.time).collect();
    if query["order"] == "descending" {
        times.reverse();
    }
    let times = model::page(times, query);
    let names: Vec<&str> = match items(&query["columns"]) {
        [] => COLUMNS.into_iter().chain(["__time"]).collect(),
        names => names.iter().map(|name| name.as_str().unwrap()).collect(),
    };
    let columns: Vec<_> = names.iter().map(|&name| (name, model::column(name))).collect();
    let serial = model::column("serial");
    let serials: Vec<_> = matching.iter().map(|row| model::to_json(&serial(row)).as_i64()).collect();

    let (mut seen, mut found_times) = (HashSet::new(), Vec::new());
    for batch in items(answer) {
        let events = items(&batch["events"]);
        if events.is_empty() || query["batchSize"].as_u64().is_some_and(|size| events.len() as u64 > size) {
            return Err(format!("a batch has {} events", events.len()));
        }
        for event in events {
            let field = |name: &str| match query["resultFormat"] == "compactedList" {
                true => {
                    items(&batch["columns"]).iter().position(|it| it == name).and_then(|at| event.get(at))
                }
                false => event.get(name),
            };
            let position = serials.binary_search(&field("serial").and_then(Value::as_i64)).ok();
            let position = position.filter(|&position| seen.insert(position));
            let row = matching[position.ok_or_else(|| format!("{event} does not match, or came twice"))?];
            for (name, read) in &columns {
                same(field(name).unwrap_or(&Value::Null), &model::to_json(&read(row)), name)
                    .map_err(|cause| format!("{name} of {event}{cause}"))?;
            }
            found_times.push(row.time);
        }
    }
    if found_times.len() != times.len() {
        return Err(format!("there are {} events, not {}", found_times.len(), times.len()));
    }
    let is_ordered = query["order"] == "ascending" || query["order"] == "descending";
    if is_ordered && found_times != times {
        Err("the events are not the first in order".into())
    } else {
        Ok(())
    }
}
