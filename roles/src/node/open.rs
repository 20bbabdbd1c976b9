//! Opening the metadata and the journal, and starting afresh if either is damaged and the cluster can do
//! without this node.

use std::time::Duration;

use dolmen_consensus::peer::Peers;
use dolmen_consensus::{Group, cluster_that_can_spare};
use rustix::io::Errno;
use tokio::time::{sleep, timeout};

use super::{Config, Settings};
use crate::Error;
use crate::data_dir::{DataDir, JOURNAL, is_empty};
use crate::error::blocking;
use crate::journal::{Home, Replica};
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

/// A store that the machine has no means to open now is still whole, and must not be given up.
fn is_damage(error: &dolmen_consensus::Error) -> bool {
    const PASSING: [Errno; 8] = [
        Errno::NOSPC,
        Errno::DQUOT,
        Errno::ROFS,
        Errno::ACCESS,
        Errno::PERM,
        Errno::MFILE,
        Errno::NFILE,
        Errno::NOMEM,
    ];
    let dolmen_consensus::Error::Open { cause, .. } = error else { return false };
    // RocksDB gives only the system's words for it.
    let is_cause = |errno: &Errno| {
        let words = std::io::Error::from(*errno).to_string();
        words.split(" (").next().is_some_and(|words| cause.to_string().contains(words))
    };
    !PASSING.iter().any(is_cause)
}

/// The node's id may be a new one afterwards.
pub async fn open_store(
    dir: &mut DataDir,
    shelf: &Shelf,
    config: &Config,
    (settings, home): (&Settings, &Home),
) -> Result<((Store, Option<Replica>), Peers), Error> {
    let peers_of = |dir: &DataDir| {
        Peers::with_key(dir.node_id, config.peer_address.clone(), settings.cluster_key.clone())
    };
    let peers = peers_of(dir);
    let damage = match open(dir, shelf, &peers, settings, home).await {
        Ok(opened) => return Ok((opened, peers)),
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
    // Where there are other voters, they have all that this node acknowledged.
    let is_only_copy = dir.journal.is_some()
        && home.voters(&peers).await.is_ok_and(|voters| voters.into_iter().eq([dir.node_id]));
    dir.start_afresh(cluster, is_only_copy)?;
    let peers = peers_of(dir);
    match open(dir, shelf, &peers, settings, home).await {
        Ok(opened) => Ok((opened, peers)),
        Err(Trouble::Damage(error) | Trouble::Other(error)) => Err(error),
    }
}

async fn open(
    dir: &DataDir,
    shelf: &Shelf,
    peers: &Peers,
    settings: &Settings,
    home: &Home,
) -> Result<(Store, Option<Replica>), Trouble> {
    // Opening would make an empty store, and a copy that was then moved to that path would land inside it.
    if !dir.metadata.exists() {
        check_no_events(dir, shelf).await?;
    }
    let config = dolmen_consensus::Config {
        dir: dir.metadata.clone(),
        node_id: dir.node_id,
        peer_address: peers.address().into(),
        snapshot_every: settings.snapshot_every,
    };
    let store = match Group::open_with(config, peers.clone(), GROUP).await {
        Err(error) if is_damage(&error) => return Err(Trouble::Damage(error.into())),
        opened => Store::new(opened?),
    };
    let rest = async {
        if !store.is_founded().await? {
            check_no_events(dir, shelf).await?;
        }
        open_journal(dir, peers, home).await
    };
    match rest.await {
        Ok(replica) => Ok((store, replica)),
        Err(trouble) => {
            store.shutdown().await;
            Err(trouble)
        }
    }
}

/// With its votes in the journal gone, the node must not pass for the one that cast them.
async fn open_journal(dir: &DataDir, peers: &Peers, home: &Home) -> Result<Option<Replica>, Trouble> {
    // One that is kept under a new id is opened once that is in the cluster.
    let Some(epoch) = dir.journal.filter(|_| dir.rejoins.is_none()) else { return Ok(None) };
    let path = dir.root.join(JOURNAL);
    let damage = |cause: String| {
        Trouble::Damage(Error::Fault(format!(
            "{cause}; restore it from a copy or, to go on alone without the pushed events that were not in \
             segments yet, move it away and run `dolmen cluster recover`"
        )))
    };
    if is_empty(&path) {
        return Err(damage(format!("the journal in {} is gone", path.display())));
    }
    match home.open(peers, epoch).await {
        Err(error) if is_damage(&error) => Err(damage(error.to_string())),
        opened => Ok(Some(opened?)),
    }
}

/// A new catalog would answer as if they had never been loaded.
async fn check_no_events(dir: &DataDir, shelf: &Shelf) -> Result<(), Trouble> {
    let shelf = shelf.clone();
    let (path, what) = match blocking(move || shelf.list()).await?.is_empty() {
        _ if dir.rejoins.is_some() => return Ok(()),
        false => (dir.segments.clone(), "segments"),
        true if dir.journal.is_some() => (dir.root.join(JOURNAL), "events"),
        true => return Ok(()),
    };
    let (path, metadata) = (path.display(), dir.metadata.display());
    Err(Trouble::Damage(Error::Fault(format!(
        "{path} holds {what}, but their metadata in {metadata} is gone; restore it from a copy"
    ))))
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;

    #[test]
    fn a_full_disk_is_not_damage() {
        let judge = |cause: io::Error| is_damage(&dolmen_consensus::Error::Open { dir: "log".into(), cause });
        assert!(!judge(Errno::NOSPC.into()) && !judge(Errno::MFILE.into()));
        assert!(!judge(io::Error::other(
            "IO error: No space left on device: While appending to file: 000009.sst"
        )));
        assert!(
            judge(Errno::NOENT.into()) && judge(Errno::IO.into()) && judge(io::Error::other("Corruption"))
        );
    }
}
