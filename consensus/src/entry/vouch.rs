//! A node whose directory cannot be opened asks whether its cluster can do without what was in it.

use std::time::Duration;

use futures::future::join_all;
use tokio::time::timeout;

use super::greeting::{Greeting, Hello};
use crate::network::Link;
use crate::peer::Peers;

const HELLO_TIMEOUT: Duration = Duration::from_secs(1);

/// The cluster of a seed that counts this node as a member of the group `name`, and has a leader whose
/// quorum does not need it. Everything that the node ever acknowledged is then safe on others, so it may
/// give up its directory and enter again under a new id.
pub async fn cluster_that_can_spare(peers: &Peers, name: &'static str, seeds: &[String]) -> Option<u64> {
    let (link, id) = (Link::new(peers.clone(), name), peers.node_id());
    let can_spare = |seed: &Greeting| {
        seed.members.contains(&id)
            && seed.leader.is_some()
            && (!seed.voters.contains(&id) || seed.voters.len() > 2)
    };
    let greet = async |seed: &String| {
        timeout(HELLO_TIMEOUT, link.channel.call_at(seed, &Hello {})).await.ok()?.ok()?.ok()
    };
    join_all(seeds.iter().map(greet)).await.into_iter().flatten().find(can_spare)?.cluster
}
