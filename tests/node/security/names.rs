//! Users' names stay out of paths.

use std::path::{Path, PathBuf};

use dolmen_jepsen::wait_until;
use tempfile::TempDir;

use super::*;

fn files_under(dir: &Path) -> Vec<PathBuf> {
    let paths = std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.flat_map(|path| [files_under(&path), vec![path]].concat()).collect()
}

#[test]
fn no_file_is_named_after_a_data_source_or_a_task() {
    let dir = TempDir::new().unwrap();
    let storage = format!("file://{}/deep", dir.path().display());
    let node = start(&dir.path().join("data"), &["--persist-rows", "1", "--deep-storage", &storage]).unwrap();
    let (client, name) = (node.client(), r"marked\..\%2F..:*");
    let assert_unmarked = || {
        let files = files_under(dir.path());
        assert!(files.iter().all(|file| !file.to_string_lossy().contains("marked")), "{files:?}");
    };
    for outside in ["../marked", "marked/..", "marked\0"] {
        assert_eq!(client.push(outside, None, rows(0, 1, 1).as_bytes()).unwrap().0, 400);
    }
    ok(client.push(name, Some("../marked"), rows(0, 2, 1).as_bytes()));
    wait_until("a persist", || ok(client.get("/dolmen/v1/node"))["realtime"]["parts"] != 0).unwrap();
    assert_unmarked();
    client.hand_off(name).unwrap();
    let mut task = named(name, task(&rows(0, 1, 1), true));
    task["spec"]["dataSchema"]["dataSource"] = name.into();
    client.run_task(&task).unwrap();
    assert_unmarked();
    assert_eq!(totals(&client, name), (3, 3));
}
