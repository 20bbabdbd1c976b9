//! `dolmen query`, and answers that are too long to hold back.

use std::io::Read;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::*;

const TABLE: &str = "\
timestamp                 rows   n
────────────────────────  ────  ──
2024-01-01T00:00:00.000Z     3  21
(1 row)
";

/// What the command shows with a pseudo-terminal as its standard output.
fn on_terminal(site: &Site, arguments: &[&str]) -> String {
    let (mut screen, terminal) = terminal();
    succeeded(site.command(arguments).stdout(terminal).output().unwrap());
    let mut shown = Vec::new();
    // On Linux, a closed terminal ends with an error after its last byte.
    let _ = screen.read_to_end(&mut shown);
    String::from_utf8(shown).unwrap().replace("\r\n", "\n")
}

#[test]
fn it_prints_json_in_a_pipe_and_a_table_on_a_terminal() {
    let site = Site::new();
    site.append(&rows(0, 3, 7));
    let mut query = totals_query("t");
    query["intervals"] = "2024/2025".into();
    site.write("q.json", query.to_string());
    let (answer, parse) = (site.client.query(&query).unwrap(), |text: String| text.parse::<Value>().unwrap());

    assert_eq!(parse(succeeded(site.command(&["query", "q.json"]).output().unwrap())), answer);
    assert_eq!(
        parse(succeeded(feed(site.command(&["query", "-"]).spawn().unwrap(), &query.to_string()))),
        answer
    );
    assert_eq!(parse(on_terminal(&site, &["query", "q.json", "--format", "json"])), answer);
    assert_eq!(on_terminal(&site, &["query", "q.json"]), TABLE);
    assert_eq!(succeeded(site.command(&["query", "q.json", "--format", "table"]).output().unwrap()), TABLE);
}

#[test]
fn it_names_a_missing_file_and_a_wrong_query() {
    let site = Site::new();
    site.write("q.json", r#"{"queryType": "guess", "dataSource": "t", "intervals": "2024/2025"}"#);
    assert_says(&failed(site.command(&["query", "absent.json"]).output().unwrap()), &["absent.json"]);
    assert_says(&failed(site.command(&["query", "q.json"]).output().unwrap()), &["queryType", "guess"]);
}

#[test]
fn a_url_may_lack_its_scheme_but_not_be_unusable() {
    let site = Site::new();
    site.write("q.json", scan().to_string());
    let query = |url: String| {
        Command::new(BINARY).args(["query", "--url", &url]).arg(site.path("q.json")).output().unwrap()
    };
    let host = site.node.url().trim_start_matches("http://");
    assert_eq!(succeeded(query(format!("{host}/"))), "[]\n");
    assert_says(&failed(query(format!("https://{host}"))), &["--url", "use http://"]);
    assert_says(&failed(query(format!("{host}/a b"))), &["--url", "such as"]);
}

#[test]
fn a_long_answer_is_whole_or_an_error() {
    let mut site = Site::new();
    site.append(&(0..8).map(|day| rows(day, 15_000, 1)).collect::<String>());
    site.write("q.json", scan().to_string());
    let query = || site.command(&["query", "q.json"]);

    let text = succeeded(query().output().unwrap());
    assert!(text.len() > 4 << 20);
    let times: Vec<_> = events(&text.parse().unwrap()).iter().map(|event| event["__time"].as_u64()).collect();
    assert!(times.len() == 120_000 && times.is_sorted_by(|earlier, later| earlier < later));

    // As `head` does.
    let mut child = query().spawn().unwrap();
    child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
    assert_eq!(succeeded(child.wait_with_output().unwrap()), "");

    // An absent column with a long name makes an answer that no buffer on the way can hold.
    let mut wide = scan();
    wide["columns"] = json!(["__time", "x".repeat(500)]);
    site.write("q.json", wide.to_string());
    let mut child = query().spawn().unwrap();
    child.stdout.as_mut().unwrap().read_exact(&mut [0; 10]).unwrap();
    site.node.kill();
    assert_says(&failed(child.wait_with_output().unwrap()), &["broke off"]);
}
