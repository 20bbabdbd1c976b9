//! What is packed for a cache, and under which fingerprint.

use dolmen_query::{Engine, Plan, Slice};
use futures::TryStreamExt;
use futures::executor::block_on;
use serde_json::{Value, json};

use crate::nodes::{ask, plan, query, with};
use crate::random::LARGE;
use crate::table::{row, slice, text};

fn count_by(dimension: &str) -> Value {
    query("groupBy", json!({"dimensions": [dimension], "aggregations": [{"type": "count", "name": "n"}]}))
}

/// Checks that the parts add up to the answer, and gives the position and size of each packed one.
fn packed(query: &Value, slices: &[Slice], wanted: &[usize]) -> Vec<(usize, usize)> {
    let (engine, plan) = (Engine::new(3, 1 << 30).unwrap(), plan(query));
    let mut result = block_on(engine.execute_packing(&plan, slices.to_vec(), wanted)).unwrap();
    assert_eq!(result.rest.len(), usize::from(result.each.len() < slices.len()));
    let each = result.each.iter().map(|(_, bytes)| bytes.clone()).collect();
    result.rest.push(block_on(engine.unpack(&plan, each)).unwrap());
    let answer = block_on(engine.merge(&plan, result.rest, None).try_concat()).unwrap();
    assert!(serde_json::from_slice::<Value>(&answer).unwrap() == ask(slices, query).unwrap());
    result.each.iter().map(|(position, bytes)| (*position, bytes.len())).collect()
}

/// A slice of `rows` rows with `values` distinct strings of `length` bytes.
fn strings(rows: usize, values: usize, length: usize) -> Slice {
    let rows = (0..rows).map(|number| row("2020-01-01", [text(format!("{:0length$}", number % values))]));
    slice(&["d"], &Vec::from_iter(rows))
}

#[test]
fn the_wanted_slices_are_packed_whatever_their_size() {
    let slices = [&LARGE.layouts[0][..], &LARGE.layouts[1]].concat();
    let positions =
        |wanted: &[usize]| Vec::from_iter(packed(&count_by("color"), &slices, wanted).iter().map(|it| it.0));
    let all = Vec::from_iter(0..slices.len());
    assert_eq!(positions(&all), all);
    assert_eq!(positions(&[3, 0, 3, 999]), [0, 3]);
    assert!(positions(&[]).is_empty());
}

#[test]
fn only_small_results_are_packed() {
    for (rows, values, length, is_packed) in
        [(100, 100, 10, true), (2000, 2000, 10, false), (20_000, 2000, 10, true), (20_000, 2000, 200, false)]
    {
        let each = packed(&count_by("d"), &[strings(rows, values, length)], &[0]);
        assert_eq!(each.len(), usize::from(is_packed), "{rows} rows of {values} values");
    }
}

#[test]
fn packing_ends_with_the_first_result_that_does_not_pay() {
    let slices = [strings(10, 2, 10), strings(2000, 2000, 10), strings(3000, 2, 10), strings(10, 2, 10)];
    let each = packed(&count_by("d"), &slices, &[0, 1, 2, 3]);
    assert!(matches!(each[..], [(2, _)]), "{each:?}");
}

#[test]
fn only_so_much_is_packed_in_all() {
    let each = packed(&count_by("d"), &vec![strings(2000, 200, 1000); 100], &Vec::from_iter(0..100));
    assert!((15 << 20..=16 << 20).contains(&each.iter().map(|it| it.1).sum::<usize>()));
}

#[test]
fn thousands_of_tiny_segments_are_all_packed() {
    let each = packed(&count_by("d"), &vec![strings(30, 3, 5); 3000], &Vec::from_iter(0..3000));
    assert!(each.len() == 3000 && each.iter().all(|it| it.1 < 100));
}

#[test]
fn a_fingerprint_covers_what_bears_on_a_partial_and_no_more() {
    let fingerprint = |fields| plan(&with(count_by("d"), fields)).fingerprint().unwrap();
    let finishing = json!({
        "intervals": ["2020/2021"],
        "context": {"queryId": "q", "priority": 3},
        "postAggregations": [{"type": "constant", "name": "c", "value": 1}],
        "having": {"type": "greaterThan", "aggregation": "n", "value": 1},
        "limitSpec": {"type": "default", "columns": ["n"], "limit": 3},
        "aggregations": [{"name": "n", "type": "count"}],
    });
    assert_eq!(fingerprint(finishing), fingerprint(json!({})));

    let among = |values| json!({"filter": {"type": "in", "dimension": "d", "values": values}});
    let different = [
        json!({}),
        json!({"dataSource": "other"}),
        json!({"granularity": "day"}),
        json!({"granularity": {"type": "period", "period": "P1D", "timeZone": "Asia/Tokyo"}}),
        json!({"dimensions": ["e"]}),
        json!({"dimensions": [{"dimension": "d", "outputType": "LONG"}]}),
        json!({"aggregations": [{"type": "longSum", "name": "n", "fieldName": "d"}]}),
        among(json!(["a", "bc"])),
        among(json!(["ab", "c"])),
        among(json!([null])),
        among(json!(["null"])),
    ];
    assert_eq!(std::collections::HashSet::from(different.clone().map(fingerprint)).len(), different.len());
    assert_eq!(plan(&query("scan", json!({}))).fingerprint(), None);
}

#[test]
fn the_context_reaches_another_node() {
    let flags = |context| {
        let theirs =
            Plan::from_source(plan(&query("scan", json!({"context": context}))).source()).unwrap().context;
        [theirs.use_cache, theirs.populate_cache, theirs.allow_stale, theirs.allow_partial]
    };
    assert_eq!(flags(json!({})), [true, true, true, false]);
    assert_eq!(flags(json!({"useCache": "false", "returnPartialResults": true})), [false, true, true, true]);
    assert_eq!(flags(json!({"populateCache": false, "allowStale": "FALSE"})), [true, false, false, false]);
    assert!(Plan::from_source("{").unwrap_err().to_string().contains("not JSON"));
}
