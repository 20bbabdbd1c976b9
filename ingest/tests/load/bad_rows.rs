//! Rows that cannot be stored are counted and explained, and never vanish.

use dolmen_ingest::BadRow;
use serde_json::{Value, json};

use crate::{Run, lines_of, task};

const MIXED: &str = r#"{"t": 1, "v": 1}

{"t": 2, "v": "many"}
{"t": "dawn", "v": 3}
{"t": 4, "v":
[5]
{"t": 6} {"t": 7}
{"t": 8, "v": 8}
"#;

fn load_mixed(tuning: Value) -> Run {
    let schema = json!({"dimensionsSpec": {"dimensions": [{"type": "long", "name": "v"}]}});
    Run::task(&task(MIXED, json!({"dataSchema": schema, "tuningConfig": tuning})))
}

#[test]
fn a_task_counts_bad_rows_and_goes_on() {
    let run = load_mixed(json!({}));
    assert_eq!(run.column("v"), json!([1, null, 8]));
    let report = &run.report;
    assert_eq!((report.processed, report.processed_with_error, report.unparseable), (2, 1, 4));
    assert_eq!(report.processed_bytes, MIXED.len() as u64);
    assert_eq!(run.bad_lines(), [3, 4, 5, 6, 7]);
    let (cause, input) =
        (r#""many" in the column "v" is not a long"#.into(), r#"{"t": 2, "v": "many"}"#.into());
    assert_eq!(report.bad_rows[0], BadRow { file: "inline data".into(), line: 3, cause, input });
}

#[test]
fn a_task_fails_past_its_limit_on_bad_rows() {
    assert_eq!(load_mixed(json!({"maxParseExceptions": 5})).rows.len(), 3);
    load_mixed(json!({"maxParseExceptions": 4}))
        .assert_refused("maxParseExceptions; the first is inline data, line 3");
    load_mixed(json!({"reportParseExceptions": true})).assert_refused("line 3: \"many\"");
}

#[test]
fn a_task_that_loads_no_row_fails_and_says_why() {
    let run = Run::task(&task("{\"t\": \"yesterday\"}\n{\"t\": \"today\"}", json!({})));
    run.assert_refused("no row was loaded: 2 rows are bad, starting with inline data, line 1: \"yesterday\"");
    Run::task(&task("{\"time\": 1}", json!({}))).assert_refused("the time column \"t\" is missing");
    Run::task(&task("\n", json!({}))).assert_refused("the input has none");
    let elsewhere = json!({"dataSchema": {"granularitySpec": {"intervals": ["2020/2021"]}}});
    Run::task(&task(&lines_of(&["1"]), elsewhere))
        .assert_refused("1 row is outside granularitySpec.intervals");
}

#[test]
fn only_the_first_bad_rows_are_saved_and_only_their_start() {
    let data = format!("{{\"t\": 1}}\n{}", format!("{}\n", "é".repeat(500)).repeat(100));
    let run = Run::task(&task(&data, json!({})));
    assert_eq!((run.report.unparseable, run.bad_lines()), (100, (2..22).collect()));
    assert_eq!(run.report.bad_rows[0].input, format!("{}…", "é".repeat(100)));
}

#[test]
fn a_detected_load_fails_on_a_bad_row_unless_told_to_skip() {
    let data = "time,note,n\n2021-05-06,\"two\nlines\",1\n2021-05-07,a,b,2\n\n2021-05-08,short\n2021-02-30,c,x\n2021-05-09,d,4\n";
    Run::detecting(data, &[])
        .assert_refused("file, line 4: the row has 4 fields, and the header has 3 (--skip-bad-rows");
    let run = Run::detecting(data, &[("skipBadRows", "true")]);
    assert_eq!(run.bad_lines(), [4, 6, 7]);
    assert_eq!(run.column("n"), json!([1, 4]), "a skipped row has no say in a column's type");
}

#[test]
fn a_value_that_its_given_type_would_change_spoils_the_row() {
    let data = "time,n,f\n2021-05-06, 1 ,1\n2021-05-07,2.5,2\n2021-05-08,3,1e39\n2021-05-09,,4";
    let run = Run::detecting(data, &[("type", "n=long"), ("type", "f=float"), ("skipBadRows", "")]);
    assert_eq!((run.column("n"), run.column("f")), (json!([1, null]), json!([1.0, 4.0])));
    assert_eq!((run.bad_lines(), run.report.processed_with_error), (vec![3, 4], 0));
}

#[test]
fn lines_are_counted_through_a_pretty_printed_array() {
    let data = "[\n {\n  \"time\": \"2021-05-06\"\n },\n\n {\n  \"time\": \"[,]\\\"}\"\n }, 7,\n {\"time\": \"2021-05-07\"}\n]";
    let run = Run::detecting(data, &[("skipBadRows", "true")]);
    assert_eq!((run.rows.len(), run.bad_lines()), (2, vec![6, 8]));
}

#[test]
fn limits_end_the_load_even_when_skipping() {
    let skip = [("skipBadRows", "true")];
    let keys: String =
        (0..5_000).map(|key| format!("{{\"time\": \"2021-05-06\", \"k{key}\": 1}}\n")).collect();
    Run::detecting(keys, &skip).assert_refused("more than 4096 columns");
    let long = format!("time,v\n2021-05-06,a\n2021-05-06,{}\n", "x".repeat(2 << 20));
    Run::detecting(long, &skip).assert_refused("the row on line 3 is over the limit of 1048576 bytes");
    let hours: String = (0..40_000_i64).map(|hour| format!("{}\n", 1_600_000_000 + hour * 3_600)).collect();
    Run::detecting(format!("time\n{hours}"), &[("segmentGranularity", "hour")])
        .assert_refused("more than 32768 segments; use a coarser --segment-granularity");
}

#[test]
fn a_list_has_a_limit_and_nesting_cannot_overflow_the_stack() {
    let deep = format!("{}{}", "[".repeat(100_000), "]".repeat(100_000));
    let list = |length: usize| format!("[{}]", vec!["1"; length].join(","));
    let run = Run::task(&task(&lines_of(&[&deep, &list(65_536), &list(65_537), r#"["\ud800"]"#]), json!({})));
    assert_eq!((run.rows.len(), run.bad_lines()), (2, vec![3, 4]));
    assert_eq!(run.report.bad_rows[0].cause, "a list has more than 65536 values");
}
