//! Tasks that are watched from other nodes, and that lose their own node or those that they need.

use dolmen_jepsen::{Client, Upload};
use serde_json::json;

use super::observe::*;
use super::*;

/// Starts a load on `host`, and returns once host 0 sees that it has read some rows.
fn hold(cluster: &mut Cluster, host: usize, id: &str) -> Upload {
    let mut upload = Upload::start(cluster[host].node().unwrap(), "t", &format!("taskId={id}")).unwrap();
    let client = cluster[0].client();
    let has_progress = || {
        let reports = client.get(&format!("{TASK}/{id}/reports")).unwrap().1;
        let report = &reports["ingestionStatsAndErrors"]["payload"];
        upload.send(&rows(9, 2000, 1)).unwrap();
        report["stage"] == "reading" && report["rowStats"]["buildSegments"]["processed"].as_u64() > Some(0)
    };
    await_eq("progress", has_progress, true);
    let status =
        || client.get(&format!("{TASK}/{id}/status")).unwrap().1["status"]["runnerStatusCode"].take();
    await_eq("a running task", status, json!("RUNNING"));
    upload
}

#[track_caller]
fn assert_fails(client: &Client, id: &str, parts: &[&str]) {
    let status = client.wait_for_task(id).unwrap();
    assert_eq!(status["statusCode"], "FAILED", "{status}");
    assert_says(status["errorMsg"].as_str().unwrap(), parts);
}

#[test]
fn tasks_fail_whole_when_nodes_are_killed_or_frozen() {
    let mut cluster = found(&[], &[&[], &["--roles=historical,broker"], &["--roles=historical,broker"]]);
    append_days(&cluster, 1, 0..2, 5);
    let (files, client) = (used(&cluster), cluster[0].client());

    let unwanted = hold(&mut cluster, 1, "unwanted");
    assert_eq!(cluster[2].client().post(&format!("{TASK}/unwanted/shutdown"), &json!({})).unwrap().0, 200);
    assert_fails(&client, "unwanted", &["shut down by request"]);
    assert_error(unwanted.answer().unwrap(), 409, &["shut down by request"]);

    let (_killed, mut frozen) = (hold(&mut cluster, 1, "killed"), hold(&mut cluster, 2, "frozen"));
    cluster[1].kill();
    cluster[2].freeze().unwrap();
    client.submit(&named("alone", task(&rows(5, 5, 1), true))).unwrap();
    assert_fails(&client, "killed", &[&cluster[1].peer.to_string(), "was lost", "submit it again"]);
    assert_fails(&client, "frozen", &[&cluster[2].peer.to_string(), "was lost"]);
    assert_fails(&client, "alone", &["only 1 of the 2 copies", "nothing was loaded"]);

    // The node wakes to the end of its input. It may hang up as soon as it learns of the failure.
    cluster[2].thaw().unwrap();
    if let Ok(answer) = frozen.finish().and_then(|()| frozen.answer()) {
        assert_error(answer, 409, &["nothing was loaded"]);
    }
    cluster[1].start().unwrap();
    await_settled(&cluster);
    for host in cluster.running() {
        await_eq("no scratch files", || host.data_dir.join("scratch").read_dir().unwrap().count(), 0);
        assert_fails(&host.client(), "frozen", &["was lost"]);
    }
    await_only(&cluster, &files);
    assert_rows(&cluster, 10);
}

#[test]
fn the_next_coordinator_fails_the_task_of_a_dead_one() {
    let mut cluster = three(&["--replace-after=2s"]);
    let leader = cluster.leader().unwrap();
    let _upload = hold(&mut cluster, leader, "orphaned");
    cluster[leader].kill();
    assert_fails(&cluster[cluster.leader().unwrap()].client(), "orphaned", &["was lost"]);
    cluster[leader].start().unwrap();
    append_days(&cluster, leader, 0..1, 5);
    assert_rows(&cluster, 5);
}

#[test]
fn a_load_is_on_a_majority_of_the_nodes_that_there_are_when_it_is_published() {
    const DAYS: u64 = 1500;
    let mut cluster = lay_out(&[], &[&[]]);
    cluster.start_all().unwrap();
    let days: String = (0..DAYS).map(|day| rows(day, 1, 1)).collect();
    let joiners = [(); 2].map(|()| cluster.add(&[]).unwrap());
    let (client, first) = (cluster[0].client(), cluster[0].data_dir.join("segments/1-0.seg"));
    let id = client.submit(&task(&days, true)).unwrap();
    // The first files get their one copy before the others join.
    dolmen_jepsen::wait_until("the first file", || first.exists()).unwrap();
    cluster.start_all().unwrap();
    let was_running =
        client.get(&format!("{TASK}/{id}/status")).unwrap().1["status"]["statusCode"] == "RUNNING";
    assert_eq!(client.wait_for_task(&id).unwrap()["statusCode"], "SUCCESS");
    // If the load was quicker than the joiners, it is the coordinator that makes the copies.
    if !was_running {
        await_settled(&cluster);
    }
    let copied: std::collections::BTreeSet<_> =
        joiners.iter().flat_map(|&host| cluster[host].files().unwrap()).collect();
    assert_eq!(copied.len() as u64, DAYS);
}
