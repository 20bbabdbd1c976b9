//! A data directory with a history: as this build writes it, and as earlier ones did.
//!
//! `format-1.tar.gz` stands for users' directories. It is never written again, and [`assert_whole`]
//! must always hold for it. A new format adds an archive of its own, with
//! `cargo test --test node -- --ignored`.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;

use crate::support::*;

/// Each task is two commands, and a snapshot is taken after a thousand.
const FILLERS: usize = 505;

fn archive(format: u64) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/node/format-{format}.tar.gz"))
}

/// Leaves every kind of command and column both in the snapshot and in the log after it.
fn write_history() -> Site {
    let mut site = Site::new();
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
    (0..FILLERS).for_each(|number| run(&format!("empty{number}"), "\n", true));
    dolmen_jepsen::wait_until("a snapshot", || site.path("data/metadata/snapshot").exists()).unwrap();
    upload("last", "replace=days", &rows(3, 1, 40));
    run("failed", "nonsense", false);
    let _running = site.hold("interrupted", "replace=all", "reading");
    site.node.kill();
    site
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

    assert_eq!(site.client.get(TASKS).unwrap().1.as_array().unwrap().len(), FILLERS + 6);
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

fn unpack(format: u64) -> Site {
    let dir = TempDir::new().unwrap();
    succeeded(Command::new("tar").arg("-xzf").arg(archive(format)).current_dir(&dir).output().unwrap());
    Site::open(dir, &[])
}

#[test]
fn a_restart_after_a_snapshot_has_everything() {
    let mut site = write_history();
    site.restart();
    assert_whole(&mut site);
}

#[test]
fn format_1_opens_whole() {
    assert_whole(&mut unpack(1));
}

#[test]
#[ignore = "writes into the source tree, and needs GNU tar"]
fn a_new_format_is_archived() {
    let site = write_history();
    let identity: serde_json::Value =
        std::fs::read_to_string(site.path("data/node.json")).unwrap().parse().unwrap();
    let format = identity["format"].as_u64().unwrap();
    if !archive(format).exists() {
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
        succeeded(tar.arg(archive(format)).arg("data").current_dir(site.path("")).output().unwrap());
    }
    assert_whole(&mut unpack(format));
}
