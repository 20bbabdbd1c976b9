//! Unions, subqueries, searches and metadata, over segments on one node and unpublished events on another.

use serde_json::json;

use super::observe::*;
use super::*;
use crate::push::{accepted, push};

fn union() -> Value {
    json!({"type": "union", "dataSources": ["t", "u", "absent"]})
}

/// How many names have each number of rows.
fn names_by_rows(source: Value, context: Value) -> Value {
    let by = |source: Value, dimension: &str, count: &str| {
        let fields = json!({"dimensions": [dimension], "aggregations": [{"type": "count", "name": count}]});
        with(json!({"queryType": "groupBy", "dataSource": source, "intervals": ALWAYS}), fields)
    };
    let outer = by(json!({"type": "query", "query": by(source, "name", "rows")}), "rows", "names");
    with(outer, json!({"context": with(json!({"resultAsArray": true}), context)}))
}

#[test]
fn every_kind_of_source_is_fresh_whole_and_cached() {
    let mut cluster = found(&[], &[HUB, HISTORICAL, &["--roles=realtime", "--capacity=0"]]);
    let client = cluster[0].client();
    let ask = |query: Value| client.query(&query).unwrap();
    let of_union = |kind: &str, fields| with(json!({"queryType": kind, "dataSource": union()}), fields);
    append_days(&cluster, 0, 0..1, 3);
    append_days(&cluster, 0, 20..21, 2);
    let nested = |context| names_by_rows(union(), context);
    assert_eq!(ask(nested(json!({}))), json!([["1", 1], ["2", 2]]));

    push(&client, &rows(21, 1, 1));
    accepted(
        client.push("u", None, b"{\"ts\": \"2024-03-01\", \"name\": \"row 2\", \"extra\": 0.5}").unwrap(),
    );
    let hits = counter(&cluster[0], "/cache/hits");
    assert_eq!(ask(nested(json!({}))), json!([["2", 2], ["3", 1]]));
    assert_eq!(counter(&cluster[0], "/cache/hits") - hits, 2);

    let scanned = ask(of_union("scan", json!({"intervals": "2024-01-22/2025"})));
    let tables = scanned.as_array().unwrap().iter().map(|batch| &batch["segmentId"].as_str().unwrap()[..2]);
    assert_eq!(Vec::from_iter(tables), ["t_", "u_"]);
    let search =
        of_union("search", json!({"intervals": ALWAYS, "query": {"type": "contains", "value": "W 2"}}));
    assert_eq!(
        ask(search.clone())[0]["result"],
        json!([{"dimension": "name", "value": "row 2", "count": 2}])
    );
    let latest = ask(of_union("dataSourceMetadata", json!({})));
    assert_eq!(latest[0]["result"]["maxIngestedEventTime"], "2024-03-01T00:00:00.000Z");
    // Without intervals, the segment that is over a week older than the last is left out.
    let described = of_union("segmentMetadata", json!({"merge": true}));
    for (intervals, rows) in [(json!(ALWAYS), 7), (Value::Null, 4)] {
        let answer = ask(with(described.clone(), json!({"intervals": intervals})))[0].take();
        assert_eq!(
            (&answer["numRows"], &answer["columns"]["extra"]["type"]),
            (&json!(rows), &json!("DOUBLE"))
        );
    }

    cluster[2].kill();
    for query in [nested(json!({})), search, described] {
        assert_error(client.post("/druid/v2", &query).unwrap(), 503, &["latest events pushed to"]);
    }
    let (_, answer, headers) =
        client.query_with_headers(&nested(json!({"returnPartialResults": true}))).unwrap();
    assert_eq!(answer, json!([["1", 1], ["2", 2]]));
    assert_eq!(headers["x-dolmen-missing-segments"], "2");
}

#[test]
fn a_subquery_without_a_quorum_is_stale_or_refused() {
    let mut cluster = three(&[]);
    let client = cluster[0].client();
    push(&client, &rows(0, 5, 1));
    assert_rows(&cluster, 5);
    [1, 2].into_iter().for_each(|host| cluster[host].kill());
    assert_error(
        client.post("/druid/v2", &names_by_rows("t".into(), json!({"allowStale": false}))).unwrap(),
        503,
        &["quorum"],
    );
    let (_, answer, headers) = client.query_with_headers(&names_by_rows("t".into(), json!({}))).unwrap();
    assert_eq!((answer, headers.contains_key("x-dolmen-stale")), (json!([["1", 5]]), true));
}
