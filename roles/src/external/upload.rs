//! Writing an object of any size in bounded memory.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::TryStreamExt;
use futures::stream::FuturesUnordered;
use object_store::{MultipartUpload, ObjectStoreExt, PutMode};
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::objects::{Objects, unless_absent};
use super::transport::is_outage;
use crate::Error;
use crate::error::blocking;

const SINGLE_BYTES_MAX: u64 = 16 << 20;
const PART_BYTES_MIN: u64 = 8 << 20;
/// S3's limit.
const PARTS_MAX: u64 = 10_000;
/// One more part is read meanwhile.
const PARTS_IN_FLIGHT: usize = 2;
/// How long a failure is held back for its abort, so that a process that then exits leaves no parts.
const ABORT_WAIT: Duration = Duration::from_secs(3);
/// Each has the retries of any request, so together they outlast an outage of about ten minutes.
const ABORT_ATTEMPTS: usize = 30;

/// What to upload.
pub enum Source {
    Memory(Bytes),
    File { file: Arc<File>, path: PathBuf, len: u64 },
}

impl Source {
    pub async fn open(path: &Path) -> Result<Self, Error> {
        let path = path.to_owned();
        blocking(move || {
            let file = File::open(&path).map_err(Error::io("open", &path))?;
            let len = file.metadata().map_err(Error::io("read", &path))?.len();
            Ok(Self::File { file: file.into(), path, len })
        })
        .await
    }

    fn len(&self) -> u64 {
        match self {
            Self::Memory(bytes) => bytes.len() as u64,
            Self::File { len, .. } => *len,
        }
    }

    async fn read(&self, start: u64, bytes_max: u64) -> Result<Bytes, Error> {
        let len = bytes_max.min(self.len() - start) as usize;
        match self {
            Self::Memory(bytes) => Ok(bytes.slice(start as usize..).slice(..len)),
            Self::File { file, path, .. } => {
                let (file, path) = (file.clone(), path.clone());
                blocking(move || {
                    let mut part = vec![0; len];
                    file.read_exact_at(&mut part, start).map_err(Error::io("read", &path))?;
                    Ok(part.into())
                })
                .await
            }
        }
    }
}

fn part_bytes(len: u64) -> u64 {
    len.div_ceil(PARTS_MAX).max(PART_BYTES_MIN)
}

impl Objects {
    /// The object appears whole or not at all, and is durable on return.
    pub async fn upload(self: &Arc<Self>, name: &str, source: Source) -> Result<(), Error> {
        if source.len() <= SINGLE_BYTES_MAX {
            return self.put(name, source.read(0, SINGLE_BYTES_MAX).await?, PutMode::Overwrite).await;
        }
        // A task outlives this future, and so can abort the upload at whatever point it is dropped.
        let (objects, task_name, (mut sender, outcome)) = (self.clone(), name.to_owned(), oneshot::channel());
        tokio::spawn(async move {
            let result = objects.upload_in_parts(&task_name, &source, sender.closed()).await;
            let _ = sender.send(result);
        });
        outcome.await.map_err(|_| Error::Fault(format!("the upload of {} broke off", self.url(name))))?
    }

    async fn upload_in_parts(
        self: Arc<Self>,
        name: &str,
        source: &Source,
        abandoned: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        let mut upload = self.run("write", name, self.store.put_multipart(&self.path(name))).await?;
        let result = tokio::select! {
            biased;
            () = abandoned => Err(Error::Cancelled("the upload was abandoned".into())),
            result = self.send_parts(name, source, &mut *upload) => result,
        };
        if result.is_err() {
            let _ = timeout(ABORT_WAIT, tokio::spawn(self.abort(name.to_owned(), upload))).await;
        }
        result
    }

    async fn send_parts(
        &self,
        name: &str,
        source: &Source,
        upload: &mut dyn MultipartUpload,
    ) -> Result<(), Error> {
        let (part_bytes, mut in_flight) = (part_bytes(source.len()), FuturesUnordered::new());
        for start in (0..source.len()).step_by(part_bytes as usize) {
            let part = source.read(start, part_bytes).await?;
            if in_flight.len() == PARTS_IN_FLIGHT {
                self.run("write", name, in_flight.try_next()).await?;
            }
            in_flight.push(upload.put_part(part.into()));
        }
        self.run("write", name, in_flight.try_collect::<()>()).await?;
        match self.run("write", name, async { unless_absent(upload.complete().await) }).await? {
            Some(_) => Ok(()),
            // It may have been completed by a request whose answer was lost.
            None => Err(Error::Unavailable(format!(
                "cannot write {}: the upload is no longer open",
                self.url(name)
            ))),
        }
    }

    /// Parts that are left behind are hidden from listings, but paid for.
    async fn abort(self: Arc<Self>, name: String, mut upload: Box<dyn MultipartUpload>) {
        for attempt in 1..=ABORT_ATTEMPTS {
            let Err(cause) = unless_absent(upload.abort().await) else { return };
            if !is_outage(&cause) || attempt == ABORT_ATTEMPTS {
                return tracing::warn!("{}", self.error("abort the upload of", &name, &cause));
            }
            sleep(Duration::from_secs(1)).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_grow_only_to_stay_within_their_number() {
        let most = PARTS_MAX * PART_BYTES_MIN;
        assert_eq!(part_bytes(most), PART_BYTES_MIN);
        for len in [most + 1, 5 << 40] {
            assert!(len.div_ceil(part_bytes(len)) <= PARTS_MAX);
        }
    }
}
