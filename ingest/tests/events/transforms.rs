//! Pushes and messages under a `transformSpec`.

use dolmen_ingest::events::{EventSchema, MessageFormat, MessageReader, ReadError};
use dolmen_model::Interval;
use dolmen_model::json::Json;
use serde_json::json;

use crate::{Push, bad_lines, column, lines_of, rows_of, stored};

/// Stores `source` as the dimension `name`, for the rows where `condition` holds.
fn transforming(name: &str, source: &str, condition: &str) -> EventSchema {
    stored(json!({
        "dimensionsSpec": {"dimensions": [if name == "__time" { "v" } else { name }]},
        "transformSpec": {
            "transforms": [{"type": "expression", "name": name, "expression": source}],
            "filter": {"type": "expression", "expression": condition},
        },
    }))
}

fn json_format() -> MessageFormat {
    MessageFormat::from_json(&Json::root(&json!({"type": "json"}))).unwrap()
}

#[test]
fn a_failing_row_refuses_a_push_and_a_filtered_one_does_not() {
    let push = Push { schema: transforming("v", "12 / v", "v > 2"), ..Push::new() };
    let read = push.send(lines_of("t", &["3", "6", "null"])).unwrap();
    assert_eq!((column(&rows_of(&read), "v"), read.thrown_away), (json!(["4"]), 2));

    let body = lines_of("t", &["1", "0", "2"]);
    push.assert_refuses(
        &body,
        "line 2: the transform \"v\" failed: the operator /: a long is divided by zero",
    );
    let read = Push { parameters: &[("skipBadRows", "true")], ..push }.send(&body).unwrap();
    assert_eq!((column(&rows_of(&read), "v"), bad_lines(&read)), (json!(["12", "6"]), vec![2]));
}

#[test]
fn the_numbers_of_a_pushed_table_are_numbers() {
    let push = Push { schema: transforming("w", "v * v", "1"), ..Push::new() };
    assert_eq!(column(&push.rows("t,v\n1,3\n2,1.5\n"), "w"), json!(["9", "2.25"]));
}

#[test]
fn messages_are_transformed_before_the_window_applies_in_every_batch() {
    let (schema, format) = (transforming("__time", "__time * 10", "6 / v > 1"), json_format());
    let mut reader = MessageReader::new(&schema, &format);
    for _ in 0..2 {
        for (offset, (time, value)) in (0..).zip([(1, 1), (2, 6), (3, 0), (10, 1), (4, 2)]) {
            reader.add(json!({"t": time, "v": value}).to_string().as_bytes(), offset, Interval::new(0, 100));
        }
        let read = reader.take(&|_| None).unwrap();
        assert_eq!(
            column(&rows_of(&read), "__time"),
            json!(["1970-01-01T00:00:00.010Z", "1970-01-01T00:00:00.040Z"])
        );
        assert_eq!((read.thrown_away, read.unparseable, bad_lines(&read)), (2, 1, vec![2]));
        assert!(read.bad_rows[0].cause.starts_with("the filter failed: "), "{}", read.bad_rows[0].cause);
    }
}

#[test]
fn computed_text_counts_against_the_memory_of_a_push() {
    let push =
        Push { schema: transforming("w", "rpad(t, 100000, '.')", "1"), memory_bytes: 4 << 20, ..Push::new() };
    assert_eq!(push.send(lines_of("t", &["1"; 5])).unwrap().rows, 5);
    let Err(ReadError::TooLarge(cause)) = push.send(lines_of("t", &["1"; 60])) else { panic!("accepted") };
    assert!(cause.contains("send smaller batches"), "{cause}");
}
