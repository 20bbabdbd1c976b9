//! Moving files between nodes. The node that wants a copy pulls it, and verifies it before it counts.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use dolmen_consensus::peer::{Call, PeerError};
use dolmen_metadata::{File, SegmentFile};
use dolmen_model::ColumnType;
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::DeepStorage;
use super::shelf::Pieces;
use crate::Error;
use crate::error::blocking;
use crate::leisure::Arrivals;
use crate::links::{Links, Patience};

/// Asks for the bytes of a file, which follow the reply.
#[derive(Serialize, Deserialize)]
struct ReadFile {
    key: String,
}

impl Call for ReadFile {
    const NAME: &'static str = "read-file";
    type Reply = Result<(), Error>;
}

/// Asks a node to pull a file that is not published yet, and to reply once it has synced it.
#[derive(Serialize, Deserialize)]
pub(super) struct CopyFile {
    pub file: SegmentFile,
    pub from: u64,
}

impl Call for CopyFile {
    const NAME: &'static str = "copy-file";
    type Reply = Result<(), Error>;
}

#[derive(Serialize, Deserialize)]
struct ReadSchema {
    file: SegmentFile,
}

impl Call for ReadSchema {
    const NAME: &'static str = "read-schema";
    type Reply = Result<Vec<(String, ColumnType)>, Error>;
}

impl DeepStorage {
    pub(super) fn answer_transfers(self: &Arc<Self>) {
        let (peers, shelf) = (&self.links.peers, self.shelf.clone());
        peers.handle_stream(move |ReadFile { key }| {
            let shelf = shelf.clone();
            async move {
                match shelf.read(&key).await {
                    Ok(pieces) => {
                        (Ok(()), pieces.map_err(|error| PeerError::Remote(error.to_string())).boxed())
                    }
                    Err(error) => (Err(error), stream::empty().boxed()),
                }
            }
        });
        let storage = self.clone();
        peers.handle(move |CopyFile { file, from }| {
            let storage = storage.clone();
            async move {
                storage.admit(&file)?;
                storage.pull(&file, from, &storage.arrivals).await
            }
        });
        let shelf = self.shelf.clone();
        peers.handle(move |ReadSchema { file }| {
            let shelf = shelf.clone();
            blocking(move || {
                Ok(shelf.outline(&file)?.schema().map(|(name, kind)| (name.to_string(), kind)).collect())
            })
        });
    }

    /// Puts a whole copy of a file on the shelf: from another node if one has it, as that costs least.
    /// It may be a repair, so it gives way to nothing.
    pub(super) async fn fetch(&self, file: &File) -> Result<(), Error> {
        let (published, mut failures) = (&file.segment.file, Vec::new());
        let nothing = Arrivals::default();
        for node in self.holders(file).into_iter().filter(|&node| node != self.links.own_id()) {
            match self.pull(published, node, &nothing).await {
                Ok(()) => return Ok(()),
                Err(error) => failures.push(error.to_string()),
            }
        }
        match self.read_external(&published.key).await? {
            Some(pieces) => self.receive(published, pieces, &nothing).await,
            None if failures.is_empty() => Err(Error::Unavailable("no other copy is known".into())),
            None => Err(Error::Unavailable(failures.join("; "))),
        }
    }

    /// The name and the unverified bytes of the first copy that can be opened and is not `skipped`.
    pub async fn read_any(&self, file: &File, skipped: &[&str]) -> Result<(String, Pieces), Error> {
        const EXTERNAL: &str = "external";
        let (key, own_id, mut failures) = (&file.segment.file.key, self.links.own_id(), Vec::new());
        let others = self.holders(file).into_iter().filter(|&node| node != own_id);
        for node in [own_id].into_iter().chain(others).filter(|id| !skipped.contains(&&*id.to_string())) {
            match self.read_watched(node, key).await {
                Ok(pieces) => return Ok((node.to_string(), pieces)),
                Err(_) if node == own_id && file.replica(node).is_none() => {}
                Err(error) => failures.push(error.to_string()),
            }
        }
        if !skipped.contains(&EXTERNAL) {
            match self.read_external(key).await {
                Ok(Some(pieces)) => return Ok((EXTERNAL.into(), pieces)),
                Ok(None) => {}
                Err(error) => failures.push(error.to_string()),
            }
        }
        failures.push("no other copy is known".into());
        Err(Error::Unavailable(failures.join("; ")))
    }

    /// The pieces end in an error if the node falls silent.
    async fn read_watched(&self, node: u64, key: &str) -> Result<Pieces, Error> {
        if node == self.links.own_id() {
            return self.shelf.read(key).await;
        }
        let pieces = self.links.watch(node, Patience::LONG, self.read_from(node, key)).await?;
        let next = move |(links, mut pieces): (Links, Pieces)| async move {
            let piece = links.watch(node, Patience::LONG, pieces.try_next()).await?;
            Ok(piece.map(|piece| (piece, (links, pieces))))
        };
        Ok(stream::try_unfold((self.links.clone(), pieces), next).boxed())
    }

    async fn receive(&self, file: &SegmentFile, pieces: Pieces, beside: &Arrivals) -> Result<(), Error> {
        self.shelf.receive_beside(beside, file, pieces).await?;
        self.fetched.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    async fn read_external(&self, key: &str) -> Result<Option<Pieces>, Error> {
        match self.external()? {
            Some(external) => external.get_segment(key).await,
            None => Ok(None),
        }
    }

    async fn pull(&self, file: &SegmentFile, from: u64, beside: &Arrivals) -> Result<(), Error> {
        let pull = async { self.receive(file, self.read_from(from, &file.key).await?, beside).await };
        self.links.watch(from, Patience::LONG, pull).await
    }

    async fn read_from(&self, node: u64, key: &str) -> Result<Pieces, Error> {
        let (reply, frames) = self.links.peers.call_stream(node, &ReadFile { key: key.into() }).await?;
        reply.map(|()| frames.err_into().boxed())
    }

    /// The columns of a segment, if a node that has it answers.
    pub async fn schema(&self, file: &File) -> Option<Vec<(String, ColumnType)>> {
        let call = ReadSchema { file: file.segment.file.clone() };
        // A file from before the node's first announcement is on its shelf all the same.
        for node in self.holders(file).into_iter().chain([self.links.own_id()]) {
            if let Ok(schema) = self.links.call(node, Patience::LONG, &call).await {
                return Some(schema);
            }
        }
        None
    }

    /// The nodes that have announced a file: this one first, and those that may not answer last.
    fn holders(&self, file: &File) -> Vec<u64> {
        let catalog = self.store.latest();
        let mut holders: Vec<_> = catalog.replicas(file).filter(|(_, replica)| replica.held).collect();
        fastrand::shuffle(&mut holders);
        holders.sort_by_cached_key(|(node, _)| (node.id != self.links.own_id(), !self.links.trusts(node)));
        holders.into_iter().map(|(node, _)| node.id).collect()
    }
}
