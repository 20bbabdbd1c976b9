//! Stopping a node with SIGTERM, which no client should notice.

use std::io::BufReader;
use std::thread;

use dolmen_jepsen::{Client, Host, Result, wait_until};
use serde_json::json;

use super::operator::{await_voters, join};
use super::*;

#[test]
fn a_stopping_leader_hands_over_and_finishes_its_scans() {
    // The first host leads, and has all the data.
    let mut cluster = lay_out(&[], &[&[]]);
    cluster.start_all().unwrap();
    // Far more than the sockets between a historical, a broker and a client can hold.
    let (count, padding) = (40_000, "x".repeat(1000));
    let file = cluster.path("wide.json");
    std::fs::write(&file, rows(0, count, 1).replace("row ", &padding)).unwrap();
    let mut load = task("", true);
    load["spec"]["ioConfig"]["inputSource"] = json!({"type": "local", "files": [file]});
    cluster[0].client().run_task(&load).unwrap();
    for _ in 0..2 {
        join(&mut cluster, &["--roles", "coordinator,broker"]);
    }
    await_voters(&cluster, &[0, 1, 2]);
    let leader = cluster[0].http.to_string();

    let scans = [0, 1].map(|host| cluster[host].client().open_query(&scan()).unwrap());
    cluster[0].node().unwrap().terminate().unwrap();
    // The scans keep it alive, so nothing but its own choice ends its lead.
    let other = cluster[1].client();
    let is_succeeded =
        || other.get("/dolmen/v1/cluster").unwrap().1["leader"].as_str().is_some_and(|it| it != leader);
    wait_until("another leader", is_succeeded).unwrap();
    for scan in scans {
        let answer: Value = serde_json::from_reader(BufReader::new(scan)).unwrap();
        assert_eq!(events(&answer).len() as u64, count);
    }
    assert!(cluster[0].await_exit().unwrap().success());
}

/// The totals, the groups and the rows of `t`, read from the segments.
fn answers(client: &Client) -> Result<[Value; 3]> {
    let (mut groups, mut scan) = (uncached_totals(), scan());
    groups["queryType"] = "groupBy".into();
    groups["dimensions"] = json!(["name"]);
    scan["context"] = groups["context"].clone();
    Ok([client.query(&uncached_totals())?, client.query(&groups)?, events(&client.query(&scan)?).into()])
}

/// Does `work` while a loop of queries runs on every host but `host`, and checks all their answers.
fn amid_queries(
    cluster: &mut Cluster,
    host: usize,
    expected: &[Value; 3],
    work: impl FnOnce(&mut Host) + Send,
) {
    let others = (0..cluster.hosts.len()).filter(|&other| other != host);
    let clients: Vec<Client> = others.map(|other| cluster[other].client()).collect();
    thread::scope(|scope| {
        let work = scope.spawn(|| work(&mut cluster[host]));
        thread::scope(|scope| {
            for client in &clients {
                scope.spawn(|| {
                    loop {
                        assert_eq!(answers(client).unwrap(), *expected);
                        if work.is_finished() {
                            break;
                        }
                    }
                });
            }
        });
    });
}

#[test]
fn a_rolling_restart_gives_no_error_and_no_wrong_answer() {
    let mut cluster = three(&[]);
    append_days(&cluster, 0, 0..12, 50);
    // It holds nothing, so all its queries cross the network.
    join(&mut cluster, &["--roles", "broker"]);
    await_settled(&cluster);
    let expected = answers(&cluster[0].client()).unwrap();
    assert_eq!(expected.each_ref().map(|answer| answer.as_array().unwrap().len()), [1, 50, 600]);

    let leader = cluster.leader().unwrap();
    // Each goes down as soon as the last is ready, with no wait for the cluster to be healthy.
    for host in (0..8).map(|turn| (leader + turn) % 4) {
        amid_queries(&mut cluster, host, &expected, |host| {
            assert!(host.stop().unwrap().success());
            host.start().unwrap();
        });
    }
    cluster.await_healthy().unwrap();
}
