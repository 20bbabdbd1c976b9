//! Opening the metadata store, and starting afresh if it is damaged and the cluster has it anyway.

use std::time::Duration;

use dolmen_consensus::peer::Peers;
use dolmen_consensus::{Group, cluster_that_can_spare};
use tokio::time::{sleep, timeout};

use super::{Config, Settings};
use crate::Error;
use crate::data_dir::DataDir;
use crate::error::blocking;
use crate::storage::Shelf;
use crate::store::{RETRY_AFTER, Store};

const GROUP: &str = "metadata";
/// Long enough for the other nodes to start, after a power cut, and to elect a leader.
const WAIT_FOR_CLUSTER: Duration = Duration::from_secs(10);

/// Why there is no store.
enum Trouble {
    /// What it held cannot be read.
    Damage(Error),
    Other(Error),
}

impl<E: Into<Error>> From<E> for Trouble {
    fn from(error: E) -> Self {
        Self::Other(error.into())
    }
}

/// The node's id may be a new one afterwards.
pub async fn open_store(
    dir: &mut DataDir,
    shelf: &Shelf,
    config: &Config,
    settings: &Settings,
) -> Result<(Store, Peers), Error> {
    let peers_of = |dir: &DataDir| Peers::new(dir.node_id, config.peer_address.clone());
    let peers = peers_of(dir);
    let damage = match open(dir, shelf, &peers, settings).await {
        Ok(store) => return Ok((store, peers)),
        Err(Trouble::Damage(error)) if !config.other_peers().is_empty() => error,
        Err(Trouble::Damage(error) | Trouble::Other(error)) => return Err(error),
    };
    let find_cluster = async {
        loop {
            match cluster_that_can_spare(&peers_of(dir), GROUP, &config.other_peers()).await {
                Some(cluster) => return cluster,
                None => sleep(RETRY_AFTER).await,
            }
        }
    };
    let Ok(cluster) = timeout(WAIT_FOR_CLUSTER, find_cluster).await else {
        return Err(Error::Fault(format!(
            "{damage}. The node repairs this by itself if it is started while the rest of its cluster has a quorum"
        )));
    };
    tracing::warn!(%damage, "joining the cluster again under a new id, with the same segment files");
    dir.start_afresh(cluster)?;
    let peers = peers_of(dir);
    match open(dir, shelf, &peers, settings).await {
        Ok(store) => Ok((store, peers)),
        Err(Trouble::Damage(error) | Trouble::Other(error)) => Err(error),
    }
}

async fn open(dir: &DataDir, shelf: &Shelf, peers: &Peers, settings: &Settings) -> Result<Store, Trouble> {
    // Opening would make an empty store, and a copy that was then moved to that path would land inside it.
    if !dir.metadata.exists() {
        check_no_segments(dir, shelf).await?;
    }
    let config = dolmen_consensus::Config {
        dir: dir.metadata.clone(),
        node_id: dir.node_id,
        peer_address: peers.address().into(),
        snapshot_every: settings.snapshot_every,
    };
    let store = match Group::open_with(config, peers.clone(), GROUP).await {
        Err(error @ dolmen_consensus::Error::Open { .. }) => return Err(Trouble::Damage(error.into())),
        opened => Store::new(opened?),
    };
    if !store.is_founded().await?
        && let Err(trouble) = check_no_segments(dir, shelf).await
    {
        store.shutdown().await;
        return Err(trouble);
    }
    Ok(store)
}

/// A new catalog would answer as if the segments had never been loaded.
async fn check_no_segments(dir: &DataDir, shelf: &Shelf) -> Result<(), Trouble> {
    let shelf = shelf.clone();
    if dir.rejoins.is_some() || blocking(move || shelf.list()).await?.is_empty() {
        return Ok(());
    }
    let (segments, metadata) = (dir.segments.display(), dir.metadata.display());
    Err(Trouble::Damage(Error::Fault(format!(
        "{segments} holds segments, but their metadata in {metadata} is gone; restore it from a copy"
    ))))
}
