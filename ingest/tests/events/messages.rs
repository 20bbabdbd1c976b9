//! Kafka messages.

use dolmen_ingest::events::{MessageFormat, MessageReader, Read};
use dolmen_model::Interval;
use dolmen_model::json::Json;
use serde_json::{Value, json};

use crate::{bad_lines, column, rows_of, stored};

fn format(input_format: &Value) -> MessageFormat {
    MessageFormat::from_json(&Json::root(input_format)).unwrap()
}

/// Reads messages with offsets from 10, into a long column `v`.
fn read(input_format: Value, payloads: &[&[u8]]) -> Read {
    let schema = stored(json!({"dimensionsSpec": {"dimensions": [{"type": "long", "name": "v"}]}}));
    let format = format(&input_format);
    let mut reader = MessageReader::new(&schema, &format);
    for (payload, offset) in payloads.iter().zip(10..) {
        reader.add(payload, offset, Interval::new(0, 100));
    }
    reader.take(&|_| None).unwrap()
}

fn wide_message(prefix: usize, columns: usize) -> String {
    let fields: String = (0..columns).map(|key| format!(",\"{prefix}-{key}\":1")).collect();
    format!("{{\"t\":1{fields}}}")
}

#[test]
fn a_json_message_holds_any_number_of_records() {
    let payloads: [&[u8]; 7] = [
        b"\xEF\xBB\xBF{\"t\":1,\"v\":1}",
        b"{\n  \"t\": 2,\n  \"v\": 2\n}\n",
        b"{\"t\":3,\"v\":3}\n{\"t\":4,\"v\":4}",
        b"{\"t\":5,\"v\":5}{\"t\":6,\"v\":6}",
        b"[{\"t\":7,\"v\":7}, {\"t\":8,\"v\":8}]",
        b"",
        b" \n",
    ];
    let read = read(json!({"type": "json"}), &payloads);
    assert_eq!((column(&rows_of(&read), "v"), read.unparseable), (json!([1, 2, 3, 4, 5, 6, 7, 8]), 0));
}

#[test]
fn bad_messages_are_counted_by_offset_and_harm_no_other() {
    let payloads: [&[u8]; 7] = [
        b"\xFF\x00",
        b"{\"t\":1,\"v\":\"x\"}",
        b"{\"t\":2,\n{\"t\":3,\"v\":3}",
        b"{\"v\":4}",
        b"{\"t\":100,\"v\":5}",
        b"text",
        b"{\"t\":99,\"v\":6}",
    ];
    for input_format in [json!({"type": "json"}), json!({"type": "json", "assumeNewlineDelimited": true})] {
        let read = read(input_format, &payloads);
        assert_eq!(column(&rows_of(&read), "v"), json!([null, 3, 6]));
        assert_eq!((read.unparseable, read.with_error, read.thrown_away), (4, 1, 1));
        assert_eq!(bad_lines(&read), [10, 11, 12, 13, 15]);
    }
}

#[test]
fn a_table_has_its_columns_in_the_format_or_in_each_message() {
    for (input_format, payloads) in [
        (json!({"type": "csv", "columns": ["t", "v"]}), ["1,1", "2,\"2\"\r\n3,3\n", "4,\"4"]),
        (
            json!({"type": "tsv", "columns": ["t", "v"], "skipHeaderRows": 1}),
            ["a\n1\t1", "\n2\t2\n3\t3", "\nx"],
        ),
        (json!({"type": "csv", "findColumnsFromHeader": true}), ["t,v\n1,1", "v,t\n2,2\n3,3\n", "t,t\n4,4"]),
    ] {
        let read = read(input_format, &payloads.map(str::as_bytes));
        assert_eq!((column(&rows_of(&read), "v"), bad_lines(&read)), (json!([1, 2, 3]), vec![12]));
    }
}

#[test]
fn each_batch_starts_afresh() {
    let (schema, format) = (stored(json!({})), format(&json!({"type": "json"})));
    let mut reader = MessageReader::new(&schema, &format);
    let empty_bytes = reader.bytes();
    reader.add(b"{\"t\":1,\"a\":1,\"b\":2}", 0, Interval::ETERNITY);
    reader.add(b"bad", 1, Interval::ETERNITY);
    assert!(reader.bytes() > empty_bytes);
    assert_eq!(reader.take(&|_| None).unwrap().rows, 1);
    assert_eq!(reader.bytes(), empty_bytes);
    reader.add(b"{\"t\":2,\"b\":3}", 2, Interval::ETERNITY);
    let read = reader.take(&|_| None).unwrap();
    assert_eq!(rows_of(&read), [json!({"__time": "1970-01-01T00:00:00.002Z", "b": "3"})]);
    assert!(read.bad_rows.is_empty());
}

#[test]
fn the_limit_on_columns_is_for_each_message() {
    let (schema, format) = (stored(json!({})), format(&json!({"type": "json"})));
    let mut reader = MessageReader::new(&schema, &format);
    for (offset, columns) in [3_000, 5_000, 3_000, 1].into_iter().enumerate() {
        reader.add(wide_message(offset, columns).as_bytes(), offset as u64, Interval::ETERNITY);
    }
    let read = reader.take(&|_| None).unwrap();
    assert_eq!((read.rows, bad_lines(&read)), (3, vec![1]));
}

#[test]
fn a_long_batch_has_no_room_for_a_wide_message() {
    let (schema, format) = (stored(json!({})), format(&json!({"type": "json"})));
    let (mut reader, wide) = (MessageReader::new(&schema, &format), wide_message(0, 4_000));
    (0..10_000).for_each(|offset| reader.add(b"{\"t\":1}", offset, Interval::ETERNITY));
    assert!(reader.has_room(b"{\"t\":1}") && !reader.has_room(wide.as_bytes()));
    reader.take(&|_| None).unwrap();
    assert!(reader.has_room(wide.as_bytes()));
}

#[test]
fn a_short_batch_has_no_room_for_a_message_that_is_both_wide_and_long() {
    let (schema, format) = (stored(json!({})), format(&json!({"type": "json"})));
    let (mut reader, wide) = (MessageReader::new(&schema, &format), wide_message(0, 4_000));
    reader.add(b"{\"t\":1}", 0, Interval::ETERNITY);
    assert!(reader.has_room(wide.as_bytes()));
    assert!(!reader.has_room((wide + &"{\"t\":1}".repeat(12_000)).as_bytes()));
}

#[test]
fn a_flatten_spec_applies_to_each_record() {
    let flatten =
        json!({"useFieldDiscovery": false, "fields": [{"type": "path", "name": "v", "expr": "$.a.b"}]});
    let payloads: [&[u8]; 2] = [br#"{"t":1,"a":{"b":1}}"#, br#"[{"t":2,"a":{"b":2}}, {"t":3,"v":3}]"#];
    let read = read(json!({"type": "json", "flattenSpec": flatten}), &payloads);
    assert_eq!(column(&rows_of(&read), "v"), json!([1, 2, null]));
}
