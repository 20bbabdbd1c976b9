//! Objects under a location, with errors that name them and tell an outage from a fault.

use std::fs::File;
use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use dolmen_model::invalid;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::local::LocalFileSystem;
use object_store::path::Path as Name;
use object_store::{GetResultPayload, ObjectStore, ObjectStoreExt, PutMode};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::cloud::{Secrets, Settings};
use super::location::is_plain;
use super::transport::{SILENCE_MAX, is_absent, is_outage};
use super::{CLUSTER, Location};
use crate::Error;

/// The library reads files in far smaller pieces, and changes threads for each.
const FILE_CHUNK_BYTES: u64 = 1 << 20;

/// Names are relative to the location.
pub struct Objects {
    pub location: Location,
    pub store: Arc<dyn ObjectStore>,
    secrets: Secrets,
    /// Whether [`CLUSTER`] has been there.
    was_owned: AtomicBool,
}

impl Objects {
    pub fn open(
        location: &Location,
        instance_credentials: bool,
        vars: impl IntoIterator<Item = (String, String)>,
    ) -> Result<Self, Error> {
        let (store, secrets): (Arc<dyn ObjectStore>, _) = match &location.bucket {
            None => (Arc::new(LocalFileSystem::new().with_fsync(true)), Secrets::default()),
            Some((cloud, bucket)) => {
                let settings = Settings::new(*cloud, vars);
                let client = settings.client(bucket, instance_credentials);
                (client.map_err(|cause| invalid!("cannot use {location}: {cause}"))?, settings.secrets())
            }
        };
        Ok(Self { location: location.clone(), store, secrets, was_owned: AtomicBool::new(false) })
    }

    pub fn url(&self, name: &str) -> String {
        format!("{}/{name}", self.location)
    }

    pub fn path(&self, name: &str) -> Name {
        name.split('/').fold(self.location.prefix.clone(), Name::join)
    }

    pub fn note_owned(&self) {
        self.was_owned.store(true, Ordering::Relaxed);
    }

    /// A share that is not mounted looks like an empty directory. Writing there would put data on
    /// the wrong disk, and reading would say that data is lost.
    async fn check_mounted(&self, verb: &str, name: &str) -> Result<(), Error> {
        if self.location.local_dir().is_none() || !self.was_owned.load(Ordering::Relaxed) {
            return Ok(());
        }
        match timeout(SILENCE_MAX, self.store.head(&self.path(CLUSTER))).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(error)) if !is_absent(&error) => Err(self.error(verb, name, &error)),
            _ => Err(Error::Unavailable(format!(
                "cannot {verb} {}: the directory has lost its file `{CLUSTER}` or does not answer; check \
                 that it is mounted",
                self.url(name)
            ))),
        }
    }

    pub fn error(&self, verb: &str, name: &str, cause: &object_store::Error) -> Error {
        let message = format!("cannot {verb} {}: {}", self.url(name), self.secrets.describe(cause));
        if is_outage(cause) { Error::Unavailable(message) } else { Error::Fault(message) }
    }

    /// Runs a call whose result counts only if the storage was there throughout.
    pub async fn run<T>(
        &self,
        verb: &str,
        name: &str,
        call: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T, Error> {
        self.check_mounted(verb, name).await?;
        let result = call.await;
        self.check_mounted(verb, name).await?;
        result.map_err(|cause| self.error(verb, name, &cause))
    }

    /// In one request. With [`PutMode::Create`], an object that is there already stays as it is.
    pub async fn put(&self, name: &str, bytes: Bytes, mode: PutMode) -> Result<(), Error> {
        let may_exist = mode == PutMode::Create;
        let put = async {
            match self.store.put_opts(&self.path(name), bytes.into(), mode.into()).await {
                Err(object_store::Error::AlreadyExists { .. }) if may_exist => Ok(()),
                result => result.map(drop),
            }
        };
        self.run("write", name, put).await
    }

    pub async fn get(
        self: &Arc<Self>,
        name: &str,
    ) -> Result<Option<BoxStream<'static, Result<Bytes, Error>>>, Error> {
        let get = async { unless_absent(self.store.get(&self.path(name)).await) };
        let Some(found) = self.run("read", name, get).await? else { return Ok(None) };
        let chunks = match found.payload {
            GetResultPayload::File(file, _) => stream::try_unfold(file, next_chunk)
                .map_err(|cause| object_store::Error::Generic { store: "file", source: cause.into() })
                .boxed(),
            GetResultPayload::Stream(chunks) => chunks,
        };
        let (objects, name) = (self.clone(), name.to_owned());
        Ok(Some(chunks.map_err(move |cause| objects.error("read", &name, &cause)).boxed()))
    }

    /// A whole object of at most `bytes_max`.
    pub async fn read(self: &Arc<Self>, name: &str, bytes_max: usize) -> Result<Option<Vec<u8>>, Error> {
        let Some(mut chunks) = self.get(name).await? else { return Ok(None) };
        let mut bytes = Vec::new();
        while let Some(chunk) = chunks.try_next().await? {
            if chunk.len() > bytes_max - bytes.len() || bytes.try_reserve(chunk.len()).is_err() {
                return Err(Error::Fault(format!("cannot read {}: it is too big", self.url(name))));
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(Some(bytes))
    }

    /// The files right in `folder`, with their sizes. Those with names that Dolmen never writes, such
    /// as a file server's own, are left out.
    pub async fn list(&self, folder: &str) -> Result<Vec<(String, u64)>, Error> {
        let path = self.path(folder);
        let files = self.store.list(Some(&path)).try_filter_map(|object| {
            let file = object.location.filename().filter(|file| is_plain(file));
            let file = file.filter(|_| object.location.parent().as_ref() == Some(&path));
            std::future::ready(Ok(file.map(|file| (file.to_owned(), object.size))))
        });
        self.run("list", folder, files.try_collect()).await
    }

    /// Whether anything at all is under `folder`.
    pub async fn has_any(&self, folder: &str) -> Result<bool, Error> {
        Ok(self.run("list", folder, self.store.list(Some(&self.path(folder))).try_next()).await?.is_some())
    }

    /// Deletes objects, many to a request.
    pub async fn delete(&self, names: Vec<String>) -> Result<(), Error> {
        let what = match names.as_slice() {
            [] => return Ok(()),
            [name] => name.clone(),
            [first, rest @ ..] => format!("{first} and {} more", rest.len()),
        };
        let paths: Vec<_> = names.iter().map(|name| Ok(self.path(name))).collect();
        let delete = async {
            let mut results = self.store.delete_stream(stream::iter(paths).boxed());
            while let Some(result) = results.next().await {
                unless_absent(result)?;
            }
            Ok(())
        };
        self.run("delete", &what, delete).await
    }
}

pub fn unless_absent<T>(result: object_store::Result<T>) -> object_store::Result<Option<T>> {
    match result {
        Err(error) if is_absent(&error) => Ok(None),
        result => result.map(Some),
    }
}

async fn next_chunk(file: File) -> io::Result<Option<(Bytes, File)>> {
    let read = spawn_blocking(move || {
        let mut chunk = Vec::with_capacity(FILE_CHUNK_BYTES as usize);
        (&file).take(FILE_CHUNK_BYTES).read_to_end(&mut chunk)?;
        Ok((!chunk.is_empty()).then(|| (chunk.into(), file)))
    });
    timeout(SILENCE_MAX, read).await??
}
