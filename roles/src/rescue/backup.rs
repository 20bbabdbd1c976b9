//! A client's side of a backup.
//!
//! Files never change, so a catalog and the files that it names are consistent however long the copying
//! takes. The catalog is written last, and files are pruned only after that.

use std::collections::HashSet;
use std::io::{self, Read};
use std::sync::Arc;
use std::time::Duration;

use dolmen_metadata::{Catalog, SegmentFile};
use dolmen_model::invalid;
use parking_lot::Mutex;

use super::files::{self, Incoming, Listed, Outcome, Summary};
use crate::error::blocking;
use crate::storage::{Shelf, orphan_test};
use crate::{Error, ExternalStorage, decode_catalog};

/// A file that the cluster still names is given up after this many rounds.
const ATTEMPTS: u32 = 3;
const RETRY_AFTER: Duration = Duration::from_millis(500);
/// The most rounds to spend on a cluster that deletes files faster than they are copied.
const ROUNDS_MAX: u32 = 100;
const COPIES_TRIED_MAX: usize = 64;
const PIECE_BYTES: usize = 256 << 10;

/// The way to a node's [`Export`](super::Export). Its calls block.
pub trait Origin: Send + Sync {
    /// The cluster's id, and its encoded catalog.
    fn catalog(&self) -> Result<(u64, Vec<u8>), Error>;

    /// The name and the bytes of a copy of a file, other than the `skipped` copies.
    fn segment(&self, file: &SegmentFile, skipped: &[String]) -> Result<(String, Box<dyn Read>), Error>;
}

/// A backup to be made.
pub struct Backup {
    origin: Arc<dyn Origin>,
    destination: ExternalStorage,
    /// The files that are known to be whole at the destination, and how many of them this run put there.
    done: Mutex<(HashSet<String>, u64)>,
}

impl Backup {
    /// It sends nothing yet.
    pub fn new(origin: Arc<dyn Origin>, destination: ExternalStorage) -> Self {
        Self { origin, destination, done: Mutex::default() }
    }

    /// Copies what the destination lacks. A file that no node can give stops it, unless `skip_missing`.
    pub async fn run(self, skip_missing: bool) -> Result<Summary, Error> {
        let (cluster_id, mut catalog) = self.catalog().await?;
        let earlier = self.claim(cluster_id, &catalog).await?;
        let (listed, (_dir, passage)) =
            (Listed::new(&self.destination).await?, files::passage(&std::env::temp_dir())?);
        let (mut attempts, mut rounds) = (0, 0);
        let mut summary = loop {
            let summary =
                Summary::of(&catalog, |file| self.secure(file, &earlier, &listed, &passage)).await?;
            if summary.missing.is_empty() {
                break summary;
            }
            let (answering, newer) = self.catalog().await?;
            if answering != cluster_id {
                return Err(Error::Fault("another cluster has taken the node's place; try again".into()));
            }
            rounds += 1;
            if summary.missing.iter().all(|missing| newer.file(&missing.key).is_some()) {
                attempts += 1;
                tokio::time::sleep(RETRY_AFTER).await;
            }
            if attempts == ATTEMPTS || rounds == ROUNDS_MAX {
                break summary;
            }
            catalog = newer;
        };
        if !skip_missing {
            summary.check_whole(
                "No backup was added. Start the nodes that hold them, delete their segments, or leave them \
                 out with --skip-missing",
            )?;
        }
        let catalog = Arc::new(catalog);
        self.destination.check_backup(cluster_id).await?;
        self.destination.put_catalog(catalog.revision(), catalog.clone()).await?;
        summary.copied = self.done.lock().1;
        summary.pruned = self.prune(&catalog).await?;
        Ok(summary)
    }

    async fn catalog(&self) -> Result<(u64, Catalog), Error> {
        let origin = self.origin.clone();
        blocking(move || origin.catalog().and_then(|(id, bytes)| Ok((id, decode_catalog(&bytes)?)))).await
    }

    /// Makes the destination a backup of this cluster, and returns the catalog that it has so far.
    async fn claim(&self, cluster_id: u64, catalog: &Catalog) -> Result<Catalog, Error> {
        let location = self.destination.location().to_string();
        if catalog.storage() == Some(&location) {
            return Err(
                invalid!("{location} is this cluster's deep storage; back up to another place").into()
            );
        }
        self.destination.claim_for_backup(cluster_id).await?;
        match self.destination.revisions().await?.pop() {
            Some(newest) if newest > catalog.revision() => Err(invalid!(
                "{location} has a later state of the cluster than this node knows; ask another node, or \
                 back up to another place"
            )
            .into()),
            Some(newest) => Ok(self.destination.catalog_if_whole(newest).await?.unwrap_or_default()),
            None => Ok(Catalog::default()),
        }
    }

    async fn secure(
        &self,
        file: &SegmentFile,
        earlier: &Catalog,
        listed: &Listed<'_>,
        passage: &Shelf,
    ) -> Result<Outcome, Error> {
        if self.done.lock().0.contains(&file.key) {
            return Ok(Outcome::Present);
        }
        // Reading a bucket costs money, so what an earlier backup verified there is trusted.
        let is_trusted = listed.shelf().is_none()
            && earlier.file(&file.key).is_some_and(|known| known.segment.file == *file);
        let is_there = listed.has(file)
            && (is_trusted || matches!(listed.verify(file, passage).await?, Outcome::Present));
        if !is_there {
            let (origin, wanted, shelf) = (self.origin.clone(), file.clone(), passage.clone());
            match blocking(move || fetch(&*origin, &wanted, &shelf)).await? {
                missing @ Outcome::Missing(_) => return Ok(missing),
                _ => listed.upload(file, passage).await?,
            };
        }
        let (whole, copied) = &mut *self.done.lock();
        whole.insert(file.key.clone());
        *copied += u64::from(!is_there);
        Ok(Outcome::Present)
    }

    /// Files later than `catalog` stay, as another backup may be writing them.
    async fn prune(&self, catalog: &Catalog) -> Result<u64, Error> {
        let (listing, is_orphan) = (self.destination.list_segments().await?, orphan_test(catalog));
        let mut doomed: Vec<_> =
            listing.into_iter().map(|(key, _)| key).filter(|key| is_orphan(key)).collect();
        for revision in self.destination.revisions().await? {
            if !doomed.is_empty()
                && let Some(kept) = self.destination.catalog_if_whole(revision).await?
            {
                doomed.retain(|key| kept.file(key).is_none());
            }
        }
        let count = doomed.len() as u64;
        self.destination.delete_segments(doomed).await.map(|()| count)
    }
}

/// Tries one copy after another until a whole one is on the shelf.
fn fetch(origin: &dyn Origin, file: &SegmentFile, shelf: &Shelf) -> Result<Outcome, Error> {
    let (mut skipped, mut causes, mut piece) = (Vec::new(), Vec::new(), vec![0; PIECE_BYTES]);
    while skipped.len() < COPIES_TRIED_MAX {
        let (name, body) = match origin.segment(file, &skipped) {
            Ok(copy) => copy,
            Err(error) => {
                causes.push(error.to_string());
                break;
            }
        };
        let (mut body, mut copy) = (body.take(file.bytes.saturating_add(1)), Incoming::new(shelf, file)?);
        loop {
            match body.read(&mut piece) {
                Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
                // A transfer that broke off leaves a copy that is too short.
                Ok(0) | Err(_) => break,
                Ok(length) => copy.write(&piece[..length])?,
            }
        }
        match copy.finish()? {
            Outcome::Missing(damage) => causes.push(format!("copy {name}: {damage}")),
            whole => return Ok(whole),
        }
        skipped.push(name);
    }
    Ok(Outcome::Missing(causes.join("; ")))
}
