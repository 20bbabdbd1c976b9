//! Loading with no spec.

use dolmen_model::{ColumnType, Interval};
use serde_json::json;

use crate::{Run, detecting, uploads};

#[test]
fn finds_the_time_and_the_types() {
    let data = "id,zip,Time Stamp,price,ok,qty\n1,00701,2021-05-06 07:08:09,1.5,true,1\n2,10001,2021-05-07,2,false,N/A\n";
    let run = Run::detecting(data, &[]);
    let first = json!({"__time": "2021-05-06T07:08:09.000Z", "id": 1, "zip": "00701", "price": 1.5, "ok": "true", "qty": "1"});
    assert_eq!(run.rows[0], first);
    assert_eq!(run.report.columns[2], ("price".into(), ColumnType::Double));
    assert_eq!(
        run.report.detected,
        [
            r#"CSV, time from "Time Stamp" (ISO 8601)"#,
            r#""zip" is a string column, as "00701" is not a plain number"#,
            r#""qty" is a string column, as "N/A" is not a plain number"#,
        ]
    );
}

#[test]
fn json_keeps_its_own_types() {
    let run = Run::detecting(
        r#"{"ts": 1620284889, "a": "5", "b": 5, "c": true, "d": {"e": 1}, "f": ["y", "x"]}"#,
        &[],
    );
    let expected = json!({"__time": "2021-05-06T07:08:09.000Z", "a": "5", "b": 5, "c": "true", "d": "{\"e\": 1}", "f": ["y", "x"]});
    assert_eq!(run.rows, [expected]);
}

#[test]
fn numbers_that_stay_text_are_pointed_out() {
    let doubt = |data: &str| Run::detecting(data, &[]).report.detected[1].clone();
    assert!(
        doubt("time|v\n2021-05-06|1,5")
            .ends_with(r#"as "1,5" is not a plain number; in a table, --decimal-mark makes it one"#)
    );
    assert!(doubt("time,v\n2021-05-06,$20").ends_with(r#"as "$20" is not a plain number"#));
    assert!(
        doubt(r#"{"time": "2021-05-06", "v": "5"}"#)
            .ends_with(r#"as "5" is in quotes; --type makes it a number"#)
    );
}

#[test]
fn recognises_unambiguous_times() {
    for time in [
        "2021-05-16T19:08:09Z",
        "2021-05-16 21:08:09 +0200",
        "2021-05-16 19:08:09 UTC",
        "1621192089",
        "1621192089.0",
        "1621192089000",
        "1621192089000000",
        "1621192089000000000",
        "20210516190809",
        "20210516T190809Z",
        "2021/5/16 19:08:09",
        "16.05.2021 19:08:09",
        "5/16/2021 7:08:09 PM",
        "16/May/2021:12:08:09 -0700",
        "\"Sun, 16 May 2021 19:08:09 GMT\"",
        "\"May 16, 2021, 7:08:09 pm\"",
        "\"May 16th, 2021, 7:08:09\u{202F}PM\"",
        "2021-05-16 7:08:09 PM",
        "2021-05-16 19:08:09 +0000 UTC",
        "2021-05-16T21:08:09+02:00[Europe/Paris]",
        "2021年5月16日 19:08:09",
        "Sun May 16 19:08:09 2021",
        "Sun May 16 21:08:09 +0200 2021",
        "Sun May 16 2021 21:08:09 GMT+0200 (Central European Summer Time)",
    ] {
        let run = Run::detecting(format!("created_at,v\n{time},1"), &[]);
        assert_eq!(run.column("__time"), json!(["2021-05-16T19:08:09.000Z"]), "{time}");
    }
}

#[test]
fn never_guesses_between_day_and_month() {
    let data = "date,v\n01/02/2021,1\n03/02/2021,2\n";
    Run::detecting(data, &[]).assert_refused(r#"ambiguous; give --time-format "dd/MM/yyyy" or "MM/dd/yyyy""#);
    Run::detecting(format!("{data}13/02/2021,3\n02/14/2021,4"), &[]).assert_refused("ambiguous");
    assert_eq!(
        Run::detecting(format!("{data}13/02/2021,3"), &[]).rows[0]["__time"],
        "2021-02-01T00:00:00.000Z"
    );
    let told = Run::detecting(data, &[("timeFormat", "MM/dd/yyyy"), ("timeZone", "Asia/Tokyo")]);
    assert_eq!(told.rows[0]["__time"], "2021-01-01T15:00:00.000Z");
}

#[test]
fn stops_where_the_time_is_in_doubt() {
    for (data, cause) in [
        ("start,end\n2021-05-06,2021-05-07", r#"could be in "start", "end"; choose with --time-column"#),
        ("time,born\n06.05.21,1980-01-01", r#"could be in "time", "born""#),
        ("id,v\n1620284889,1", "none of its columns seems to hold the time"),
        ("time,v\n01-02-03,1", "cannot tell how to read \"01-02-03\""),
        ("time,v\n3/14/24 10:30,1", r#"give --time-format "MM/dd/yy", followed by the time of day"#),
        ("time,v\n2021-05-16T21:08[Europe/Paris],1", "cannot tell how to read"),
        ("time,v\n2021-05-16 21:08 (Paris),1", "cannot tell how to read"),
        ("date,v\n45365.5,1", "a spreadsheet's count of days"),
        ("time,v\n2021050607,1", "ambiguous"),
        ("time,v\n1620284889000,1\n1620284889001,1\n1620284889,2", "line 4"),
        ("2021-05-06,a\n2021-05-07,b", "seems to have no header"),
        ("# export\n{\"time\": \"2021-05-06\"}", "line 1: the row is not a JSON object"),
        ("time,v,v\n2021-05-06,1,2", "two columns are named \"v\""),
    ] {
        Run::detecting(data, &[]).assert_refused(cause);
    }
}

#[test]
fn options_settle_what_detection_cannot() {
    let data = "start~end~code\n2021-05-06~2021-05-07~12";
    let options = [("delimiter", "~"), ("timeColumn", "end"), ("type", "code=string")];
    let expected = json!({"__time": "2021-05-07T00:00:00.000Z", "start": "2021-05-06", "code": "12"});
    assert_eq!(Run::detecting(data, &options).rows, [expected]);
    Run::detecting(data, &[options[0], ("timeColumn", "ned")])
        .assert_refused(r#"its columns are "start", "end", "code""#);
    Run::detecting(data, &[options[0], options[1], ("type", "cdoe=long")])
        .assert_refused("--type names \"cdoe\"");
}

#[test]
fn each_file_is_detected_by_itself_and_all_agree_on_types() {
    let files: [(&str, &[u8]); 3] = [
        ("a.csv", b"time,v\n2021-05-06,1\n"),
        ("empty.csv", b"time,v\n"),
        ("b.json", br#"{"v": 2.5, "ts": "2021-06-06"}"#),
    ];
    let run = Run::new(&detecting(&[]).unwrap(), uploads(&files));
    assert_eq!((run.column("v"), run.loaded().segments.len()), (json!([1.0, 2.5]), 2));
    assert_eq!(
        run.report.detected[1..],
        ["empty.csv has no rows", "JSON lines, time from \"ts\" (ISO 8601)"]
    );
}

#[test]
fn replacing_covers_the_days_with_rows_or_everything() {
    let data = "time\n2021-05-06T23\n2021-05-07\n2021-05-20T01+02:00\n";
    let replaced = |options| Run::detecting(data, options).loaded().replaced.clone();
    let days = ["2021-05-06/P2D", "2021-05-19/P1D"].map(|text| Interval::parse(text).unwrap());
    assert_eq!(replaced(&[("replace", "days")]), days);
    assert_eq!(replaced(&[("replace", "all")]), [Interval::ETERNITY]);
    assert_eq!(replaced(&[]), []);
}

#[test]
fn a_table_without_a_header_needs_its_columns_named() {
    let data = "1|1|N|1996-03-13|\n1|2|O|1996-04-12|\n";
    for data in [data, "1,1,x\n1,2,y", "N,N,1996-03-13\nN,O,1996-04-12"] {
        Run::detecting(data, &[]).assert_refused("seems to have no header; name its columns with --columns");
    }
    let run = Run::detecting(data, &[("columns", "order, line,flag,shipped")]);
    assert_eq!(
        run.rows[0],
        json!({"__time": "1996-03-13T00:00:00.000Z", "order": 1, "line": 1, "flag": "N"})
    );
    assert_eq!(run.rows.len(), 2);
    let like_a_title = Run::detecting("2021-05-06,\n2021-05-07,1\n", &[("columns", "ts,v")]);
    assert_eq!(like_a_title.column("v"), json!([null, 1]));
    assert_eq!(detecting(&[("columns", "a,b,a")]).unwrap_err().0, r#"--columns: "a" is given twice"#);
}

#[test]
fn a_time_of_day_in_another_column_is_pointed_out() {
    let notes = |data: &str| Run::detecting(data, &[("timeZone", "Asia/Tokyo")]).report.detected.split_off(1);
    for clock in ["10:30:00", "9:30 PM", "1030"] {
        let notes = notes(&format!("date,time\n2024-03-14,{clock}"));
        assert!(notes[0].starts_with(r#"the time of day in "time" is not used"#), "{notes:?}");
    }
    assert!(notes("date,lap\n2024-03-14 08:00,10:30").is_empty());
    assert!(notes("date,n\n2024-03-14,1030").is_empty());
}

#[test]
fn a_column_keeps_its_earlier_type_if_that_holds_the_values() {
    use ColumnType::{Double, Float, Long, String};
    for (earlier, cell, kind, value, note) in [
        (Double, "1", Double, json!(1.0), None),
        (Float, "16777216", Float, json!(16_777_216.0), None),
        (Long, "", Long, json!(null), None),
        (String, "a", String, json!("a"), None),
        (String, "1.50", String, json!("1.50"), Some("stays a string")),
        (Float, "16777217", Double, json!(16_777_217.0), Some("double column in this load and a float")),
        (Long, "1.5", Double, json!(1.5), Some("double column in this load and a long")),
        (Long, "a", String, json!("a"), Some("string column in this load and a long")),
        (Double, "9007199254740993", Long, json!(9_007_199_254_740_993_u64), Some("and a double")),
    ] {
        let mut spec = detecting(&[]).unwrap();
        spec.follow_earlier_types(|_| [("v".into(), earlier)].into());
        let run = Run::new(&spec, uploads(&[("file", format!("ts,v\n2021-05-06,{cell}").as_bytes())]));
        assert_eq!((run.column("v"), run.report.columns[0].1), (json!([value]), kind), "{cell}");
        let notes = &run.report.detected[1..];
        assert_eq!(notes.len(), usize::from(note.is_some()), "{notes:?}");
        assert!(note.is_none_or(|note| notes[0].contains(note) && notes[0].contains("--type")), "{notes:?}");
    }
}
