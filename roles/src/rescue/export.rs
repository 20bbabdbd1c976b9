//! A node's side of a backup.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::try_join_all;
use futures::stream::BoxStream;
use tokio::sync::Semaphore;

use crate::error::blocking;
use crate::links::Links;
use crate::storage::DeepStorage;
use crate::store::{Snapshot, Store};
use crate::streams::flush;
use crate::{Error, encode_catalog};

/// Gives out the catalog, and any file of the cluster.
pub struct Export {
    store: Store,
    links: Links,
    storage: Arc<DeepStorage>,
    /// Encoding takes a core, and memory in the size of the catalog.
    encoding: Arc<Semaphore>,
}

impl Export {
    pub(crate) fn new((store, links): (Store, Links), storage: Arc<DeepStorage>) -> Self {
        Self { store, links, storage, encoding: Semaphore::new(1).into() }
    }

    /// The cluster's id, and its [encoded](encode_catalog) catalog with every change and event acknowledged before
    /// this call. Without a quorum, `allow_stale` settles for the last that this node knew.
    pub async fn catalog(&self, allow_stale: bool) -> Result<(u64, Vec<u8>), Error> {
        let catalog = match self.with_every_event().await {
            Ok(catalog) => catalog,
            Err(_) if allow_stale => self.store.latest(),
            Err(error) => {
                return Err(Error::Unavailable(format!(
                    "{error}; --allow-stale backs up what this node last knew"
                )));
            }
        };
        let cluster_id = self.links.peers.cluster_id().ok_or_else(Error::stopping)?;
        let turn = self.encoding.clone().acquire_owned().await;
        blocking(move || {
            let _turn = turn;
            Ok((cluster_id, encode_catalog(&catalog.without_compacted())?))
        })
        .await
    }

    /// A backup holds only segments, so the streams are handed off first.
    async fn with_every_event(&self) -> Result<Snapshot, Error> {
        let catalog = self.store.read().await?;
        try_join_all(
            catalog.streamed().map(|name| flush(&self.store, &self.links, name)).collect::<Vec<_>>(),
        )
        .await?;
        Ok(self.store.read().await?)
    }

    /// The name and the bytes of a copy of a file, other than the `skipped` copies. The bytes are not
    /// verified. It is `None` if the cluster has no such file.
    pub async fn segment(
        &self,
        key: &str,
        skipped: &[&str],
    ) -> Result<Option<(String, BoxStream<'static, Result<Bytes, Error>>)>, Error> {
        let Some(file) = self.store.latest().file(key).cloned() else { return Ok(None) };
        self.storage.read_any(&file, skipped).await.map(Some)
    }
}
