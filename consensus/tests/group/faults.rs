//! Writes and reads from every node, as leaders come and go and the network fails.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use dolmen_consensus::WriteError;
use futures::FutureExt;
use futures::future::join_all;

use super::cluster::*;
use super::net::Fault;
use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_write_on_any_node_shows_there_and_in_the_next_read_on_every_other() {
    let mut cluster = Cluster::founded(3).await;
    cluster.start_elsewhere(4).await.unwrap();
    for item in 0..40 {
        let writer = &cluster[item % 4 + 1];
        let length = eventually(async || writer.write(Command::Insert(item)).await).await;
        assert_eq!((length, writer.latest().items.len()), (item as usize + 1, length));
        cluster.assert_all_hold(0..item + 1).await;
    }
    eventually(async || cluster[4].write(Command::Pad("x".repeat(6 << 20))).await).await;
    cluster.assert_all_hold(0..40).await;
}

#[tokio::test]
async fn the_survivors_elect_a_leader_and_the_old_one_catches_up_from_a_snapshot() {
    let mut cluster = Cluster { snapshot_every: 8, ..Cluster::planned(3).await };
    cluster.start(1..=3).await;
    insert_all(&cluster[1], 0..3).await;
    let old = cluster.leader().await;
    cluster.kill(old).await;
    let survivor = &cluster[cluster.others(old)[0]];
    insert_all(survivor, 3..40).await;
    wait_for(survivor, |status| status.purged > Some(20)).await;
    cluster.start([old]).await;
    cluster.assert_all_hold(0..40).await;
}

#[tokio::test]
async fn a_leader_gives_way_and_after_a_hand_over_does_not_stand_again() {
    let mut cluster = Cluster::founded(3).await;
    let first = cluster.leader().await;
    eventually(async || {
        cluster[first].transfer_leadership().await;
        cluster[first].status().leader.filter(|&leader| leader != first).ok_or("it still leads")
    })
    .await;

    let retired = cluster.leader().await;
    cluster[retired].hand_over().await;
    wait_for(&cluster[retired], |status| status.leader.is_some_and(|leader| leader != retired)).await;
    insert_all(&cluster[retired], 0..2).await;
    for _ in 0..3 {
        cluster[cluster.leader().await].transfer_leadership().await;
        assert_ne!(cluster.leader().await, retired);
    }
    cluster.assert_all_hold(0..2).await;
    cluster.kill(cluster.leader().await).await;
    assert_ne!(cluster.leader().await, retired);
}

#[tokio::test]
async fn a_leader_that_is_left_out_of_the_voters_gives_way() {
    let cluster = Cluster::founded(3).await;
    let old = cluster.leader().await;
    let others = cluster.others(old);
    eventually(async || {
        cluster.set_voters(BTreeSet::from_iter(others.clone())).await;
        if cluster.leader().await == old { Err("it still leads") } else { Ok(()) }
    })
    .await;
    insert_all(&cluster[old], 0..1).await;
    assert_eq!(voters(&cluster[old].status()), others);
}

#[tokio::test]
async fn a_change_of_voters_that_was_left_half_done_is_finished() {
    let mut cluster = Cluster::founded(1).await;
    cluster.start_elsewhere(2).await.unwrap();
    wait_for(&cluster[1], |_| cluster[1].followers().unwrap()[&2].caught_up).await;
    cluster.net.isolate(2);
    tokio::select! {
        result = cluster[1].set_voters([1, 2].into()) => panic!("{result:?} without a quorum"),
        () = wait_for(&cluster[1], |status| status.changing_voters) => {}
    }
    cluster.kill(1).await;
    cluster.net.heal();
    cluster.start([1]).await;
    insert_all(&cluster[2], 0..1).await;
    assert!(cluster[2].status().changing_voters);

    cluster.set_voters([1, 2]).await;
    wait_for(&cluster[2], |status| !status.changing_voters && voters(status) == [1, 2]).await;
}

#[tokio::test]
async fn without_a_quorum_every_node_fails_at_once_and_recovers_by_itself() {
    let mut cluster = Cluster::founded(3).await;
    cluster.start_elsewhere(4).await.unwrap();
    insert_all(&cluster[4], 0..1).await;
    // The leader keeps its learner, whose heartbeats must not pass for a quorum.
    let leader = cluster.leader().await;
    for voter in (1..=3).filter(|&id| id != leader) {
        cluster.net.isolate(voter);
    }
    for id in 1..=4 {
        let group = &cluster[id];
        let at_once =
            async || match (group.read().now_or_never(), group.write(Command::Insert(0)).now_or_never()) {
                (Some(Err(Error::Unavailable(_))), Some(Err(WriteError::NotApplied(_)))) => Ok(()),
                other => Err(other),
            };
        eventually(at_once).await;
        assert!(matches!(group.write(Command::Push(99)).await, Err(WriteError::NotApplied(_))));
    }
    cluster.net.heal();
    insert_all(&cluster[4], 1..2).await;
    cluster.assert_all_hold(0..2).await;
}

#[tokio::test]
async fn a_node_that_is_cut_off_does_not_raise_its_term() {
    let cluster = Cluster::founded(3).await;
    insert_all(&cluster[1], 0..1).await;
    let cut = cluster.others(cluster.leader().await)[0];
    cluster.net.isolate(cut);
    // A read gives up only after the time of several elections.
    eventually(async || cluster[cut].read().await.err().ok_or("it still reads")).await;
    let others = cluster.others(cut).into_iter().map(|id| cluster[id].status().term).max().unwrap();
    // An overloaded machine may have begun one real election just before the cut.
    assert!(cluster[cut].status().term <= others + 1);
    cluster.net.heal();
    insert_all(&cluster[cut], 1..2).await;
}

#[tokio::test]
async fn a_write_is_given_up_when_its_leader_freezes() {
    let cluster = Cluster::founded(3).await;
    let why = eventually(async || {
        cluster.net.heal();
        let leader = cluster.leader().await;
        let writer = &cluster[cluster.others(leader)[0]];
        insert_all(writer, 0..1).await;
        cluster.net.isolate(leader);
        match writer.write(Command::Insert(0)).await {
            Err(WriteError::OutcomeUnknown(why)) => Ok(why),
            not_sent_in_time => Err(not_sent_in_time),
        }
    });
    assert!(why.await.ends_with("during the write"));
}

#[tokio::test]
async fn a_leader_that_hears_no_answers_is_replaced() {
    let cluster = Cluster::founded(3).await;
    insert_all(&cluster[1], 0..1).await;
    let deaf = cluster.leader().await;
    let others = cluster.others(deaf);
    for &other in &others {
        cluster.net.fail(deaf, other, Fault::LoseAnswers);
        cluster.net.fail(other, deaf, Fault::Hold);
    }
    // It now has an entry to send for ever.
    assert!(cluster[deaf].write(Command::Insert(1)).await.is_err());
    insert_all(&cluster[others[0]], 1..3).await;
    cluster.net.heal();
    cluster.assert_all_hold(0..3).await;
}

/// The leader keeps its place but answers no call, so only the other voters can have served the read.
#[tokio::test]
async fn a_read_does_not_need_the_leader() {
    let cluster = Cluster::founded(3).await;
    let mut item = 0;
    eventually(async || {
        cluster.net.heal();
        let leader = cluster.leader().await;
        let (reader, other) = (cluster.others(leader)[0], cluster.others(leader)[1]);
        item += 1;
        insert_all(&cluster[leader], item - 1..item).await;
        cluster.assert_all_hold(0..item).await;
        cluster.net.fail(reader, leader, Fault::Hold);
        cluster.net.fail(other, leader, Fault::Hold);
        cluster[reader].read().await.map(|state| assert_eq!(state.items, items(0..item)))
    })
    .await;
}

/// Each item is written once. Whatever happens to the network, no read may miss an item that was
/// acknowledged or read before it began, and no item that was not applied may ever show.
#[tokio::test]
async fn reads_and_writes_stay_linearizable_through_cuts_and_transfers() {
    let mut cluster = Cluster { snapshot_every: 32, ..Cluster::planned(3).await };
    cluster.start(1..=3).await;
    cluster.start_elsewhere(4).await.unwrap();
    let (next, done) = (Cell::new(0), Cell::new(false));
    let (seen, unapplied) = (RefCell::new(BTreeSet::new()), RefCell::new(BTreeSet::new()));
    let client = async |id: u64| {
        while !done.get() {
            let item = next.replace(next.get() + 1);
            match cluster[id].write(Command::Push(item)).await {
                Ok(_) => seen.borrow_mut().extend([item]),
                Err(WriteError::NotApplied(_)) => unapplied.borrow_mut().extend([item]),
                Err(WriteError::OutcomeUnknown(_)) => {}
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    let reader = async |id: u64| {
        while !done.get() {
            let before = seen.borrow().clone();
            if let Ok(state) = cluster[id].read().await {
                assert!(
                    before.is_subset(&state.items.iter().copied().collect()),
                    "a stale read on node {id}"
                );
                seen.borrow_mut().extend(&state.items);
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    };
    let faults = async {
        for round in 0..4 {
            let leader = cluster.leader().await;
            match round % 2 {
                0 => cluster.net.isolate(leader),
                _ => cluster[leader].transfer_leadership().await,
            }
            let goal = seen.borrow().len() + 40;
            wait_for(&cluster[4], |_| seen.borrow().len() >= goal).await;
            cluster.net.heal();
        }
        done.set(true);
    };
    tokio::join!(join_all((1..=4).map(client)), join_all((0..8).map(|n| reader(n % 4 + 1))), faults);

    for id in 1..=4 {
        let items = read(&cluster[id]).await;
        let distinct: BTreeSet<_> = items.iter().copied().collect();
        assert_eq!(distinct.len(), items.len());
        assert!(distinct.is_superset(&seen.borrow()) && distinct.is_disjoint(&unapplied.borrow()));
    }
}
