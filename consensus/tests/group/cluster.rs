//! Several nodes in one process, on real sockets and disks.
//!
//! On an overloaded machine an election can come at any time, so these helpers try again wherever the
//! interface allows a failure.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use dolmen_consensus::Entrance;
use dolmen_consensus::peer::Peers;
use futures::future::join_all;
use tempfile::TempDir;

use super::net::Net;
use super::*;

const GIVE_UP: Duration = Duration::from_secs(120);

pub async fn eventually<T, E: Debug>(mut attempt: impl AsyncFnMut() -> Result<T, E>) -> T {
    let began = std::time::Instant::now();
    loop {
        match attempt().await {
            Ok(value) => return value,
            Err(error) => assert!(began.elapsed() < GIVE_UP, "gave up at {error:?}"),
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

pub async fn insert_all(group: &Group<List>, items: std::ops::Range<u64>) {
    for item in items {
        eventually(async || group.write(Command::Insert(item)).await).await;
    }
}

pub async fn read(group: &Group<List>) -> Vec<u64> {
    eventually(async || group.read().await).await.items.clone()
}

pub fn voters(status: &Status) -> Vec<u64> {
    status.members.iter().filter(|member| member.voter).map(|member| member.id).collect()
}

pub async fn enter(group: &Group<List>, seeds: &[String], may_vote: bool) -> Result<(), Error> {
    let entered =
        tokio::time::timeout(GIVE_UP, group.enter(Entrance { seeds: seeds.to_vec(), may_vote })).await;
    entered.unwrap_or_else(|_| panic!("gave up at {:?}", group.status()))
}

pub struct Node {
    pub group: Group<List>,
    pub peers: Peers,
}

pub(crate) struct Cluster {
    pub net: Net,
    pub dir: TempDir,
    pub seeds: Vec<String>,
    pub nodes: BTreeMap<u64, Node>,
    pub snapshot_every: u64,
}

impl std::ops::Index<u64> for Cluster {
    type Output = Group<List>;

    fn index(&self, id: u64) -> &Group<List> {
        &self.nodes[&id].group
    }
}

impl Cluster {
    /// Addresses for so many seeds, with no node running.
    pub async fn planned(seeds: u64) -> Self {
        let (net, dir) = (Net::default(), TempDir::new().unwrap());
        let seeds = join_all((0..seeds).map(|_| net.address())).await;
        Self { net, dir, seeds, nodes: BTreeMap::new(), snapshot_every: NO_SNAPSHOTS }
    }

    /// Voters with the ids from 1, each at the seed address of that number.
    pub async fn founded(seeds: u64) -> Self {
        let mut cluster = Self::planned(seeds).await;
        cluster.start(1..=seeds).await;
        cluster
    }

    pub fn seed(&self, number: u64) -> String {
        self.seeds[number as usize - 1].clone()
    }

    pub fn config(&self, id: u64) -> Config {
        let dir = self.dir.path().join(id.to_string());
        Config { node_id: id, ..config(&dir, self.snapshot_every) }
    }

    /// A node that the cluster does not keep, which listens at one address and advertises another.
    pub async fn spawn(&self, config: Config, listen: &str, advertise: &str) -> Node {
        let peers = Peers::new(config.node_id, advertise.to_owned());
        peers.listen(self.net.plug(listen, config.node_id).await);
        Node { group: Group::open_with(config, peers.clone(), "test").await.unwrap(), peers }
    }

    pub async fn open_at(&mut self, id: u64, address: &str) -> Group<List> {
        let node = self.spawn(self.config(id), address, address).await;
        self.nodes.insert(id, node);
        self[id].clone()
    }

    pub async fn open(&mut self, id: u64) -> Group<List> {
        self.open_at(id, &self.seed(id)).await
    }

    /// Starts seeds side by side.
    pub async fn start(&mut self, ids: impl IntoIterator<Item = u64>) {
        let mut groups = Vec::new();
        for id in ids {
            groups.push(self.open(id).await);
        }
        let entered = join_all(groups.iter().map(|group| enter(group, &self.seeds, true))).await;
        entered.into_iter().for_each(Result::unwrap);
    }

    /// Starts a node at a new address, which is not among the seeds.
    pub async fn start_elsewhere(&mut self, id: u64) -> Result<(), Error> {
        let address = self.net.address().await;
        enter(&self.open_at(id, &address).await, &self.seeds, true).await
    }

    /// Stops a node without a word to the others.
    pub async fn kill(&mut self, id: u64) {
        let node = self.nodes.remove(&id).unwrap();
        self.net.unplug(node.peers.address());
        node.peers.close();
        node.group.shutdown().await;
    }

    /// A leader that some other node follows too, unless it is alone.
    pub async fn leader(&self) -> u64 {
        eventually(async || {
            let leaders: Vec<_> = self.nodes.values().map(|node| node.group.status().leader).collect();
            let followed =
                |id| 2 * leaders.iter().filter(|&&leader| leader == Some(id)).count() > leaders.len();
            self.nodes
                .keys()
                .copied()
                .find(|&id| self[id].followers().is_some() && followed(id))
                .ok_or(leaders)
        })
        .await
    }

    pub fn others(&self, id: u64) -> Vec<u64> {
        self.nodes.keys().copied().filter(|&other| other != id).collect()
    }

    pub async fn set_voters(&self, voters: impl Into<BTreeSet<u64>>) {
        let voters = voters.into();
        eventually(async || self[self.leader().await].set_voters(voters.clone()).await).await;
    }

    pub async fn remove(&self, id: u64) {
        eventually(async || self[self.leader().await].remove(id).await).await;
    }

    pub async fn assert_all_hold(&self, range: std::ops::Range<u64>) {
        for (id, node) in &self.nodes {
            assert_eq!(read(&node.group).await, items(range.clone()), "node {id}");
        }
    }
}
