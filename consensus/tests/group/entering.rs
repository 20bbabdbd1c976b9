//! Founding, joining and coming back.

use dolmen_consensus::new_cluster_id;
use futures::future::join_all;

use super::cluster::*;
use super::*;

#[tokio::test]
async fn seeds_found_one_cluster_in_any_order_but_only_when_all_are_there() {
    let found = async |order: [u64; 3]| {
        let mut cluster = Cluster::planned(3).await;
        let mut entering = Vec::new();
        for id in order {
            assert!(cluster.nodes.values().all(|node| node.peers.cluster_id().is_none()));
            let (group, seeds) = (cluster.open(id).await, cluster.seeds.clone());
            entering.push(tokio::spawn(async move { enter(&group, &seeds, true).await.unwrap() }));
        }
        join_all(entering).await.into_iter().for_each(Result::unwrap);
        let id = cluster.nodes[&1].peers.cluster_id().unwrap();
        assert!(id < 1 << 53);
        for node in cluster.nodes.values() {
            assert_eq!((node.peers.cluster_id(), voters(&node.group.status())), (Some(id), vec![1, 2, 3]));
        }
        insert_all(&cluster[3], 0..2).await;
        cluster.assert_all_hold(0..2).await;
    };
    join_all([[1, 2, 3], [3, 2, 1], [2, 1, 3]].map(found)).await;
}

#[tokio::test]
async fn five_of_the_seeds_that_may_vote_do_and_the_rest_learn() {
    let mut cluster = Cluster::planned(7).await;
    for id in 1..=7 {
        cluster.open(id).await;
    }
    let entered = join_all((1..=7).map(|id| enter(&cluster[id], &cluster.seeds, id != 1))).await;
    entered.into_iter().for_each(Result::unwrap);
    wait_for(&cluster[1], |status| status.members.len() == 7).await;
    assert_eq!(voters(&cluster[1].status()), [2, 3, 4, 5, 6]);
}

#[tokio::test]
async fn one_node_grows_to_three_with_its_state_through_a_snapshot() {
    let mut cluster = Cluster { snapshot_every: 8, ..Cluster::planned(3).await };
    enter(&cluster.open(1).await, &[], true).await.unwrap();
    insert_all(&cluster[1], 0..30).await;
    wait_for(&cluster[1], |status| status.purged.is_some()).await;
    cluster.kill(1).await;

    cluster.start(1..=3).await;
    assert_eq!(voters(&cluster[3].status()), [1]);
    cluster.assert_all_hold(0..30).await;
    wait_for(&cluster[1], |_| cluster[1].followers().unwrap().values().filter(|f| f.caught_up).count() == 2)
        .await;
    assert!(cluster[2].followers().is_none());
    cluster.set_voters([1, 2, 3]).await;

    cluster.kill(1).await;
    insert_all(&cluster[2], 30..32).await;
    cluster.assert_all_hold(0..32).await;
}

#[tokio::test]
async fn a_wiped_host_joins_as_a_new_node_and_takes_its_predecessors_place() {
    let mut cluster = Cluster::founded(3).await;
    insert_all(&cluster[1], 0..3).await;
    cluster.kill(3).await;
    let address = cluster.seed(3);
    enter(&cluster.open_at(4, &address).await, &cluster.seeds, true).await.unwrap();
    let status = cluster[4].status();
    assert_eq!((voters(&status), status.members.len()), (vec![1, 2, 3], 4));
    eventually(async || match cluster[cluster.leader().await].followers() {
        Some(followers) if followers[&4].caught_up && !followers[&3].caught_up => Ok(()),
        other => Err(other),
    })
    .await;

    cluster.set_voters([1, 2, 4]).await;
    cluster.remove(3).await;
    cluster.kill(1).await;
    insert_all(&cluster[4], 3..4).await;
    cluster.assert_all_hold(0..4).await;
    assert_eq!(cluster[4].status().members.len(), 3);
}

#[tokio::test]
async fn a_member_comes_back_at_a_new_address() {
    for size in [2, 3] {
        let mut cluster = Cluster::founded(size).await;
        insert_all(&cluster[1], 0..1).await;
        cluster.kill(2).await;
        cluster.start_elsewhere(2).await.unwrap();
        wait_for(&cluster[1], |status| status.members[1].peer_address == cluster.nodes[&2].peers.address())
            .await;
        cluster.assert_all_hold(0..1).await;
    }
}

#[tokio::test]
async fn nodes_that_all_move_find_each_other_and_need_no_quorum_to_enter() {
    let mut cluster = Cluster::founded(3).await;
    insert_all(&cluster[1], 0..3).await;
    for id in 1..=3 {
        cluster.kill(id).await;
    }
    cluster.seeds = join_all((0..3).map(|_| cluster.net.address())).await;
    for id in 1..=3 {
        cluster.start([id]).await;
    }
    cluster.assert_all_hold(0..3).await;
    wait_for(&cluster[2], |status| {
        status.members.iter().map(|member| &member.peer_address).eq(&cluster.seeds)
    })
    .await;
}

#[tokio::test]
async fn a_node_of_the_first_release_gets_a_cluster_id_and_its_new_address_and_is_joined() {
    let mut cluster = Cluster::planned(1).await;
    copy_dir(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/format-1"), &cluster.config(NODE_ID).dir);
    let address = cluster.seed(1);
    let group = cluster.open_at(NODE_ID, &address).await;
    let id = cluster.nodes[&NODE_ID].peers.cluster_id().unwrap();
    enter(&group, &[], true).await.unwrap();
    wait_for(&group, |status| status.members[0].peer_address == address).await;

    cluster.start_elsewhere(2).await.unwrap();
    cluster.assert_all_hold(0..12).await;
    cluster.kill(NODE_ID).await;
    cluster.open_at(NODE_ID, &address).await;
    assert!(cluster.nodes.values().all(|node| node.peers.cluster_id() == Some(id)));
}

#[tokio::test]
async fn a_group_is_made_from_a_survivors_state_and_then_joined() {
    let mut old = Cluster { snapshot_every: 8, ..Cluster::planned(2).await };
    old.start(1..=2).await;
    insert_all(&old[1], 0..20).await;
    // Without a quorum this reaches the leader's log, if the leader takes it, but is never committed.
    let leader = old.leader().await;
    old.assert_all_hold(0..20).await;
    old.kill(3 - leader).await;
    let last = match old[leader].write(Command::Push(20)).await {
        Err(dolmen_consensus::WriteError::NotApplied(_)) => 20,
        unknown => unknown.map(|_| panic!("committed without a quorum")).unwrap_or(21),
    };
    old.kill(leader).await;
    let before = damage::contents(old.dir.path());
    let state = Group::<List>::read_stored(old.config(leader)).await.unwrap();
    assert_eq!(state.items, items(0..last));
    assert!(damage::contents(old.dir.path()) == before);

    let (mut cluster, id) = (Cluster::planned(2).await, new_cluster_id());
    let config = Config { peer_address: cluster.seed(1), ..cluster.config(1) };
    assert!(Group::<List>::read_stored(config.clone()).await.is_err() && !config.dir.exists());
    Group::create_from(config.clone(), state.clone(), id).await.unwrap();
    assert!(matches!(Group::create_from(config, state, id).await, Err(Error::AlreadyFounded)));
    cluster.start(1..=2).await;
    insert_all(&cluster[2], last..30).await;
    cluster.assert_all_hold(0..30).await;
    assert_eq!(cluster.nodes[&2].peers.cluster_id(), Some(id));
}

#[tokio::test]
async fn two_groups_share_a_transport() {
    let cluster = Cluster::founded(2).await;
    let groups = join_all([1, 2].map(async |id| {
        let config = Config { dir: cluster.dir.path().join(format!("second-{id}")), ..cluster.config(id) };
        let group =
            Group::<List>::open_with(config, cluster.nodes[&id].peers.clone(), "second").await.unwrap();
        enter(&group, &cluster.seeds, true).await.unwrap();
        group
    }))
    .await;
    insert_all(&cluster[1], 0..2).await;
    insert_all(&groups[0], 5..7).await;
    assert_eq!(read(&groups[1]).await, [5, 6]);
    cluster.assert_all_hold(0..2).await;
}
