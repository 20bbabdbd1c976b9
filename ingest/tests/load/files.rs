//! Files as they are found: compressed, encoded, laid out by hand or by a spreadsheet, or damaged.

use std::fs;
use std::io::{self, Read};
use std::sync::Arc;

use dolmen_ingest::{Input, LoadError, Progress, Resources, load};
use serde_json::json;

use crate::{Run, detecting, gzip, task};

const CSV: &str = "time,city,n\n2021-05-06,Zürich,1\n2021-05-07,\"Bath, UK\",2\n";
const FIRST: &str = r#"{"time": "2021-05-06", "city": "Zürich", "n": 1}"#;
const SECOND: &str = r#"{"n": 2, "time": "2021-05-07", "city": "Bath, UK"}"#;

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

#[test]
fn the_same_rows_saved_in_other_ways_load_alike() {
    let pretty = |object: &str| object.replace('{', "{\n  ").replace(", \"", ",\n  \"").replace('}', "\n}");
    let texts = [
        format!("\u{FEFF}{CSV}"),
        CSV.replace('\n', "\r\n"),
        CSV.replace('\n', "\r"),
        CSV.replace('\n', ",\n"),
        format!("\n{}", CSV.replace('\n', "\n,,\n \n")),
        format!("Visits, by city\n\n{CSV}").replace("Visits, by city", "\"Visits, by city\",,"),
        CSV.replace("time,city,n", " time , city,n "),
        "sep=;\ntime;city;n\n2021-05-06;Zürich;1\n2021-05-07;Bath, UK;2".into(),
        "time\tcity\tn\n2021-05-06\tZürich\t1\n2021-05-07\t\"Bath, UK\"\t2\n".into(),
        "time, city, n\n2021-05-06, Zürich, 1\n2021-05-07, \"Bath, UK\", 2\n".into(),
        "time, city, n\n2021-05-06,  Zürich,1\n2021-05-07,\"Bath, UK\", 2\n".into(),
        format!(",,\n{CSV}"),
        format!("{FIRST}\r\n\r\n{SECOND}"),
        format!("[{FIRST},{SECOND}]"),
        format!("{}\n{}\n", pretty(FIRST), pretty(SECOND)),
    ];
    let binary = [
        gzip(CSV.as_bytes()),
        [gzip(&CSV.as_bytes()[..20]), gzip(&CSV.as_bytes()[20..])].concat(),
        utf16(&format!("\u{FEFF}{CSV}"), u16::to_be_bytes),
        gzip(&utf16(CSV, u16::to_le_bytes)),
    ];
    for bytes in texts.map(String::into_bytes).into_iter().chain(binary) {
        let (run, shown) = (Run::detecting(&bytes, &[]), String::from_utf8_lossy(&bytes));
        assert_eq!(
            (run.column("city"), run.column("n")),
            (json!(["Zürich", "Bath, UK"]), json!([1, 2])),
            "{shown}"
        );
        assert_eq!(run.report.columns.len(), 2, "{shown}");
    }
}

#[test]
fn tsv_from_a_database_keeps_its_quotes() {
    let run = Run::detecting("time\tnote\n2021-05-06\t\"so\" it goes\n2021-05-07\t\"open\n", &[]);
    assert_eq!(run.column("note"), json!(["\"so\" it goes", "\"open"]));
}

#[test]
fn stray_quotes_in_tsv_swallow_no_rows() {
    let stray = "2021-05-07\t\"5 inch\n2021-05-08\tb\n2021-05-09\tnail\"\n";
    // The last is beyond the sample.
    for plain in [0, 300, 30_000] {
        let data = format!("ts\tv\n{}{stray}", "2021-05-06\ta\n".repeat(plain));
        for options in [&[][..], &[("format", "tsv")]] {
            let run = Run::detecting(&data, options);
            assert_eq!(run.column("v").as_array().unwrap()[plain..], ["\"5 inch", "b", "nail\""]);
            assert_eq!(run.report.detected, [r#"TSV, time from "ts" (ISO 8601)"#]);
        }
    }
}

#[test]
fn tsv_from_a_spreadsheet_is_quoted_wherever_the_sample_ends() {
    for (cell, value) in [("\"a\"\"b\"", "a\"b"), ("\"a\nb\"", "a\nb")] {
        let row = format!("2021-05-06\t{cell}\n");
        for shift in 0..row.len() {
            let data = format!("ts\tv{}\n{}", " ".repeat(shift), row.repeat(16_000));
            let run = Run::detecting(data, &[]);
            assert!(run.report.detected[0].starts_with("quoted TSV, "), "{cell} {shift}");
            assert_eq!((run.rows.len(), &run.rows[0]["v"]), (16_000, &json!(value)));
        }
    }
}

#[test]
fn rows_that_span_lines_are_pointed_out() {
    let stray = "2021-05-07,\"5 inch\n2021-05-08,b\n2021-05-09,nail\"\n";
    let note = |data: String| Run::detecting(data, &[]).report.detected[1].clone();
    assert!(note(format!("ts,v\n{stray}")).starts_with("1 row spans lines, at file, line 2;"));
    let late = format!("{}{stray}", "2021-05-06,a\n".repeat(30_000));
    assert!(
        note(format!("ts,v\n{late}{late}")).starts_with("2 rows span lines, the first at file, line 30002;")
    );
    assert_eq!(Run::detecting(CSV, &[]).report.detected.len(), 1);
}

#[test]
fn a_code_page_must_be_named() {
    let bytes = b"time,city\n2021-05-06,Bath\n2021-05-07,Z\xFCrich\n";
    Run::detecting(bytes, &[])
        .assert_refused("line 3: the byte 0xFC is not valid UTF-8; name the file's encoding");
    assert_eq!(Run::detecting(bytes, &[("encoding", "latin1")]).column("city"), json!(["Bath", "Zürich"]));
}

#[test]
fn damage_fails_the_load_even_when_skipping() {
    let zipped = gzip(CSV.as_bytes());
    let mut flipped = zipped.clone();
    flipped[zipped.len() - 6] ^= 1;
    let wide = utf16(CSV, u16::to_le_bytes);
    for (bytes, cause) in [
        (zipped[..zipped.len() - 1].to_vec(), "cannot read file: its gzip data is cut short"),
        ([&zipped[..], &zipped[..30]].concat(), "cut short"),
        ([&zipped[..], b"this is not gzip"].concat(), "corrupt"),
        (flipped, "corrupt"),
        (wide[..wide.len() - 1].to_vec(), "line 3 is not valid UTF-16LE"),
        (format!("{CSV}2021-05-08,\"Oslo,3\n2021-05-09,Rome,4\n").into(), "the row on line 4 opens a quote"),
        (format!("[{FIRST},\n{SECOND}").into(), "the JSON array never ends"),
        (format!("[{FIRST},\n{{\"time\": 1,\n").into(), "starts on line 2 never ends"),
        (b"\xD0\xCF\x11\xE0....".into(), "Excel workbook"),
    ] {
        Run::detecting(bytes, &[("skipBadRows", "true")]).assert_refused(cause);
    }
}

#[test]
fn a_local_source_reads_matching_files_at_any_depth() {
    let directory = tempfile::tempdir().unwrap();
    let path = |name: &str| directory.path().join(name);
    fs::create_dir(path("deep")).unwrap();
    fs::write(path("a.json"), "{\"t\": 1, \"v\": \"a\"}\nbroken").unwrap();
    fs::write(path("deep/b.json.gz"), gzip(br#"{"t": 2, "v": "b"}"#)).unwrap();
    fs::write(path("c.txt"), r#"{"t": 3, "v": "c"}"#).unwrap();
    let run = |mut source: serde_json::Value| {
        source["type"] = "local".into();
        Run::task(&task("", json!({"ioConfig": {"inputSource": source}})))
    };

    let found = run(json!({"baseDir": path(""), "filter": "?.json*"}));
    assert_eq!(found.column("v"), json!(["a", "b"]));
    assert_eq!(found.report.bad_rows[0].file, path("a.json").to_str().unwrap());
    assert_eq!(run(json!({"files": [path("c.txt")]})).column("v"), json!(["c"]));
    let files = [path("c.txt"), path("deep/../a.json"), path("c.txt")];
    let overlapping = run(json!({"baseDir": path(""), "filter": "?.json*", "files": files}));
    assert_eq!(overlapping.column("v"), json!(["a", "b", "c"]));
    run(json!({"files": [path("c.txt"), path("gone.json")]})).assert_refused("gone.json: No such file");
    run(json!({"files": [path("deep")]})).assert_refused("not a regular file");
    run(json!({"baseDir": path("gone"), "filter": "*"})).assert_refused("gone");
    run(json!({"baseDir": path(""), "filter": "*.csv"})).assert_refused("no file's name matches the filter");
}

/// An endless file, which cancels its own load once some of its rows have been counted.
struct Endless(Arc<Progress>);

impl Read for Endless {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.0.report().processed > 0 {
            self.0.cancel();
        }
        buffer.fill(b'\n');
        Ok(buffer.len())
    }
}

#[test]
fn cancelling_ends_a_load_that_would_never_end() {
    let (scratch, progress) = (tempfile::tempdir().unwrap(), Arc::new(Progress::default()));
    let input =
        Input { name: "endless".into(), reader: Box::new(CSV.as_bytes().chain(Endless(progress.clone()))) };
    let resources = Resources { scratch_dir: scratch.path().into(), memory_bytes: 64 << 20, threads: 2 };
    let result = load(&detecting(&[]).unwrap(), Box::new(vec![input].into_iter()), &resources, &progress);
    assert!(matches!(result, Err(LoadError::Cancelled)), "{result:?}");
    assert_eq!(progress.report().processed, 2);
}
