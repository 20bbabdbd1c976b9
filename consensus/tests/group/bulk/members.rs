//! Members that come late, leave, or are left alone.

use super::*;

#[tokio::test]
async fn a_founder_that_comes_late_catches_up_from_the_log_or_from_a_snapshot() {
    // The founders' first entries differ, and are ordered by their ids.
    for (late, early, released) in [(3, [1, 2], 0), (1, [2, 3], 2)] {
        let mut hosts = Hosts::planned(3).await;
        for id in early {
            hosts.start(id, &[1, 2, 3]).await;
        }
        keep_all(&hosts[2], 0..4, 50_000).await;
        if released > 0 {
            let index = hosts[2].latest().kept[&0].0;
            write(&hosts[2], Note::ReleaseBelow(released)).await;
            until_purged(&hosts[hosts.leader().await], index).await;
        }
        let group = hosts.start(late, &[1, 2, 3]).await;
        keep_all(&group, 4..6, 50_000).await;
        hosts.assert_all_hold(released..6).await;
    }
}

#[tokio::test]
async fn a_leader_lost_under_writes_loses_none_and_comes_back() {
    let mut hosts = Hosts::founded(3).await;
    keep_all(&hosts[1], 0..1, 100).await;
    let leader = hosts.leader().await;
    let (old, other) = (hosts[leader].clone(), hosts[leader % 3 + 1].clone());
    let writers = join_all((0..4).map(|writer| keep_all(&other, 1 + writer * 20..21 + writer * 20, 40_000)));
    let fault = async {
        other.watch().wait_for(|state| state.kept.len() > 10).await.unwrap();
        hosts.plan.net.isolate(leader);
        // It stays in the old leader's log, which must drop it later.
        assert!(old.write(keep(1000, 40_000)).await.is_err());
        hosts.kill(leader).await;
    };
    tokio::join!(writers, fault);
    hosts.assert_all_hold(0..81).await;

    hosts.plan.net.heal();
    hosts.start(leader, &[1, 2, 3]).await;
    hosts.assert_all_hold(0..81).await;
}

#[tokio::test]
async fn a_learner_added_after_purges_reads_all_that_is_needed_and_can_take_over() {
    let mut hosts = Hosts::planned(2).await;
    let founder = hosts.start(1, &[1]).await;
    keep_all(&founder, 0..40, 200_000).await;
    let index = founder.latest().kept[&0].0;
    write(&founder, Note::ReleaseBelow(25)).await;
    until_purged(&founder, index).await;

    let learner = hosts.start(2, &[1]).await;
    for _ in 0..2 {
        founder.add_learner(2).await.unwrap();
    }
    hosts.assert_all_hold(25..40).await;
    assert!(learner.status().purged >= Some(index));
    assert_eq!(learner.status().members[0].peer_address, hosts.plan.seed(1));

    eventually(async || hosts[hosts.leader().await].set_voters([2].into()).await).await;
    hosts.kill(1).await;
    keep_all(&learner, 40..42, 100).await;
    assert_holds(&learner, 25..42).await;
}

#[tokio::test]
async fn a_node_that_restarts_without_a_quorum_shows_what_it_knew_to_be_committed() {
    let mut hosts = Hosts::founded(3).await;
    keep_all(&hosts[1], 0..5, 50_000).await;
    hosts.assert_all_hold(0..5).await;
    for id in 1..=3 {
        // The files as a kill would leave them, with no orderly stop to record anything.
        let copy = Config { dir: hosts.plan.dir.path().join("copy"), ..hosts.plan.config(id) };
        eventually(async || {
            let _ = std::fs::remove_dir_all(&copy.dir);
            copy_dir(&hosts.plan.config(id).dir, &copy.dir);
            let peers = Peers::new(id, String::new());
            peers.set_cluster_id(CLUSTER_ID);
            let group = Group::<Journal>::open_bulk(copy.clone(), peers, "bulk", 0).await.unwrap();
            group.shutdown().await;
            if group.latest().kept.len() == 5 { Ok(()) } else { Err(group.latest()) }
        })
        .await;
    }
    for id in 1..=3 {
        hosts.kill(id).await;
    }
    assert_holds(&hosts.start(1, &[1, 2, 3]).await, 0..5).await;
    keep_all(&hosts.start(2, &[1, 2, 3]).await, 5..6, 100).await;
    hosts.assert_all_hold(0..6).await;
}

#[tokio::test]
async fn a_survivor_made_the_sole_member_keeps_its_commands_and_takes_new_members() {
    let mut hosts = Hosts::planned(5).await;
    for id in 1..=3 {
        hosts.start(id, &[1, 2, 3]).await;
    }
    keep_all(&hosts[1], 0..6, 50_000).await;
    let index = hosts[1].latest().kept[&0].0;
    write(&hosts[1], Note::ReleaseBelow(3)).await;
    until_purged(&hosts[1], index).await;
    let in_use = Group::<Journal>::make_sole_member(hosts.plan.config(1), CLUSTER_ID).await;
    assert!(matches!(in_use, Err(Error::Open { .. })), "{in_use:?}");
    for id in 1..=3 {
        hosts.kill(id).await;
    }

    // Under a new id, and twice, as after an interruption.
    std::fs::rename(hosts.plan.config(1).dir, hosts.plan.config(4).dir).unwrap();
    for cluster_id in [CLUSTER_ID + 1, CLUSTER_ID] {
        Group::<Journal>::make_sole_member(hosts.plan.config(4), cluster_id).await.unwrap();
    }
    let survivor = hosts.start(4, &[]).await;
    assert_holds(&survivor, 3..6).await;
    keep_all(&survivor, 6..7, 100).await;
    hosts.start(5, &[]).await;
    survivor.add_learner(5).await.unwrap();
    hosts.assert_all_hold(3..7).await;
    assert_eq!(survivor.status().members.iter().map(|member| member.id).collect::<Vec<_>>(), [4, 5]);
}

#[tokio::test]
async fn a_group_of_a_new_name_follows_an_old_one_on_the_same_transport() {
    let mut hosts = Hosts::founded(3).await;
    keep_all(&hosts[1], 0..3, 100).await;
    // The old group runs on at node 3, and goes on calling the others.
    let (_old, _peers) = hosts.running.remove(&3).unwrap();
    for (&id, (group, peers)) in &mut hosts.running {
        group.shutdown().await;
        let config = Config { dir: hosts.plan.dir.path().join(format!("new-{id}")), ..hosts.plan.config(id) };
        *group = Group::open_bulk(config, peers.clone(), "bulk-2", MEMORY_BYTES).await.unwrap();
        group.take_part([1, 2].into()).await.unwrap();
    }
    keep_all(&hosts[1], 10..13, 100).await;
    hosts.assert_all_hold(10..13).await;
}
