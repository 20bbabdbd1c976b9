//! What an operator sees of a cluster's nodes, and does to them.

use std::process::{Command, Output};

use dolmen_jepsen::Host;

use super::*;

/// Runs `dolmen cluster` against a host.
pub fn command(host: &Host, arguments: &[&str]) -> Output {
    Command::new(BINARY).arg("cluster").args(arguments).args(["--url", &host.url()]).output().unwrap()
}

pub fn nodes(status: &Value) -> &[Value] {
    status["nodes"].as_array().map_or(&[], Vec::as_slice)
}

/// What a status says of the node that a host's data directory belongs to. It is `null` for a stranger.
pub fn entry<'a>(status: &'a Value, host: &Host) -> &'a Value {
    let id = host.id().unwrap();
    nodes(status).iter().find(|node| node["id"] == id).unwrap_or(&Value::Null)
}

/// Waits until the voters are these hosts, and no other node.
#[track_caller]
pub fn await_voters(cluster: &Cluster, hosts: &[usize]) {
    let holds = |status: &Value| {
        nodes(status).iter().filter(|node| node["voter"] == true).count() == hosts.len()
            && hosts.iter().all(|&host| entry(status, &cluster[host])["voter"] == true)
    };
    cluster.await_status(&format!("the hosts {hosts:?} to be the voters"), holds).unwrap();
}

/// Waits until every running host has `count` segment files, on its disk and in the catalog.
#[track_caller]
pub fn await_copies(cluster: &Cluster, count: usize) {
    let status = await_settled(cluster);
    for host in cluster.running() {
        assert_eq!(entry(&status, host)["files"], count, "{status}");
        assert_eq!(host.files().unwrap().len(), count, "on {}", host.url());
    }
}

/// Adds a host to a running cluster, starts it, and returns its index.
#[track_caller]
pub fn join(cluster: &mut Cluster, flags: &[&str]) -> usize {
    let host = cluster.add(flags).unwrap();
    cluster[host].start().unwrap();
    host
}

/// Runs a host's command, which must fail, and returns its last words.
#[track_caller]
pub fn refusal(host: &Host) -> String {
    let error = host.spawn().unwrap().ready().err().expect("the node started").to_string();
    assert_says(&error, &["exit status: 1"]);
    error.lines().last().unwrap().into()
}
