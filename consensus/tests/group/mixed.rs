//! A member whose state machine differs from the leader's, as that of another release would.

use std::sync::atomic::{AtomicBool, Ordering};

use dolmen_consensus::peer::Peers;
use dolmen_consensus::{Entrance, WriteError};

use super::cluster::*;
use super::*;

static TRIED_TO_DECODE: AtomicBool = AtomicBool::new(false);

/// Fails to decode the first time, as a damaged snapshot does.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(try_from = "List")]
struct Later {
    items: Vec<u64>,
}

impl TryFrom<List> for Later {
    type Error = &'static str;

    fn try_from(List { items }: List) -> Result<Self, Self::Error> {
        TRIED_TO_DECODE.swap(true, Ordering::SeqCst).then_some(Self { items }).ok_or("damaged")
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
enum LaterCommand {
    Clear,
}

impl StateMachine for Later {
    type Command = LaterCommand;
    type Outcome = usize;

    fn apply(&mut self, LaterCommand::Clear: LaterCommand) -> usize {
        self.items.clear();
        0
    }
}

#[tokio::test]
async fn a_snapshot_or_a_command_that_cannot_be_decoded_stops_neither_node() {
    let mut cluster = Cluster::planned(1).await;
    let config = Config { peer_address: cluster.seed(1), ..cluster.config(1) };
    Group::create_from(config, List { items: items(0..3) }, 5).await.unwrap();
    cluster.start([1]).await;

    let peers = Peers::new(2, cluster.net.address().await);
    peers.listen(cluster.net.plug(peers.address(), 2).await);
    let later = Group::<Later>::open_with(cluster.config(2), peers, "test").await.unwrap();
    later.enter(Entrance { seeds: cluster.seeds.clone(), may_vote: false }).await.unwrap();
    assert_eq!(eventually(async || later.read().await).await.items, items(0..3));

    eventually(async || match later.write(LaterCommand::Clear).await {
        Err(WriteError::NotApplied(why)) if why.contains("unknown variant `Clear`") => Ok(()),
        other => Err(other),
    })
    .await;
    cluster.assert_all_hold(0..3).await;
}
