//! A new cluster of one, from a backup or from external deep storage.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use dolmen_metadata::{Catalog, Command, SegmentFile};
use dolmen_model::invalid;

use super::files::{self, Listed, Outcome, Summary};
use super::unfinished::Work;
use super::{Group, found, offline};
use crate::data_dir::{self, DataDir, Locked};
use crate::error::blocking;
use crate::storage::Shelf;
use crate::store::now;
use crate::{Error, ExternalStorage};

/// A restore to be made.
pub struct Restore {
    source: ExternalStorage,
    data_dir: PathBuf,
    /// The new cluster's external deep storage. If that is the source, no file is copied.
    pub deep_storage: Option<ExternalStorage>,
    /// Whether to go on without the files that are missing or damaged, and mark their segments unused.
    pub skip_missing: bool,
}

impl Restore {
    /// One that copies every file into `data_dir`.
    pub fn new(source: ExternalStorage, data_dir: PathBuf) -> Self {
        Self { source, data_dir, deep_storage: None, skip_missing: false }
    }

    /// If it fails or is interrupted, it can be run again.
    pub async fn run(&self) -> Result<Summary, Error> {
        // A slip in the command leaves no trace.
        self.source.mark().await?;
        let catalog = self.newest_catalog().await?;
        let locked = Locked::new(&self.data_dir)?;
        let root = locked.root.clone();
        Work::Recovery.check_not_begun(&root)?;
        if !Work::Restore.is_begun(&root) && !is_blank(&root).await {
            return Err(invalid!("{} is not empty; restore into an empty --data-dir", root.display()).into());
        }
        let target = self.deep_storage.as_ref().filter(|target| target.location() != self.source.location());
        if let Some(target) = target {
            check_free(target, target.owner().await?, Work::Restore.cluster_id(&root))?;
        }

        let cluster_id = Work::Restore.begin(&root)?;
        let dir = DataDir::open_locked(locked)?;
        let (catalog, summary) = match (target, &self.deep_storage) {
            (Some(target), _) => self.copy_to_storage(catalog, &dir, target, cluster_id).await?,
            (None, Some(_)) => self.take_over(catalog, &dir, cluster_id).await?,
            (None, None) => self.copy_to_shelf(catalog, &dir).await?,
        };
        found(&dir.metadata, dir.node_id, catalog, cluster_id).await?;
        Work::Restore.finish(&root).map(|()| summary)
    }

    async fn newest_catalog(&self) -> Result<Catalog, Error> {
        let location = self.source.location();
        let none = || invalid!("{location} holds no catalog; check the place, and that the backup finished");
        Ok(self.source.newest_catalog().await?.ok_or_else(none)?.1)
    }

    async fn copy_to_shelf(&self, catalog: Catalog, dir: &DataDir) -> Result<(Catalog, Summary), Error> {
        let (source, shelf) = (Listed::new(&self.source).await?, Shelf::new(&dir.segments, &dir.scratch));
        let (_passage, passage) = files::passage(&dir.scratch)?;
        let copy = async |file: &SegmentFile| {
            if let Outcome::Present = files::verify(&shelf, file).await? {
                return Ok(Outcome::Present);
            }
            let outcome = source.download(file, &passage).await?;
            if let Outcome::Copied = outcome {
                let (shelf, key, path) = (shelf.clone(), file.key.clone(), passage.path(&file.key)?);
                blocking(move || shelf.take(&key, &path)).await?;
            }
            Ok(outcome)
        };
        let summary = self.accept(Summary::of(&catalog, copy).await?)?;
        // An earlier attempt may have had another source.
        for (key, _) in shelf.list()? {
            if catalog.file(&key).is_none() || summary.lacks(&key) {
                shelf.delete(&key)?;
            }
        }
        Ok((self.renew(catalog, &summary, (0, 0))?, summary))
    }

    async fn copy_to_storage(
        &self,
        catalog: Catalog,
        dir: &DataDir,
        target: &ExternalStorage,
        cluster_id: u64,
    ) -> Result<(Catalog, Summary), Error> {
        check_free(target, Some(target.claim(cluster_id).await?), Some(cluster_id))?;
        let (source, listed) = (Listed::new(&self.source).await?, Listed::new(target).await?);
        let (_passage, passage) = files::passage(&dir.scratch)?;
        let copy = async |file: &SegmentFile| {
            if listed.has(file) && matches!(listed.verify(file, &passage).await?, Outcome::Present) {
                return Ok(Outcome::Present);
            }
            match source.download(file, &passage).await? {
                Outcome::Copied => listed.upload(file, &passage).await,
                other => Ok(other),
            }
        };
        let summary = self.accept(Summary::of(&catalog, copy).await?)?;
        let revision = target.revisions().await?.pop().unwrap_or_default();
        let catalog = self.renew(catalog, &summary, (listed.version(), revision))?;
        target.put_catalog(catalog.revision(), Arc::new(catalog.clone())).await?;
        Ok((catalog, summary))
    }

    /// The storage is taken only once it is known to be whole. The old cluster, if any of it still runs,
    /// may write until then, so what it has added is read afterwards.
    async fn take_over(
        &self,
        first: Catalog,
        dir: &DataDir,
        cluster_id: u64,
    ) -> Result<(Catalog, Summary), Error> {
        let (listed, (_passage, passage)) = (Listed::new(&self.source).await?, files::passage(&dir.scratch)?);
        let verified = self.accept(Summary::of(&first, |file| listed.verify(file, &passage)).await?)?;
        self.source.take_over(cluster_id).await?;

        let (catalog, listed) = (self.newest_catalog().await?, Listed::new(&self.source).await?);
        let verify = async |file: &SegmentFile| match listed.has(file)
            && first.file(&file.key).is_some()
            && !verified.lacks(&file.key)
        {
            true => Ok(Outcome::Present),
            false => listed.verify(file, &passage).await,
        };
        let summary = self.accept(Summary::of(&catalog, verify).await?)?;
        let revision = self.source.revisions().await?.pop().unwrap_or_default();
        Ok((self.renew(catalog, &summary, (listed.version(), revision))?, summary))
    }

    fn accept(&self, summary: Summary) -> Result<Summary, Error> {
        if !self.skip_missing {
            summary.check_whole("Put them back, or restore without their rows with --skip-missing")?;
        }
        Ok(summary)
    }

    /// The new cluster's first catalog, which continues above this version and revision.
    fn renew(&self, mut catalog: Catalog, summary: &Summary, floor: (u64, u64)) -> Result<Catalog, Error> {
        let keys = summary.missing.iter().map(|missing| missing.key.clone()).collect();
        catalog.apply(Command::MarkUnused { keys })?;
        let storage = self.deep_storage.as_ref().map(|storage| storage.location().to_string());
        let is_offloaded = |key: &str| storage.is_some() && !summary.lacks(key);
        Ok(catalog.for_new_cluster(storage.as_deref(), is_offloaded, floor, now()))
    }
}

fn check_free(target: &ExternalStorage, owner: Option<u64>, own: Option<u64>) -> Result<(), Error> {
    if owner.is_none() || owner == own {
        return Ok(());
    }
    let location = target.location();
    Err(invalid!("{location} belongs to another cluster; give an empty place as --deep-storage").into())
}

/// Whether a directory is empty, or has only what a node leaves that was refused at its first start.
async fn is_blank(root: &Path) -> bool {
    let Ok(entries) = fs::read_dir(root).and_then(Iterator::collect::<Result<Vec<_>, _>>) else {
        return false;
    };
    // A file system of its own has this from the start.
    let names: Vec<_> = entries.iter().map(fs::DirEntry::file_name).filter(|it| it != "lost+found").collect();
    let Ok(Some(node_id)) = data_dir::node_id(root) else { return names.is_empty() };
    let is_own = |name: &std::ffi::OsString| data_dir::ENTRIES.iter().any(|own| name == own);
    let metadata = root.join(data_dir::METADATA);
    if !names.iter().all(is_own) || !data_dir::is_empty(&root.join(data_dir::SEGMENTS)) {
        return false;
    }
    match Group::read_stored(offline(&metadata, node_id)).await {
        Ok(catalog) => catalog.nodes().next().is_none() && catalog.version() == 0 && catalog.revision() == 0,
        Err(_) if data_dir::is_empty(&metadata) => true,
        Err(_) => matches!(Group::read_cluster_id(offline(&metadata, node_id)).await, Ok(None)),
    }
}
