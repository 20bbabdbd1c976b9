//! A query's priority, and each way to end it early, reach every node that works on it.

use std::io::Write;
use std::net::TcpStream;

use serde_json::json;

use super::observe::*;
use super::*;

const HISTORICALS: [usize; 2] = [2, 3];

/// Keeps a core busy for minutes: each of many patterns is slow on each of many names.
fn heavy(context: Value) -> Value {
    let slow = |number| json!({"type": "regex", "dimension": "name", "pattern": format!("1[01]{{20}}[^01]{{2}}|[a-z]{number}")});
    let filter = json!({"type": "or", "fields": (0..900).map(slow).collect::<Value>()});
    with(totals_query("t"), json!({"filter": filter, "context": with(json!({"priority": 7}), context)}))
}

fn await_running(cluster: &Cluster) {
    for host in HISTORICALS {
        let running = || counters(&cluster[host])["historical"]["runningByPriority"].take();
        await_eq("the query to reach a historical", running, json!({"7": 1}));
    }
    assert_eq!(counter(&cluster[0], "/broker/running"), 1);
}

/// Work that went on unseen would keep the cores from a query of a lower priority.
fn await_idle(cluster: &Cluster) {
    for host in cluster.running() {
        let running = || ["/broker/running", "/historical/running"].map(|it| counter(host, it));
        await_eq("the query to end", running, [0, 0]);
    }
    assert_answered(cluster, -1);
}

fn assert_answered(cluster: &Cluster, priority: i32) {
    let query = with(totals_query("t"), json!({"context": {"priority": priority, "useCache": false}}));
    assert_eq!(cluster[0].client().query(&query).unwrap()[0]["result"]["rows"], 40_000);
}

#[test]
fn a_timeout_a_hang_up_and_a_delete_each_end_the_work_everywhere() {
    let tiers = ["--tier=a", "--tier=b"].map(|tier| ["--roles=historical", tier]);
    let cluster = found(&[], &[HUB, BROKER, &tiers[0], &tiers[1]]);
    let rules = json!([
        {"type": "loadByInterval", "interval": "2024-01-01/P2D", "tieredReplicants": {"a": 1}},
        {"type": "loadForever", "tieredReplicants": {"b": 1}},
    ]);
    set_rules(&cluster, rules);
    let mut random = fastrand::Rng::with_seed(7);
    let row =
        |row| format!("{{\"ts\":\"2024-01-0{}\",\"name\":\"{:b}\",\"n\":1}}\n", 1 + row % 4, random.u128(..));
    let client = cluster[0].client();
    client.run_task(&task(&(0..40_000).map(row).collect::<String>(), true)).unwrap();
    let files = used(&cluster);
    await_eq("two days a node", || servers(&cluster, &files), [2, 2, 3, 3].map(|host| vec![host]).into());

    std::thread::scope(|scope| {
        let asking = scope.spawn(|| client.post("/druid/v2", &heavy(json!({"queryId": "heavy"}))).unwrap());
        await_running(&cluster);
        assert_answered(&cluster, 8);
        assert_eq!(cluster[1].client().delete("/druid/v2/another").unwrap().0, 202);
        await_running(&cluster);
        assert_eq!(cluster[1].client().delete("/druid/v2/heavy").unwrap().0, 202);
        assert_eq!(assert_error(asking.join().unwrap(), 500, &["cancelled"]), "Query cancelled");
    });
    await_idle(&cluster);

    let (mut connection, body) =
        (TcpStream::connect(cluster[0].http.to_string()).unwrap(), heavy(json!({})).to_string());
    write!(
        connection,
        "POST /druid/v2 HTTP/1.1\r\nHost: dolmen\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
    .unwrap();
    await_running(&cluster);
    drop(connection);
    await_idle(&cluster);

    // On a busy machine, the time may be up before the query has reached the historicals.
    let read = || HISTORICALS.map(|host| counter(&cluster[host], "/historical/segmentsRead"));
    let (before, mut timeout) = (read(), 250);
    let has_reached_both = || {
        timeout *= 2;
        assert_error(
            client.post("/druid/v2", &heavy(json!({"timeout": timeout}))).unwrap(),
            504,
            &["timeout"],
        );
        read().iter().zip(&before).all(|(now, before)| now > before)
    };
    await_eq("a query to time out on both historicals", has_reached_both, true);
    await_idle(&cluster);

    // The heavy work is the inner query's, on the historicals, and then the outer one's, on the broker.
    let around = |inner: Value, outer| with(outer, json!({"dataSource": {"type": "query", "query": inner}}));
    let nested = around(heavy(json!({})), with(totals_query("t"), json!({"context": {"queryId": "outer"}})));
    std::thread::scope(|scope| {
        let asking = scope.spawn(|| client.post("/druid/v2", &nested).unwrap());
        await_running(&cluster);
        assert_eq!(cluster[1].client().delete("/druid/v2/outer").unwrap().0, 202);
        assert_error(asking.join().unwrap(), 500, &["cancelled"]);
    });
    let nested = around(scan(), heavy(json!({"timeout": timeout})));
    assert_error(client.post("/druid/v2", &nested).unwrap(), 504, &["timeout"]);
    await_idle(&cluster);
}
