//! Answers in one shape, SQL's rows, and whether two of them are equal.
//!
//! Order counts. Integers and text must be identical. Floats may differ in their last digits, because systems
//! add them in different orders. An estimate must lie within the bounds that the exact answer has in its
//! place.

use std::slice;

use anyhow::{Context, Result, bail};
use jiff::Timestamp;
use serde_json::Value;

use crate::queries::Query;

const RELATIVE_TOLERANCE: f64 = 1e-9;

pub type Rows = Vec<Vec<Value>>;

/// The rows that the query's SQL would give, from the answer to its native form.
pub fn from_native(query: &Query, answer: &Value) -> Result<Rows> {
    let mut rows = Rows::new();
    for entry in list(answer)? {
        let results = match query.native["queryType"].as_str() {
            Some("timeseries") => slice::from_ref(field(entry, "result")?),
            Some("groupBy") => slice::from_ref(field(entry, "event")?),
            Some("scan") => list(field(entry, "events")?)?,
            _ => list(field(entry, "result")?)?,
        };
        let has_buckets = query.native.get("granularity").is_some_and(|it| it != "all");
        let time = has_buckets.then(|| millis(field(entry, "timestamp")?)).transpose()?;
        for result in results {
            let cells = query.columns.iter().map(|name| field(result, name).cloned());
            rows.push(time.map(|time| Ok(time.into())).into_iter().chain(cells).collect::<Result<_>>()?);
        }
    }
    Ok(rows)
}

fn list(value: &Value) -> Result<&[Value]> {
    value.as_array().map(Vec::as_slice).with_context(|| format!("{value} is not a list"))
}

fn field<'a>(row: &'a Value, name: &str) -> Result<&'a Value> {
    row.get(name).with_context(|| format!("no {name} in {row}"))
}

fn millis(time: &Value) -> Result<i64> {
    let parsed = time.as_str().and_then(|text| text.parse::<Timestamp>().ok());
    Ok(parsed.with_context(|| format!("{time} is not a time"))?.as_millisecond())
}

/// What Dolmen must answer elsewhere, having given these rows. Quantiles vary from run to run, and nothing
/// else does.
pub fn repeated(query: &Query, rows: &Rows) -> Rows {
    const SPREAD: f64 = 1.5;
    let cell = |cell: &Value| match cell.as_f64() {
        Some(estimate) if query.bounds.is_some() && cell.is_f64() => {
            [estimate / SPREAD, estimate * SPREAD].into()
        }
        _ => cell.clone(),
    };
    rows.iter().map(|row| row.iter().map(cell).collect()).collect()
}

pub fn ensure_equal(query: &Query, found: &Rows, expected: &Rows) -> Result<()> {
    difference(found, expected).map_or(Ok(()), |difference| bail!("{} is wrong: {difference}", query.name))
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

fn same(found: &Value, expected: &Value) -> bool {
    if let Some([least, greatest]) = expected.as_array().map(Vec::as_slice) {
        return found.is_number() && (least.as_f64()..=greatest.as_f64()).contains(&found.as_f64());
    }
    match (found.as_f64(), expected.as_f64()) {
        (Some(x), Some(y)) if found.is_f64() && expected.is_f64() => {
            (x - y).abs() <= RELATIVE_TOLERANCE * x.abs().max(y.abs())
        }
        _ => found == expected,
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
        let query = crate::queries::tpch::all().into_iter().find(|query| query.name == name).unwrap();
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
    fn an_estimate_must_be_within_its_bounds() {
        let fits = |estimate| differ(json!([[estimate]]), json!([[[94.0, 106.0]]])).is_none();
        let estimates = [json!(94), json!(106.0), json!(93.9), json!(107), json!(null), json!("100")];
        assert_eq!(estimates.map(fits), [true, true, false, false, false, false]);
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
        assert_eq!(rows("sum_all_year", year).unwrap(), json!([[725_846_400_000_i64, 1.0, 2.0, 3.0, 4]]));
        let top = json!([{"result": [{"quantity": 9, "l_partkey": "3"}, {"quantity": 8, "l_partkey": "1"}]}]);
        assert_eq!(rows("top_100_parts", top).unwrap(), json!([["3", 9], ["1", 8]]));
    }

    #[test]
    fn an_answer_of_the_wrong_shape_is_an_error() {
        assert_eq!(rows("sum_price", json!([{"result": {}}])).unwrap_err().to_string(), "no price in {}");
        assert!(rows("sum_price", json!("busy")).is_err());
        assert!(rows("sum_all_year", json!([{"timestamp": "1993", "result": {}}])).is_err());
    }
}
