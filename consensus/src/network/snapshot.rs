//! Sending a snapshot.
//!
//! Only replies stream, so the leader tells the member to fetch it, and waits until it is installed.
//! It passes through a file without a name, of which a crash leaves nothing. It is checked before Raft
//! sees it, because a snapshot that fails to install stops the group.

use std::fs::File;
use std::io::{self, Read, Write};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use super::Handled;
use super::messages::check_leader;
use crate::peer::{Call, Callers, Frames, PeerError};
use crate::raft::{self, Snapshot, SnapshotMeta};
use crate::storage::record::{LogId, Vote};
use crate::storage::snapshot;
use crate::{Group, StateMachine};

const PIECE_BYTES: u64 = 1 << 20;

/// Has a member fetch and install the leader's snapshot. The reply is the member's vote.
#[derive(Serialize, Deserialize)]
pub struct Install {
    vote: Vote,
    /// What the snapshot covers at least. The leader may have a newer one by the time it is fetched.
    covers: Option<LogId>,
}

impl Call for Install {
    const NAME: &'static str = "install-snapshot";
    type Reply = Result<Vote, String>;
}

impl Install {
    pub fn new(vote: raft::Vote, meta: &SnapshotMeta) -> Self {
        Self { vote: vote.into(), covers: meta.last_log_id.map(Into::into) }
    }
}

/// Asks for the snapshot file, in frames.
#[derive(Serialize, Deserialize)]
struct Fetch {}

impl Call for Fetch {
    const NAME: &'static str = "fetch-snapshot";
    type Reply = Result<(), String>;
}

impl<S: StateMachine> Group<S> {
    pub(crate) fn serve_snapshots(&self) {
        self.serve(Callers::Cluster, Self::on_install);
        self.serve_stream(Callers::Cluster, Self::on_fetch);
    }

    async fn on_fetch(self, _: Fetch) -> Handled<((), Frames)> {
        let file = self.inner.raft.get_snapshot().await?.ok_or("it has no snapshot")?.snapshot;
        let pieces = stream::try_unfold(file, |file| async { spawn_blocking(|| read_piece(file)).await? });
        Ok(((), pieces.map_err(|error| PeerError::Remote(error.to_string())).boxed()))
    }

    async fn on_install(self, Install { vote, covers }: Install) -> Handled<Vote> {
        let vote = raft::Vote::from(vote);
        let snapshot = self.fetch_snapshot(vote.leader_id.node_id).await.inspect_err(|error| {
            tracing::warn!("cannot take the leader's snapshot: {error}");
        })?;
        let last = snapshot.meta.last_log_id;
        check_leader(&vote, last)?;
        let committed = self.metrics(|metrics| metrics.local_committed);
        let index = |id: Option<raft::LogId>| id.map(|id| id.index);
        if last < covers.map(Into::into) || last > committed && index(last) <= index(committed) {
            return Err("the snapshot does not fit the log".into());
        }
        Ok(self.inner.raft.install_full_snapshot(vote, snapshot).await?.vote.into())
    }

    async fn fetch_snapshot(&self, leader: u64) -> Handled<Snapshot> {
        let (reply, mut pieces) = self.inner.link.channel.call_stream(leader, &Fetch {}).await?;
        reply?;
        let dir = self.inner.dir.clone();
        let mut file = spawn_blocking(|| tempfile::tempfile_in(dir)).await??;
        while let Some(piece) = pieces.try_next().await? {
            file = spawn_blocking(move || file.write_all(&piece).map(|()| file)).await??;
        }
        let check = move || snapshot::check::<S>(&mut file).map(|meta| Snapshot { meta, snapshot: file });
        Ok(spawn_blocking(check).await??)
    }
}

fn read_piece(file: File) -> io::Result<Option<(Bytes, File)>> {
    let mut piece = Vec::new();
    let length = (&file).take(PIECE_BYTES).read_to_end(&mut piece)?;
    Ok((length > 0).then(|| (piece.into(), file)))
}
