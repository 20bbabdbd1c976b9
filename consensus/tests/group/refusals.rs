//! Nodes that must not get in, and changes that must not be made.

use std::collections::BTreeSet;

use super::cluster::*;
use super::*;

#[track_caller]
fn assert_refused(result: Result<(), Error>, words: &[&str]) {
    let Err(Error::Refused(why)) = result else { panic!("not refused: {result:?}") };
    assert!(words.iter().all(|word| why.contains(word)), "{why}");
}

/// A member that could not ask a leader in time is let in, and refused when it can.
async fn refusal_of(group: &Group<List>, seeds: &[String]) -> Result<(), Error> {
    enter(group, seeds, true).await?;
    Err(tokio::time::timeout(Duration::from_secs(120), group.failed()).await.expect("never refused"))
}

#[tokio::test]
async fn founding_needs_a_node_that_may_vote() {
    let mut cluster = Cluster::planned(2).await;
    let (one, two) = (cluster.open(1).await, cluster.open(2).await);
    assert_refused(enter(&one, &[], false).await, &["--roles coordinator"]);
    let (first, second) =
        tokio::join!(enter(&one, &cluster.seeds, false), enter(&two, &cluster.seeds, false));
    assert_refused(first, &["--roles coordinator"]);
    assert_refused(second, &["--roles coordinator"]);
}

#[tokio::test]
async fn seeds_must_agree_on_who_founds() {
    let mut cluster = Cluster::planned(3).await;
    let (one, two, three) = (cluster.open(1).await, cluster.open(2).await, cluster.open(3).await);
    let seeds = &cluster.seeds;
    let results =
        tokio::join!(enter(&one, &seeds[..2], true), enter(&two, seeds, true), enter(&three, seeds, true));
    for result in <[_; 3]>::from(results) {
        assert_refused(result, &["the same --peers"]);
    }
}

#[tokio::test]
async fn a_seed_that_advertises_a_dead_address_is_refused_and_can_try_again() {
    let mut cluster = Cluster::planned(2).await;
    let (one, seeds, dead) = (cluster.open(1).await, cluster.seeds.clone(), cluster.net.address().await);
    let first = tokio::spawn(async move { enter(&one, &seeds, true).await });
    let two = cluster.spawn(cluster.config(2), &cluster.seed(2), &dead).await;
    assert_refused(
        enter(&two.group, &cluster.seeds, true).await,
        &[&dead, "--peer-listen", "--peer-advertise"],
    );
    assert!(!cluster[1].is_founded().await.unwrap());

    two.peers.close();
    two.group.shutdown().await;
    cluster.start([2]).await;
    first.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_joiner_must_answer_at_its_address_but_may_be_late_to() {
    let cluster = Cluster::founded(1).await;
    let (listen, late) = (cluster.net.address().await, cluster.net.address().await);
    let node = cluster.spawn(cluster.config(2), &listen, &cluster.seed(1)).await;
    assert_refused(
        enter(&node.group, &cluster.seeds, true).await,
        &["node 1 answers there", "--peer-advertise"],
    );
    assert_eq!(cluster[1].status().members.len(), 1);

    // The first call-back finds a broken connection.
    let node = cluster.spawn(cluster.config(3), &listen, &late).await;
    let (hiccup, proper) = (cluster.net.plug(&late, 3).await, async || cluster.net.plug(&late, 3).await);
    let recover = async {
        let call_back = hiccup.accept().await.unwrap();
        node.peers.listen(proper().await);
        drop(call_back);
    };
    tokio::join!(enter(&node.group, &cluster.seeds, true), recover).0.unwrap();
}

#[tokio::test]
async fn a_member_that_moves_to_a_dead_address_is_refused() {
    let mut cluster = Cluster::founded(3).await;
    cluster.kill(3).await;
    let dead = cluster.net.address().await;
    let node = cluster.spawn(cluster.config(3), &cluster.seed(3), &dead).await;
    assert_refused(refusal_of(&node.group, &cluster.seeds).await, &[&dead, "--peer-advertise"]);
    assert_eq!(cluster[1].status().members[2].peer_address, cluster.seed(3));
}

#[tokio::test]
async fn seeds_of_two_clusters_are_refused_by_a_newcomer_and_by_a_member() {
    let (mut ours, mut theirs) = tokio::join!(Cluster::founded(1), Cluster::founded(1));
    theirs.start_elsewhere(2).await.unwrap();
    ours.seeds.push(theirs.nodes[&2].peers.address().to_owned());
    assert_refused(ours.start_elsewhere(3).await, &["the nodes of one cluster in --peers"]);

    ours.kill(1).await;
    let group = ours.open(1).await;
    let refused = eventually(async || enter(&group, &ours.seeds, true).await.err().ok_or("let in")).await;
    assert_refused(Err(refused), &[&ours.seeds[1], "correct --peers", "empty this data directory"]);
}

#[tokio::test]
async fn one_stranger_in_a_members_place_is_borne_but_not_a_majority() {
    let mut cluster = Cluster::founded(3).await;
    insert_all(&cluster[1], 0..1).await;
    for (member, stranger) in [(3, 8), (2, 9)] {
        cluster.kill(member).await;
        let address = cluster.seed(member);
        enter(&cluster.open_at(stranger, &address).await, &[], true).await.unwrap();
        cluster.kill(1).await;
        let group = cluster.open(1).await;
        if member == 3 {
            enter(&group, &cluster.seeds, true).await.unwrap();
            assert_eq!(read(&group).await, [0]);
        } else {
            assert_refused(refusal_of(&group, &cluster.seeds).await, &["correct --peers"]);
        }
    }
}

#[tokio::test]
async fn a_copy_of_a_running_node_is_refused() {
    let mut cluster = Cluster::founded(3).await;
    cluster.kill(3).await;
    let copy = Config { dir: cluster.dir.path().join("copy"), ..cluster.config(3) };
    copy_dir(&cluster.config(3).dir, &copy.dir);
    cluster.start([3]).await;
    insert_all(&cluster[3], 0..1).await;

    let address = cluster.net.address().await;
    let twin = cluster.spawn(copy, &address, &address).await;
    assert_refused(refusal_of(&twin.group, &cluster.seeds[..1]).await, &[&cluster.seed(3), "a copy"]);
    cluster.assert_all_hold(0..1).await;
}

#[tokio::test]
async fn a_member_that_lost_its_log_but_kept_its_id_is_refused() {
    let mut cluster = Cluster::founded(1).await;
    cluster.start_elsewhere(2).await.unwrap();
    wait_for(&cluster[1], |_| cluster[1].followers().unwrap()[&2].caught_up).await;
    cluster.kill(2).await;
    std::fs::remove_dir_all(cluster.config(2).dir).unwrap();
    assert_refused(cluster.start_elsewhere(2).await, &["lost its log"]);
}

#[tokio::test]
async fn a_removed_node_is_refused_at_once_or_when_the_leader_is_back() {
    let mut cluster = Cluster::founded(2).await;
    let refusal = async |change: &dyn Fn() -> Option<BTreeSet<u64>>| {
        eventually(async || {
            let leader = cluster.leader().await;
            let result = match change() {
                Some(voters) => cluster[leader].set_voters(voters).await,
                None => cluster[leader].remove(3 - leader).await,
            };
            if matches!(result, Err(Error::Unavailable(_))) { Err(result) } else { Ok(result) }
        })
        .await
    };
    assert_refused(refusal(&|| None).await, &["make it a learner"]);
    assert_refused(refusal(&|| Some(BTreeSet::new())).await, &["needs a voter"]);
    assert_refused(refusal(&|| Some([1, 5].into())).await, &["node 5 is not a member"]);

    cluster.set_voters([1]).await;
    wait_for(&cluster[1], |status| status.leader == Some(1)).await;
    cluster.kill(2).await;
    cluster.remove(2).await;
    assert!(matches!(refusal_of(&cluster.open(2).await, &cluster.seeds).await, Err(Error::Removed)));

    cluster.kill(1).await;
    cluster.kill(2).await;
    cluster.start([2]).await;
    cluster.start([1]).await;
    assert!(matches!(cluster[2].failed().await, Error::Removed));
    assert!(matches!(cluster[2].ready().await, Err(Error::Removed)));
}
