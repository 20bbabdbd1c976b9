//! The numbers and the headers of tables, as spreadsheets in different countries write them.

use dolmen_ingest::LoadSpec;
use dolmen_model::ColumnType;
use serde_json::{Value, json};

use crate::{Run, detecting, task, uploads};

/// A table with the columns `v` and `w`, whose cells have `|` between them here.
fn table(delimiter: &str, rows: &[&str]) -> String {
    let rows: String = rows.iter().map(|row| format!("2021-05-06|{row}\n")).collect();
    format!("time|v|w\n{rows}").replace('|', delimiter)
}

fn values(run: &Run) -> Value {
    let mut values = run.column("v").as_array().unwrap().clone();
    values.sort_by(|a, b| a.as_f64().partial_cmp(&b.as_f64()).unwrap().then(a.as_str().cmp(&b.as_str())));
    values.into()
}

#[test]
fn the_decimal_mark_is_what_the_column_or_else_the_file_shows() {
    for (delimiter, rows, expected) in [
        (";", &["1,5|a", "1.200|a", "2 000,25|a", "-3|a"][..], json!([-3.0, 1.5, 1200.0, 2000.25])),
        (";", &["1.200|0,5"], json!([1200])),
        (";", &["1,200|0,5"], json!([1.2])),
        (";", &["1.200|0.5"], json!([1.2])),
        (";", &["1.200|0,5", "1.5|1"], json!([1.2, 1.5])),
        (";", &["1,5|a", "1,5,7|a"], json!(["1,5", "1,5,7"])),
        (";", &["007|0,5", "1.200|1"], json!(["007", "1.200"])),
        (";", &["555 123 456|0,5"], json!(["555 123 456"])),
        (";", &["25\u{A0}000|a", "−7|a"], json!([-7, 25000])),
        (";", &["−7,5|a"], json!([-7.5])),
        (";", &["192.168.100.200|0,5"], json!(["192.168.100.200"])),
        (",", &["1.200|a"], json!([1.2])),
        (",", &["\"1,234.5\"|a", "\"1,200\"|a"], json!([1200.0, 1234.5])),
        (",", &["\"1,200\"|a"], json!(["1,200"])),
        ("\t", &["1,5|a"], json!(["1,5"])),
    ] {
        assert_eq!(values(&Run::detecting(table(delimiter, rows), &[])), expected, "{rows:?}");
    }
    let run = Run::detecting(table(";", &["1,5|1"]), &[]);
    assert_eq!(run.report.detected[1..], [r#"the decimal mark is a comma in "v""#]);
}

#[test]
fn a_number_that_could_be_two_is_never_guessed() {
    for data in [table(";", &["7|a", "1.200|a"]), table("\t", &["7|0,5", "1.200|1"])] {
        Run::detecting(&data, &[("skipBadRows", "true")]).assert_refused(
            r#"line 3: "1.200" in the column "v" depends on whether the decimal mark is a point or a comma; give --decimal-mark"#,
        );
        for (option, expected) in [
            (("decimalMark", "comma"), json!([7, 1200])),
            (("decimalMark", "."), json!([1.2, 7.0])),
            (("type", "v=string"), json!(["1.200", "7"])),
        ] {
            assert_eq!(values(&Run::detecting(&data, &[option])), expected);
        }
    }
}

#[test]
fn rows_beyond_the_sample_are_held_to_it() {
    let late = |first, last| Run::detecting(table(";", &[vec![first; 20_000], vec![last]].concat()), &[]);
    late("1|a", "1.200|a").assert_refused("line 20002: \"1.200\" in the column \"v\" depends");
    late("1,5|a", "2.5|a").assert_refused("does not have the decimal mark of the others");
    assert_eq!(values(&late("1|a", "2,5|a"))[20_000], 2.5);
}

#[test]
fn a_task_reads_decimal_commas_between_semicolons() {
    let run = |rows, mark: Option<&str>| {
        let format =
            json!({"type": "tsv", "delimiter": ";", "findColumnsFromHeader": true, "decimalMark": mark});
        let schema = json!({
            "timestampSpec": {"column": "time"},
            "metricsSpec": [{"type": "doubleSum", "name": "v", "fieldName": "v"}],
        });
        Run::task(&task(
            &table(";", rows),
            json!({"ioConfig": {"inputFormat": format}, "dataSchema": schema}),
        ))
    };
    assert_eq!(
        run(&["1,5|2,5"], None).rows,
        [json!({"__time": "2021-05-06T00:00:00.000Z", "w": "2,5", "v": 1.5})]
    );
    run(&["1.200|a"], None).assert_refused("set inputFormat.decimalMark");
    assert_eq!(run(&["1.200|a"], Some(",")).column("v"), json!([1200.0]));
}

#[test]
fn a_header_takes_the_spellings_that_are_known() {
    let files: [(&str, &[u8]); 2] =
        [("a", b"time,Shop Id,n\n2021-05-06,1,2"), ("b", b"TIME,SHOP-ID, N\n2021-05-07,3,4")];
    let mut spec = detecting(&[]).unwrap();
    spec.follow_earlier_types(|_| [("shop_id".into(), ColumnType::Long)].into());
    let run = Run::new(&spec, uploads(&files));
    assert_eq!(
        (run.column("shop_id"), run.column("n"), run.report.columns.len()),
        (json!([1, 3]), json!([2, 4]), 2)
    );
    assert!(run.report.detected.contains(&r#"the header's "N" is the column "n""#.into()));
    assert_eq!(Run::detecting("time,v,V\n2021-05-06,1,2", &[]).report.columns.len(), 2);
}

#[test]
fn a_task_says_what_keeps_it_from_reading_a_table() {
    let run = |bytes: &[u8], encoding: Option<&str>| {
        let format = json!({"type": "csv", "findColumnsFromHeader": true, "encoding": encoding});
        let changes = json!({"ioConfig": {"inputFormat": format}, "dataSchema": {"dimensionsSpec": {"dimensions": ["city"]}}});
        Run::new(&LoadSpec::from_task(&task("", changes)).unwrap(), uploads(&[("file", bytes)]))
    };
    assert_eq!(run(b"T, City \n1,Z\xFCrich", Some("windows-1252")).column("city"), json!(["Zürich"]));
    run(b"t,city\n1,Z\xFCrich", None).assert_refused("inputFormat.encoding");
    run(b"t;city\n1;Bath", None).assert_refused(r#"use the format tsv with the delimiter ";""#);
    run(b"Visits\nt,city\n1,Bath", None).assert_refused("set skipHeaderRows if that is a title");
}

#[test]
fn a_title_may_have_several_cells() {
    let data = table(",", &["1|a", "2|b"]);
    for title in ["Sales, March 2024\n", "Report:,Sales,\nExported:,2024-04-01,\n,,\n", ",Sales,\n"] {
        let run = Run::detecting(format!("{title}{data}"), &[]);
        assert_eq!(values(&run), json!([1, 2]), "{title}");
        assert!(run.report.detected[0].contains("skipping the title up to line"), "{title}");
    }
    for title in ["Sales, North, March\n", "a,b,c,d\n"] {
        let data = format!("{title}{data}");
        Run::detecting(&data, &[]).assert_refused("if a title stands above the header, give --skip-lines");
        assert_eq!(values(&Run::detecting(&data, &[("skipLines", "1")])), json!([1, 2]));
    }
}

#[test]
fn rows_are_never_taken_for_a_title() {
    let unnamed = Run::detecting("time,v,\n2021-05-06,1,a\n2021-05-06,2,b\n2021-05-06,3,c", &[]);
    assert_eq!(values(&unnamed), json!([1, 2, 3]));
    Run::detecting("time,v\n2021-05-06,1\na,b,c\n2021-05-06,2", &[]).assert_refused("line 3: the row has 3");
}

#[test]
fn lines_may_end_at_returns_around_a_cell_with_a_line_feed() {
    assert_eq!(
        values(&Run::detecting("time,v\r2021-05-06,\"a\nb\"\r2021-05-07,c\r", &[])),
        json!(["a\nb", "c"])
    );
}
