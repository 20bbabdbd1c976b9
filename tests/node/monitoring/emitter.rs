//! Metrics as events in a data source.

use dolmen_jepsen::Proxy;
use tempfile::TempDir;

use super::*;
use crate::security::{add_user, certify, secured};

/// It needs escaping in a URL.
const NAME: &str = "ops? 100%";
const RULES: &str = "/druid/coordinator/v1/rules/ops%3F%20100%25";
const EMIT: [&str; 4] = ["--emit-metrics", NAME, "--emit-every", "100ms"];

/// The stored events of a metric.
fn emitted(client: &Client, metric: &str) -> Vec<Value> {
    let mut query = scan();
    query["dataSource"] = NAME.into();
    query["filter"] = json!({"type": "selector", "dimension": "metric", "value": metric});
    events(&client.query(&query).unwrap())
}

#[track_caller]
fn await_emitted(client: &Client, metric: &str, holds: impl Fn(&[Value]) -> bool) -> Vec<Value> {
    let mut events = Vec::new();
    let waited = wait_until(metric, || {
        events = emitted(client, metric);
        holds(&events)
    });
    assert!(waited.is_ok(), "the events of {metric} were {events:?}");
    events
}

fn total(events: &[Value]) -> f64 {
    events.iter().map(|event| event["value"].as_f64().unwrap()).sum()
}

/// Puts a segment of 2024 and one of now into the data source, and waits until only the latter is on disk.
fn assert_old_events_are_deleted(site: &Site) {
    let old = json!({"timestamp": "2024-01-01", "metric": "old", "value": 1.0});
    accepted(site.client.push(NAME, None, old.to_string().as_bytes()).unwrap());
    site.client.hand_off(NAME).unwrap();
    let has_killed = || {
        let tasks = accepted(site.client.get(&format!("{TASKS}?type=kill&state=complete")).unwrap());
        tasks[0]["id"].is_string()
    };
    wait_until("a kill task", has_killed).unwrap();
    let count = Scrape::of(&site.client).get("dolmen_segments") as usize;
    wait_until("the old file to go", || site.list("data/segments").len() == count).unwrap();
    assert!(count > 0 && emitted(&site.client, "old").is_empty());
}

#[test]
fn a_node_emits_into_its_own_cluster_and_deletes_what_is_old() {
    let mut site = Site::with(&EMIT);
    push(&site.client, &rows(0, 4, 1));
    let length = site.client.query(&query_named("first")).unwrap().to_string().len();
    let is_first = |event: &Value| event["id"] == "first";
    let events = await_emitted(&site.client, "query/bytes", |events| events.iter().any(is_first));
    let mut event = events.into_iter().find(is_first).unwrap();
    event.as_object_mut().unwrap().retain(|name, value| name != "__time" && !value.is_null());
    let expected = json!({
        "feed": "metrics", "service": "dolmen", "host": site.node.url().trim_start_matches("http://"),
        "version": env!("CARGO_PKG_VERSION"), "metric": "query/bytes", "value": length as f64, "id": "first",
        "dataSource": "t", "type": "timeseries", "success": "true", "outcome": "ok",
    });
    assert_eq!(event, expected);

    await_emitted(&site.client, "dolmen_emitter_sent_events", |events| events.len() >= 2);
    let pushed = await_emitted(&site.client, "ingest/events/processed", |events| !events.is_empty());
    assert_eq!((pushed.len(), total(&pushed)), (1, 4.0), "its own pushes are not counted");
    let rule = json!([{"period": "P7D", "type": "dropBeforeByPeriod"}]);
    assert_eq!(site.client.get(RULES).unwrap(), (200, rule));
    assert_old_events_are_deleted(&site);

    // An operator's choice outlasts a restart, even if it is to have no rule.
    assert_eq!(site.client.post(RULES, &json!([])).unwrap().0, 200);
    site.client.query(&query_named("last")).unwrap();
    site.node.stop().unwrap();
    site.restart();
    assert!(
        emitted(&site.client, "query/time").iter().any(|event| event["id"] == "last"),
        "sent at the stop"
    );
    Scrape::once(&site.client, "dolmen_emitter_sent_events_total", |count| count > 0.0);
    assert_eq!(site.client.get(RULES).unwrap(), (200, json!([])));
}

#[test]
fn events_for_another_cluster_wait_out_an_outage_and_count_once() {
    let target = Site::new();
    let own_rules = json!([{"period": "P30D", "type": "dropBeforeByPeriod"}]);
    assert_eq!(target.client.post(RULES, &own_rules).unwrap().0, 200);
    let proxy = Proxy::start(target.node.url().trim_start_matches("http://").parse().unwrap()).unwrap();
    let url: &str = format!("http://{}", proxy.address()).leak();
    let site = Site::with(&[&EMIT[..], &["--emit-to", url]].concat());
    site.client.query(&query_named("0")).unwrap();
    await_emitted(&target.client, "query/time", |events| events.len() == 1);

    proxy.cut();
    (1..20).for_each(|id| drop(site.client.query(&query_named(&id.to_string())).unwrap()));
    wait_until("several attempts", || proxy.refused() >= 3).unwrap();
    assert_eq!(site.node.log().matches("cannot emit metrics").count(), 1);
    proxy.heal();
    await_emitted(&target.client, "query/count", |events| total(events) >= 20.0);
    let ids =
        emitted(&target.client, "query/time").into_iter().map(|event| event["id"].as_str().unwrap().parse());
    let mut ids: Vec<u64> = ids.collect::<Result<_, _>>().unwrap();
    ids.sort();
    assert_eq!((ids, total(&emitted(&target.client, "query/count"))), (Vec::from_iter(0..20), 20.0));
    Scrape::of(&site.client).assert(&[("dolmen_emitter_dropped_events_total", 0)]);
    assert_eq!(site.client.get("/druid/v2/datasources").unwrap(), (200, json!([])));

    assert_eq!(target.client.get(RULES).unwrap(), (200, own_rules));
    assert_old_events_are_deleted(&target);

    let schema = json!({"timestampSpec": {"column": "absent"}, "dimensionsSpec": {"dimensions": ["metric"]}});
    accepted(target.client.put("/dolmen/v1/datasources/ops%3F%20100%25/schema", &schema).unwrap());
    Scrape::once(&site.client, "dolmen_emitter_dropped_events_total", |count| count > 0.0);
    assert_says(&site.node.log(), &["metrics are emitted again", "400 Bad Request"]);
}

#[test]
fn a_secured_cluster_is_reached_by_https_with_a_token() {
    let mut target = secured();
    let admin = add_user(&target, "owner", json!({"dataSources": {NAME: "admin"}}));
    let writer = add_user(&target, "writer", json!({"dataSources": {"plain": "write"}}));
    let [admin, writer] = [("owner", admin), ("writer", writer)].map(|(name, client)| {
        let answer = accepted(client.post(&format!("/dolmen/v1/users/{name}/tokens"), &json!({})).unwrap());
        answer["token"].as_str().unwrap().to_owned()
    });
    let path = |name: &str| &*target.path(name).to_str().unwrap().to_owned().leak();
    let [data, cert, key, token] = ["data", "node.pem", "node.key", "token"].map(path);
    certify(&target.path(""), "node");
    target.node.kill();
    let tls = start(data.as_ref(), &["--tls-cert", cert, "--tls-key", key]).unwrap();
    let to = ["--emit-to", tls.url().to_owned().leak(), "--emit-token-file", token, "--emit-ca-cert", cert];

    target.write("token", "dolmen_expired");
    let mut site = Site::with(&[&EMIT[..], &to, &["--slow-query=0"]].concat());
    site.client = add_user(&site, "analyst", json!({"all": "admin"}));
    site.client.query(&query_named("early")).unwrap();
    wait_until("a refusal", || site.node.log().contains("401 Unauthorized")).unwrap();
    target.write("token", format!("{admin}\n"));
    Scrape::once(&site.client, "dolmen_emitter_sent_events_total", |count| count > 0.0);
    site.node.stop().unwrap();
    let log = site.node.log();
    assert!(
        log.contains("user=\"analyst\"") && !log.contains(&admin) && !log.contains("dolmen_expired"),
        "{log}"
    );

    target.write("token", &writer);
    let site = Site::with(&[&["--emit-metrics=plain", "--emit-every=100ms"], &to[..]].concat());
    Scrape::once(&site.client, "dolmen_emitter_sent_events_total", |count| count > 0.0);
    assert_says(&site.node.log(), &["kept for ever", "lacks the right admin"]);

    drop((site, tls));
    target.restart();
    let client = Client::with_authorization(target.node.url(), Some(&format!("Bearer {admin}")));
    assert_eq!(client.get(RULES).unwrap().1[0]["period"], "P7D");
    let event = &emitted(&client, "query/time")[0];
    assert_eq!([&event["id"], &event["identity"]], ["early", "analyst"]);
}

#[test]
fn a_users_data_source_is_left_alone_even_if_it_is_disabled() {
    let (target, own) = (Site::new(), "/druid/coordinator/v1/datasources/t");
    target.append(&rows(0, 3, 1));
    let rule = json!([{"period": "P1D", "type": "dropBeforeByPeriod"}]);
    let emit = |name| {
        ["--emit-metrics", name, "--emit-every=100ms", "--emit-to", target.node.url().to_owned().leak()]
    };
    let await_refusal = || {
        let mut site = Site::with(&emit("t"));
        wait_until("a refusal", || site.node.log().contains("is used for other data")).unwrap();
        site.node.stop().unwrap();
    };
    await_refusal();
    accepted(target.client.delete(own).unwrap());
    await_refusal();
    accepted(target.client.post("/druid/coordinator/v1/rules/t", &rule).unwrap());
    await_refusal();
    accepted(target.client.post("/druid/coordinator/v1/rules/t", &json!([])).unwrap());
    accepted(target.client.post(own, &json!({})).unwrap());
    assert_eq!(target.totals(), (3, 3));
    assert_eq!(accepted(target.client.get(&format!("{TASKS}?type=kill")).unwrap()), json!([]));
}

#[test]
fn wrong_flags_are_refused_before_anything_is_written() {
    let dir = TempDir::new().unwrap();
    let (data, empty) = (dir.path().join("data"), dir.path().join("empty"));
    std::fs::write(&empty, "\n").unwrap();
    let (empty, on, to) = (empty.to_str().unwrap(), "--emit-metrics=m", "--emit-to=https://127.0.0.1:1");
    for (flags, cause) in [
        (&[to][..], "without --emit-metrics"),
        (&["--emit-metrics=a/b"], "contains a slash"),
        (&["--emit-metrics=_default"], "default rules"),
        (&[on, "--emit-every=0"], "at least 100ms"),
        (&[on, "--emit-token-file", empty], "need --emit-to"),
        (&[on, "--emit-to=127.0.0.1:1"], "give an address"),
        (&[on, "--emit-to=http://user:hidden@127.0.0.1:1"], "no user or password"),
        (&[on, to, "--emit-token-file", empty], "must hold a token"),
        (&[on, to, "--emit-ca-cert", empty], "no certificate"),
    ] {
        let error = start(&data, flags).err().expect("the node started").to_string();
        assert_says(&error, &[cause]);
        assert!(!error.contains("hidden") && !data.exists());
    }
}
