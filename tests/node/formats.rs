//! A data directory with a history: as this build writes it, and as earlier ones did.
//!
//! Each `format-N.tar.gz` stands for users' directories. It is never written again, and what is asserted
//! of it must always hold. A new format adds an archive of its own, with
//! `cargo test --test node -- --ignored`.

mod later;
mod level_4;
mod level_5;

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

/// Each task is two commands, and a snapshot is taken after a thousand.
const FILLERS: usize = 505;
/// So many of those are in each call of [`manage`], and one is in each of [`stream`].
const MANAGING_TASKS: usize = 3;
const COORDINATOR: &str = "/druid/coordinator/v1";
const PERSIST_ROWS: &str = "3";

fn archive(format: impl Display) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/node/format-{format}.tar.gz"))
}

/// Leaves every kind of command and column both in the snapshot and in the log after it.
fn write_history() -> Site {
    let mut site = Site::with(&["--persist-rows", PERSIST_ROWS]);
    let run = |id: &str, rows: &str, append| {
        site.client.wait_for_task(&site.client.submit(&named(id, task(rows, append))).unwrap()).unwrap();
    };
    let upload = |id: &str, options: &str, text: &str| {
        let mut upload = site.hold(id, options, "reading");
        upload.send(text).unwrap();
        upload.finish().unwrap();
        assert_eq!(upload.answer().unwrap().0, 200);
    };
    let mixed = r#"{"ts": "2024-01-03", "n": 3, "double": 0.1, "float": 1.5, "tags": ["a", "茶"]}
                   {"ts": "2024-01-03T01:00Z"}
                   {"ts": "2024-01-04", "n": 4}"#;
    run("first", &(rows(0, 2, 1) + "nonsense\n" + &rows(1, 2, 2)), true);
    upload("mixed", "type=float=float", mixed);
    run("replacing", &rows(1, 1, 20), false);
    manage(&site, "early");
    stream(&site, "early");
    (0..FILLERS - 2 * (MANAGING_TASKS + 1)).for_each(|number| run(&format!("empty{number}"), "\n", true));
    dolmen_jepsen::wait_until("a snapshot", || site.path("data/metadata/snapshot").exists()).unwrap();
    upload("last", "replace=days", &rows(3, 1, 40));
    run("failed", "nonsense", false);
    manage(&site, "late");
    stream(&site, "late");
    let _running = site.hold("interrupted", "replace=all", "reading");
    site.node.kill();
    site
}

fn rules() -> Value {
    json!([
        {"type": "dropByInterval", "interval": "1990-01-01T00:00:00.000Z/2000-01-01T00:00:00.000Z"},
        {"type": "dropBeforeByPeriod", "period": "P500Y"},
        {"type": "loadByPeriod", "period": "P1D", "includeFuture": false, "tieredReplicants": {"hot": 1}, "useDefaultTierForNull": true},
        {"type": "broadcastForever"},
    ])
}

/// Gives a data source rules, a rollback, an unused segment and a killed one.
fn manage(site: &Site, name: &str) {
    let post = |path: String, body| {
        assert_eq!(site.client.post(&format!("{COORDINATOR}/{path}"), &body).unwrap().0, 200)
    };
    let ids = || site.client.get(&format!("{COORDINATOR}/metadata/datasources/{name}/segments")).unwrap().1;
    let load = |rows: String| {
        let mut load = task(&rows, false);
        load["spec"]["dataSchema"]["dataSource"] = name.into();
        site.client.run_task(&load).unwrap();
        ids()
    };
    post(format!("rules/{name}"), rules());
    let (old, new) = (load(rows(0, 2, 1)), load(rows(0, 1, 50) + &rows(1, 1, 60)));
    post(format!("datasources/{name}/markUnused"), json!({"segmentIds": new}));
    post(format!("datasources/{name}/markUsed"), json!({"segmentIds": old}));
    site.client
        .run_task(&json!({"type": "kill", "dataSource": name, "interval": "2024-01-02/2024-01-03"}))
        .unwrap();
}

fn schema() -> Value {
    json!({
        "timestampSpec": {"column": "ts", "format": "auto"},
        "dimensionsSpec": {"dimensions": ["name"]},
        "metricsSpec": [{"type": "longSum", "name": "n", "fieldName": "n"}],
        "granularitySpec": {"segmentGranularity": "day", "queryGranularity": "day", "rollup": true},
    })
}

/// Gives a data source a schema, a compacted segment, persisted and buffered events with keys, and a supervisor.
fn stream(site: &Site, name: &str) {
    let (client, name) = (&site.client, format!("{name} stream"));
    let path = format!("/dolmen/v1/datasources/{}/schema", name.replace(' ', "%20"));
    assert_eq!(client.put(&path, &schema()).unwrap().0, 200);
    let push = |key, rows: String| assert_eq!(client.push(&name, Some(key), rows.as_bytes()).unwrap().0, 200);
    for key in ["first", "second"] {
        push(key, rows(0, 2, 1));
        client.hand_off(&name).unwrap();
    }
    client.run_task(&json!({"type": "compact", "dataSource": name, "interval": ALWAYS})).unwrap();
    let persists = || client.get("/dolmen/v1/node").unwrap().1["realtime"]["persists"].as_u64();
    let before = persists();
    push("persisted", rows(1, PERSIST_ROWS.parse().unwrap(), 10));
    dolmen_jepsen::wait_until("a persist", || persists() > before).unwrap();
    push("buffered", rows(2, 1, 100));

    let mut data_schema = schema();
    data_schema["dataSource"] = name.into();
    // Nothing listens there.
    let login = json!({
        "bootstrap.servers": "127.0.0.1:1", "security.protocol": "SASL_PLAINTEXT",
        "sasl.mechanism": "PLAIN", "sasl.username": "reader", "sasl.password": "sesame",
    });
    let io = json!({"topic": "edits", "inputFormat": {"type": "json"}, "consumerProperties": login});
    let spec =
        json!({"type": "kafka", "suspended": true, "spec": {"dataSchema": data_schema, "ioConfig": io}});
    assert_eq!(client.post(SUPERVISORS, &spec).unwrap().0, 200);
}

/// What format 3 adds.
fn assert_streamed(Site { client, .. }: &Site) {
    for name in ["early stream", "late stream"] {
        let in_path = name.replace(' ', "%20");
        assert_eq!(totals(client, name), (6, 134));
        assert_eq!(
            client.get(&format!("/dolmen/v1/datasources/{in_path}/schema")).unwrap().1["metricsSpec"],
            schema()["metricsSpec"]
        );
        for (key, rows) in [("first", rows(0, 2, 1)), ("buffered", rows(2, 1, 100))] {
            assert_eq!(client.push(name, Some(key), rows.as_bytes()).unwrap().1["duplicate"], true);
        }
        client.run_task(&json!({"type": "compact", "dataSource": name, "interval": ALWAYS})).unwrap();
        assert_eq!(totals(client, name), (6, 134));
        let spec = client.get(&format!("{SUPERVISORS}/{in_path}")).unwrap().1;
        assert_eq!(spec["spec"]["ioConfig"]["consumerProperties"]["sasl.password"], "[redacted]");
        assert_eq!(spec["suspended"], true);
    }
}

/// What format 2 adds.
fn assert_managed(site: &Site) {
    for name in ["early", "late"] {
        assert_eq!(site.client.get(&format!("{COORDINATOR}/rules/{name}")).unwrap().1, rules());
        assert_eq!(totals(&site.client, name), (2, 2));
        let unused =
            site.client.get(&format!("{COORDINATOR}/metadata/datasources/{name}/unusedSegments")).unwrap().1;
        assert_eq!(unused.as_array().unwrap().len(), 1);
        site.client.post(&format!("{COORDINATOR}/datasources/{name}"), &json!(null)).unwrap();
        assert_eq!(totals(&site.client, name), (1, 50));
    }
}

fn assert_whole(site: &mut Site) {
    let mut query = scan();
    query["columns"] = json!(["__time", "name", "n", "double", "float", "tags"]);
    query["resultFormat"] = "compactedList".into();
    let expected = [
        json!([1_704_067_200_000_u64, "row 0", 1, null, null, null]),
        json!([1_704_067_200_001_u64, "row 1", 1, null, null, null]),
        json!([1_704_153_600_000_u64, "row 0", 20, null, null, null]),
        json!([1_704_240_000_000_u64, null, 3, 0.1, 1.5, ["a", "茶"]]),
        json!([1_704_243_600_000_u64, null, null, null, null, null]),
        json!([1_704_326_400_000_u64, "row 0", 40, null, null, null]),
    ];
    assert_eq!(events(&site.client.query(&query).unwrap()), expected);
    query["filter"] = json!({"type": "selector", "dimension": "tags", "value": "茶"});
    assert_eq!(events(&site.client.query(&query).unwrap()), expected[3..4]);

    let tasks = site.client.get(TASKS).unwrap().1;
    assert_eq!(tasks.as_array().unwrap().iter().filter(|it| it["type"] != "handoff").count(), FILLERS + 6);
    for id in ["first", "mixed", "replacing", "last"] {
        assert_eq!(site.status(id)["status"], "SUCCESS");
    }
    assert_eq!(site.report("first")["unparseableEvents"]["buildSegments"][0]["line"], 3);
    assert_says(&site.await_failure("empty0"), &["no row was loaded"]);
    assert_says(&site.await_failure("failed"), &["no row was loaded"]);
    assert_says(&site.await_failure("interrupted"), &["the node stopped"]);

    site.client.run_task(&task(&rows(0, 1, 100), false)).unwrap();
    site.restart();
    assert_eq!(site.totals(), (5, 163));
}

/// Leaves an archive that is already there as it is.
fn pack(site: &Site, format: impl Display) {
    if !archive(&format).exists() {
        let mut tar = Command::new("tar");
        // RocksDB's diary and options name this machine's paths, and are not needed to open it.
        tar.args([
            "--exclude=LOG*",
            "--exclude=OPTIONS-*",
            "--owner=0",
            "--group=0",
            "--numeric-owner",
            "-czf",
        ]);
        let dirs = ["data", "secrets"].into_iter().filter(|name| site.path(name).exists());
        succeeded(tar.arg(archive(&format)).args(dirs).current_dir(site.path("")).output().unwrap());
    }
}

fn extract(format: impl Display) -> TempDir {
    let dir = TempDir::new().unwrap();
    succeeded(Command::new("tar").arg("-xzf").arg(archive(format)).current_dir(&dir).output().unwrap());
    dir
}

fn unpack(format: impl Display, flags: &[&'static str]) -> Site {
    Site::open(extract(format), flags)
}

#[test]
fn a_restart_after_a_snapshot_has_everything() {
    let mut site = write_history();
    site.restart();
    assert_whole(&mut site);
    assert_managed(&site);
    assert_streamed(&site);
}

#[test]
fn format_1_opens_whole() {
    let mut site = unpack(1, &[]);
    assert_whole(&mut site);
    let is_healthy = || site.client.get("/dolmen/v1/cluster").unwrap().1["healthy"] == true;
    dolmen_jepsen::wait_until("its files to be announced and served", is_healthy).unwrap();
}

#[test]
fn format_2_opens_whole() {
    let mut site = unpack(2, &[]);
    assert_whole(&mut site);
    assert_managed(&site);
}

#[test]
fn formats_3_and_4_open_whole() {
    for format in [3, 4] {
        let mut site = unpack(format, &[]);
        assert_whole(&mut site);
        assert_managed(&site);
        assert_streamed(&site);
    }
}

#[test]
#[ignore = "writes into the source tree, and needs GNU tar"]
fn a_new_format_is_archived() {
    let site = write_history();
    let identity: Value = std::fs::read_to_string(site.path("data/node.json")).unwrap().parse().unwrap();
    let format = identity["format"].as_u64().unwrap();
    pack(&site, format);
    assert_whole(&mut unpack(format, &[]));
}
