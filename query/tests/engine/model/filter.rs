//! Filters and having specs. `None` is SQL's unknown.

use std::cmp::Ordering;

use serde_json::Value;

use super::extraction::{extract, innermost, values_or_null};
use super::value::{compare_doubles, compare_texts, decimal, spell};
use super::{Reader, string, time};
use crate::nodes::items;
use crate::table::Cell;

pub type Condition<'a, R> = Box<dyn Fn(&R) -> Option<bool> + 'a>;
type Test<'a> = Box<dyn Fn(&Cell) -> bool + 'a>;

fn any(verdicts: impl Iterator<Item = Option<bool>>) -> Option<bool> {
    // True beats unknown, which beats false.
    verdicts.max_by_key(|verdict| verdict.map_or(1, |known| 2 * u8::from(known))).unwrap_or(Some(false))
}

fn not(verdict: Option<bool>) -> Option<bool> {
    verdict.map(|verdict| !verdict)
}

pub fn compile<'a, R: 'a>(filter: &'a Value, column: &dyn Fn(&str) -> Reader<'a, R>) -> Condition<'a, R> {
    let parts: Vec<_> = items(&filter["fields"])
        .iter()
        .chain(filter.get("field"))
        .map(|part| compile(part, column))
        .collect();
    match filter["type"].as_str().unwrap_or("true") {
        "true" => Box::new(|_| Some(true)),
        "false" => Box::new(|_| Some(false)),
        "or" => Box::new(move |row| any(parts.iter().map(|part| part(row)))),
        "and" => Box::new(move |row| not(any(parts.iter().map(|part| not(part(row)))))),
        "not" => Box::new(move |row| not(parts[0](row))),
        "istrue" => Box::new(move |row| Some(parts[0](row) == Some(true))),
        "isfalse" => Box::new(move |row| Some(parts[0](row) == Some(false))),
        "columnComparison" => {
            let specs = items(&filter["dimensions"]);
            let readers = Vec::from_iter(specs.iter().map(|it| column(string(innermost(it), "dimension"))));
            Box::new(move |row| {
                let texts = |(spec, read): (_, &Reader<'a, R>)| {
                    Vec::from_iter(values_or_null(spec, &read(row)).iter().map(spell))
                };
                let lists = Vec::from_iter(specs.iter().zip(&readers).map(texts));
                Some(
                    lists.iter().all(|one| lists.iter().all(|other| one.iter().any(|it| other.contains(it)))),
                )
            })
        }
        kind => {
            let read = column(filter["column"].as_str().unwrap_or_else(|| string(filter, "dimension")));
            let finds_null = match kind {
                "selector" => filter["value"].is_null(),
                "in" | "inType" => items(&filter["values"]).contains(&Value::Null),
                _ => kind == "null",
            };
            let test = test_of(filter);
            let verdict = move |value: &Cell| {
                let value = &extract(&filter["extractionFn"], value);
                if value.is_null() { finds_null.then_some(true) } else { Some(test(value)) }
            };
            Box::new(move |row| any(read(row).values().iter().map(&verdict)))
        }
    }
}

/// Having specs have no unknown: a comparison with null is false.
pub fn having<'a, R: 'a>(
    spec: &'a Value,
    column: &dyn Fn(&str) -> Reader<'a, R>,
) -> Box<dyn Fn(&R) -> bool + 'a> {
    let parts = items(&spec["havingSpecs"]).iter().chain(spec.get("havingSpec"));
    let parts: Vec<_> = parts.map(|part| having(part, column)).collect();
    match spec["type"].as_str().unwrap_or("always") {
        "always" => Box::new(|_| true),
        "never" => Box::new(|_| false),
        "and" => Box::new(move |row| parts.iter().all(|part| part(row))),
        "or" => Box::new(move |row| parts.iter().any(|part| part(row))),
        "not" => Box::new(move |row| !parts[0](row)),
        "filter" => {
            let filter = compile(&spec["filter"], column);
            Box::new(move |row| filter(row) == Some(true))
        }
        "dimSelector" => {
            let (read, wanted) =
                (column(string(spec, "dimension")), literal(&spec["value"]).unwrap_or_default());
            Box::new(move |row| match read(row) {
                Cell::Null => wanted.is_empty(),
                value => equals(&value, &wanted),
            })
        }
        comparison => {
            let wanted = match comparison {
                "lessThan" => Ordering::Less,
                "equalTo" => Ordering::Equal,
                _ => Ordering::Greater,
            };
            let (read, value) = (column(string(spec, "aggregation")), spec["value"].to_string());
            Box::new(move |row| by_value(&read(row), &value) == Some(wanted))
        }
    }
}

fn literal(value: &Value) -> Option<String> {
    (!value.is_null()).then(|| value.as_str().map_or_else(|| value.to_string(), String::from))
}

/// Compares a number with a literal read as that number's type, if it can be.
fn by_value(value: &Cell, literal: &str) -> Option<Ordering> {
    match *value {
        Cell::Long(long) => match literal.parse::<i128>() {
            Ok(whole) => Some(i128::from(long).cmp(&whole)),
            Err(_) => Some(compare_doubles(long as f64, decimal(literal)?)),
        },
        Cell::Float(float) => {
            Some(compare_doubles(float.into(), (literal.parse::<f64>().ok()? as f32).into()))
        }
        Cell::Double(double) => Some(compare_doubles(double, literal.parse().ok()?)),
        _ => None,
    }
}

fn equals(value: &Cell, literal: &str) -> bool {
    if let Cell::Text(text) = value {
        **text == *literal
    } else {
        by_value(value, literal) == Some(Ordering::Equal)
    }
}

/// Where a value lies from a bound. Text that is no number is below every number.
fn place(value: &Cell, bound: &str, ordering: &str) -> Ordering {
    match value {
        Cell::Text(text) => compare_texts(text, bound, ordering),
        _ if ordering == "numeric" => by_value(value, bound).unwrap_or(Ordering::Greater),
        _ => compare_texts(&spell(value).unwrap(), bound, ordering),
    }
}

fn between<'a>(filter: &Value, open: [&str; 2], ordering: &'a str) -> Test<'a> {
    let ends = [("lower", open[0], Ordering::Greater), ("upper", open[1], Ordering::Less)]
        .map(|(end, open, inside)| (literal(&filter[end]), filter[open] == true, inside));
    Box::new(move |value| {
        ends.iter().all(|(bound, is_open, inside)| {
            let place = bound.as_ref().map(|bound| place(value, bound, ordering));
            place.is_none_or(|place| place == *inside || (place.is_eq() && !is_open))
        })
    })
}

/// What a filter asks of a value that is not null.
fn test_of(filter: &Value) -> Test<'_> {
    fn on_text<'a>(test: impl Fn(&str) -> bool + 'a) -> Test<'a> {
        Box::new(move |value| test(&spell(value).unwrap()))
    }
    let one_of = |values: &[Value]| -> Test<'_> {
        let literals: Vec<_> = values.iter().filter_map(literal).collect();
        Box::new(move |value| literals.iter().any(|literal| equals(value, literal)))
    };
    let is_typed_as_text = filter["matchValueType"] == "STRING";
    match string(filter, "type") {
        "null" => one_of(&[]),
        "selector" => one_of(std::slice::from_ref(&filter["value"])),
        "in" => one_of(items(&filter["values"])),
        "equals" if is_typed_as_text => one_of(std::slice::from_ref(&filter["matchValue"])),
        "equals" => {
            let wanted = literal(&filter["matchValue"]).unwrap();
            Box::new(move |value| place(value, &wanted, "numeric").is_eq())
        }
        "inType" if is_typed_as_text => one_of(items(&filter["values"])),
        "inType" => {
            let wanted = Vec::from_iter(items(&filter["values"]).iter().filter_map(literal));
            Box::new(move |value| wanted.iter().any(|wanted| place(value, wanted, "numeric").is_eq()))
        }
        "bound" => between(filter, ["lowerStrict", "upperStrict"], string(filter, "ordering")),
        "range" => between(
            filter,
            ["lowerOpen", "upperOpen"],
            if is_typed_as_text { "lexicographic" } else { "numeric" },
        ),
        "interval" => {
            let ends =
                |interval: std::ops::Range<i64>| [interval.start, interval.end].map(|end| end.to_string());
            let intervals: Vec<_> = time::intervals(&filter["intervals"]).into_iter().map(ends).collect();
            Box::new(move |value| {
                let reaches = |end: &str| place(value, end, "numeric").is_ge();
                intervals.iter().any(|[start, end]| reaches(start) && !reaches(end))
            })
        }
        "like" => on_text(|text| like(string(filter, "pattern"), text)),
        "regex" => on_text(regex(string(filter, "pattern"))),
        "search" => {
            let spec = &filter["query"];
            let fold =
                |text: &str| if spec["caseSensitive"] == true { text.into() } else { text.to_lowercase() };
            let needles = items(&spec["values"]).iter().chain(spec.get("value"));
            let needles: Vec<String> = needles.map(|needle| fold(needle.as_str().unwrap())).collect();
            on_text(move |text| needles.iter().all(|needle| fold(text).contains(needle)))
        }
        other => panic!("the model has no filter {other}"),
    }
}

fn like(pattern: &str, text: &str) -> bool {
    let (mut pattern_rest, mut text_rest) = (pattern.chars(), text.chars());
    match (pattern_rest.next(), text_rest.next()) {
        (None, letter) => letter.is_none(),
        (Some('%'), letter) => {
            like(pattern_rest.as_str(), text) || (letter.is_some() && like(pattern, text_rest.as_str()))
        }
        (Some(wanted), letter) => {
            letter.is_some_and(|letter| wanted == '_' || wanted == letter)
                && like(pattern_rest.as_str(), text_rest.as_str())
        }
    }
}

fn regex(pattern: &str) -> fn(&str) -> bool {
    match pattern {
        "^[a-r]" => |text| text.starts_with(|first| ('a'..='r').contains(&first)),
        "[37]$" => |text| text.ends_with(['3', '7']),
        r"^\d+$" => |text| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()),
        r"\.5|e" => |text| text.contains(".5") || text.contains('e'),
        other => panic!("the model has no regex {other}"),
    }
}
