//! Storage outside the cluster: a shared directory, S3, Google Cloud Storage or Azure Blob Storage.
//!
//! Deep storage and backups have the same layout under their location:
//!
//! | Object | What it holds |
//! |---|---|
//! | `cluster` | JSON: the layout's `format`, the id of the `cluster` that owns the place, and whether it is a `backup`. |
//! | `segments/KEY` | A segment file. |
//! | `metadata/REVISION` | A copy of the catalog. The revision has 20 digits. |

mod bucket;
mod catalog;
mod cloud;
mod location;
mod objects;
mod owner;
mod transport;
mod upload;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use dolmen_model::text::quote;
use futures::stream::BoxStream;

pub(crate) use self::bucket::Bucket;
pub use self::catalog::{decode_catalog, encode_catalog};
pub use self::location::Location;
use self::objects::Objects;
pub(crate) use self::transport::{direct_builder, direct_client, root_cause};
use self::upload::Source;
use crate::Error;

const CLUSTER: &str = "cluster";
const SEGMENTS: &str = "segments";
const METADATA: &str = "metadata";

/// A place for segments and copies of the catalog. Clones share their connections.
///
/// An outage is [`Error::Unavailable`]. Requests to a cloud are first repeated for about 20 seconds.
#[derive(Clone)]
pub struct ExternalStorage {
    objects: Arc<Objects>,
    instance_credentials: bool,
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
        Ok(Self {
            objects: Objects::open(location, instance_credentials, vars)?.into(),
            instance_credentials,
        })
    }

    /// Where it is.
    pub fn location(&self) -> &Location {
        &self.objects.location
    }

    pub(crate) fn allows_instance_credentials(&self) -> bool {
        self.instance_credentials
    }

    /// Where the segment files lie, unless this is a bucket.
    pub(crate) fn segment_dir(&self) -> Option<PathBuf> {
        self.location().local_dir().map(|dir| dir.join(SEGMENTS))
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
