//! The broker's cache of results by segment.

use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

use dolmen_jepsen::{Host, Port, wait_until};
use serde_json::json;

use super::observe::*;
use super::*;

/// The sum of `n` that a query gives, and how many of its segments came from the cache.
fn sum_and_hits(broker: &Host, fields: Value) -> (u64, u64) {
    let before = counter(broker, "/cache/hits");
    let answer = broker.client().query(&with(totals_query("t"), fields)).unwrap();
    (answer[0]["result"]["n"].as_u64().unwrap(), counter(broker, "/cache/hits") - before)
}

#[test]
fn the_local_cache_is_obedient_fresh_and_bounded() {
    let mut cluster = found(&[], &[&[HUB, &["--cache-size=8192"]].concat(), HISTORICAL]);
    append_days(&cluster, 0, 0..3, 5);
    let (client, ask) = (cluster[0].client(), |fields| sum_and_hits(&cluster[0], fields));
    let read = || counter(&cluster[1], "/historical/segmentsRead");
    assert_eq!(ask(json!({"context": {"populateCache": false}})), (15, 0));
    assert_eq!(counters(&cluster[0])["cache"], json!({"hits": 0, "misses": 3, "errors": 0, "bytes": 0}));
    assert_eq!((ask(json!({})), read()), ((15, 0), 6));
    assert_eq!((ask(json!({})), read()), ((15, 3), 6));
    assert_eq!((ask(json!({"context": {"useCache": false}})), read()), ((15, 0), 9));
    assert_eq!(ask(json!({"intervals": "2024-01-01T00:00:00.002/2025"})), (13, 2));

    append_days(&cluster, 0, 0..1, 2);
    assert_eq!(ask(json!({})), (17, 3));
    client.run_task(&task(&rows(1, 5, 10), false)).unwrap();
    assert_eq!(ask(json!({})), (62, 3));
    for (mark, expected) in [("markUnused", (57, 3)), ("markUsed", (62, 4))] {
        let path = format!("{COORDINATOR}/datasources/t/{mark}");
        assert_eq!(client.post(&path, &json!({"interval": "2024-01-03/P1D"})).unwrap().0, 200);
        assert_eq!(ask(json!({})), expected);
    }

    let all_but = |name: u64| json!({"filter": {"type": "not", "field": {"type": "selector", "dimension": "name", "value": name.to_string()}}});
    for name in 0..20 {
        assert_eq!([ask(all_but(name)), ask(json!({}))], [(62, 0), (62, 4)]);
        assert!((1..=8192).contains(&counter(&cluster[0], "/cache/bytes")));
    }
    assert_eq!([ask(all_but(19)), ask(all_but(0))], [(62, 4), (62, 0)]);

    cluster[1].kill();
    assert_eq!(sum_and_hits(&cluster[0], json!({})), (62, 4));
    assert_error(client.post("/druid/v2", &uncached_totals()).unwrap(), 503, &["segment t_2024-01"]);
}

struct Memcached(Child);

impl Memcached {
    fn start(port: &Port) -> Self {
        let address = port.to_string();
        // The user applies only when the tests run as root.
        let mut command = Command::new("memcached");
        command.args(["-l", &address, "-U", "0", "-t", "1", "-u", "root"]).stdin(Stdio::null());
        let server = Self(command.spawn().expect("this test needs memcached, which `make test` installs"));
        wait_until("memcached", || TcpStream::connect(&address).is_ok()).unwrap();
        server
    }
}

impl Drop for Memcached {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

#[test]
fn brokers_share_memcached_and_do_without_it() {
    let port = Port::reserve().unwrap();
    let server = Memcached::start(&port);
    let cluster = found(&[&format!("--memcached={port}")], &[&[], BROKER]);
    append_days(&cluster, 0, 0..3, 5);
    // Results are stored in the background, and the second broker stores none.
    let shared = || {
        assert_eq!(sum_and_hits(&cluster[0], json!({})).0, 15);
        let (sum, hits) = sum_and_hits(&cluster[1], json!({"context": {"populateCache": false}}));
        assert_eq!(sum, 15);
        hits
    };
    await_eq("hits on what another broker stored", shared, 3);

    drop(server);
    for broker in cluster.running() {
        assert_eq!(sum_and_hits(broker, json!({})), (15, 0));
        assert!(counter(broker, "/cache/errors") > 0);
    }
}
