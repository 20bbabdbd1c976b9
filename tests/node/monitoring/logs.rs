//! What a node logs, and what it does not.

use super::*;

const FORGERY: &str = "x\n2024-01-01T00:00:00.000000Z ERROR forged\u{1b}[2J\u{2028}";

fn entries(log: &str) -> Vec<Value> {
    log.lines().map(|line| serde_json::from_str(line).unwrap_or_else(|_| panic!("{line}"))).collect()
}

#[test]
fn a_healthy_node_logs_only_its_start_and_its_stop() {
    let mut site = Site::with(&[
        "--log-format=json",
        "--slow-query=1h",
        "--peer-listen=127.0.0.1:0",
        "--compact-after=0",
        "--emit-metrics=metrics",
        "--emit-every=100ms",
    ]);
    for round in 1..=3 {
        site.append(&rows(0, 10, 1));
        push(&site.client, &rows(0, 10, 1));
        site.client.hand_off("t").unwrap();
        assert_eq!(site.totals(), (20 * round, 20 * round));
    }
    assert_eq!(site.client.post("/druid/v2", &json!({})).unwrap().0, 400);
    Scrape::once(&site.client, "dolmen_tasks_total outcome=ok type=auto_compact", |count| count > 0.0);
    let before_stop = entries(&site.node.log());
    let messages = Vec::from_iter(before_stop.iter().map(|entry| &entry["message"]));
    assert_eq!(messages, ["this node is the coordinator"]);
    assert_eq!((&before_stop[0]["level"], before_stop[0]["term"].is_u64()), (&json!("INFO"), true));
    assert_eq!(site.node.stop().unwrap().code(), Some(0));
    assert_eq!(entries(&site.node.log())[1]["message"], "stopping");
}

#[test]
fn a_slow_query_is_logged_with_its_start() {
    let site =
        Site::with(&["--log-format=json", "--log-level=warn", "--slow-query=0", "--peer-listen=127.0.0.1:0"]);
    site.append(&rows(0, 3, 1));
    let (short, mut long) = (query_named(FORGERY), query_named("long"));
    long["filter"] = json!({"type": "selector", "dimension": "name", "value": "é".repeat(100_000)});
    for query in [&short, &long, &json!({"queryType": "scan"})] {
        site.client.post("/druid/v2", query).unwrap();
    }
    let [first, second, third] = <[Value; 3]>::try_from(entries(&site.node.log())).unwrap();
    let fields =
        ["level", "message", "id", "type", "data_source", "outcome", "query"].map(|name| &first[name]);
    assert_eq!(
        fields,
        ["WARN", "slow query", FORGERY, "timeseries", "t", "ok", &short.to_string()]
            .map(Value::from)
            .each_ref()
    );
    assert!(first["millis"].as_f64().unwrap() > 0.0);
    let start = second["query"].as_str().unwrap().strip_suffix('…').unwrap();
    assert!((2047..=2048).contains(&start.len()) && long.to_string().starts_with(start));
    assert_eq!([&third["type"], &third["outcome"]], ["scan", "invalid"]);
    Scrape::of(&site.client).assert(&[("dolmen_slow_queries_total", 3)]);
}

#[test]
fn a_users_text_cannot_make_a_line_of_text() {
    let site = Site::with(&["--log-level=debug", "--slow-query=0"]);
    site.append(&rows(0, 3, 1));
    site.client.query(&query_named(FORGERY)).unwrap();
    wait_until("the debug level to show", || site.node.log().contains("task succeeded")).unwrap();
    let log = site.node.log();
    assert_says(
        log.lines().find(|line| line.contains("forged")).unwrap(),
        &["WARN", "slow query", "outcome=\"ok\""],
    );
    assert!(!log.contains("\n2024-01-01") && !log.contains(['\u{1b}', '\u{2028}']), "{log}");
}

#[test]
fn a_failed_start_is_json_too() {
    let site = Site::new();
    let mut second = Command::new(BINARY);
    second.args(["serve", "--log-format=json", "--log-level=error", "--listen=127.0.0.1:0", "--data-dir"]);
    let log = entries(&failed(second.arg(site.path("data")).output().unwrap()));
    assert_eq!((log.len(), &log[0]["level"]), (1, &json!("ERROR")));
    assert_says(log[0]["error"].as_str().unwrap(), &["another dolmen process"]);
}
