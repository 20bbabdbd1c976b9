//! A query that cannot be answered as asked is refused, by the path of the field at fault.

use dolmen_query::Plan;
use serde_json::{Value, json};

use crate::nodes::{query, with};

#[track_caller]
pub fn assert_refused(kind: &str, fields: Value, path: &str, cause: &str) {
    let message = Plan::from_json(&query(kind, fields)).expect_err(path).0;
    assert!(message.starts_with(path) && message.contains(cause), "{message}");
}

#[test]
fn the_frame_of_a_query() {
    for (fields, path, cause) in [
        (json!({"queryType": "select"}), "queryType:", "select"),
        (json!({"dataSource": null}), "", "\"dataSource\" is missing"),
        (json!({"dataSource": {"type": "join"}}), "dataSource.type:", "join"),
        (json!({"intervals": null}), "", "\"intervals\" is missing"),
        (json!({"intervals": ["2020/2021", "2021/2020"]}), "intervals[1]:", "ends before"),
        (json!({"granularity": "fortnight"}), "granularity:", "fortnight"),
        (json!({"granularity": {"type": "period", "period": "PT0S"}}), "granularity.period:", "PT0S"),
        (json!({"granularity": {"type": "duration", "duration": 0}}), "granularity.duration:", "0"),
        (
            json!({"granularity": {"type": "period", "period": "P1D", "timeZone": "Mars/Olympus"}}),
            "granularity.timeZone:",
            "Mars/Olympus",
        ),
        (json!({"virtualColumns": [{"type": "nested-field"}]}), "virtualColumns[0].type:", "nested-field"),
        (json!({"context": {"bySegment": true}}), "context.bySegment:", "not supported"),
        (json!({"context": {"timeout": -1}}), "context.timeout:", "-1"),
        (json!({"filtre": {"type": "false"}}), "unknown field", "did you mean \"filter\""),
    ] {
        assert_refused("timeseries", fields, path, cause);
    }
}

#[test]
fn filters() {
    for (filter, path, cause) in [
        (json!({"type": "javascript"}), ".type:", "javascript"),
        (json!({"type": "or", "fields": []}), ".fields:", "at least one"),
        (json!({"type": "selector", "value": "a"}), ":", "\"dimension\" is missing"),
        (
            json!({"type": "selector", "dimension": "d", "extractionFn": {"type": "odd"}}),
            ".extractionFn.type:",
            "odd",
        ),
        (json!({"type": "in", "dimension": "d", "values": ["a", ["b"]]}), ".values[1]:", "a list"),
        (json!({"type": "bound", "dimension": "d"}), ":", "\"lower\" and \"upper\""),
        (json!({"type": "bound", "dimension": "d", "lower": "a", "ordering": "odd"}), ".ordering:", "odd"),
        (
            json!({"type": "equals", "column": "d", "matchValueType": "LONG", "matchValue": "a"}),
            ".matchValue:",
            "LONG",
        ),
        (
            json!({"type": "range", "column": "d", "matchValueType": "ARRAY<LONG>"}),
            ".matchValueType:",
            "ARRAY",
        ),
        (
            json!({"type": "like", "dimension": "d", "pattern": "a", "escape": "ab"}),
            ".escape:",
            "one character",
        ),
        (json!({"type": "regex", "dimension": "d", "pattern": "(a"}), ".pattern:", "(a"),
        (json!({"type": "regex", "dimension": "d", "pattern": r"(a)\1"}), ".pattern:", "backreferences"),
        (json!({"type": "search", "dimension": "d", "query": {"type": "fuzzy"}}), ".query.type:", "fuzzy"),
    ] {
        let fields = json!({"filter": {"type": "not", "field": filter}});
        assert_refused("scan", fields, &format!("filter.field{path}"), cause);
    }
}

#[test]
fn aggregators_and_post_aggregators() {
    let (count, n) =
        (json!({"type": "count", "name": "n"}), json!({"type": "fieldAccess", "fieldName": "n"}));
    for (aggregator, path, cause) in [
        (json!({"type": "javascript", "name": "u"}), ".type:", "javascript"),
        (json!({"type": "KllDoublesSketch", "name": "u", "fieldName": "a"}), ".type:", "KllDoublesSketch"),
        (
            json!({"type": "thetaSketch", "name": "u", "fieldName": "a", "size": 1000}),
            ".size:",
            "power of two",
        ),
        (json!({"type": "HLLSketchBuild", "name": "u", "fieldName": "a", "lgK": 22}), ".lgK:", "22"),
        (json!({"type": "longSum", "name": "s"}), ":", "\"fieldName\" is missing"),
        (
            json!({"type": "longSum", "name": "s", "expression": "a", "fieldName": "a"}),
            ".expression:",
            "not both",
        ),
        (json!({"type": "count"}), ":", "\"name\" is missing"),
        (count.clone(), ":", "\"n\" is used twice"),
    ] {
        let fields = json!({"aggregations": [count, aggregator]});
        assert_refused("timeseries", fields, &format!("aggregations[1]{path}"), cause);
    }
    for (post, path, cause) in [
        (json!({"type": "javascript"}), ".type:", "javascript"),
        (json!({"type": "fieldAccess", "fieldName": "p"}), ".fieldName:", "\"p\""),
        (json!({"type": "constant", "value": "many"}), ".value:", "many"),
        (json!({"type": "arithmetic", "fn": "%", "fields": [n, n]}), ".fn:", "%"),
        (json!({"type": "arithmetic", "fn": "+", "fields": [n]}), ".fields:", "two"),
    ] {
        let fields = json!({"aggregations": [count], "postAggregations": [with(post, json!({"name": "p"}))]});
        assert_refused("timeseries", fields, &format!("postAggregations[0]{path}"), cause);
    }
}

#[test]
fn the_fields_of_each_query_type() {
    let top_n =
        |fields| with(json!({"dimension": "d", "metric": {"type": "dimension"}, "threshold": 1}), fields);
    let by_time = json!({"columnName": "d", "order": "ascending"});
    for (kind, fields, path, cause) in [
        ("topN", top_n(json!({"threshold": 0})), "threshold:", "at least 1"),
        ("topN", top_n(json!({"metric": "missing"})), "metric:", "missing"),
        ("topN", top_n(json!({"dimension": {"type": "odd"}})), "dimension.type:", "odd"),
        ("groupBy", json!({"dimensions": ["d", "d"]}), "dimensions[1]:", "twice"),
        ("timeseries", json!({"subtotalsSpec": [[]]}), "subtotalsSpec:", "not supported"),
        ("groupBy", json!({"limitSpec": {"columns": ["missing"]}}), "limitSpec.columns[0]:", "missing"),
        ("groupBy", json!({"limitSpec": {"offset": -1}}), "limitSpec.offset:", "-1"),
        (
            "groupBy",
            json!({"having": {"type": "lessThan", "aggregation": "x", "value": 1}}),
            "having.aggregation:",
            "x",
        ),
        ("scan", json!({"orderBy": [by_time]}), "orderBy[0].columnName:", "__time"),
        ("scan", json!({"resultFormat": "valueVector"}), "resultFormat:", "valueVector"),
        ("timeBoundary", json!({"bound": "midTime"}), "bound:", "midTime"),
    ] {
        assert_refused(kind, fields, path, cause);
    }
}

#[test]
fn fields_that_belong_elsewhere_are_not_ignored() {
    let range =
        json!({"type": "range", "column": "d", "matchValueType": "LONG", "lower": 1, "lowerStrict": true});
    let zoned = json!({"type": "duration", "duration": 1000, "timeZone": "Asia/Tokyo"});
    for (kind, fields, path) in [
        ("timeseries", json!({"dimensions": ["d"]}), "dimensions:"),
        ("timeseries", json!({"granularity": zoned}), "granularity.timeZone:"),
        ("topN", json!({"having": {"type": "never"}}), "having:"),
        ("groupBy", json!({"limit": 5}), "limit:"),
        ("scan", json!({"descending": true}), "descending:"),
        ("scan", json!({"filter": range}), "filter.lowerStrict:"),
    ] {
        assert_refused(kind, fields, path, "not supported");
    }
}
