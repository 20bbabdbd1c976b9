//! Answers in one shape, SQL's rows, and whether two of them are equal.
//!
//! Order counts. Integers and text must be identical. Floats may differ in their last digits, because
//! the two systems add them in different orders.

use anyhow::{Context, Result};
use serde_json::Value;

use crate::queries::{Grouping, Query};

const RELATIVE_TOLERANCE: f64 = 1e-9;

pub type Rows = Vec<Vec<Value>>;

/// The rows that the query's SQL would give, from the answer to its native form.
pub fn from_native(query: &Query, answer: &Value) -> Result<Rows> {
    let list = |value: &Value| value.as_array().cloned().with_context(|| format!("{value} is not a list"));
    let field = |row: &Value, name| row.get(name).cloned().with_context(|| format!("no {name} in {row}"));
    let row = |key: Option<Value>, result: &Value| -> Result<Vec<Value>> {
        let aggregates = query.aggregates.iter().map(|aggregate| field(result, aggregate.name));
        key.into_iter().map(Ok).chain(aggregates).collect()
    };

    let mut rows = Rows::new();
    for bucket in list(answer)? {
        let result = field(&bucket, "result")?;
        match query.grouping {
            Grouping::None => rows.push(row(None, &result)?),
            Grouping::Year => {
                let year = bucket["timestamp"].as_str().and_then(year_starting_at);
                let year = year.with_context(|| format!("{bucket} is not at the start of a year"))?;
                rows.push(row(Some(year.into()), &result)?);
            }
            Grouping::Top(dimension) => {
                for result in list(&result)? {
                    rows.push(row(Some(field(&result, dimension)?), &result)?);
                }
            }
        }
    }
    Ok(rows)
}

fn year_starting_at(timestamp: &str) -> Option<i64> {
    timestamp.strip_suffix("-01-01T00:00:00.000Z")?.parse().ok()
}

/// The first difference between two answers, in words.
pub fn difference(found: &Rows, expected: &Rows) -> Option<String> {
    let equal = |a: &[Value], b: &[Value]| a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same(a, b));
    match found.iter().zip(expected).position(|(a, b)| !equal(a, b)) {
        Some(at) => {
            let (found, expected) = (Value::from(&found[at][..]), Value::from(&expected[at][..]));
            Some(format!("row {} is {found}, not {expected}", at + 1))
        }
        None if found.len() != expected.len() => {
            Some(format!("{} rows, not {}", found.len(), expected.len()))
        }
        None => None,
    }
}

fn same(a: &Value, b: &Value) -> bool {
    match (a.as_f64(), b.as_f64()) {
        (Some(x), Some(y)) if a.is_f64() && b.is_f64() => {
            (x - y).abs() <= RELATIVE_TOLERANCE * x.abs().max(y.abs())
        }
        _ => a == b,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn differ(found: Value, expected: Value) -> Option<String> {
        difference(&serde_json::from_value(found).unwrap(), &serde_json::from_value(expected).unwrap())
    }

    fn rows(name: &str, answer: Value) -> Result<Value> {
        let query = crate::queries::all().into_iter().find(|query| query.name == name).unwrap();
        from_native(&query, &answer).map(Value::from)
    }

    #[test]
    fn floats_agree_to_a_billionth_of_their_size() {
        assert_eq!(differ(json!([[2e11, 0.0]]), json!([[2e11 + 100.0, 0.0]])), None);
        assert!(differ(json!([[2e11]]), json!([[2e11 + 300.0]])).is_some());
        assert!(differ(json!([[1e-12]]), json!([[0.0]])).is_some());
    }

    #[test]
    fn everything_else_must_be_identical() {
        assert_eq!(differ(json!([["7", 7, null]]), json!([["7", 7, null]])), None);
        assert!(differ(json!([[10_000_000_000_001_i64]]), json!([[10_000_000_000_000_i64]])).is_some());
        for other in [json!(7.0), json!("7"), json!(null)] {
            assert!(differ(json!([[other]]), json!([[7]])).is_some());
        }
    }

    #[test]
    fn order_and_size_count() {
        let tied = json!([["10", 5], ["9", 5]]);
        assert_eq!(
            differ(json!([["9", 5], ["10", 5]]), tied.clone()).unwrap(),
            r#"row 1 is ["9",5], not ["10",5]"#
        );
        assert_eq!(differ(json!([["10", 5]]), tied).unwrap(), "1 rows, not 2");
        assert!(differ(json!([[1]]), json!([[1, 2]])).is_some());
    }

    #[test]
    fn native_answers_become_rows_in_the_order_of_the_sql() {
        let sums = json!({"quantity": 4, "tax": 3.0, "discount": 2.0, "price": 1.0});
        let year = json!([{"timestamp": "1993-01-01T00:00:00.000Z", "result": sums}]);
        assert_eq!(rows("sum_all", year.clone()).unwrap(), json!([[1.0, 2.0, 3.0, 4]]));
        assert_eq!(rows("sum_all_year", year).unwrap(), json!([[1993, 1.0, 2.0, 3.0, 4]]));
        let top = json!([{"result": [{"quantity": 9, "l_partkey": "3"}, {"quantity": 8, "l_partkey": "1"}]}]);
        assert_eq!(rows("top_100_parts", top).unwrap(), json!([["3", 9], ["1", 8]]));
    }

    #[test]
    fn an_answer_of_the_wrong_shape_is_an_error() {
        assert_eq!(rows("sum_price", json!([{"result": {}}])).unwrap_err().to_string(), "no price in {}");
        assert!(rows("sum_price", json!("busy")).is_err());
        assert!(
            rows("sum_all_year", json!([{"timestamp": "1993-02-01T00:00:00.000Z", "result": {}}])).is_err()
        );
    }
}
