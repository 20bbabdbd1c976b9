//! Nodes that found a cluster, join one, or come back with an empty disk.

use dolmen_jepsen::wait_until;

use super::operator::{await_copies, await_voters, entry, join, nodes};
use super::*;

#[test]
fn founders_wait_for_each_other_and_later_nodes_join_as_learners() {
    let mut cluster = lay_out(&[], &[&[], &[], &[]]);
    let early = [0, 1].map(|host| cluster[host].spawn().unwrap());
    for (host, starting) in early.iter().enumerate() {
        let missing = cluster[2].peer.to_string();
        let names_it = |line: &str| line.contains("founding needs every node") && line.contains(&missing);
        wait_until("the log to name the missing peer", || starting.log().lines().any(names_it)).unwrap();
        let client = cluster[host].client();
        assert_eq!(client.get("/status/health").unwrap(), (503, false.into()));
        assert_error(client.post("/druid/v2", &uncached_totals()).unwrap(), 503, &["waiting for its peers"]);
    }
    cluster[2].start().unwrap();
    for (host, starting) in early.into_iter().enumerate() {
        cluster[host].adopt(starting).unwrap();
        assert_eq!(cluster[host].client().get("/status/health").unwrap(), (200, true.into()));
    }
    append_days(&cluster, (cluster.leader().unwrap() + 1) % 3, 0..4, 5);
    assert_rows(&cluster, 20);
    await_copies(&cluster, 4);

    let (fourth, broker) = (join(&mut cluster, &[]), join(&mut cluster, &["--roles", "broker"]));
    assert_rows(&cluster, 20);
    append_days(&cluster, fourth, 4..5, 5);
    assert_rows(&cluster, 25);
    append_days(&cluster, broker, 5..6, 5);
    assert_rows(&cluster, 30);
    assert_eq!(entry(&await_settled(&cluster), &cluster[broker])["served"], 0);
    await_voters(&cluster, &[0, 1, 2]);
}

#[test]
fn one_node_grows_to_three_by_snapshots_and_can_then_be_lost() {
    let mut cluster = lay_out(&["--snapshot-every", "4"], &[&[]]);
    // It began with no thought of a cluster.
    cluster[0].flags.retain(|flag| !flag.starts_with("--peers"));
    cluster[0].start().unwrap();
    (0..6).for_each(|day| append_days(&cluster, 0, day..day + 1, 5));
    let snapshot = cluster[0].data_dir.join("metadata/snapshot");
    wait_until("a snapshot", || snapshot.exists()).unwrap();

    // Snapshots of their own are far off, so one on their disks is the leader's.
    for host in [cluster.add(&[]).unwrap(), cluster.add(&[]).unwrap()] {
        cluster[host].flags.retain(|flag| flag != "--snapshot-every" && flag != "4");
    }
    cluster.start_all().unwrap();
    assert_rows(&cluster, 30);
    assert!(cluster.running().all(|host| host.data_dir.join("metadata/snapshot").exists()));
    await_voters(&cluster, &[0, 1, 2]);
    await_copies(&cluster, 6);

    cluster[0].wipe().unwrap();
    assert_rows(&cluster, 30);
    append_days(&cluster, cluster.leader().unwrap(), 6..7, 5);
    assert_rows(&cluster, 35);
}

#[test]
fn nodes_of_one_role_each_work_together() {
    let [coordinator, historical, broker] = ["coordinator", "historical", "broker"].map(|it| ["--roles", it]);
    let mut cluster = lay_out(&[], &[&coordinator, &historical, &historical, &broker]);
    cluster.start_all().unwrap();
    for host in 0..4 {
        append_days(&cluster, host, host as u64..host as u64 + 1, 5);
        assert_eq!(totals(&cluster[3].client(), "t").0, 5 * (host as u64 + 1));
    }
    await_voters(&cluster, &[0]);
    let status = await_settled(&cluster);
    assert_eq!([0, 1, 2, 3].map(|host| entry(&status, &cluster[host])["served"].clone()), [0, 4, 4, 0]);
    assert_error(cluster[0].client().post("/druid/v2", &uncached_totals()).unwrap(), 400, &["broker role"]);

    cluster[1].kill();
    assert_eq!(cluster[3].client().query(&uncached_totals()).unwrap()[0]["result"]["rows"], 20);
}

#[test]
fn wiped_hosts_replace_themselves_one_after_another() {
    let mut cluster = three(&[]);
    append_days(&cluster, 0, 0..4, 5);
    await_copies(&cluster, 4);
    let leader = cluster.leader().unwrap();
    for host in [leader, (leader + 1) % 3, (leader + 2) % 3] {
        let old_id = cluster[host].id().unwrap();
        cluster[host].wipe().unwrap();
        cluster[host].start().unwrap();
        assert_rows(&cluster, 20);
        await_voters(&cluster, &[0, 1, 2]);
        await_copies(&cluster, 4);
        let status = cluster.await_healthy().unwrap();
        assert!(nodes(&status).iter().all(|node| node["id"] != old_id), "{status}");
        assert_eq!(entry(&status, &cluster[host])["state"], "up");
    }
    append_days(&cluster, leader, 4..5, 5);
    assert_rows(&cluster, 25);
}

#[test]
fn a_node_with_damaged_metadata_joins_again_with_its_files() {
    let mut cluster = three(&["--snapshot-every", "5"]);
    append_days(&cluster, 0, 0..4, 5);
    await_settled(&cluster);
    for (host, is_deleted) in [(0, false), (1, true)] {
        let (old_id, metadata) = (cluster[host].id().unwrap(), cluster[host].data_dir.join("metadata"));
        let snapshot = metadata.join("snapshot");
        dolmen_jepsen::wait_until("a snapshot", || snapshot.exists()).unwrap();
        cluster[host].kill();
        if is_deleted {
            std::fs::remove_dir_all(&metadata).unwrap();
        } else {
            let mut bytes = std::fs::read(&snapshot).unwrap();
            *bytes.last_mut().unwrap() ^= 1;
            std::fs::write(&snapshot, bytes).unwrap();
        }
        let files = cluster[host].files().unwrap();
        cluster.leader().unwrap();
        cluster[host].start().unwrap();
        assert_ne!(cluster[host].id().unwrap(), old_id);
        assert_eq!(cluster[host].files().unwrap(), files);
        assert_eq!(metadata.with_extension("damaged").exists(), !is_deleted);
        await_settled(&cluster);
        assert_rows(&cluster, 20);
    }
}
