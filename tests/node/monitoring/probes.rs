//! Liveness and readiness.

use dolmen_jepsen::Cluster;

use super::*;

#[test]
fn a_node_that_waits_for_its_peers_is_live_and_not_ready() {
    let cluster = Cluster::lay_out(BINARY.as_ref(), &[], &[&[], &[], &[]]).unwrap();
    let (_starting, client) = (cluster[0].spawn().unwrap(), cluster[0].client());
    wait_until("the node to listen", || client.get("/status/live").is_ok()).unwrap();
    assert_eq!(client.get("/status/live").unwrap(), (200, true.into()));
    assert_error(client.get("/status/ready").unwrap(), 503, &["waiting for its peers"]);
}

#[test]
fn a_node_that_is_stopping_is_not_ready_and_serves_for_its_delay() {
    let mut site = Site::with(&["--stop-delay", "1h"]);
    assert_eq!(site.client.get("/status/ready").unwrap(), (200, true.into()));
    assert_error(site.client.get("/status/ready?allowStale=perhaps").unwrap(), 400, &["allowStale"]);
    site.node.terminate().unwrap();
    wait_until("the signal", || site.client.get("/status/ready").unwrap().0 != 200).unwrap();
    assert_error(site.client.get("/status/ready").unwrap(), 503, &["shutting down"]);
    assert_eq!(site.client.get("/status/live").unwrap(), (200, true.into()));
    push(&site.client, &rows(0, 3, 1));
    assert_eq!(site.totals(), (3, 3));
    assert_eq!(site.node.stop().unwrap().code(), Some(0), "a second signal ends the delay");
}
