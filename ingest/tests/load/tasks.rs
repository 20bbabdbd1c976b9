//! The rows and segments that Druid's tasks give.

use dolmen_model::{ColumnType, Interval};
use serde_json::{Value, json};

use crate::{Run, lines_of, task};

fn with_dimension(dimension: Value, values: &[&str]) -> Run {
    Run::task(&task(
        &lines_of(values),
        json!({"dataSchema": {"dimensionsSpec": {"dimensions": [dimension]}}}),
    ))
}

fn discovering(values: &[&str]) -> Value {
    with_dimension(json!({"type": "auto", "name": "v"}), values).column("v")
}

fn intervals(texts: &[&str]) -> Vec<Interval> {
    texts.iter().map(|text| Interval::parse(text).unwrap()).collect()
}

#[test]
fn a_string_dimension_takes_any_value() {
    let values = [
        r#""a\u00e9\n""#,
        "2.50",
        "123456789012345678901",
        "false",
        r#"{"k": [1]}"#,
        "[]",
        r#"["z", null, 4]"#,
    ];
    assert_eq!(
        with_dimension("v".into(), &values).column("v"),
        json!(["aé\n", "2.5", "123456789012345678901", "false", r#"{"k": [1]}"#, null, [null, "4", "z"]])
    );
}

#[test]
fn lists_are_ordered_as_asked() {
    for (handling, expected) in [
        ("ARRAY", json!(["y", "x", "y"])),
        ("sorted_array", json!(["x", "y", "y"])),
        ("SORTED_SET", json!(["x", "y"])),
    ] {
        let run =
            with_dimension(json!({"name": "v", "multiValueHandling": handling}), &[r#"["y", "x", "y"]"#]);
        assert_eq!(run.rows[0]["v"], expected);
    }
}

#[test]
fn numeric_dimensions_read_numbers_and_their_spellings() {
    let values = ["-2.9", r#""2e2""#, "9007199254740995", "null"];
    let column = |kind: &str| with_dimension(json!({"type": kind, "name": "v"}), &values).column("v");
    assert_eq!(column("long"), json!([-2, 200, 9007199254740995_i64, null]));
    assert_eq!(column("double"), json!([-2.9, 200.0, 9007199254740996.0, null]));
    assert_eq!(column("float")[0], json!(f64::from(-2.9_f32)));
}

#[test]
fn a_discovered_type_fits_every_value() {
    assert_eq!(discovering(&["1", "null", "true"]), json!([1, null, 1]));
    assert_eq!(discovering(&["1", "0.5"]), json!([1.0, 0.5]));
    assert_eq!(discovering(&["1", "0.50", r#""n/a""#]), json!(["1", "0.50", "n/a"]));
    assert_eq!(discovering(&["1", r#""2""#]), json!(["1", "2"]));
    assert_eq!(discovering(&["9007199254740993", "0.5"]), json!(["9007199254740993", "0.5"]));
    assert_eq!(discovering(&["18446744073709551616"]), json!(["18446744073709551616"]));
    assert_eq!(discovering(&["[2, 1]"]), json!([["2", "1"]]));
}

#[test]
fn discovery_leaves_out_the_time_the_exclusions_and_the_metrics() {
    let data = "{\"b\": 1, \"t\": 0, \"hide\": 1, \"v\": 2, \"sum\": 9, \"__time\": 5}\n{\"t\": 1, \"a\": 1, \"z\": 1}";
    let schema = json!({
        "dimensionsSpec": {"dimensions": ["z"], "includeAllDimensions": true, "dimensionExclusions": ["hide"]},
        "metricsSpec": [{"type": "longSum", "name": "sum", "fieldName": "v"}],
    });
    let run = Run::task(&task(data, json!({"dataSchema": schema})));
    let strings = ["z", "b", "a"].map(|name| (name.to_owned(), ColumnType::String));
    assert_eq!(run.report.columns, [&strings[..], &[("sum".into(), ColumnType::Long)]].concat());
    assert_eq!(run.column("sum"), json!([2, null]));
}

#[test]
fn the_last_of_two_fields_with_one_name_wins() {
    let run =
        Run::task(&task(r#"{"t": "no", "v": "a", "w": "b", "t": 0, "v": null, "\u0077": "c"}"#, json!({})));
    assert_eq!(run.rows, [json!({"__time": "1970-01-01T00:00:00.000Z", "w": "c"})]);
}

#[test]
fn rows_roll_up_within_the_query_granularity() {
    let data = "t,shop,v\n2021-05-06T07:01,a,1.5\n2021-05-06T07:59,a,\"1,000\"\n2021-05-06T07:30,b,\n2021-05-06T08,a,2";
    let run = Run::task(&task(
        data,
        json!({
            "ioConfig": {"inputFormat": {"type": "csv", "findColumnsFromHeader": true}},
            "dataSchema": {
                "granularitySpec": {"rollup": true, "queryGranularity": "hour"},
                "metricsSpec": [
                    {"type": "count", "name": "n"},
                    {"type": "longSum", "name": "sum", "fieldName": "v"},
                    {"type": "doubleMin", "name": "least", "fieldName": "v"},
                    {"type": "longMax", "name": "last", "fieldName": "__time"},
                ],
            },
        }),
    ));
    assert_eq!(run.column("shop"), json!(["a", "b", "a"]));
    assert_eq!(run.column("n"), json!([2, 1, 1]));
    assert_eq!(run.column("sum"), json!([1001, null, 2]));
    assert_eq!(run.column("least"), json!([1.5, null, 2.0]));
    assert_eq!(
        (&run.rows[0]["__time"], &run.rows[0]["last"]),
        (&json!("2021-05-06T07:00:00.000Z"), &json!(1620287940000_i64))
    );
}

#[test]
fn a_rolled_up_sum_that_overflows_fails_the_task() {
    let schema = json!({
        "granularitySpec": {"rollup": true, "queryGranularity": "day"},
        "metricsSpec": [{"type": "longSum", "name": "total", "fieldName": "v"}],
    });
    Run::task(&task(&lines_of(&["9223372036854775807", "1"]), json!({"dataSchema": schema})))
        .assert_refused("overflow");
}

#[test]
fn truncation_never_moves_a_row_out_of_its_segment() {
    let granularities = json!({"segmentGranularity": "month", "queryGranularity": "week"});
    let data = "{\"t\": \"2021-03-31\"}\n{\"t\": \"2021-04-02\"}";
    let run = Run::task(&task(data, json!({"dataSchema": {"granularitySpec": granularities}})));
    assert_eq!(run.column("__time"), json!(["2021-03-29T00:00:00.000Z", "2021-04-01T00:00:00.000Z"]));
}

#[test]
fn a_missing_value_stands_in_for_an_absent_time_only() {
    let data = "{\"v\": 1}\n{\"t\": null, \"v\": 2}\n{\"t\": \"never\", \"v\": 3}";
    let run = Run::task(&task(data, json!({"dataSchema": {"timestampSpec": {"missingValue": "2010"}}})));
    assert_eq!(run.column("__time"), json!(["2010-01-01T00:00:00.000Z", "2010-01-01T00:00:00.000Z"]));
    assert_eq!(run.bad_lines(), [3]);
}

#[test]
fn intervals_filter_rows_and_decide_what_is_replaced() {
    let data =
        ["01T12", "02T01", "03", "05", "09"].map(|day| format!("{{\"t\": \"2021-05-{day}\"}}\n")).concat();
    let run = |io: Value| {
        let granularities = json!({"intervals": ["2021-05-02T12/2021-05-07"]});
        Run::task(&task(&data, json!({"dataSchema": {"granularitySpec": granularities}, "ioConfig": io})))
    };
    let replacing = run(json!({}));
    assert_eq!((replacing.report.processed, replacing.report.thrown_away), (3, 2));
    assert_eq!(replacing.loaded().replaced, intervals(&["2021-05-02/P2D", "2021-05-05/P1D"]));
    assert_eq!(run(json!({"dropExisting": true})).loaded().replaced, intervals(&["2021-05-02/P5D"]));
    assert_eq!(run(json!({"appendToExisting": true})).loaded().replaced, []);
}

#[test]
fn no_segment_has_more_rows_than_asked() {
    let tuning = json!({"partitionsSpec": {"type": "dynamic", "maxRowsPerSegment": 4}});
    let run = Run::task(&task(&lines_of(&["0"; 10]), json!({"tuningConfig": tuning})));
    let mut sizes: Vec<u32> = run.loaded().segments.iter().map(|segment| segment.rows).collect();
    sizes.sort_unstable();
    assert_eq!(sizes, [2, 4, 4]);
}

#[test]
fn a_quoted_cell_may_span_lines() {
    let data = "t,note\r\n1,\"one\r\n\r\n\"\"two\"\", three\"\r\n2,\"\"\r\n3,";
    let format = json!({"type": "csv", "findColumnsFromHeader": true});
    let run = Run::task(&task(data, json!({"ioConfig": {"inputFormat": format}})));
    assert_eq!(run.column("note"), json!(["one\r\n\r\n\"two\", three", "", null]));
}

#[test]
fn delimited_text_follows_its_declared_layout() {
    let format = json!({
        "type": "tsv", "delimiter": "|", "listDelimiter": ";", "skipHeaderRows": 1, "columns": ["t", "tags", "note"],
    });
    let run =
        Run::task(&task("a \"title\n1|y;x|\"q\"|extra\n2|z\n", json!({"ioConfig": {"inputFormat": format}})));
    assert_eq!(run.column("tags"), json!([["x", "y"], "z"]));
    assert_eq!(run.column("note"), json!(["\"q\"", null]));
}

#[test]
fn csv_numbers_are_discovered_only_on_request() {
    let column = |parses: bool| {
        let format = json!({"type": "csv", "columns": ["t", "v"], "tryParseNumbers": parses});
        let schema = json!({"dimensionsSpec": {"useSchemaDiscovery": true}});
        Run::task(&task("1,5", json!({"ioConfig": {"inputFormat": format}, "dataSchema": schema})))
            .column("v")
    };
    assert_eq!((column(false), column(true)), (json!(["5"]), json!([5])));
}
