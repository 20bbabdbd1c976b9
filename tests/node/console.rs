//! The console's files, its preview of a load, and the console itself in Chromium.

use std::io::Read;
use std::process::Command;

use dolmen_jepsen::Port;
use serde_json::{Value, json};

use crate::routes::clients::{install, run_tests};
use crate::support::*;

#[test]
fn the_console_works_in_chromium() {
    install("packages", "chromium");
    let (modules, site, unused) = (install("npm", "tests/console"), Site::new(), Port::reserve().unwrap());
    let mut tests = Command::new("node");
    tests.arg("tests/console/all.js").env("NODE_PATH", modules);
    run_tests(tests.env("DOLMEN_UNUSED_ADDRESS", unused.to_string()), &site);
}

#[test]
fn its_files_are_locked_down_and_sent_only_when_changed() {
    let site = Site::new();
    let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None);
    let agent = ureq::Agent::from(config.build());
    let get = |path: &str, (name, value): (&str, &str)| {
        agent.get(format!("{}{path}", site.node.url())).header(name, value).call().unwrap()
    };
    for (path, kind) in
        [("/", "text/html"), ("/console", "text/html"), ("/console/main.js", "text/javascript")]
    {
        let answer = get(path, ("if-none-match", "W/\"0\""));
        let header = |name| answer.headers()[name].to_str().unwrap();
        assert_eq!((answer.status().as_u16(), header("x-content-type-options")), (200, "nosniff"));
        assert_says(header("content-type"), &[kind]);
        assert_says(header("content-security-policy"), &["default-src 'none'", "frame-ancestors 'none'"]);
        assert!(!header("content-security-policy").contains("unsafe"));
        assert_eq!(get(path, ("if-none-match", header("etag"))).status(), 304);
    }
    let (mut library, mut start) = (get("/console/plotly.js", ("accept-encoding", "gzip")), String::new());
    flate2::read::GzDecoder::new(library.body_mut().as_reader())
        .take(200)
        .read_to_string(&mut start)
        .unwrap();
    assert_says(&start, &["plotly.js v", "MIT license"]);
    for path in ["/console/nothing.js", "/console/../Cargo.toml", "/console/%2e%2e/build.rs"] {
        assert_error(site.client.get(path).unwrap(), 404, &["the console has no file"]);
    }
}

fn preview(site: &Site, options: &str, start: &[u8]) -> (u16, Value) {
    let route = format!("/dolmen/v1/datasources/t/preview?file=a.csv&{options}");
    site.client.post_bytes(&route, "application/octet-stream", start).unwrap()
}

#[test]
fn a_preview_reads_as_a_load_would_and_stores_nothing() {
    let site = Site::new();
    let text = "when;name;n\n2024-02-01;b;9007199254740993\nnever;c;1\n2023-01-01;a;\n";
    let (_, answer) = preview(&site, "replace=all", text.as_bytes());
    assert_eq!(answer["columns"], json!([{"name": "name", "type": "STRING"}, {"name": "n", "type": "LONG"}]));
    let stored = json!([
        {"__time": 1_672_531_200_000_u64, "name": "a", "n": null},
        {"__time": 1_706_745_600_000_u64, "name": "b", "n": 9_007_199_254_740_993_u64},
    ]);
    assert_eq!(answer["rows"], stored);
    assert_eq!([&answer["rowCount"], &answer["badRowCount"], &answer["badRows"][0]["line"]], [2, 1, 3]);
    assert_says(answer["detected"][0].as_str().unwrap(), &["CSV", "when"]);

    assert_error(preview(&site, "", b"a,b\n1,2\n"), 400, &["a.csv", "--time-column"]);
    assert_error(preview(&site, "", b""), 400, &["no row"]);
    assert_error(preview(&site, "colour=red", b""), 400, &["colour"]);
    assert_error(preview(&site, "", &vec![b' '; (16 << 20) + 1]), 413, &["16 MiB"]);
    assert_eq!(site.client.get(TASKS).unwrap().1, json!([]));
    site.await_only(&[]);

    site.write("earlier.csv", "ts,n\n2024-01-01,0.5\n");
    succeeded(site.load(&["earlier.csv"]));
    assert_eq!(preview(&site, "", b"ts,n\n2024-01-02,1\n").1["columns"][0]["type"], "DOUBLE");
}

#[test]
fn a_preview_stops_before_the_place_where_the_file_was_cut() {
    let (site, lines) = (Site::new(), rows(0, 30_000, 1));
    let array = format!("[{}", lines.replace('\n', ","));
    let quoted = format!("ts,note\n{}", "2024-01-01,\"two\nlines\"\n".repeat(60_000));
    for file in [gzip(&lines), lines.into_bytes(), array.into_bytes(), quoted.into_bytes()] {
        let (status, answer) = preview(&site, "", &file[..file.len() * 3 / 4 - 5]);
        assert_eq!((status, &answer["badRowCount"]), (200, &json!(0)), "{answer}");
        assert_eq!(answer["rows"].as_array().unwrap().len(), 20);
        assert!((4_000..12_000).contains(&answer["rowCount"].as_u64().unwrap()), "{answer}");
    }
}
