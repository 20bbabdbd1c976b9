//! `kill -9` at each stage of a load.

use std::fs;
use std::io::Write;

use dolmen_jepsen::wait_until;

use crate::support::*;

const EARLIER: (u64, u64) = (5, 5);
const DAYS: u64 = 400;

/// A node with earlier rows, and the files that hold them.
fn loaded() -> (Site, Vec<String>) {
    let site = Site::new();
    site.append(&(rows(0, 2, 1) + &rows(1, 3, 1)));
    let files = site.list("data/segments");
    (site, files)
}

#[track_caller]
fn assert_undone(site: &Site, id: &str, files: &[String]) {
    assert_says(&site.await_failure(id), &["the node stopped", "nothing was loaded"]);
    assert_eq!(site.totals(), EARLIER);
    assert_eq!(site.list("data/segments"), files);
    assert_eq!(site.list("data/scratch"), [""; 0]);
}

/// Kills a node that is replacing everything, as soon as `is_due`. Nothing holds a load once it has
/// all its input, so the load may win the race: either outcome must be whole.
fn kill_after_the_input(is_due: impl Fn(&Site) -> bool) {
    let (mut site, files) = loaded();
    let mut upload = site.hold("load", "replace=all&segmentGranularity=day", "reading");
    upload.send(&(0..DAYS).map(|day| rows(day, 10, 7)).collect::<String>()).unwrap();
    upload.finish().unwrap();
    wait_until("the moment to kill", || is_due(&site)).unwrap();
    site.restart();
    if site.status("load")["status"] == "SUCCESS" {
        assert_eq!(site.totals(), (10 * DAYS, 70 * DAYS));
        assert_eq!(site.list("data/segments").len(), files.len() + DAYS as usize);
    } else {
        assert_undone(&site, "load", &files);
    }
}

#[test]
fn while_reading_or_waiting() {
    let (mut site, files) = loaded();
    let (mut upload, _other) =
        (site.hold("load", "replace=all", "reading"), site.hold("other", "", "reading"));
    site.client.submit(&named("queued", task(&rows(0, 1, 7), false))).unwrap();
    upload.send(&rows(0, 40_000, 7)).unwrap();
    site.await_report("load", |report| report["rowStats"]["buildSegments"]["processed"] != 0);
    assert_ne!(site.list("data/scratch"), [""; 0]);
    site.restart();
    assert_undone(&site, "load", &files);
    assert_undone(&site, "queued", &files);
    site.append(&rows(0, 1, 7));
    assert_eq!(site.totals(), (6, 12));
}

#[test]
fn while_merging() {
    kill_after_the_input(|site| site.report("load")["stage"] != "reading");
}

#[test]
fn while_storing() {
    kill_after_the_input(|site| site.list("data/segments").len() > 2);
}

#[test]
fn between_storing_and_publishing() {
    let (mut site, files) = loaded();
    let _upload = site.hold("load", "", "reading");
    wait_until("the scratch directory", || !site.list("data/scratch").is_empty()).unwrap();
    site.node.kill();
    // The scratch directory is named for the task's version, as its stored files are.
    let stored = format!("data/segments/{}-0.seg", site.list("data/scratch")[0]);
    fs::copy(site.path("data/segments").join(&files[0]), site.path(&stored)).unwrap();
    site.restart();
    assert_undone(&site, "load", &files);
}

#[test]
fn right_after_success() {
    let (mut site, _) = loaded();
    for round in 1..=3 {
        let id = format!("load{round}");
        site.client.run_task(&named(&id, task(&rows(1, 10, round), false))).unwrap();
        site.restart();
        assert_eq!(site.status(&id)["status"], "SUCCESS");
        assert_eq!(site.totals(), (12, 2 + 10 * round));
    }
}

#[test]
fn the_load_command_says_that_nothing_was_loaded() {
    let (mut site, _) = loaded();
    let mut load = site.command(&["load", "-", "--datasource", "t"]).spawn().unwrap();
    let (mut input, text) = (load.stdin.take().unwrap(), rows(0, 10_000, 7));
    input.write_all(text.as_bytes()).unwrap();
    site.node.kill();
    wait_until("the command to stop reading", || input.write_all(text.as_bytes()).is_err()).unwrap();
    assert_says(&failed(load.wait_with_output().unwrap()), &["nothing was loaded", site.node.url()]);
    site.restart();
    assert_eq!(site.totals(), EARLIER);
}
