//! Which nodes have too little free disk to take events.

use std::sync::Arc;
use std::time::Duration;

use dolmen_consensus::peer::Call;
use futures::future::join_all;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::Streams;

/// The status of a cluster is wanted most when a node is silent.
const PATIENCE: Duration = Duration::from_millis(250);

#[derive(Serialize, Deserialize)]
struct IsDiskFull {}

impl Call for IsDiskFull {
    const NAME: &'static str = "is-disk-full";
    type Reply = bool;
}

impl Streams {
    pub(super) fn answer_about_disk(self: &Arc<Self>) {
        let realtime = self.realtime.clone();
        self.links.peers.handle(move |IsDiskFull {}| std::future::ready(realtime.is_disk_full()));
    }

    /// The ids of the nodes that say that their disk is within its reserve.
    pub async fn full_disks(&self) -> Vec<u64> {
        let ask = async |id: u64| {
            let answer = timeout(PATIENCE, self.links.peers.call(id, &IsDiskFull {})).await;
            matches!(answer, Ok(Ok(true))).then_some(id)
        };
        let nodes: Vec<u64> =
            self.store.latest().nodes().filter(|it| self.links.trusts(it)).map(|it| it.id).collect();
        join_all(nodes.into_iter().map(ask)).await.into_iter().flatten().collect()
    }
}
