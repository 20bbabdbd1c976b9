//! `dolmen cluster remove`.

use super::operator::{await_copies, await_voters, command, entry, join, nodes, refusal};
use super::*;

/// Removes a running host by asking another, or itself, and checks how it ends.
#[track_caller]
fn remove(cluster: &mut Cluster, host: usize, name: &str, through: usize) {
    let id = cluster[host].id().unwrap();
    assert_says(&succeeded(command(&cluster[through], &["remove", name])), &[&format!("Node {id} has left")]);
    assert!(cluster[host].await_exit().unwrap().success());
    assert_says(&refusal(&cluster[host]), &["removed", "empty"]);
}

#[test]
fn a_cluster_shrinks_to_a_node_that_joined_last_and_keeps_every_row() {
    let mut cluster = three(&[]);
    append_days(&cluster, 0, 0..6, 5);
    let fourth = join(&mut cluster, &[]);
    let message = failed(command(&cluster[0], &["remove", "--force", &cluster[fourth].url()]));
    assert_says(&message, &["is up", "without force"]);

    // A follower, by its id. The learner takes its vote.
    let leader = cluster.leader().unwrap();
    let (follower, other) = ((leader + 1) % 3, (leader + 2) % 3);
    let id = cluster[follower].id().unwrap().to_string();
    remove(&mut cluster, follower, &id, leader);
    assert!(cluster.running().all(|host| host.files().unwrap().len() == 6), "it left before its files had");
    await_voters(&cluster, &[leader, other, fourth]);
    assert_rows(&cluster, 30);

    // The leader, by its peer address.
    let address = cluster[leader].peer.to_string();
    remove(&mut cluster, leader, &address, other);
    await_voters(&cluster, &[other, fourth]);
    assert_rows(&cluster, 30);

    // The node that is asked, by its URL.
    let url = cluster[other].url();
    remove(&mut cluster, other, &url, other);
    await_voters(&cluster, &[fourth]);
    append_days(&cluster, fourth, 6..7, 5);
    assert_rows(&cluster, 35);
    assert_says(&failed(command(&cluster[fourth], &["remove", &cluster[fourth].url()])), &["last"]);
    await_copies(&cluster, 7);
}

#[test]
fn a_dead_node_is_removed_once_others_hold_its_files_or_at_once_by_force() {
    let mut cluster = three(&[]);
    append_days(&cluster, 0, 0..4, 5);
    await_copies(&cluster, 4);
    cluster[2].kill();
    let id = cluster[2].id().unwrap().to_string();
    assert_says(&succeeded(command(&cluster[0], &["remove", &id])), &["has left"]);
    await_voters(&cluster, &[0, 1]);
    assert_rows(&cluster, 20);
    // It never heard of its removal.
    assert_says(&refusal(&cluster[2]), &["removed", "empty"]);

    // The fix that the refusal names.
    cluster[2].wipe().unwrap();
    cluster[2].start().unwrap();
    await_voters(&cluster, &[0, 1, 2]);
    await_copies(&cluster, 4);

    cluster[1].kill();
    cluster
        .await_status("the node to be down", |status| entry(status, &cluster[1])["state"] == "down")
        .unwrap();
    assert_says(&succeeded(command(&cluster[2], &["remove", "--force", &cluster[1].url()])), &["has left"]);
    await_voters(&cluster, &[0, 2]);
    assert_eq!(nodes(&await_settled(&cluster)).len(), 2);
    append_days(&cluster, 2, 4..5, 5);
    assert_rows(&cluster, 25);
}

#[test]
fn only_force_removes_a_dead_node_that_has_the_last_copy() {
    let mut cluster = lay_out(&[], &[&["--roles", "coordinator,broker"], &["--roles", "historical"]]);
    cluster.start_all().unwrap();
    append_days(&cluster, 1, 0..1, 5);
    await_copies(&cluster, 1);
    cluster[1].kill();
    std::fs::remove_file(cluster[0].data_dir.join("segments").join(&cluster[0].files().unwrap()[0])).unwrap();
    cluster.await_status("the loss to be known", |it| it["segments"]["unreadable"] == 1).unwrap();
    join(&mut cluster, &["--roles", "historical"]);
    let id = cluster[1].id().unwrap().to_string();
    assert_says(&succeeded(command(&cluster[0], &["remove", "--no-wait", &id])), &["is leaving"]);
    let is_stuck = |status: &Value| {
        let node = entry(status, &cluster[1]);
        node["state"] == "draining" && node["health"] == "down"
    };
    cluster.await_status("the drain to be stuck", is_stuck).unwrap();
    assert_says(&succeeded(command(&cluster[0], &["status"])), &[&format!("remove {id} --force")]);

    assert_says(&succeeded(command(&cluster[0], &["remove", "--force", &id])), &["has left"]);
    // The rows are gone, and no answer pretends that they never were.
    assert_error(cluster[0].client().post("/druid/v2", &uncached_totals()).unwrap(), 500, &["unavailable"]);
}

#[test]
fn a_drain_can_be_called_off_and_is_refused_if_loads_would_stop() {
    let mut cluster = lay_out(&[], &[&[], &["--capacity=1"], &["--capacity=1"]]);
    // With no room elsewhere, the drain cannot end.
    let mut full = cluster.hosts.split_off(1);
    cluster[0].flags.retain(|flag| !flag.starts_with("--peers"));
    cluster.start_all().unwrap();
    append_days(&cluster, 0, 0..2, 5);
    cluster.hosts.append(&mut full);
    cluster.start_all().unwrap();
    await_voters(&cluster, &[0, 1, 2]);

    let id = cluster[0].id().unwrap().to_string();
    succeeded(command(&cluster[1], &["remove", "--no-wait", &id]));
    assert_says(&succeeded(command(&cluster[1], &["status"])), &["lack room", &format!("{id} --cancel")]);
    await_voters(&cluster, &[1, 2]);
    assert_says(&succeeded(command(&cluster[1], &["remove", "--cancel", &id])), &["stays"]);
    await_voters(&cluster, &[0, 1, 2]);

    cluster[2].kill();
    cluster
        .await_status("the node to be down", |status| entry(status, &cluster[2])["state"] == "down")
        .unwrap();
    assert_says(&failed(command(&cluster[1], &["remove", &id])), &["is down", "that one first"]);
    assert_rows(&cluster, 10);
}
