//! Times and types when no schema is stored.

use dolmen_model::ColumnType::{self, Double, Float, Long};
use serde_json::json;

use crate::{Push, column, lines_of, rows_of, types};

const STRING: ColumnType = ColumnType::String;

#[test]
fn each_value_tells_how_its_time_is_written() {
    let times = [
        "\"2020-09-13T14:26:40.123+02:00\"",
        "\"2020-09-13 12:26:40.123\"",
        "\"2020/09/13 12:26:40.123\"",
        "\"13 Sept 2020 12:26:40.123\"",
        "\"September 13th, 2020 12:26:40.123 PM\"",
        "1600000000.123",
        "1600000000123",
        "\"1600000000123\"",
        "1600000000123456",
        "1600000000123456789",
    ];
    let rows = Push::new().rows(times.map(|time| format!("{{\"time\":{time}}}\n")).concat());
    assert_eq!(rows, vec![json!({"__time": "2020-09-13T12:26:40.123Z"}); times.len()]);
}

#[test]
fn a_time_that_could_mean_several_things_is_refused() {
    for time in ["5", "20200913", "\"01/02/2020\"", "\"2020\"", "true", "[1600000000]", "\"\""] {
        Push::new().assert_refuses(format!("{{\"ts\":{time}}}"), "name its format with timeFormat=");
    }
    Push::new().assert_refuses("ts,v\n14.03.2024,1", r#"timeFormat="dd.MM.yyyy""#);
    let rows = Push::with(&[("timeFormat", "millis")]).rows("{\"ts\":5}");
    assert_eq!(column(&rows, "__time"), json!(["1970-01-01T00:00:00.005Z"]));
}

#[test]
fn a_row_without_a_time_is_told_the_names() {
    Push::new().assert_refuses(
        "{\"date\":\"2020-01-01\",\"ts\":null}",
        "line 1: the row has no time in \"__time\", \"timestamp\", \"time\" or \"ts\"",
    );
}

#[test]
fn the_time_column_is_chosen_for_each_row_however_rows_are_batched() {
    let lines = [
        r#"{"ts":"a","time":"b","timestamp":"c","__time":"2020-01-01"}"#,
        r#"{"ts":"a","time":"b","timestamp":"2020-01-02","__time":null}"#,
        r#"{"time":"2020-01-03","ts":"a"}"#,
        r#"{"timestamp":null,"ts":"2020-01-04"}"#,
    ];
    let expected = [
        json!({"__time": "2020-01-01T00:00:00.000Z", "ts": "a", "time": "b", "timestamp": "c"}),
        json!({"__time": "2020-01-02T00:00:00.000Z", "ts": "a", "time": "b"}),
        json!({"__time": "2020-01-03T00:00:00.000Z", "ts": "a"}),
        json!({"__time": "2020-01-04T00:00:00.000Z"}),
    ];
    assert_eq!(Push::new().rows(lines.join("\n")), expected);
    assert_eq!(lines.map(|line| Push::new().rows(line)).concat(), expected);
}

#[test]
fn a_column_keeps_its_earlier_type_if_that_loses_nothing() {
    for (earlier, values, kind, expected) in [
        (None, &["1", "null", "-2"][..], Long, json!([1, null, -2])),
        (None, &["null", "1", "2.5"], Double, json!([null, 1.0, 2.5])),
        (None, &["1.50", "-0", "null", "\"x\"", "1e3"], STRING, json!(["1.50", "-0", null, "x", "1e3"])),
        (None, &["9007199254740993", "0.5"], STRING, json!(["9007199254740993", "0.5"])),
        (None, &["1", "18446744073709551616"], STRING, json!(["1", "18446744073709551616"])),
        (
            None,
            &["1", "[2, \"a\"]", "{\"b\": 3}", "true"],
            STRING,
            json!(["1", ["2", "a"], "{\"b\": 3}", "true"]),
        ),
        (Some(Double), &["1", "2"], Double, json!([1.0, 2.0])),
        (Some(Double), &["9007199254740993"], Long, json!([9007199254740993_i64])),
        (Some(Float), &["1"], Float, json!([1.0])),
        (Some(Float), &["0.1"], Double, json!([0.1])),
        (Some(STRING), &["1", "2.50"], Double, json!([1.0, 2.5])),
        (Some(Long), &["1", "2.5"], Double, json!([1.0, 2.5])),
        (Some(Long), &["1", "\"2\""], STRING, json!(["1", "2"])),
    ] {
        let read = Push { earlier, ..Push::new() }.send(lines_of("ts", values)).unwrap();
        assert_eq!((types(&read), column(&rows_of(&read), "v")), (vec![("v", kind)], expected), "{values:?}");
    }
}

#[test]
fn digits_in_a_table_stay_text_in_a_column_that_was() {
    let rows = Push { earlier: Some(STRING), ..Push::new() }.rows("ts,v\n2020-01-01,1\n2020-01-01,2.50\n");
    assert_eq!(column(&rows, "v"), json!(["1", "2.50"]));
}

#[test]
fn nulls_and_skipped_rows_say_nothing_of_types() {
    let body = format!("{}{{\"v\":\"x\",\"w\":1}}", lines_of("ts", &["1,\"none\":null", "2,\"none\":[]"]));
    assert_eq!(types(&Push::with(&[("skipBadRows", "true")]).send(body).unwrap()), [("v", Long)]);
}

#[test]
fn the_last_of_two_fields_with_one_name_wins() {
    assert_eq!(column(&Push::new().rows(lines_of("ts", &["\"x\", \"v\": 2"])), "v"), json!([2]));
}
