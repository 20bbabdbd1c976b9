//! What clients ask besides queries, and the forms in which requests and answers travel.

pub mod clients;

use std::io::Read;

use serde_json::{Value, json};

use crate::support::*;

const QUERY: &str = "/druid/v2";

#[test]
fn a_node_tells_what_it_is_with_or_without_a_slash() {
    let site = Site::new();
    site.append(&(rows(0, 3, 1) + &rows(1, 3, 1)));
    for slash in ["", "/"] {
        let get = |path: &str| site.client.get(&format!("{path}{slash}")).unwrap();
        assert_eq!(get("/status").1["version"], "33.0.0");
        assert_eq!(get("/status").1["modules"][0]["version"], env!("CARGO_PKG_VERSION"));
        assert_eq!(get("/status/properties").1["druid.sql.enable"], "false");
        assert_eq!(get("/status/selfDiscovered/status"), (200, json!({"selfDiscovered": true})));
        assert_eq!(get("/druid/broker/v1/loadstatus"), (200, json!({"inventoryInitialized": true})));
        assert_eq!(get("/druid/historical/v1/readiness"), (200, Value::Null));
        assert_eq!(get("/druid/indexer/v1/isLeader"), (200, json!({"leader": true})));
        assert_eq!(get("/druid/v2/datasources"), (200, json!(["t"])));
        assert_eq!(site.client.delete(&format!("{QUERY}/id{slash}")).unwrap(), (202, Value::Null));
    }
    let candidates =
        site.client.get("/druid/v2/datasources/t/candidates?intervals=2024-01-02/2025").unwrap().1;
    assert_eq!(candidates.as_array().unwrap().len(), 1, "{candidates}");
    assert_says(candidates[0]["interval"].as_str().unwrap(), &["2024-01-02T00:00:00.000Z/"]);
    assert_error(site.client.get("/druid/v2/datasources/t/candidates").unwrap(), 400, &["intervals"]);
}

#[test]
fn a_data_source_lists_its_dimensions_and_metrics() {
    let site = Site::new();
    site.append(&(rows(0, 1, 1) + &rows(1, 1, 1)));
    let mut rolled = task(&rows(2, 2, 1), true);
    let schema = &mut rolled["spec"]["dataSchema"];
    schema["dimensionsSpec"] = json!({"dimensions": ["name"]});
    schema["metricsSpec"] = json!([{"type": "longSum", "name": "total", "fieldName": "n"}]);
    site.client.run_task(&rolled).unwrap();
    site.client.push("p", None, br#"{"ts": "2024-01-01", "pushed": "a"}"#).unwrap();

    let get = |path: &str| site.client.get(&format!("/druid/v2/datasources/{path}")).unwrap().1;
    assert_eq!(get("t"), json!({"dimensions": ["n", "name"], "metrics": ["total"]}));
    assert_eq!(get("t/dimensions?interval=2024-01-03/P1D"), json!(["name"]));
    assert_eq!(get("t/metrics/?interval=2024-01-01/P1D"), json!([]));
    assert_eq!(
        get("t?full"),
        json!({
            "2024-01-01T00:00:00.000Z/2024-01-03T00:00:00.000Z": {"dimensions": ["n", "name"], "metrics": []},
            "2024-01-03T00:00:00.000Z/2024-01-04T00:00:00.000Z": {"dimensions": ["name"], "metrics": ["total"]},
        })
    );
    assert_eq!(get("p/dimensions"), json!(["pushed"]));
    assert_eq!(get("absent"), json!({"dimensions": [], "metrics": []}));
}

#[test]
fn sql_is_refused_by_name() {
    let (site, sql) = (Site::new(), json!({"query": "SELECT 1"}));
    for path in ["sql", "sql/", "sql/task", "sql/statements/", "sql/avatica"] {
        let refusal = site.client.post(&format!("{QUERY}/{path}"), &sql).unwrap();
        assert_eq!(assert_error(refusal, 400, &["SQL is not supported"]), "Unsupported operation");
    }
    assert_error(site.client.post(QUERY, &sql).unwrap(), 400, &["SQL is not supported"]);
}

/// The text of an answer, and whether it came compressed.
fn fetch(site: &Site, options: &str, accepted: &str, query: &Value) -> (String, bool) {
    let agent: ureq::Agent = ureq::Agent::config_builder().proxy(None).build().into();
    let request =
        agent.post(format!("{}{QUERY}{options}", site.node.url())).header("Accept-Encoding", accepted);
    let response = request.send(query.to_string()).unwrap();
    let is_gzip = response.headers().get("content-encoding").is_some_and(|name| name == "gzip");
    let (mut body, mut text) = (response.into_body().into_reader(), String::new());
    match is_gzip {
        true => flate2::read::GzDecoder::new(body).read_to_string(&mut text).unwrap(),
        false => body.read_to_string(&mut text).unwrap(),
    };
    (text, is_gzip)
}

#[test]
fn an_answer_is_the_same_laid_out_or_compressed() {
    let site = Site::new();
    // The answer is longer than the part that is held back.
    site.append(&rows(0, 30_000, 1));
    let (plain, is_gzip) = fetch(&site, "", "br, gzip;q=0", &scan());
    assert!(plain.len() > 1 << 20 && !is_gzip);
    assert!(fetch(&site, "", "deflate, GZIP; q=0.5", &scan()) == (plain.clone(), true));
    for accepted in ["identity", "gzip"] {
        let (pretty, is_gzip) = fetch(&site, "/?a=b&pretty", accepted, &scan());
        assert_eq!(is_gzip, accepted == "gzip");
        assert!(pretty.contains("\n    \"name\" : \"row 29999\""));
        assert!(
            serde_json::from_str::<Value>(&pretty).unwrap() == serde_json::from_str::<Value>(&plain).unwrap()
        );
    }
    let (short, is_gzip) = fetch(&site, "?pretty=true", "gzip", &totals_query("t"));
    assert!(short.contains("\"result\" : {\n    \"rows\" : 30000,") && !is_gzip, "{short}");
}

#[test]
fn a_compressed_request_has_the_limits_of_its_text() {
    let (site, small) = (Site::new(), Site::with(&["--memory", "128M"]));
    let post = |site: &Site, path, body: &[u8]| {
        let (status, body, _) = site.client.post_with(path, &[("Content-Encoding", "gzip")], body).unwrap();
        (status, body)
    };
    assert_eq!(post(&site, TASK, &gzip(&named("a", task(&rows(0, 5, 2), true)).to_string())).0, 200);
    site.client.wait_for_task("a").unwrap();
    let query = gzip(&totals_query("t").to_string());
    assert_eq!(post(&site, QUERY, &query).1[0]["result"], json!({"rows": 5, "n": 10}));
    assert_error(post(&site, QUERY, &query[..query.len() - 1]), 400, &["not whole gzip"]);

    let huge = gzip(&" ".repeat(1 << 20)).repeat(17);
    assert_error(post(&site, QUERY, &huge), 413, &["16 MiB"]);
    assert_error(post(&small, QUERY, &huge), 400, &["--memory"]);
}
