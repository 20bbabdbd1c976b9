//! Tasks with a `transformSpec`.

use dolmen_ingest::LoadSpec;
use serde_json::{Value, json};

use crate::{Run, lines_of, overlay, task};

/// A `dataSchema` with these transforms, overlaid with `more`.
fn schema(transforms: &[(&str, &str)], more: Value) -> Value {
    let transform =
        |(name, source): &(&str, &str)| json!({"type": "expression", "name": name, "expression": source});
    let mut schema =
        json!({"transformSpec": {"transforms": transforms.iter().map(transform).collect::<Value>()}});
    overlay(&mut schema, more);
    json!({"dataSchema": schema})
}

fn dimensions(list: Value) -> Value {
    json!({"dimensionsSpec": {"dimensions": list}})
}

#[test]
fn transforms_read_the_input_and_hide_it_from_columns() {
    let transforms = [("v", "v * 10"), ("w", "v + 1"), ("half", "v / 2.0"), ("both", "array(v, -v)")];
    let mut columns = dimensions(json!([{"type": "long", "name": "v"}, "w", "both"]));
    columns["metricsSpec"] = json!([{"type": "doubleSum", "name": "sum", "fieldName": "half"}]);
    let run = Run::task(&task(&lines_of(&["3", "0.5", "null"]), schema(&transforms, columns)));
    assert_eq!(run.column("v"), json!([30, 5, null]));
    assert_eq!(run.column("w"), json!(["4", "1.5", null]));
    assert_eq!(run.column("sum"), json!([1.5, 0.25, null]));
    assert_eq!(run.column("both")[0], json!(["-3", "3"]));
}

#[test]
fn every_kind_of_field_has_a_value() {
    let data = lines_of(&["true", "1.50", "123456789012345678901", r#""a\n""#, r#"{"k":1}"#, r#"[1,"b"]"#]);
    let run = Run::task(&task(&data, schema(&[("v", "concat(v, '!')")], dimensions(json!(["v"])))));
    assert_eq!(
        run.column("v"),
        json!(["1!", "1.5!", "123456789012345678901!", "a\n!", "{\"k\":1}!", ["1!", "b!"]])
    );
}

#[test]
fn cells_are_text_unless_the_format_finds_numbers() {
    for (finds_numbers, expected) in [(false, json!(["44", "007007"])), (true, json!(["8", "007007"]))] {
        let mut changes = schema(&[("w", "v + v")], dimensions(json!(["w"])));
        let format = json!({"type": "csv", "columns": ["t", "v"], "tryParseNumbers": finds_numbers});
        changes["ioConfig"] = json!({"inputFormat": format});
        assert_eq!(Run::task(&task("1,4\n2,007\n", changes)).column("w"), expected);
    }
}

#[test]
fn only_fields_of_the_input_are_discovered() {
    let transforms = [("v", "upper(v)"), ("new", "concat(v, absent)"), ("other", "1")];
    let run = Run::task(&task(&lines_of(&["\"a\""]), schema(&transforms, json!({}))));
    assert_eq!(run.rows, [json!({"__time": "1970-01-01T00:00:00.000Z", "v": "A"})]);
}

#[test]
fn the_new_time_is_the_one_that_is_filtered_checked_and_stored() {
    let mut more = dimensions(json!([{"type": "long", "name": "old"}]));
    more["granularitySpec"] = json!({"intervals": ["2020/2022"]});
    more["transformSpec"] =
        json!({"filter": {"type": "interval", "dimension": "__time", "intervals": ["2021/2023"]}});
    let transforms = [("__time", "timestamp_parse(v) + __time"), ("old", "__time")];
    let data = lines_of(&["\"2020\"", "\"2021\"", "\"2022\"", "\"soon\"", "\"12345\""]);
    let run = Run::task(&task(&data, schema(&transforms, more)));
    assert_eq!(run.rows, [json!({"__time": "2021-01-01T00:00:00.001Z", "old": 1})]);
    assert_eq!((run.report.thrown_away, run.bad_lines()), (2, vec![4, 5]));
    let causes = &run.report.bad_rows;
    assert_eq!(causes[0].cause, "the transform \"__time\" failed: null is not a number of milliseconds");
    assert!(causes[1].cause.contains("outside the years"), "{}", causes[1].cause);
}

#[test]
fn a_filter_reads_fields_that_are_not_stored_and_sees_booleans_as_words() {
    let mut more = dimensions(json!(["other"]));
    more["transformSpec"] = json!({"filter": {"type": "selector", "dimension": "v", "value": "true"}});
    let changes = schema(&[], more);
    let run = Run::task(&task(&lines_of(&["true", "false", "null", "1", "\"true\""]), changes.clone()));
    assert_eq!((run.report.processed, run.report.thrown_away), (2, 3));
    Run::task(&task(&lines_of(&["false"]), changes)).assert_refused("transformSpec.filter");
}

#[test]
fn a_spec_is_refused_by_the_part_that_is_wrong() {
    let other = json!({"transformSpec": {"transforms": [{"type": "javascript", "name": "v"}]}});
    let filter = json!({"transformSpec": {"filter": {"type": "expression", "expression": "v >"}}});
    let wide =
        format!("concat({})", (0..4096).map(|field| format!("f{field}")).collect::<Vec<_>>().join(","));
    for (changes, cause) in [
        (schema(&[("v", &wide)], json!({})), "4096 fields at most"),
        (
            schema(&[("v", "1"), ("w", "lookup(v, 'x')")], json!({})),
            "transforms[1].expression: in the expression",
        ),
        (schema(&[("v", "1"), ("v", "2")], json!({})), "\"v\" names two transforms"),
        (schema(&[("", "1")], json!({})), "transforms[0].name"),
        (schema(&[], other), "\"javascript\" is not a supported transform type"),
        (schema(&[], filter), "filter.expression: in the expression \"v >\""),
    ] {
        let error = LoadSpec::from_task(&task("", changes)).expect_err(cause).0;
        assert!(error.contains(cause), "expected {cause:?} in: {error}");
    }
}
