//! Segment files that are changed from outside.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread;

use dolmen_jepsen::{Client, Cluster, wait_until};
use serde_json::json;

use crate::support::*;

/// Damages the first of two segments in each way, and restores it.
fn damage_and_restore(flags: &[&'static str], while_stopped: bool) {
    let mut site = Site::with(flags);
    site.append(&(rows(0, 300, 1) + &rows(1, 300, 2)));
    let whole = site.client.query(&scan()).unwrap();
    let names = site.list("data/segments");
    let paths: Vec<_> = names.iter().map(|name| site.path("data/segments").join(name)).collect();
    let [good, other] = [0, 1].map(|number| fs::read(&paths[number]).unwrap());
    let flipped = |position: usize| {
        let mut bytes = good.clone();
        bytes[position] ^= 4;
        Some(bytes)
    };
    let mut second_day = totals_query("t");
    second_day["intervals"] = "2024-01-02/2024-01-03".into();

    let cut = |length: usize| Some(good[..length].to_vec());
    let (middle, end) = (good.len() / 2, good.len() - 20);
    for damaged in [flipped(middle), flipped(0), flipped(end), cut(middle), cut(0), Some(other), None] {
        if while_stopped {
            site.node.kill();
        }
        match damaged {
            Some(bytes) => fs::write(&paths[0], bytes).unwrap(),
            None => fs::remove_file(&paths[0]).unwrap(),
        }
        if while_stopped {
            site.restart();
        }
        assert_error(site.client.post("/druid/v2", &scan()).unwrap(), 500, &[&names[0]]);
        assert_eq!(site.client.query(&second_day).unwrap()[0]["result"]["n"], 600);
        fs::write(&paths[0], &good).unwrap();
        assert_eq!(site.client.query(&scan()).unwrap(), whole);
    }
}

#[test]
fn while_running() {
    damage_and_restore(&[], false);
}

#[test]
fn while_stopped() {
    damage_and_restore(&[], true);
}

#[test]
fn while_held_in_memory() {
    damage_and_restore(&["--segments-in-memory"], false);
}

#[test]
fn replacing_the_rows_of_a_lost_file_heals_it() {
    let site = Site::new();
    site.append(&rows(0, 3, 1));
    fs::remove_file(site.path("data/segments").join(&site.list("data/segments")[0])).unwrap();
    assert_error(site.client.post("/druid/v2", &scan()).unwrap(), 500, &["t_2024-01-01"]);
    site.write("again.json", rows(0, 3, 1));
    succeeded(site.load(&["again.json", "--replace"]));
    assert_eq!(site.totals(), (3, 3));
}

#[test]
fn an_older_segment_of_the_same_shape_is_not_served() {
    let site = Site::new();
    for value in [1, 2] {
        site.client.run_task(&task(&rows(0, 1, value), false)).unwrap();
    }
    let (dir, names) = (site.path("data/segments"), site.list("data/segments"));
    assert_eq!(site.totals(), (1, 2));
    fs::copy(dir.join(&names[0]), dir.join(&names[1])).unwrap();
    assert_error(site.client.post("/druid/v2", &scan()).unwrap(), 500, &[&names[1], "not the one"]);
}

/// Flips a bit in place, so that a map of the file shows it. Twice is never.
fn flip(path: &Path) {
    let (file, mut byte) = (File::options().read(true).write(true).open(path).unwrap(), [0]);
    let middle = file.metadata().unwrap().len() / 2;
    file.read_exact_at(&mut byte, middle).unwrap();
    file.write_all_at(&[byte[0] ^ 1], middle).unwrap();
}

/// Does `work` on a node whose first segment is damaged at a `step`, and mended afterwards.
fn damaged_at<T: Send>(step: &str, work: impl FnOnce(&Client) -> T + Send) -> T {
    let mut cluster = Cluster::lay_out(BINARY.as_ref(), &["--memory", "1G"], &[&[]]).unwrap();
    let orders = cluster.path("sabotage");
    fs::create_dir(&orders).unwrap();
    cluster[0].env.push(("DOLMEN_SABOTAGE".into(), orders.display().to_string()));
    cluster.start_all().unwrap();
    let client = cluster[0].client();
    for n in [1, 2] {
        client.run_task(&task(&rows(0, 300, n), true)).unwrap();
    }
    let path = cluster[0].data_dir.join("segments").join(&cluster[0].files().unwrap()[0]);
    let node = cluster[0].node().unwrap();
    fs::write(orders.join("stop-at"), step).unwrap();
    let outcome = thread::scope(|scope| {
        let working = scope.spawn(|| work(&client));
        wait_until(step, || orders.join(format!("stopped-{}", node.pid())).exists()).unwrap();
        flip(&path);
        wait_until("the work to end", || node.thaw().is_ok() && working.is_finished()).unwrap();
        working.join().unwrap()
    });
    flip(&path);
    assert_eq!(totals(&client, "t"), (600, 900));
    outcome
}

#[test]
fn during_a_query() {
    let answer = damaged_at("query:read", |client| client.post("/druid/v2", &totals_query("t")).unwrap());
    assert_error(answer, 500, &["t_2024-01-01"]);
}

#[test]
fn during_a_compaction() {
    let compact = json!({"type": "compact", "dataSource": "t", "interval": ALWAYS});
    let failure = damaged_at("compact:merged", |client| client.run_task(&compact).unwrap_err());
    assert_says(&failure.to_string(), &["changed while it was open"]);
}

#[test]
fn during_a_scan_that_is_being_sent() {
    let site = Site::new();
    // Far more than the node and the sockets hold for a reader.
    site.write("wide.json", rows(0, 60_000, 1).replace("row ", &"x".repeat(1000)));
    succeeded(site.load(&["wide.json"]));
    let mut answer = site.client.open_query(&scan()).unwrap();
    site.list("data/segments").iter().for_each(|name| flip(&site.path("data/segments").join(name)));
    let mut text = Vec::new();
    assert!(answer.read_to_end(&mut text).is_err(), "the answer ended normally, after {} bytes", text.len());
}
