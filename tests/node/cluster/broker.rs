//! Which nodes a broker asks, and what it makes of their answers and their silence.

use std::fs;
use std::process::Command;

use dolmen_jepsen::Host;
use serde_json::json;

use super::observe::*;
use super::*;

/// Six days. On each, `steady` is second to a name that no other day has.
fn mixed_rows() -> Value {
    let mut random = fastrand::Rng::with_seed(4);
    let mut rows = String::new();
    for day in 1..=6 {
        let others = (0..40).map(|_| (format!("other {}", random.u8(..60)), random.i64(0..9)));
        let named = [(format!("star {day}"), 1000), ("steady".into(), 300)];
        for (minute, (name, n)) in others.collect::<Vec<_>>().into_iter().chain(named).enumerate() {
            let row = json!({
                "ts": format!("2024-01-0{day}T00:{minute:02}:00Z"), "name": name, "n": n,
                "ratio": (minute % 5 > 0).then_some(n as f64 / 4.0),
                "tags": &["a", "b", "c"][..minute % 4],
                "huge": if minute == 0 && day % 2 == 0 { i64::MAX / 2 } else { 0 },
            });
            rows += &format!("{row}\n");
        }
    }
    let mut task = task(&rows, true);
    task["spec"]["dataSchema"]["dimensionsSpec"]["dimensions"] = json!([
        "name", "tags", {"type": "long", "name": "n"}, {"type": "long", "name": "huge"},
        {"type": "double", "name": "ratio"},
    ]);
    task
}

fn every_kind_of_query() -> Vec<Value> {
    let aggregations = json!([
        {"type": "count", "name": "rows"},
        {"type": "longSum", "name": "n", "fieldName": "n"},
        {"type": "doubleSum", "name": "sum", "fieldName": "ratio"},
        {"type": "doubleMin", "name": "least", "fieldName": "ratio"},
        {"type": "filtered", "filter": {"type": "selector", "dimension": "tags", "value": "c"},
         "aggregator": {"type": "longMax", "name": "most", "fieldName": "n"}},
    ]);
    let grouped = [
        json!({}),
        json!({"granularity": "six_hour", "descending": true, "intervals": "2024-01-01T00:20/2024-01-06T00:10"}),
        json!({"granularity": "day", "filter": {"type": "like", "dimension": "name", "pattern": "star _"}}),
        json!({"queryType": "topN", "dimension": "name", "metric": "n", "threshold": 20}),
        json!({"queryType": "topN", "dimension": "tags", "metric": {"type": "inverted", "metric": "sum"},
               "threshold": 2, "granularity": "week"}),
        json!({"queryType": "groupBy", "dimensions": ["name", "tags", "ratio"], "granularity": "day"}),
        json!({"queryType": "groupBy", "dimensions": ["name"],
               "having": {"type": "greaterThan", "aggregation": "rows", "value": 4},
               "limitSpec": {"type": "default", "offset": 2, "limit": 9,
                             "columns": [{"dimension": "n", "direction": "descending"}]}}),
    ];
    let scans = [
        json!({}),
        json!({"order": "descending", "offset": 50, "limit": 100, "columns": ["__time", "tags"]}),
    ];
    let base = with(totals_query("t"), json!({"aggregations": aggregations}));
    let grouped = grouped.into_iter().map(|fields| with(base.clone(), fields));
    let boundary = json!({"queryType": "timeBoundary", "dataSource": "t"});
    grouped.chain(scans.map(|fields| with(scan(), fields))).chain([boundary]).collect()
}

/// A scan's rows, which may be cut into batches anywhere, or else the whole answer.
fn answer(client: &dolmen_jepsen::Client, query: &Value) -> Value {
    let answer = client.query(query).unwrap();
    if query["queryType"] == "scan" { events(&answer).into() } else { answer }
}

#[test]
fn nodes_of_one_role_each_answer_together_as_one_node_does() {
    let tiers = ["--tier=0", "--tier=1", "--tier=2"].map(|tier| ["--roles=historical", tier]);
    let (coordinator, realtime) =
        (["--roles=coordinator", "--capacity=0"], ["--roles=realtime", "--capacity=0"]);
    let cluster = found(&[], &[&tiers[0], &tiers[1], &tiers[2], BROKER, &coordinator, &realtime]);
    let rule = |tier: usize| {
        let interval = format!("2024-01-0{}/P2D", 2 * tier + 1);
        json!({"type": "loadByInterval", "interval": interval, "tieredReplicants": {tier.to_string(): 1}})
    };
    set_rules(&cluster, (0..3).map(rule).collect());
    let (site, broker) = (Site::new(), cluster[3].client());
    [&site.client, &broker].iter().for_each(|client| client.run_task(&mixed_rows()).unwrap());
    let files = used(&cluster);
    await_eq("two days a node", || servers(&cluster, &files), (0..6).map(|day| vec![day / 2]).collect());

    for query in every_kind_of_query() {
        let expected = answer(&site.client, &with(query.clone(), json!({"context": {"useCache": false}})));
        assert!(!expected[0].is_null(), "{query}");
        // Without the cache, filling it, and from it.
        for context in [json!({"populateCache": false}), json!({}), json!({})] {
            assert_eq!(
                answer(&broker, &with(query.clone(), json!({"context": context}))),
                expected,
                "{query}"
            );
        }
    }

    let top = json!({"queryType": "topN", "dimension": "name", "metric": "n", "threshold": 1});
    let top = with(uncached_totals(), top);
    let huge = json!({"aggregations": [{"type": "longSum", "name": "huge", "fieldName": "huge"}]});
    let huge = with(totals_query("t"), huge);
    let scoped = |host: &Host| {
        let (status, answer, headers) = host.client().query_with_headers(&top).unwrap();
        assert_eq!(status, 200, "{answer}");
        (answer[0]["result"][0]["name"].clone(), headers.get("x-dolmen-scope").is_some_and(|it| it == "node"))
    };
    for (number, host) in cluster.hosts[..3].iter().enumerate() {
        assert_eq!(scoped(host), (json!(format!("star {}", 2 * number + 1)), true));
        assert_eq!(host.client().query(&huge).unwrap()[0]["result"]["huge"], i64::MAX / 2);
    }
    assert_eq!(scoped(&cluster[3]), (json!("steady"), false));
    for query in [&with(huge.clone(), json!({"context": {"populateCache": false}})), &huge, &huge] {
        assert_error(broker.post("/druid/v2", query).unwrap(), 400, &["huge", "overflow"]);
    }
    assert_error(cluster[4].client().post("/druid/v2", &top).unwrap(), 400, &["broker role"]);
    assert_eq!(scoped(&cluster[5]), (Value::Null, true));

    // A load through a node with none of the files still learns the types that they have.
    assert_eq!(cluster[3].files().unwrap(), [""; 0]);
    fs::write(cluster.path("more.csv"), "ts,ratio\n2024-01-01,1\n").unwrap();
    let mut load = Command::new(BINARY);
    load.arg("load").arg(cluster.path("more.csv")).args(["--datasource", "t", "--url", &cluster[3].url()]);
    assert_says(&succeeded(load.output().unwrap()), &["ratio (double)"]);
}

#[test]
fn tiers_and_priorities_decide_who_is_asked_and_others_stand_in() {
    let hub = [HUB, &["--prefer-tiers=near"]].concat();
    let first = ["--roles=historical", "--tier=near", "--priority=5"];
    let second = ["--roles=historical,broker", "--tier=near"];
    let far = ["--roles=historical", "--tier=far", "--priority=9"];
    let mut cluster = found(&[], &[&hub, &first, &second, &far]);
    set_rules(&cluster, json!([{"type": "broadcastForever"}]));
    let table = Table { days: 12, count: 5 };
    table.replace(&cluster[0].client(), 1);
    await_spread(&cluster, &used(&cluster), 3, 3);

    // On a busy machine a node may be passed over for a while, but no answer may suffer.
    let await_asked = |cluster: &Cluster, broker: usize, historical: usize| {
        let read = || counter(&cluster[historical], "/historical/segmentsRead");
        let reads = || {
            let before = read();
            assert_eq!(table.check(&cluster[broker].client()), 1);
            read() - before
        };
        await_eq(&format!("host {historical} to read it all"), reads, 4 * table.days);
    };
    await_asked(&cluster, 0, 1);
    await_asked(&cluster, 2, 3);
    cluster[1].freeze().unwrap();
    await_asked(&cluster, 0, 2);
    cluster[2].kill();
    await_asked(&cluster, 0, 3);
    cluster[1].thaw().unwrap();
    await_asked(&cluster, 0, 1);
}

#[test]
fn each_of_three_like_nodes_reads_its_own_copies() {
    let cluster = three(&[]);
    append_days(&cluster, 0, 0..6, 5);
    await_spread(&cluster, &used(&cluster), 2, 3);
    await_settled(&cluster);
    assert_rows(&cluster, 30);
    assert_eq!([0, 1, 2].map(|host| counter(&cluster[host], "/historical/segmentsRead")), [6; 3]);
}

#[test]
fn segments_whose_holders_are_all_down_are_named() {
    let mut cluster = found(&[], &[HUB, HISTORICAL, HISTORICAL, HISTORICAL, HISTORICAL]);
    append_days(&cluster, 0, 0..8, 5);
    let (files, client) = (used(&cluster), cluster[0].client());
    await_spread(&cluster, &files, 2, 3);
    await_settled(&cluster);
    (2..5).for_each(|host| cluster[host].kill());
    let left = cluster[1].files().unwrap();
    let days = (1..).zip(&files).filter(|(_, file)| !left.contains(file));
    let missing: Vec<_> = days.map(|(day, _)| format!("2024-01-0{day}")).collect();

    for query in [uncached_totals(), scan()] {
        let (status, body) = client.post("/druid/v2", &query).unwrap();
        let names = |day| body["errorMessage"].as_str().unwrap().contains(&format!("segment t_{day}"));
        assert!(missing.iter().any(names), "{body}");
        assert_error((status, body), 503, &["unavailable"]);
    }
    let partial = with(totals_query("t"), json!({"context": {"returnPartialResults": true}}));
    let (status, answer, headers) = client.query_with_headers(&partial).unwrap();
    assert_eq!((status, &answer[0]["result"]["rows"]), (200, &json!(5 * left.len())));
    assert_eq!(headers["x-dolmen-missing-segments"], missing.len().to_string());
    let context: Value = serde_json::from_slice(headers["x-druid-response-context"].as_bytes()).unwrap();
    let day = |segment: &Value| segment["itvl"].as_str().unwrap()[..10].to_owned();
    let mut listed: Vec<_> = context["missingSegments"].as_array().unwrap().iter().map(day).collect();
    listed.sort();
    assert_eq!(listed, missing);

    cluster[2].start().unwrap();
    let (_, answer, headers) = client.query_with_headers(&partial).unwrap();
    assert_eq!(answer[0]["result"]["rows"], 40);
    assert!(!headers.contains_key("x-dolmen-missing-segments"));
}
