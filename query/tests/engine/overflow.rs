//! A long sum is an error exactly when its true value does not fit a long.

use dolmen_query::Error;
use serde_json::{Value, json};

use crate::nodes::{Nodes, Route, query, rows_of, with};
use crate::table::{Cell, row, slice, text};

/// What each query type makes of the sum, in one segment or two, on one engine or two.
fn sums(values: &[i64], stored_as: fn(i64) -> Cell) -> Vec<Result<Value, Error>> {
    let rows: Vec<_> = values.iter().map(|&value| row("2022-05-05", [text("x"), stored_as(value)])).collect();
    let (names, (front, back)) = (["d", "amount"], rows.split_at(rows.len() / 2));
    let (whole, halves) = ([slice(&names, &rows)], [slice(&names, front), slice(&names, back)]);
    let sum = json!({"type": "longSum", "name": "total", "fieldName": "amount"});
    let filter = json!({"type": "selector", "dimension": "d", "value": "x"});
    let filtered = json!({"type": "filtered", "filter": filter, "aggregator": sum});
    let mut sums = Vec::new();
    for (engines, slices, route) in [
        (1, &whole[..], Route::Direct),
        (1, &halves, Route::Direct),
        (2, &halves, Route::Direct),
        (2, &halves, Route::Wire),
        (1, &halves, Route::Cache),
    ] {
        let nodes = Nodes::new(engines, 2).by(route);
        for (kind, fields) in [
            ("timeseries", json!({})),
            ("timeseries", json!({"context": {"useBlockStatistics": false}})),
            ("timeseries", json!({"aggregations": [filtered], "granularity": "day"})),
            ("topN", json!({"dimension": "d", "metric": "total", "threshold": 1})),
            ("groupBy", json!({"dimensions": ["d", "absent"]})),
        ] {
            let answer = nodes.ask(slices, &query(kind, with(json!({"aggregations": [sum]}), fields)));
            sums.push(answer.map(|answer| rows_of(&answer)[0]["total"].clone()));
        }
    }
    sums
}

const STORAGE: [fn(i64) -> Cell; 2] = [Cell::Long, |value| text(value.to_string())];

#[test]
fn a_sum_beyond_a_long_is_an_error_that_names_it() {
    // The last two wrap all the way round to zero.
    let cases = [&[i64::MAX, 1][..], &[-1, i64::MIN], &[1 << 61; 4], &[i64::MIN; 2], &[1 << 52; 4096]];
    for values in cases {
        for sum in STORAGE.into_iter().flat_map(|stored_as| sums(values, stored_as)) {
            assert_eq!(sum.unwrap_err().to_string(), r#"long overflow in the sum "total"; use doubleSum"#);
        }
    }
}

#[test]
fn a_sum_that_only_wraps_on_the_way_is_right() {
    let there_and_back = [[i64::MAX; 3000], [-i64::MAX; 3000]].concat();
    for (values, expected) in [
        (&[i64::MAX, i64::MAX, i64::MIN, i64::MIN + 9][..], 7),
        (&[i64::MAX, 5, -2, -3], i64::MAX),
        (&[i64::MIN, -1, 1, 0], i64::MIN),
        (&there_and_back, 0),
    ] {
        for sum in STORAGE.into_iter().flat_map(|stored_as| sums(values, stored_as)) {
            assert_eq!(sum.unwrap(), expected);
        }
    }
}
