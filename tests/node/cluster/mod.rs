//! Clusters of several processes.

mod availability;
mod backups;
mod broker;
mod caching;
mod cancelling;
mod copies;
mod external;
mod journal;
mod lookups;
mod lost_tasks;
mod membership;
mod observe;
mod operator;
mod placement;
mod refusals;
mod removal;
mod rescue;
mod restarts;
mod sources;
mod streams;
mod survivor;
mod traffic;

use dolmen_jepsen::Cluster;
use serde_json::Value;

use crate::support::*;

/// What every node is started with.
const FLAGS: [&str; 4] = ["--threads", "2", "--memory", "1G"];

/// Three healthy founders with every role.
fn three(flags: &[&str]) -> Cluster {
    Cluster::start(BINARY.as_ref(), 3, &[&FLAGS, flags].concat()).unwrap()
}

/// A founder for each list in `own`. None is started.
fn lay_out(common: &[&str], own: &[&[&str]]) -> Cluster {
    Cluster::lay_out(BINARY.as_ref(), &[&FLAGS, common].concat(), own).unwrap()
}

/// Appends a segment of `count` rows to `t` for each of `days`, through one host.
fn append_days(cluster: &Cluster, host: usize, days: std::ops::Range<u64>, count: u64) {
    let rows: String = days.map(|day| rows(day, count, 1)).collect();
    cluster[host].client().run_task(&task(&rows, true)).unwrap();
}

/// [`totals_query`] of `t`, read from the segments themselves.
fn uncached_totals() -> Value {
    let mut query = totals_query("t");
    query["context"] = serde_json::json!({"useCache": false, "populateCache": false});
    query
}

/// Checks that every running host counts `rows` rows in `t`, with no help from its cache.
#[track_caller]
fn assert_rows(cluster: &Cluster, rows: u64) {
    for host in cluster.running() {
        assert_eq!(
            host.client().query(&uncached_totals()).unwrap()[0]["result"]["rows"],
            rows,
            "on {}",
            host.url()
        );
    }
}

/// Waits until the cluster is healthy, and no file is on its way to or from a node.
#[track_caller]
fn await_settled(cluster: &Cluster) -> Value {
    cluster.await_settled().unwrap()
}
