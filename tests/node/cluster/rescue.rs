//! What the tests of backups, survivors and external deep storage share.

use std::fs;
use std::path::Path;
use std::process::{Command, Output, Stdio};

use dolmen_jepsen::Host;
use serde_json::json;

use super::*;

const COORDINATOR: &str = "/druid/coordinator/v1";
/// The interval of day 0.
const FIRST_DAY: &str = "2024-01-01/2024-01-02";

/// A command with the host's environment.
pub fn dolmen(host: &Host, arguments: &[&str]) -> Command {
    let mut command = Command::new(BINARY);
    command.args(arguments).envs(host.env.iter().cloned()).stdin(Stdio::null());
    command
}

pub fn back_up(host: &Host, destination: &str, flags: &[&str]) -> Output {
    dolmen(host, &["backup", destination, "--url", &host.url()]).args(flags).output().unwrap()
}

/// Restores into the host's data directory.
pub fn restore(host: &Host, source: &str, flags: &[&str]) -> Output {
    dolmen(host, &["restore", source, "--data-dir"]).arg(&host.data_dir).args(flags).output().unwrap()
}

/// A host with no peers, which is not started.
pub fn lone(flags: &[&str]) -> Cluster {
    let mut cluster = lay_out(flags, &[&[]]);
    cluster[0].flags.retain(|flag| !flag.starts_with("--peers"));
    cluster
}

/// A path beside the data directories.
pub fn place(cluster: &Cluster, name: &str) -> String {
    cluster.path(name).to_str().unwrap().into()
}

/// The sorted names in a directory, which may be absent.
pub fn names(dir: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(dir).into_iter().flatten();
    let mut names: Vec<_> = entries.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// Flips a bit, and keeps the length.
pub fn damage(path: impl AsRef<Path>) {
    let mut bytes = fs::read(&path).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(path, bytes).unwrap();
}

/// Why a host does not start.
#[track_caller]
pub fn refusal(host: &mut Host) -> String {
    format!("{:#}", host.start().unwrap_err())
}

#[track_caller]
pub fn post(host: &Host, path: &str, body: Value) {
    let (status, answer) = host.client().post(&format!("{COORDINATOR}/{path}"), &body).unwrap();
    assert_eq!(status, 200, "{answer}");
}

/// `verb` is `markUsed` or `markUnused`.
#[track_caller]
pub fn mark_first_day(host: &Host, verb: &str) {
    post(host, &format!("datasources/t/{verb}"), json!({"interval": FIRST_DAY}));
}

pub fn kill_unused(host: &Host) {
    host.client().run_task(&json!({"type": "kill", "dataSource": "t", "interval": ALWAYS})).unwrap();
}

/// The rules, the segments both used and unused, and every row.
pub fn contents(host: &Host) -> Value {
    let get = |path| host.client().get(&format!("{COORDINATOR}/{path}")).unwrap().1;
    let unused = get("metadata/datasources/t/unusedSegments");
    let unused: Vec<_> =
        unused.as_array().unwrap().iter().map(|it| &it["dataSegment"]["identifier"]).collect();
    let rows = events(&host.client().query(&scan()).unwrap());
    json!([get("rules"), get("metadata/datasources/t/segments"), unused, rows])
}

/// Gives `t` a rule, and five rows on each of four days, of which the first is unused.
pub fn fill(cluster: &Cluster) -> Value {
    append_days(cluster, 0, 0..4, 5);
    post(&cluster[0], "rules/t", json!([{"type": "loadByInterval", "interval": ALWAYS}]));
    mark_first_day(&cluster[0], "markUnused");
    contents(&cluster[0])
}

/// Kills every process before it deletes any directory.
pub fn wipe_all(cluster: &mut Cluster) {
    cluster.hosts.iter_mut().for_each(Host::kill);
    cluster.hosts.iter_mut().for_each(|host| host.wipe().unwrap());
}

/// Starts the other hosts around a new cluster of one that [`fill`] has filled, and checks that it works.
#[track_caller]
pub fn assert_grows(cluster: &mut Cluster, expected: &Value) {
    cluster.start_all().unwrap();
    await_settled(cluster);
    cluster.running().for_each(|host| assert_eq!(&contents(host), expected));
    mark_first_day(&cluster[1], "markUsed");
    append_days(cluster, 2, 3..5, 1);
    assert_rows(cluster, 22);
}
