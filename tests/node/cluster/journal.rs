//! Who holds the journal as nodes come and go, and what is left of it after a disaster.

use std::fs;

use dolmen_jepsen::Host;

use super::observe::*;
use super::rescue::*;
use super::streams::{RESTLESS, journal_leader};
use super::traffic::amid_traffic;
use super::*;
use crate::push::{accepted, assert_absent, push};

const JOURNAL: &str = "/dolmen/v1/journal";

/// Waits until the running hosts, and no others, vote in the journal.
fn await_voters(cluster: &Cluster) {
    let mut ids: Vec<u64> = cluster.running().map(|host| host.id().unwrap()).collect();
    ids.sort_unstable();
    let expected = serde_json::json!({"voters": ids, "learners": [], "lost": false});
    cluster.await_status("the journal's voters", |status| status["journal"] == expected).unwrap();
}

fn push_once(host: &Host) {
    let send = || host.client().push("t", Some("k"), rows(0, 5, 1).as_bytes()).unwrap().0 == 200;
    dolmen_jepsen::wait_until("an acknowledgement", send).unwrap();
}

#[test]
fn unpublished_events_and_keys_outlive_every_disk_that_first_had_them() {
    let mut cluster = three(&["--snapshot-every=1"]);
    (0..150).for_each(|_| drop(push(&cluster[0].client(), &rows(1, 1, 1))));
    cluster[0].client().hand_off("t").unwrap();
    push_once(&cluster[0]);
    for host in 0..3 {
        cluster[host].kill();
        let journal = cluster[host].data_dir.join("journal");
        match host {
            0 => cluster[host].wipe().unwrap(),
            1 => fs::remove_dir_all(journal).unwrap(),
            _ => fs::write(journal.join("FORMAT"), "nonsense").unwrap(),
        }
        cluster[host].start().unwrap();
        await_voters(&cluster);
        cluster.await_healthy().unwrap();
        push_once(&cluster[host]);
        assert_rows(&cluster, 155);
    }
}

#[test]
fn the_journal_moves_off_a_node_that_leaves_while_events_stream() {
    amid_traffic(&mut three(RESTLESS), true, |cluster, _| {
        let (leaving, spare) = (journal_leader(cluster), cluster.add(&[]).unwrap());
        cluster[spare].start().unwrap();
        let path = format!("/dolmen/v1/cluster/nodes/{}?wait=true", cluster[leaving].id().unwrap());
        accepted(cluster[spare].client().delete(&path).unwrap());
        assert!(cluster[leaving].await_exit().unwrap().success());
        await_voters(cluster);
    });
}

#[test]
fn a_survivor_keeps_its_unpublished_events_and_shares_them_with_new_nodes() {
    let mut cluster = three(&["--persist-rows=1"]);
    push(&cluster[1].client(), &rows(1, 2, 1));
    cluster[1].client().hand_off("t").unwrap();
    push_once(&cluster[1]);
    assert_rows(&cluster, 7);
    await_settled(&cluster);
    cluster.hosts.iter_mut().for_each(Host::kill);
    succeeded(
        dolmen(&cluster[0], &["cluster", "recover", "--yes", "--data-dir"])
            .arg(&cluster[0].data_dir)
            .output()
            .unwrap(),
    );
    [1, 2].into_iter().for_each(|host| cluster[host].wipe().unwrap());
    cluster[0].start().unwrap();
    assert_rows(&cluster, 7);

    cluster.start_all().unwrap();
    await_voters(&cluster);
    await_settled(&cluster);
    cluster[0].kill();
    push_once(&cluster[1]);
    assert_rows(&cluster, 7);
}

#[test]
fn the_only_voter_keeps_its_journal_when_it_joins_again_under_a_new_id() {
    let others: &[&str] = &["--roles=coordinator,broker,historical"];
    let mut cluster = found(&[], &[&[], others, others]);
    push_once(&cluster[1]);
    cluster[0].kill();
    fs::write(cluster[0].data_dir.join("metadata/FORMAT"), "nonsense").unwrap();
    cluster[0].start().unwrap();
    cluster.await_healthy().unwrap();
    push_once(&cluster[2]);
    assert_rows(&cluster, 5);
}

#[test]
fn of_two_voters_the_one_that_is_left_goes_on_with_every_event() {
    let mut cluster = found(&[], &[&[], &[], &["--roles=coordinator,broker,historical"]]);
    push_once(&cluster[2]);
    for host in [0, 1] {
        cluster[host].wipe().unwrap();
        cluster[host].start().unwrap();
        let id = cluster[host].id().unwrap();
        let votes = |status: &Value| status["journal"]["voters"].as_array().unwrap().contains(&id.into());
        cluster.await_status("its vote", |status| votes(status) && status["healthy"] == true).unwrap();
        push_once(&cluster[2]);
        assert_rows(&cluster, 5);
    }
}

#[test]
fn a_backup_has_every_event_that_was_acknowledged_before_it() {
    let mut cluster = lone(&[]);
    cluster.start_all().unwrap();
    push_once(&cluster[0]);
    let backup = place(&cluster, "backup");
    succeeded(back_up(&cluster[0], &backup, &[]));
    wipe_all(&mut cluster);
    succeeded(restore(&cluster[0], &backup, &[]));
    cluster.start_all().unwrap();
    assert_rows(&cluster, 5);
    push(&cluster[0].client(), &rows(0, 1, 1));
    assert_rows(&cluster, 6);
}

#[test]
fn a_journal_that_is_lost_fails_queries_until_an_operator_gives_it_up() {
    let mut cluster =
        found(&[], &[&["--roles=coordinator,broker,historical"], &["--roles=realtime", "--capacity=0"]]);
    let client = cluster[0].client();
    push(&client, &rows(0, 5, 1));
    client.hand_off("t").unwrap();
    push(&client, &rows(0, 2, 1));
    assert_error(client.delete(JOURNAL).unwrap(), 400, &["not lost"]);

    cluster[1].wipe().unwrap();
    cluster[1].start().unwrap();
    cluster
        .await_status("the loss", |status| status["journal"]["lost"] == true && status["healthy"] == false)
        .unwrap();
    assert_error(client.post("/druid/v2", &totals_query("t")).unwrap(), 503, &["latest events"]);
    assert_absent(client.push("t", None, rows(0, 1, 1).as_bytes()).unwrap(), 503, &["dolmen cluster status"]);
    accepted(client.delete(JOURNAL).unwrap());
    push(&client, &rows(0, 1, 1));
    assert_eq!(totals(&client, "t").0, 6);
}
