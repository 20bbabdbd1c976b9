//! Built-in deep storage: how many copies a file has, and how they are kept whole.

use std::fs;
use std::path::{Path, PathBuf};

use dolmen_jepsen::{Host, wait_until};
use serde_json::json;

use super::observe::*;
use super::*;

const TABLE: Table = Table { days: 4, count: 200 };

fn paths(host: &Host, files: &[String]) -> Vec<PathBuf> {
    files.iter().map(|file| host.data_dir.join("segments").join(file)).collect()
}

fn contents(host: &Host, files: &[String]) -> Vec<Vec<u8>> {
    paths(host, files).iter().map(|path| fs::read(path).unwrap_or_default()).collect()
}

/// How many files under `dir` hold exactly these bytes.
fn count_copies(dir: &Path, bytes: &[u8]) -> usize {
    let count = |path: PathBuf| match path.is_dir() {
        true => count_copies(&path, bytes),
        false => fs::read(path).is_ok_and(|found| found == bytes).into(),
    };
    fs::read_dir(dir).unwrap().map(|entry| count(entry.unwrap().path())).sum()
}

fn flipped(bytes: &[u8]) -> Vec<u8> {
    let mut flipped = bytes.to_vec();
    flipped[bytes.len() / 2] ^= 4;
    flipped
}

#[test]
fn a_load_is_on_a_majority_and_the_third_copy_follows() {
    let mut cluster = three(&[]);
    let leader = cluster.leader().unwrap();
    let (other, absent) = ((leader + 1) % 3, (leader + 2) % 3);
    cluster[absent].kill();
    TABLE.replace(&cluster[other].client(), 1);
    let on_disk = [leader, other].map(|host| cluster[host].files().unwrap());
    let files = used(&cluster);
    assert_eq!(on_disk, [files.clone(), files.clone()]);

    cluster[absent].start().unwrap();
    await_spread(&cluster, &files, 2, 3);
    await_settled(&cluster);
    assert_eq!(counters(&cluster[absent])["files"], json!({"fetched": 4, "repaired": 0}));
    let whole = contents(&cluster[leader], &files);
    for host in cluster.running() {
        assert_eq!(TABLE.check(&host.client()), 1);
        assert!(whole.iter().all(|bytes| count_copies(&host.data_dir, bytes) == 1));
    }
}

#[test]
fn flipped_cut_swapped_and_deleted_files_are_repaired() {
    let mut cluster = three(&[]);
    // So a node reads its own copy first.
    set_rules(&cluster, json!([{"type": "broadcastForever"}]));
    TABLE.replace(&cluster[0].client(), 1);
    let files = used(&cluster);
    await_spread(&cluster, &files, 3, 3);
    let whole = contents(&cluster[0], &files);
    let follower = (cluster.leader().unwrap() + 1) % 3;

    for (while_stopped, with_queries) in [(false, false), (false, true), (true, false), (true, true)] {
        let mut repaired = counter(&cluster[follower], "/files/repaired");
        if while_stopped {
            cluster[follower].kill();
            repaired = 0;
        }
        let paths = paths(&cluster[follower], &files);
        fs::write(&paths[0], flipped(&whole[0])).unwrap();
        fs::write(&paths[1], &whole[1][..whole[1].len() / 2]).unwrap();
        fs::write(&paths[2], &whole[3]).unwrap();
        fs::remove_file(&paths[3]).unwrap();
        cluster.start_all().unwrap();
        let is_repaired = || {
            for host in cluster.running().filter(|_| with_queries) {
                assert_eq!(TABLE.check(&host.client()), 1);
            }
            counter(&cluster[follower], "/files/repaired") >= repaired + 4
        };
        wait_until("four repairs", is_repaired).unwrap();
        assert!(contents(&cluster[follower], &files) == whole);
        await_settled(&cluster);
    }
}

#[test]
fn whole_files_that_a_new_node_is_given_are_not_fetched() {
    let mut cluster = found(&[], &[&[]]);
    TABLE.replace(&cluster[0].client(), 1);
    let files = used(&cluster);
    let whole = contents(&cluster[0], &files);
    // With no room at its first start, it fetches nothing.
    let new = cluster.add(&["--roles=historical", "--capacity=0"]).unwrap();
    cluster[new].start().unwrap();
    cluster[new].kill();
    cluster[new].flags.pop();
    for (number, (path, bytes)) in paths(&cluster[new], &files).iter().zip(&whole).enumerate() {
        fs::write(path, if number == 0 { flipped(bytes) } else { bytes.clone() }).unwrap();
    }
    cluster[new].start().unwrap();
    await_spread(&cluster, &files, 2, 2);
    assert_eq!(counter(&cluster[new], "/files/fetched"), 1);
    assert!(contents(&cluster[new], &files) == whole);
    assert_eq!(TABLE.check(&cluster[new].client()), 1);
}

#[test]
fn capacity_is_respected_and_a_load_with_no_room_leaves_nothing() {
    let site = Site::new();
    site.append(&rows(0, 200, 1));
    let size = fs::metadata(site.path("data/segments").join(&site.list("data/segments")[0])).unwrap().len();
    let [large, small] = [24, 4].map(|files| files * size + size / 2);
    let [large_flag, small_flag] = [large, small].map(|bytes| format!("--capacity={bytes}"));
    let cluster = found(&[], &[&[&large_flag], &[&large_flag], &[&small_flag]]);
    append_days(&cluster, 0, 0..2, 200);
    let files = used(&cluster);
    await_spread(&cluster, &files, 2, 3);

    // More than are stored at a time, so the first have been copied when the room runs out.
    let too_many: String = (2..42).map(|day| rows(day, 200, 1)).collect();
    let error = cluster[0].client().run_task(&task(&too_many, true)).unwrap_err();
    assert_says(&error.to_string(), &["room", "nothing was loaded", "--capacity"]);
    assert!(counter(&cluster[1], "/files/fetched") > 2);
    await_only(&cluster, &files);
    assert_rows(&cluster, 400);

    // Two nodes are a majority, and the small one holds what it can.
    append_days(&cluster, 2, 2..12, 200);
    await_eq("the small node to hold four files", || cluster[2].files().unwrap().len(), 4);
    let status = cluster.await_status("eight short files", |it| it["segments"]["underCopied"] == 8).unwrap();
    for node in status["nodes"].as_array().unwrap() {
        assert!(node["bytes"].as_u64() <= node["capacity"].as_u64(), "{node}");
    }
    assert_rows(&cluster, 2400);
}
