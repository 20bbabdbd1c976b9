//! `dolmen load`.

use std::io::Write;

use dolmen_jepsen::wait_until;
use serde_json::json;

use crate::support::*;

#[test]
fn it_appends_unless_told_to_replace() {
    let site = Site::new();
    site.write("both.json", rows(0, 2, 1) + &rows(1, 2, 10));
    site.write("second.json", rows(1, 1, 100));
    let said = succeeded(site.load(&["both.json"]));
    assert_says(&said, &["Columns: __time, name (string), n (long)", "Loaded 4 rows into t"]);
    succeeded(site.load(&["both.json"]));
    assert_eq!(site.totals(), (8, 44));
    succeeded(site.load(&["second.json", "--replace"]));
    assert_eq!(site.totals(), (5, 104));
    succeeded(site.load(&["second.json", "--replace-all"]));
    assert_eq!(site.totals(), (1, 100));
}

#[test]
fn it_takes_several_files_of_several_formats_and_standard_input() {
    let site = Site::new();
    site.write("a \"1\";é.json.gz", gzip(&rows(0, 1, 1)));
    site.write("b.csv", "time,n\n2024-02-01,10");
    site.write("empty.csv", "");
    let arguments = ["load", "a \"1\";é.json.gz", "-", "empty.csv", "b.csv", "--datasource", "t"];
    let said = succeeded(feed(site.command(&arguments).spawn().unwrap(), "ts\tn\n2024-03-01\t100\n"));
    assert_says(&said, &["empty.csv has no rows", "Loaded 3 rows"]);
    assert_eq!(site.totals(), (3, 111));
}

#[test]
fn it_takes_many_small_files() {
    let site = Site::new();
    let names: Vec<String> = (1..=1500).map(|n| format!("{n}.json")).collect();
    names.iter().zip(1..).for_each(|(name, n)| site.write(name, rows(0, 2, n)));
    succeeded(site.load(&names.iter().map(String::as_str).collect::<Vec<_>>()));
    assert_eq!(site.totals(), (3000, 1500 * 1501));
}

#[test]
fn its_flags_reach_the_server() {
    let site = Site::new();
    site.write("odd.txt", b"when & where~code~who\n01/02/2024~7~Ren\xe9\n");
    let flags = [
        ["--format", "csv"],
        ["--delimiter", "~"],
        ["--encoding", "windows-1252"],
        ["--time-column", "when & where"],
        ["--time-format", "dd/MM/yyyy"],
        ["--time-zone", "+01:00"],
        ["--type", "code=string"],
        ["--segment-granularity", "hour"],
    ];
    succeeded(site.load(&[&["odd.txt"], flags.as_flattened()].concat()));
    let mut unordered = scan();
    unordered["order"] = "none".into();
    let answer = site.client.query(&unordered).unwrap();
    assert_eq!(events(&answer), [json!({"__time": 1_706_742_000_000_u64, "code": "7", "who": "René"})]);
    assert_says(answer[0]["segmentId"].as_str().unwrap(), &["2024-01-31T23:00:00.000Z_2024-02-01T00"]);
}

#[test]
fn a_bad_row_fails_the_whole_load_unless_it_is_skipped() {
    let site = Site::new();
    site.write("good.json", rows(0, 2, 1));
    site.write("bad.json", rows(0, 30, 10) + "{\"ts\": \"soon\"}\n" + &rows(0, 1, 10));
    let said = failed(site.load(&["good.json", "bad.json"]));
    assert_says(&said, &["bad.json, line 31", "soon", "--skip-bad-rows"]);
    assert_eq!(site.totals(), (0, 0));

    let said = succeeded(site.load(&["good.json", "bad.json", "--skip-bad-rows"]));
    assert_says(&said, &["Skipped: bad.json, line 31", "Loaded 33 rows", "skipped 1 row"]);
    assert_eq!(site.totals(), (33, 312));
}

#[test]
fn a_bad_row_is_named_when_the_server_answers_during_the_upload() {
    let site = Site::new();
    let mut load = site.command(&["load", "-", "--datasource", "t"]).spawn().unwrap();
    let (mut input, good) = (load.stdin.take().unwrap(), rows(0, 10_000, 1));
    input.write_all((good.clone() + "{\"ts\": \"soon\"}\n").as_bytes()).unwrap();
    // The input has no end, so the command can only end by giving up the upload.
    wait_until("the command to stop reading", || input.write_all(good.as_bytes()).is_err()).unwrap();
    assert_says(&failed(load.wait_with_output().unwrap()), &["standard input, line 10001", "soon"]);
    assert_eq!(site.totals(), (0, 0));
    site.await_only(&[]);
}

#[test]
fn mistakes_are_named_and_load_nothing() {
    let site = Site::new();
    site.write("a.json", rows(0, 2, 1));
    site.write("cut.json.gz", &gzip(&rows(0, 1000, 1))[..2000]);
    site.write("empty.json", "");
    for (arguments, causes) in [
        (&["a.json", "absent.json"][..], &["absent.json", "No such file"][..]),
        (&["a.json", "./a.json"], &["./a.json is named more than once"]),
        (&["-", "-"], &["standard input is named more than once"]),
        (&["a.json", "--columns", "a,a"], &["--columns", "twice"]),
        (&["data"], &["data is a directory"]),
        (&["a.json", "cut.json.gz"], &["cut.json.gz"]),
        (&["empty.json", "--replace-all"], &["no row was loaded"]),
        (&["a.json", "--time-zone", "Mars/Olympus"], &["--time-zone", "Mars/Olympus"]),
        (&["a.json", "--type", "n"], &["--type", "COLUMN="]),
        (&["a.json", "--time-column", "when"], &["a.json", "when"]),
        (&["a.json", "--replace", "--replace-all"], &["cannot be used with"]),
    ] {
        assert_says(&failed(site.load(arguments)), causes);
    }
    assert_eq!(site.client.get("/druid/v2/datasources").unwrap().1, json!([]));
}

#[test]
fn a_data_source_may_have_any_name_that_druid_allows() {
    let site = Site::new();
    site.write("a.json", rows(0, 2, 1));
    let load =
        |name: &str| site.command(&["load", "a.json", &format!("--datasource={name}")]).output().unwrap();
    for name in ["two words", "a+b%20?#&=", "売上", "-x", "a\\b\"", "T", &"x".repeat(255)] {
        succeeded(load(name));
        assert_eq!(totals(&site.client, name), (2, 2), "{name}");
    }
    for (name, cause) in [
        ("", "--datasource"),
        ("..", "dot"),
        ("a/b", "slash"),
        ("a\tb", "control"),
        (&"x".repeat(256), "255"),
    ] {
        assert_says(&failed(load(name)), &[cause]);
    }
}

#[test]
fn an_append_keeps_the_types_of_earlier_loads() {
    let site = Site::new();
    let load = |column: &str, value: &str, flags: &[&str]| {
        site.write("a.csv", format!("ts,{column}\n2024-01-01,{value}\n"));
        succeeded(site.load(&[&["a.csv"], flags].concat()))
    };
    load("v", "1.5", &[]);
    load("other", "1", &[]);
    assert_says(&load("v", "1", &[]), &["v (double)"]);
    assert_says(&load("v", "1", &["--replace"]), &["v (double)"]);
    assert_says(&load("v", "1", &["--replace-all"]), &["v (long)"]);
    assert_says(&load("v", "1.5", &[]), &["\"v\" is a double column in this load and a long", "--type"]);
    assert_says(&load("v", "1", &["--type", "v=float"]), &["v (float)"]);
    assert_says(&load("v", "1", &[]), &["v (float)"]);
}

#[test]
fn a_damaged_segment_does_not_block_an_append() {
    let site = Site::new();
    site.write("a.csv", "ts,v\n2024-01-01,1.5\n2024-02-01,2.5\n");
    site.write("b.csv", "ts,v\n2024-03-01,1\n");
    succeeded(site.load(&["a.csv"]));
    site.write(&format!("data/segments/{}", site.list("data/segments")[0]), "damaged");
    assert_says(&succeeded(site.load(&["b.csv"])), &["v (double)"]);
}
