//! Bulk groups, on real sockets and disks.

mod disk;
mod journal;
mod members;

use std::collections::BTreeMap;
use std::ops::Range;

use dolmen_consensus::peer::Peers;
use futures::future::join_all;

use super::cluster::{Cluster, eventually};
use super::*;
use journal::{Journal, Note, keep};

const CLUSTER_ID: u64 = 99;
const MIB: usize = 1 << 20;
/// So little that most reads go to the files.
const MEMORY_BYTES: u64 = 1 << 20;

/// Hosts with the ids from 1, which know each other's addresses as if from another group.
struct Hosts {
    plan: Cluster,
    running: BTreeMap<u64, (Group<Journal>, Peers)>,
}

impl std::ops::Index<u64> for Hosts {
    type Output = Group<Journal>;

    fn index(&self, id: u64) -> &Group<Journal> {
        &self.running[&id].0
    }
}

impl Hosts {
    async fn planned(hosts: u64) -> Self {
        Self { plan: Cluster::planned(hosts).await, running: BTreeMap::new() }
    }

    async fn founded(hosts: u64) -> Self {
        let (mut all, founders) = (Self::planned(hosts).await, items(1..hosts + 1));
        for &id in &founders {
            all.start(id, &founders).await;
        }
        all
    }

    async fn open(&mut self, id: u64) -> Result<Group<Journal>, Error> {
        let peers = Peers::new(id, self.plan.seed(id));
        peers.set_cluster_id(CLUSTER_ID);
        (1..).zip(&self.plan.seeds).for_each(|(id, address)| peers.record_address(id, address));
        let group = Group::open_bulk(self.plan.config(id), peers.clone(), "bulk", MEMORY_BYTES).await?;
        peers.listen(self.plan.net.plug(peers.address(), id).await);
        self.running.insert(id, (group.clone(), peers));
        Ok(group)
    }

    async fn start(&mut self, id: u64, founders: &[u64]) -> Group<Journal> {
        let group = self.open(id).await.unwrap();
        group.take_part(founders.iter().copied().collect()).await.unwrap();
        group
    }

    /// Stops a node without a word to the others.
    async fn kill(&mut self, id: u64) {
        let (group, peers) = self.running.remove(&id).unwrap();
        self.plan.net.unplug(peers.address());
        peers.close();
        group.shutdown().await;
    }

    async fn leader(&self) -> u64 {
        let leads = |id: &u64| self[*id].followers().is_some();
        eventually(async || self.running.keys().copied().find(leads).ok_or("no leader")).await
    }

    async fn assert_all_hold(&self, range: Range<u64>) {
        for (group, _) in self.running.values() {
            eventually(async || group.read().await).await;
            assert_holds(group, range.clone()).await;
        }
    }
}

async fn write(group: &Group<Journal>, note: Note) {
    eventually(async || group.write(note.clone()).await).await;
}

async fn keep_all(group: &Group<Journal>, items: Range<u64>, length: usize) {
    for item in items {
        write(group, keep(item, length)).await;
    }
}

async fn until_purged(group: &Group<Journal>, index: u64) {
    eventually(async || if group.status().purged >= Some(index) { Ok(()) } else { Err(group.status()) }).await
}

/// The node's state has just these items, and its log has the bytes of each.
async fn assert_holds(group: &Group<Journal>, range: Range<u64>) {
    let state = group.latest();
    assert_eq!(state.kept.keys().copied().collect::<Vec<_>>(), items(range));
    let indexes: Vec<_> = state.kept.values().map(|&(index, _)| index).collect();
    let expected: Vec<_> = state.kept.iter().map(|(&item, &(_, length))| keep(item, length)).collect();
    assert!(group.commands(&indexes, usize::MAX).await.unwrap() == expected, "the commands differ");
}

#[tokio::test]
async fn one_node_reads_back_commands_of_any_size_before_and_after_a_restart() {
    let mut hosts = Hosts::founded(1).await;
    for (item, length) in (0..).zip([100, 16 * MIB, 0, 40_000, 3 * MIB, 100]) {
        write(&hosts[1], keep(item, length)).await;
    }
    assert_holds(&hosts[1], 0..6).await;
    hosts.kill(1).await;
    let group = hosts.start(1, &[1]).await;
    assert_holds(&group, 0..6).await;
    keep_all(&group, 6..8, 100).await;
    assert_holds(&group, 0..8).await;
}

#[tokio::test]
async fn commands_are_a_prefix_of_those_asked_for_or_a_refusal_that_says_why() {
    let hosts = Hosts::founded(1).await;
    let group = &hosts[1];
    keep_all(group, 0..4, 1000).await;
    let at: Vec<_> = group.latest().kept.values().map(|&(index, _)| index).collect();
    let read = async |indexes: &[u64], bytes_max| match group.commands(indexes, bytes_max).await {
        Err(Error::Refused(why)) => Err(why),
        other => Ok(other.unwrap()),
    };
    let kept = |items: &[u64]| Ok(items.iter().map(|&item| keep(item, 1000)).collect());
    assert_eq!(read(&[], 0).await, kept(&[]));
    assert_eq!(read(&at, 0).await, kept(&[0]));
    assert_eq!(read(&at, 1500).await, kept(&[0, 1]));
    assert_eq!(read(&[at[3], at[1], u64::MAX, at[2]], MIB).await, kept(&[3, 1]));
    assert_eq!(
        read(&[at[3] + 1], MIB).await,
        Err(format!("log entry {} is not applied on this node yet", at[3] + 1))
    );

    write(group, Note::ReleaseBelow(2)).await;
    until_purged(group, at[1]).await;
    assert_eq!(read(&at, MIB).await, Err(format!("log entry {} is purged", at[0])));
    assert_eq!(read(&[at[2], at[0], at[3]], MIB).await, kept(&[2]));
    group.add_learner(2).await.unwrap();
    let change = group.status().applied.unwrap();
    assert_eq!(read(&[change], MIB).await, Err(format!("log entry {change} holds no command")));
}

#[tokio::test]
async fn a_lone_write_takes_one_sync_and_concurrent_ones_share_theirs() {
    let hosts = Hosts::founded(1).await;
    let group = &hosts[1];
    keep_all(group, 0..1, 100).await;
    let before = group.syncs();
    keep_all(group, 1..11, 100).await;
    assert_eq!(group.syncs() - before, 10);

    join_all((11..511).map(|item| write(group, keep(item, 100)))).await;
    let shared = group.syncs() - before - 10;
    assert!(shared <= 50, "500 writes took {shared} syncs");
    assert_holds(group, 0..511).await;
}
