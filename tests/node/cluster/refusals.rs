//! Nodes that must not enter a cluster, and are told what to do.

use std::process::Command;

use dolmen_jepsen::Port;

use super::operator::{await_voters, refusal};
use super::*;

#[test]
fn a_stranger_a_copy_and_an_unreachable_node_are_refused_and_do_no_harm() {
    let mut cluster = three(&[]);
    append_days(&cluster, 0, 0..2, 5);

    let stranger = cluster.add(&[]).unwrap();
    let peers = cluster[stranger].flags.pop().unwrap();
    cluster[stranger].start().unwrap();
    cluster[stranger].kill();
    cluster[stranger].flags.push(peers);
    assert_says(&refusal(&cluster[stranger]), &["belongs to cluster", "correct --peers, or empty"]);

    let copy = cluster.add(&[]).unwrap();
    assert!(cluster[1].stop().unwrap().success());
    let copied = Command::new("cp").arg("-R").args([1, copy].map(|host| &cluster[host].data_dir)).output();
    succeeded(copied.unwrap());
    cluster[1].start().unwrap();
    let original = cluster[1].peer.to_string();
    assert_says(&refusal(&cluster[copy]), &[&original, "is a copy", "empty this data directory"]);

    let nowhere = Port::reserve().unwrap();
    let unreachable = cluster.add(&["--peer-advertise", &nowhere.to_string()]).unwrap();
    let cause = format!("cannot reach this one at {nowhere}");
    assert_says(&refusal(&cluster[unreachable]), &[&cause, "--peer-advertise"]);

    cluster.await_healthy().unwrap();
    await_voters(&cluster, &[0, 1, 2]);
    append_days(&cluster, 1, 2..3, 5);
    assert_rows(&cluster, 15);
}
