//! The shape and status of errors.

use serde_json::{Value, json};

use crate::support::*;

const QUERY: &str = "/druid/v2";

#[test]
fn a_wrong_request_is_named_in_druids_shape() {
    let site = Site::new();
    let post = |path, body: &str| site.client.post_bytes(path, "application/json", body.as_bytes()).unwrap();
    for path in [QUERY, TASK] {
        assert_error(post(path, ""), 400, &["not JSON"]);
        assert_error(post(path, "{\n\"a\": }"), 400, &["not JSON", "line 2"]);
        assert_error(post(path, &"[".repeat(128)), 400, &["deeper than 127"]);
        assert_error(post(path, &("[".repeat(127) + &"]".repeat(127))), 400, &["expected an object"]);
        assert_error(post(path, "[]"), 400, &[]);
        assert_error(site.client.get(path).unwrap(), 405, &["GET"]);
    }
    let mut query = totals_query("t");
    query["granularity"] = "fortnight".into();
    assert_error(post(QUERY, &query.to_string()), 400, &["granularity", "fortnight"]);
    assert_error(site.client.get("/nowhere").unwrap(), 404, &["/nowhere"]);
    assert_error(site.client.get(&format!("{TASK}/%FF/status")).unwrap(), 400, &["UTF-8"]);
    assert_error(post("/dolmen/v1/datasources/%FF/load", ""), 400, &["UTF-8"]);
    assert_eq!(post("/druid/v2/?pretty", &format!("\u{FEFF}{}", scan())), (200, json!([])));
}

#[test]
fn a_client_that_sends_too_much_gets_to_read_the_refusal() {
    let post =
        |site: &Site, body: &str| site.client.post_bytes(QUERY, "application/json", body.as_bytes()).unwrap();
    let huge = " ".repeat(40 << 20);
    assert_error(post(&Site::new(), &huge), 413, &["16 MiB"]);

    let small = Site::with(&["--memory", "128M"]);
    for body in [huge, format!("[{}0]", "0,".repeat(100_000))] {
        assert_eq!(assert_error(post(&small, &body), 400, &["--memory"]), "Resource limit exceeded");
    }
    assert_eq!(small.totals(), (0, 0));
}

#[test]
fn a_query_is_stopped_at_its_timeout_or_the_memory_limit() {
    let site = Site::with(&["--memory", "128M"]);
    // Two lists of a hundred values in each row make five million groups.
    let row = |row: u64| {
        let list: Vec<String> = (0..100).map(|item| format!("{row}.{item}")).collect();
        format!("{}\n", json!({"ts": "2024-01-01", "a": list, "b": list, "n": 1}))
    };
    site.write("lists.json", (0..500).map(row).collect::<String>());
    succeeded(site.load(&["lists.json"]));
    let group = |aggregators: Value, context: Value| {
        let query = json!({
            "queryType": "groupBy", "dataSource": "t", "intervals": ALWAYS, "granularity": "all",
            "dimensions": ["a", "b"], "aggregations": aggregators, "context": context,
        });
        site.client.post(QUERY, &query).unwrap()
    };
    // Groups can spill, but not if those of a single row are too large.
    let sums = |count| {
        (0..count).map(|n| json!({"type": "longSum", "name": format!("s{n}"), "fieldName": "n"})).collect()
    };
    assert_eq!(
        assert_error(group(sums(100), json!({})), 400, &["a single row", "--memory"]),
        "Resource limit exceeded"
    );
    assert_eq!(assert_error(group(sums(1), json!({"timeout": 1})), 504, &["1 ms"]), "Query timeout");
    assert_eq!(site.client.get("/status/health").unwrap(), (200, json!(true)));
}

#[test]
fn a_long_sum_that_overflows_is_the_users_error() {
    let site = Site::new();
    site.append(&rows(0, 2, i64::MAX as u64));
    assert_error(site.client.post(QUERY, &totals_query("t")).unwrap(), 400, &["overflow"]);
}
