//! Seeing where segments are and who reads them, and checking answers while they move.

use std::collections::BTreeSet;
use std::fmt::Debug;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use dolmen_jepsen::{Client, Host, wait_until};
use serde_json::json;

use super::*;

pub const COORDINATOR: &str = "/druid/coordinator/v1";
/// The only voter, with no files. So the cluster outlives any of its historicals.
pub const HUB: &[&str] = &["--roles=coordinator,broker", "--capacity=0"];
pub const BROKER: &[&str] = &["--roles=broker", "--capacity=0"];
pub const HISTORICAL: &[&str] = &["--roles=historical"];

/// A healthy cluster with a founder for each list in `own`.
pub fn found(common: &[&str], own: &[&[&str]]) -> Cluster {
    let mut cluster = lay_out(common, own);
    cluster.start_all().unwrap();
    cluster.await_healthy().unwrap();
    cluster
}

/// Waits until `look` gives `expected`.
#[track_caller]
pub fn await_eq<T: PartialEq + Debug>(what: &str, mut look: impl FnMut() -> T, expected: T) {
    if wait_until(what, || look() == expected).is_err() {
        assert_eq!(look(), expected, "gave up waiting for {what}");
    }
}

pub fn counters(host: &Host) -> Value {
    host.client().get("/dolmen/v1/node").unwrap().1
}

/// One of [`counters`], such as `/cache/hits`.
pub fn counter(host: &Host, pointer: &str) -> u64 {
    counters(host).pointer(pointer).and_then(Value::as_u64).unwrap()
}

fn keys(cluster: &Cluster, path: &str) -> Vec<String> {
    let client = cluster.running().next().unwrap().client();
    let segments = client.get(&format!("{COORDINATOR}/{path}/segments?full")).unwrap().1;
    let key = |segment: &Value| segment["loadSpec"]["key"].as_str().unwrap().to_owned();
    segments.as_array().into_iter().flatten().map(key).collect()
}

/// The files of the used segments of `t`, by time.
pub fn used(cluster: &Cluster) -> Vec<String> {
    keys(cluster, "metadata/datasources/t")
}

/// The files that a host serves.
pub fn served(cluster: &Cluster, host: &Host) -> Vec<String> {
    keys(cluster, &format!("servers/{}", host.http))
}

/// For each of `files`, the running hosts whose `list` has it.
pub fn locate(cluster: &Cluster, files: &[String], list: impl Fn(&Host) -> Vec<String>) -> Vec<Vec<usize>> {
    let running = cluster.hosts.iter().enumerate().filter(|(_, host)| host.is_running());
    let lists: Vec<_> = running.map(|(index, host)| (index, list(host))).collect();
    let hosts =
        |file| lists.iter().filter(|(_, list)| list.contains(file)).map(|(index, _)| *index).collect();
    files.iter().map(hosts).collect()
}

pub fn servers(cluster: &Cluster, files: &[String]) -> Vec<Vec<usize>> {
    locate(cluster, files, |host| served(cluster, host))
}

pub fn holders(cluster: &Cluster, files: &[String]) -> Vec<Vec<usize>> {
    locate(cluster, files, |host| host.files().unwrap())
}

/// Waits until each of `files` is served by `replicas` running hosts, and is on the disks of `copies`.
#[track_caller]
pub fn await_spread(cluster: &Cluster, files: &[String], replicas: usize, copies: usize) {
    let counts = |hosts: Vec<Vec<usize>>| hosts.iter().map(Vec::len).collect::<Vec<_>>();
    let look = || [servers(cluster, files), holders(cluster, files)].map(counts);
    await_eq("replicas and copies", look, [replicas, copies].map(|count| vec![count; files.len()]));
}

/// Waits until the running hosts have these files between them, and no others.
#[track_caller]
pub fn await_only(cluster: &Cluster, files: &[String]) {
    let look = || cluster.running().flat_map(|host| host.files().unwrap()).collect::<BTreeSet<_>>();
    await_eq("other files to be deleted", look, files.iter().cloned().collect());
}

pub fn set_rules(cluster: &Cluster, rules: Value) {
    let (status, body) = cluster[0].client().post(&format!("{COORDINATOR}/rules/t"), &rules).unwrap();
    assert_eq!(status, 200, "{body}");
}

/// `base` with further fields.
pub fn with(mut base: Value, fields: Value) -> Value {
    base.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
    base
}

/// What `t` holds: [`rows`] for some days, all with one `n`, which is their version.
#[derive(Clone, Copy)]
pub struct Table {
    pub days: u64,
    pub count: u64,
}

impl Table {
    pub fn replace(self, client: &Client, version: u64) {
        let rows: String = (0..self.days).map(|day| rows(day, self.count, version)).collect();
        client.run_task(&task(&rows, false)).unwrap();
    }

    /// Checks that four kinds of uncached query each see every row once, all of one version, and
    /// returns the oldest of those.
    pub fn check(self, client: &Client) -> u64 {
        let ask = |fields| client.query(&with(uncached_totals(), fields)).unwrap();
        let pair = |group: &Value| ["rows", "n"].map(|name| group[name].as_u64().unwrap());
        let totals = vec![pair(&ask(json!({}))[0]["result"])];
        let groups = ask(json!({"queryType": "groupBy", "dimensions": ["name"]}));
        let groups = groups.as_array().unwrap().iter().map(|row| pair(&row["event"])).collect();
        let top = ask(json!({"queryType": "topN", "dimension": "name", "metric": "n", "threshold": 3}));
        let top = top[0]["result"].as_array().unwrap().iter().map(pair).collect();
        let events = events(&client.query(&scan()).unwrap());
        assert!(events.is_sorted_by(|a, b| a["__time"].as_u64() < b["__time"].as_u64()));
        let scanned = events.iter().map(|event| [1, event["n"].as_u64().unwrap()]).collect();

        let Self { days, count } = self;
        let answers: [(Vec<[u64; 2]>, _, _); 4] =
            [(totals, 1, days * count), (groups, count, days), (top, 3, days), (scanned, days * count, 1)];
        let versions = answers.map(|(found, length, rows)| {
            let version = found[0][1] / rows;
            assert_eq!(found, vec![[rows, rows * version]; length as usize]);
            version
        });
        versions.into_iter().min().unwrap()
    }

    /// Repeats [`check`](Self::check) on each client for as long as `work` runs. That stores each version
    /// once it is acknowledged, and no later query may see an older one.
    pub fn check_during(self, clients: &[Client], work: impl FnOnce(&AtomicU64)) {
        struct SetOnDrop<'a>(&'a AtomicBool);
        impl Drop for SetOnDrop<'_> {
            fn drop(&mut self) {
                self.0.store(true, SeqCst);
            }
        }
        let (is_done, acknowledged) = (&AtomicBool::new(false), &AtomicU64::new(1));
        std::thread::scope(|scope| {
            let _done = SetOnDrop(is_done);
            for client in clients {
                scope.spawn(move || {
                    let mut is_last = false;
                    while !is_last {
                        is_last = is_done.load(SeqCst);
                        let least = acknowledged.load(SeqCst);
                        assert!(self.check(client) >= least);
                    }
                });
            }
            work(acknowledged);
        });
    }
}
