//! Pushed events on three nodes, through handoffs and faults.

use dolmen_jepsen::{Host, wait_until};
use serde_json::json;

use super::observe::*;
use super::traffic::amid_traffic;
use super::*;
use crate::push::{accepted, assert_absent, push};

/// So that faults meet persists, handoffs and snapshots.
pub const RESTLESS: &[&str] = &["--persist-rows=100", "--handoff-rows=500", "--snapshot-every=1"];

/// Waits until the running hosts have a leader of the journal among them, and returns its index.
pub fn journal_leader(cluster: &Cluster) -> usize {
    let leads = |host: &Host| host.is_running() && counters(host)["journal"]["leader"] == host.id().unwrap();
    let mut leader = None;
    let is_found = || {
        leader = cluster.hosts.iter().position(leads);
        leader.is_some()
    };
    wait_until("a leader of the journal", is_found).unwrap();
    leader.unwrap()
}

#[test]
fn every_node_counts_each_event_once_through_many_handoffs() {
    amid_traffic(&mut three(RESTLESS), false, |cluster, _| {
        let handoffs = || cluster.running().map(|host| counter(host, "/realtime/handoffs")).sum::<u64>();
        wait_until("handoffs", || handoffs() >= 12).unwrap();
    });
}

#[test]
fn nothing_is_lost_or_doubled_when_leaders_are_killed_frozen_or_stopped() {
    amid_traffic(&mut three(RESTLESS), true, |cluster, traffic| {
        for fault in 0..4 {
            let host = if fault == 3 { cluster.leader().unwrap() } else { journal_leader(cluster) };
            match fault {
                1 => cluster[host].freeze().unwrap(),
                2 => assert!(cluster[host].stop().unwrap().success()),
                _ => cluster[host].kill(),
            }
            traffic.await_progress();
            if fault == 1 { cluster[host].thaw() } else { cluster[host].start() }.unwrap();
            traffic.await_progress();
        }
        cluster.hosts.iter_mut().for_each(Host::kill);
        cluster.start_all().unwrap();
    });
}

#[test]
fn without_a_quorum_pushes_fail_and_answers_are_marked_stale() {
    let mut cluster = three(&[]);
    push(&cluster[1].client(), &rows(0, 5, 1));
    assert_rows(&cluster, 5);
    [1, 2].into_iter().for_each(|host| cluster[host].kill());
    for restarts in [false, true] {
        if restarts {
            cluster[0].start().unwrap();
        }
        let client = cluster[0].client();
        assert_absent(client.push("t", None, rows(0, 1, 1).as_bytes()).unwrap(), 503, &["quorum"]);
        let (_, answer, headers) = client.query_with_headers(&totals_query("t")).unwrap();
        assert_eq!(
            (&answer[0]["result"]["rows"], headers.contains_key("x-dolmen-stale")),
            (&json!(5), true),
            "{answer}"
        );
    }
    cluster.start_all().unwrap();
    cluster.await_healthy().unwrap();
    assert_rows(&cluster, 5);
}

#[test]
fn one_nearly_full_disk_holds_back_pushes_until_its_node_is_stopped() {
    let mut cluster = found(&[], &[&[], &[], &["--disk-reserve=1000000T"]]);
    let (client, row) = (cluster[0].client(), rows(0, 1, 1));
    let send = || client.push("t", Some("k"), row.as_bytes()).unwrap();
    wait_until("a refusal", || client.push("u", None, row.as_bytes()).unwrap().0 == 503).unwrap();
    assert_absent(send(), 503, &["nearly full", &cluster[2].peer.to_string()]);
    cluster[2].kill();
    wait_until("an acknowledgement", || send().0 == 200).unwrap();
    assert_rows(&cluster, 1);
}

#[test]
fn nodes_without_the_realtime_role_pass_pushes_on_and_name_what_is_missing() {
    let mut cluster =
        found(&[], &[&["--roles=coordinator,broker,historical"], &["--roles=realtime", "--capacity=0"]]);
    let client = cluster[0].client();
    push(&client, &rows(0, 5, 1));
    client.hand_off("t").unwrap();
    assert_eq!(accepted(client.push("t", Some("k"), rows(1, 2, 1).as_bytes()).unwrap())["accepted"], 2);
    assert_absent(client.push("t", Some("k"), b"").unwrap(), 409, &[]);
    assert_eq!((totals(&client, "t").0, events(&client.query(&scan()).unwrap()).len()), (7, 7));
    assert_eq!(totals(&cluster[1].client(), "t").0, 2);

    cluster[1].kill();
    assert_error(
        client.post("/druid/v2", &totals_query("t")).unwrap(),
        503,
        &["latest events pushed to \"t\""],
    );
    let partial = with(totals_query("t"), json!({"context": {"returnPartialResults": true}}));
    let (_, answer, headers) = client.query_with_headers(&partial).unwrap();
    assert_eq!(
        (&answer[0]["result"]["rows"], headers.contains_key("x-dolmen-missing-segments")),
        (&json!(5), true)
    );
    cluster[1].start().unwrap();
    assert_eq!(totals(&client, "t").0, 7);
}
