//! External storage, on a directory and on a real S3 server.

mod clouds;
mod contract;
mod directory;
mod outages;
mod settings;

use std::fmt::Debug;
use std::sync::Arc;

use dolmen_jepsen::S3;
use dolmen_metadata::{Catalog, Command};
use dolmen_roles::{Error, ExternalStorage};
use futures::TryStreamExt;

const MIB: usize = 1 << 20;

/// Three parts, the last of them short.
const BIG: usize = 17 * MIB + 5;

fn open(url: &str, vars: &[(&str, &str)]) -> Result<ExternalStorage, Error> {
    let vars = vars.iter().map(|&(name, value)| (name.into(), value.into()));
    ExternalStorage::open_with(&url.parse()?, false, vars)
}

fn on_s3(s3: &S3, prefix: &str) -> ExternalStorage {
    ExternalStorage::open_with(&s3.url(prefix).parse().unwrap(), false, s3.env()).unwrap()
}

fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

async fn put(storage: &ExternalStorage, key: &str, bytes: &[u8]) -> Result<(), Error> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    storage.put_segment(key, file.path()).await
}

async fn get(storage: &ExternalStorage, key: &str) -> Result<Option<Vec<u8>>, Error> {
    let Some(chunks) = storage.get_segment(key).await? else { return Ok(None) };
    Ok(Some(chunks.try_collect::<Vec<_>>().await?.concat()))
}

/// A catalog with one task of this kind.
fn catalog(kind: impl ToString) -> Arc<Catalog> {
    let (mut catalog, kind) = (Catalog::default(), kind.to_string());
    catalog
        .apply(Command::StartTask { id: "load".into(), kind, data_source: "wiki".into(), node: 1, at: 0 })
        .unwrap();
    catalog.into()
}

#[track_caller]
fn fault<T: Debug>(result: Result<T, Error>, parts: &[&str]) -> String {
    let Err(Error::Fault(message)) = result else { panic!("not a fault: {result:?}") };
    assert!(parts.iter().all(|part| message.contains(part)), "{message}");
    message
}

#[track_caller]
fn outage<T>(result: Result<T, Error>, object: &str) {
    let error = result.err();
    assert!(matches!(&error, Some(Error::Unavailable(message)) if message.contains(object)), "{error:?}");
}
