//! Pushes under a stored schema.

use dolmen_ingest::events::EventSchema;
use dolmen_model::ColumnType;
use serde_json::json;

use crate::{Push, bad_lines, column, data_schema, lines_of, rows_of, stored, types};

#[test]
fn a_value_that_druid_would_store_as_null_spoils_its_row() {
    let dimension = json!({"dimensionsSpec": {"dimensions": [{"type": "long", "name": "v"}]}});
    let metric = json!({"metricsSpec": [{"type": "longSum", "name": "v", "fieldName": "v"}]});
    let body = lines_of("t", &["1.9", "\"x\"", "\"3\"", "[4]", "null", "1e19", "99999999999999999999"]);
    for fields in [dimension, metric] {
        let push = Push { schema: stored(fields), ..Push::new() };
        push.assert_refuses(&body, "line 2: \"x\" in the column \"v\" is not a long (skipBadRows=true");
        let read = Push { parameters: &[("skipBadRows", "true")], ..push }.send(&body).unwrap();
        assert_eq!((read.unparseable, read.with_error, bad_lines(&read)), (4, 0, vec![2, 4, 6, 7]));
        assert_eq!(column(&rows_of(&read), "v"), json!([1, 3, null]));
    }
}

#[test]
fn rows_outside_the_intervals_are_thrown_away_and_times_are_truncated() {
    let granularities = json!({"queryGranularity": "hour", "intervals": ["2020-01-01/2020-01-02"]});
    let push = Push { schema: stored(json!({"granularitySpec": granularities})), ..Push::new() };
    let read = push.send("t,v\n2020-01-01T10:30,7\n2020-01-02T00:00,8\n").unwrap();
    assert_eq!(read.thrown_away, 1);
    assert_eq!(rows_of(&read), [json!({"__time": "2020-01-01T10:00:00.000Z", "v": "7"})]);
    assert!(push.send("{\"t\":0}").unwrap().events.is_none());
}

#[test]
fn rows_outside_the_window_are_thrown_away() {
    let body =
        "t,v\n2019-11-30T23:59:59.999,a\n2019-12-01,b\n2020-01-01T01:00,c\n2020-01-01T01:00:00.001,d\n";
    for (late, early, kept) in [
        (json!("P1M"), json!("PT1H"), json!(["b", "c"])),
        (json!("P1M"), json!(null), json!(["b", "c", "d"])),
        (json!("P4000000000Y"), json!("PT0S"), json!(["a", "b"])),
        (json!(null), json!("P4000000000Y"), json!(["a", "b", "c", "d"])),
    ] {
        let schema =
            stored(json!({"lateMessageRejectionPeriod": late, "earlyMessageRejectionPeriod": early}));
        let read = Push { schema, ..Push::new() }.send(body).unwrap();
        assert_eq!((column(&rows_of(&read), "v"), read.rows + read.thrown_away), (kept, 4));
    }
}

#[test]
fn only_discovered_types_follow_earlier_ones() {
    let dimensions = json!({"dimensions": [{"type": "long", "name": "w"}], "useSchemaDiscovery": true});
    let schema = stored(json!({"dimensionsSpec": dimensions}));
    let read = Push { schema, earlier: Some(ColumnType::Double), ..Push::new() }.send(lines_of("t", &["1"]));
    assert_eq!(types(&read.unwrap()), [("w", ColumnType::Long), ("v", ColumnType::Double)]);
}

#[test]
fn the_schema_alone_says_where_the_time_is() {
    let push = Push { schema: stored(json!({})), ..Push::new() };
    push.assert_refuses("{\"ts\":1600000000}", "the time column \"t\" is missing");
    Push { parameters: &[("timeColumn", "ts")], ..push }.assert_refuses(
        "{\"ts\":1600000000}",
        "timeColumn does not apply, as the data source has a stored schema",
    );
    let schema = stored(json!({"timestampSpec": {"missingValue": "2020-01-01"}}));
    assert_eq!(Push { schema, ..Push::new() }.rows("{}"), [json!({"__time": "2020-01-01T00:00:00.000Z"})]);
}

#[test]
fn a_schema_is_checked_and_need_not_name_its_data_source() {
    assert_eq!(stored(json!({})).data_source(), None);
    assert_eq!(stored(json!({"dataSource": "edits"})).data_source(), Some("edits"));
    for (schema, cause) in [
        (json!({}), "timestampSpec"),
        (data_schema(json!({"dataSource": "a/b"})), "dataSource"),
        (data_schema(json!({"parser": {"type": "string"}})), "parser"),
        (data_schema(json!({"lateMessageRejectionPeriod": "1 day"})), "lateMessageRejectionPeriod"),
    ] {
        let error = EventSchema::from_json(&schema).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_stored_schema_flattens_what_is_pushed() {
    let fields = json!([{"type": "path", "name": "t", "expr": "$.e.at"}, {"type": "jq", "name": "v", "expr": ".e.v[1]"}]);
    let push = Push { schema: stored(json!({"flattenSpec": {"fields": fields}})), ..Push::new() };
    let event = json!({"e": {"at": 5, "v": ["a", "b"]}, "w": "c"});
    for body in [event.to_string(), format!("[{event:#}]")] {
        assert_eq!(push.rows(body), [json!({"__time": "1970-01-01T00:00:00.005Z", "v": "b", "w": "c"})]);
    }
}

#[test]
fn a_pushed_table_is_fitted_to_the_schema() {
    let schema = stored(json!({"metricsSpec": [{"type": "doubleSum", "name": "sum", "fieldName": "price"}]}));
    let rows = Push { schema, ..Push::new() }.rows("T;Price;note\n5;1,5;2,5");
    assert_eq!(rows, [json!({"__time": "1970-01-01T00:00:00.005Z", "note": "2,5", "sum": 1.5})]);
}

#[test]
fn a_schema_tells_what_an_earlier_release_could_not_follow() {
    let computes = |kind: &str| {
        stored(json!({"metricsSpec": [{"type": kind, "name": "m", "fieldName": "v"}]})).computes_metrics()
    };
    assert!(!["count", "longSum", "floatMin", "doubleMax"].into_iter().any(computes));
    let computed =
        ["thetaSketch", "HLLSketchBuild", "hyperUnique", "quantilesDoublesSketch", "longLast", "stringAny"];
    assert!(computed.into_iter().all(computes));
    assert!(stored(json!({"flattenSpec": {"fields": ["v"]}})).flattens() && !stored(json!({})).flattens());
}
