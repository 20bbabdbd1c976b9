//! The ways in which a body may be written, and what is said of one that is bad.

use dolmen_ingest::events::ReadError;
use serde_json::json;

use crate::{Push, bad_lines, column, lines_of};

const LINES: &str = "{\"ts\":\"2020-01-01\",\"v\":\"é\"}\n{\"ts\":\"2020-01-02\",\"v\":\"b\"}";

#[test]
fn every_layout_gives_the_same_rows() {
    let expected = [
        json!({"__time": "2020-01-01T00:00:00.000Z", "v": "é"}),
        json!({"__time": "2020-01-02T00:00:00.000Z", "v": "b"}),
    ];
    let objects = json!([{"ts": "2020-01-01", "v": "é"}, {"ts": "2020-01-02", "v": "b"}]);
    let json = [
        LINES.into(),
        format!("{LINES}\n"),
        format!("\u{FEFF}{LINES}"),
        format!("\n \n{}\r\n\r\n", LINES.replace('\n', "\r\n\r\n")),
        LINES.replace('\n', "\r"),
        objects.to_string(),
        format!("{objects:#}\n"),
        format!("{:#}{:#}", objects[0], objects[1]),
    ];
    let csv = [
        "ts,v\n2020-01-01,é\n2020-01-02,b".into(),
        "\u{FEFF}ts;v\r\n2020-01-01;\"é\"\r\n2020-01-02;b\r\n".into(),
    ];
    let tsv = ["ts\tv\n2020-01-01\té\n\n2020-01-02\tb\n".into()];
    let bodies: [(&[String], _); 3] =
        [(&json, "application/json; charset=UTF-8"), (&csv, "text/csv"), (&tsv, "text/tab-separated-values")];
    for (bodies, fitting) in bodies {
        for content_type in [None, Some("application/x-www-form-urlencoded"), Some(fitting)] {
            for body in bodies {
                assert_eq!(
                    Push { content_type, ..Push::new() }.rows(body),
                    expected,
                    "{content_type:?} {body}"
                );
            }
        }
    }
}

#[test]
fn a_body_without_records_has_no_rows() {
    for body in ["", " \n\r\n", "\u{FEFF}", "[]", " [\n]\n", "ts,v\n"] {
        assert!(Push::new().rows(body).is_empty(), "{body:?}");
    }
}

#[test]
fn text_that_is_no_events_is_never_acknowledged() {
    for body in ["hello", "a=1&b=2", "2020-01-01,7\n", "null", "@events.json", "[1, 2]"] {
        Push::with(&[("skipBadRows", "true")]).assert_refuses(body, "neither JSON objects nor a table");
    }
    let json = Push { content_type: Some("application/x-ndjson"), ..Push::new() };
    json.assert_refuses("hello", "line 1: the row is not a JSON object");
    Push::new().assert_refuses("[{\"ts\":\"2020-01-01\"},", "the JSON array never ends");
    Push::new().assert_refuses("ts,v\n2020-01-01,\"a\n", "line 2 opens a quote that is never closed");
    Push::new().assert_refuses("2020-01-01,7,7\n", "name its columns with columns=");
}

#[test]
fn a_bad_row_refuses_the_batch_unless_it_is_to_be_skipped() {
    let bodies: [(&[u8], _, _); 6] = [
        (b"{\"ts\":1600000000}\n\n{\"ts\":", 3, "invalid JSON"),
        (b"{\"ts\":1600000000}\n{\"ts\":1600000000,\"v\":\"\xE9\"}", 2, "the byte 0xE9 is not valid UTF-8"),
        (
            b"[{\n\"ts\":1600000000\n},\n{\n\"ts\":\"noon\"\n}]",
            4,
            "\"noon\" in the column \"ts\" is not a time",
        ),
        (b"[{\"ts\":1600000000},\n7]", 2, "the row is not a JSON object"),
        (b"{\"ts\":1600000000,\"\":1}\n{\"ts\":1600000000}", 1, "a column cannot be named \"\""),
        (b"ts,v\n1600000000,a\n1600000000,a,b\n", 3, "the row has 3 fields, and the header has 2"),
    ];
    for (body, line, cause) in bodies {
        Push::new().assert_refuses(body, &format!("line {line}: {cause}"));
        Push::new().assert_refuses(body, "skipBadRows=true");
        let read = Push::with(&[("skipBadRows", "true")]).send(body).unwrap();
        assert_eq!((read.rows, read.unparseable, bad_lines(&read)), (1, 1, vec![line]), "{cause}");
    }
}

#[test]
fn lines_are_counted_through_a_long_body_and_only_the_first_bad_rows_are_kept() {
    let body = format!("ts,v\n{}{}", "1600000000,a\n".repeat(20_000), "noon,a\n".repeat(150));
    let read = Push::with(&[("skipBadRows", "")]).send(body).unwrap();
    assert_eq!((read.rows, read.unparseable), (20_000, 150));
    assert_eq!(bad_lines(&read), Vec::from_iter(20_002..20_102));
    assert_eq!(read.bad_rows[0].input, "noon,a");
}

#[test]
fn parameters_say_what_cannot_be_detected() {
    let parameters = [
        ("delimiter", "~"),
        ("columns", "when,zip,v"),
        ("encoding", "windows-1252"),
        ("timeColumn", "when"),
        ("timeFormat", "dd/MM/yyyy"),
        ("timeZone", "Asia/Tokyo"),
        ("type", "zip=string"),
        ("type", "absent=long"),
    ];
    let push = Push { content_type: Some("application/json"), ..Push::with(&parameters) };
    let expected = json!({"__time": "2020-01-31T15:00:00.000Z", "zip": "1234", "v": "é"});
    assert_eq!(push.rows(b"01/02/2020~1234~\xE9"), [expected]);
}

#[test]
fn an_encoding_may_be_named_by_the_content_type() {
    let push = Push { content_type: Some("text/plain; charset=\"ISO-8859-1\""), ..Push::new() };
    assert_eq!(column(&push.rows(b"{\"ts\":1600000000,\"v\":\"\xE9\"}"), "v"), json!(["é"]));
    Push::new().assert_refuses(b"ts,\xE9\n1600000000,1", "such as encoding=windows-1252");
}

#[test]
fn bad_parameters_are_refused_by_name() {
    for (parameters, cause) in [
        (&[("replace", "all")][..], "\"replace\" is not a parameter of a push; use skipBadRows, format"),
        (&[("skipBadRows", "yes")], "skipBadRows: expected true or false"),
        (&[("format", "csv"), ("format", "tsv")], "format is given twice"),
        (&[("format", "json"), ("delimiter", ";")], "delimiter does not apply to format=json"),
        (&[("timeZone", "Mars")], "timeZone: "),
    ] {
        Push::with(parameters).assert_refuses(LINES, cause);
    }
}

#[test]
fn a_body_that_needs_too_much_memory_is_refused() {
    let push = Push { memory_bytes: 4 << 20, ..Push::new() };
    let wide: String = (0..1_000).map(|key| format!(",\"k{key}\":1")).collect();
    let narrow = lines_of("ts", &["1"; 5_000]);
    assert_eq!(push.send(&narrow).unwrap().rows, 5_000);
    for (body, cause) in [
        (narrow.repeat(20), "send smaller batches"),
        (format!("{narrow}{{\"ts\":1600000000{wide}}}"), "up to line 5001"),
        (lines_of("ts", &[&format!("\"{}\"", "x".repeat(2 << 20))]), "the row on line 1 needs more"),
    ] {
        let Err(ReadError::TooLarge(error)) = push.send(body) else { panic!("expected {cause:?}") };
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn there_is_a_limit_on_columns() {
    let wide: String = (0..5_000).map(|key| format!(",\"k{key}\":1")).collect();
    Push::with(&[("skipBadRows", "true")]).assert_refuses(
        format!("{{\"ts\":1600000000{wide}}}"),
        "line 1: the input has more than 4096 columns",
    );
}

#[test]
fn a_decimal_mark_is_never_guessed() {
    let body = "ts;v\n2020-01-01;1.200";
    Push::new().assert_refuses(body, "give decimalMark=point or comma");
    assert_eq!(column(&Push::with(&[("decimalMark", ",")]).rows(body), "v"), json!([1200]));
    assert_eq!(column(&Push::new().rows(format!("{body}\n2020-01-02;0,5")), "v"), json!([1200.0, 0.5]));
}

#[test]
fn what_may_have_been_meant_otherwise_is_noted() {
    let thousands = "ts,v\n2020-01-01,\"1,200\"";
    for (body, note) in [
        (thousands, r#""v" is a string column, as "1,200" is not a plain number"#),
        (r#"{"ts":"2020-01-01","v":"5"}"#, r#""v" is a string column, as "5" is in quotes"#),
        ("ts;v\n2020-01-01;1,5", r#"the decimal mark is a comma in "v""#),
        ("Sales\n\nts,v\n2020-01-01,1", "the title up to line 2 is skipped"),
        ("ts,v\n2020-01-01,\"a\n2020-01-02,b\"", "1 row spans lines, at line 2"),
    ] {
        let notes = Push::new().send(body).unwrap().notes;
        assert!(notes.len() == 1 && notes[0].starts_with(note), "{notes:?}");
    }
    let again = Push { earlier: Some(dolmen_model::ColumnType::String), ..Push::new() };
    assert!(again.send(thousands).unwrap().notes.is_empty());
    assert!(Push::new().send(LINES).unwrap().notes.is_empty());
    assert_eq!(Push::with(&[("skipLines", "1")]).rows(LINES).len(), 1);
}
