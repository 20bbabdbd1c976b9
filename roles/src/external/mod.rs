//! Storage outside the cluster: a shared directory, S3, Google Cloud Storage or Azure Blob Storage.
//!
//! Deep storage and backups have the same layout under their location:
//!
//! | Object | What it holds |
//! |---|---|
//! | `cluster` | JSON: the layout's `format`, and the id of the `cluster` that owns the place. |
//! | `segments/KEY` | A segment file. |
//! | `metadata/REVISION` | A copy of the catalog. The revision has 20 digits. |

mod catalog;
mod cloud;
mod location;
mod objects;
mod transport;
mod upload;

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use dolmen_model::text::quote;
use futures::stream::BoxStream;
use object_store::PutMode;
use serde_json::{Value, json};

pub use self::catalog::{decode_catalog, encode_catalog};
pub use self::location::Location;
use self::objects::Objects;
use self::upload::Source;
use crate::Error;

const CLUSTER: &str = "cluster";
const SEGMENTS: &str = "segments";
const METADATA: &str = "metadata";
const FORMAT: u64 = 1;
const CLUSTER_BYTES_MAX: usize = 64 << 10;

/// A place for segments and copies of the catalog. Clones share their connections.
///
/// An outage is [`Error::Unavailable`]. Requests to a cloud are first repeated for about 20 seconds.
#[derive(Clone)]
pub struct ExternalStorage {
    objects: Arc<Objects>,
}

impl ExternalStorage {
    /// Takes credentials from the environment, or if it has none and `instance_credentials` allows,
    /// from the cloud that the machine runs in. It sends nothing and creates nothing.
    pub fn open(location: &Location, instance_credentials: bool) -> Result<Self, Error> {
        let vars = std::env::vars_os()
            .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        Self::open_with(location, instance_credentials, vars)
    }

    /// Like [`open`](Self::open), with `vars` in place of the environment.
    pub fn open_with(
        location: &Location,
        instance_credentials: bool,
        vars: impl IntoIterator<Item = (String, String)>,
    ) -> Result<Self, Error> {
        Ok(Self { objects: Objects::open(location, instance_credentials, vars)?.into() })
    }

    /// Where it is.
    pub fn location(&self) -> &Location {
        &self.objects.location
    }

    /// The id of the cluster that owns the place. Once there has been one, a directory that has none
    /// is taken to be unmounted, and every call fails until it is back.
    pub async fn owner(&self) -> Result<Option<u64>, Error> {
        let Some(bytes) = self.objects.read(CLUSTER, CLUSTER_BYTES_MAX).await? else { return Ok(None) };
        self.objects.note_owned();
        let (marker, url) =
            (serde_json::from_slice::<Value>(&bytes).unwrap_or_default(), self.objects.url(CLUSTER));
        match (marker["format"].as_u64(), marker["cluster"].as_u64()) {
            (Some(FORMAT), Some(owner)) => Ok(Some(owner)),
            (Some(format), _) if format > FORMAT => Err(Error::Fault(format!(
                "{url} has format {format}, and this release reads {FORMAT}; use a newer release"
            ))),
            _ => Err(Error::Fault(format!("{url} is damaged or is not Dolmen's; check the location"))),
        }
    }

    /// Makes `cluster_id` the owner unless there is one, and returns the owner.
    pub async fn claim(&self, cluster_id: u64) -> Result<u64, Error> {
        if let Some(owner) = self.owner().await? {
            return Ok(owner);
        }
        let is_used = self.objects.has_any(SEGMENTS).await? || self.objects.has_any(METADATA).await?;
        if !is_used {
            self.mark(cluster_id, PutMode::Create).await?;
        }
        // Another node may have claimed the place, and written to it, since the first look.
        self.owner().await?.ok_or_else(|| match is_used {
            true => Error::Fault(format!(
                "{} has files under {SEGMENTS}/ or {METADATA}/ but no `{CLUSTER}` that says whose they are, \
                 so they would be deleted as orphans; choose an empty location",
                self.location()
            )),
            false => {
                Error::Unavailable(format!("another write of {} is under way", self.objects.url(CLUSTER)))
            }
        })
    }

    /// Makes `cluster_id` the owner, whoever was before.
    pub async fn take_over(&self, cluster_id: u64) -> Result<(), Error> {
        self.mark(cluster_id, PutMode::Overwrite).await
    }

    async fn mark(&self, cluster_id: u64, mode: PutMode) -> Result<(), Error> {
        let marker = json!({"format": FORMAT, "cluster": cluster_id});
        self.objects.put(CLUSTER, format!("{marker}\n").into(), mode).await?;
        self.objects.note_owned();
        Ok(())
    }

    /// Copies a file, which is durable on return. After a failed or dropped call it is whole or absent.
    pub async fn put_segment(&self, key: &str, file: &Path) -> Result<(), Error> {
        self.objects.upload(&self.segment(key)?, Source::open(file).await?).await
    }

    /// A segment's bytes, or `None` if it is not there.
    pub async fn get_segment(
        &self,
        key: &str,
    ) -> Result<Option<BoxStream<'static, Result<Bytes, Error>>>, Error> {
        self.objects.get(&self.segment(key)?).await
    }

    /// Each segment's key and size in bytes, in the order of the keys.
    pub async fn list_segments(&self) -> Result<Vec<(String, u64)>, Error> {
        let mut segments = self.objects.list(SEGMENTS).await?;
        segments.sort_unstable();
        Ok(segments)
    }

    /// A segment that is gone already is no error.
    pub async fn delete_segments(&self, keys: Vec<String>) -> Result<(), Error> {
        let names = keys.iter().map(|key| self.segment(key)).collect::<Result<_, _>>()?;
        self.objects.delete(names).await
    }

    /// Keys come from peers and from stored bytes, and must not reach outside the folder.
    fn segment(&self, key: &str) -> Result<String, Error> {
        if !location::is_plain(key) {
            let (key, location) = (quote(key), self.location());
            return Err(Error::Fault(format!(
                "the segment key {key} is not a plain file name in {location}"
            )));
        }
        Ok(format!("{SEGMENTS}/{key}"))
    }
}
