//! Opening a group's directory, and refusing one that is not safe to use.
//!
//! `FORMAT` is read first, because merely opening RocksDB rewrites some of its files. It is written
//! last, so it also marks a directory as complete: with it, a missing database is damage rather than
//! a first start, and the node cannot silently forget its votes.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use super::damaged;
use super::db::Db;
use super::snapshot::SnapshotFile;
use crate::Error;

/// Raise this with any change that an earlier release would misread, and keep reading every
/// earlier format.
const FORMAT_VERSION: u32 = 1;
const FORMAT_FILE: &str = "FORMAT";
const FORMAT_PREFIX: &str = "dolmen-consensus ";

pub struct Directory {
    pub db: Db,
    pub snapshot: SnapshotFile,
}

impl Directory {
    pub fn open(dir: &Path, node_id: u64) -> Result<Self, Error> {
        Self::open_by(dir, node_id, Db::open, || create(dir, node_id))
    }

    pub fn open_read_only(dir: &Path, node_id: u64) -> Result<Self, Error> {
        let missing =
            || Err(io::Error::new(io::ErrorKind::NotFound, format!("it has no {FORMAT_FILE} file")));
        Self::open_by(dir, node_id, Db::open_read_only, missing)
    }

    fn open_by(
        dir: &Path,
        node_id: u64,
        open: fn(&Path) -> io::Result<Db>,
        if_new: impl FnOnce() -> io::Result<Db>,
    ) -> Result<Self, Error> {
        let failed = |cause| Error::Open { dir: dir.to_owned(), cause };
        let db = match read_format(dir).map_err(failed)? {
            None => if_new(),
            Some(found) if found > FORMAT_VERSION => {
                return Err(Error::NewerFormat { dir: dir.to_owned(), found, supported: FORMAT_VERSION });
            }
            Some(_) => open(&dir.join("log")),
        }
        .map_err(failed)?;

        let stored = db.node_id().map_err(failed)?;
        if stored != node_id {
            return Err(Error::WrongNode { dir: dir.to_owned(), stored, given: node_id });
        }
        let directory = Self { db, snapshot: SnapshotFile::new(dir.join("snapshot")) };
        directory.check_whole().map_err(failed)?;
        Ok(directory)
    }

    /// Whether the node has ever belonged to a group.
    pub fn is_founded(&self) -> io::Result<bool> {
        Ok(self.db.vote()?.is_some()
            || self.db.last_log_id()?.is_some()
            || self.snapshot.current()?.is_some())
    }

    /// The entries that the log has dropped must be in the snapshot.
    fn check_whole(&self) -> io::Result<()> {
        let covered = self.snapshot.current()?.and_then(|snapshot| snapshot.meta.last_log_id);
        match self.db.purged()? {
            Some(purged) if covered.is_none_or(|covered| covered.index < purged.index) => {
                Err(damaged(format!(
                    "the log is purged through entry {}, but the snapshot file is missing or older",
                    purged.index
                )))
            }
            _ => Ok(()),
        }
    }
}

fn read_format(dir: &Path) -> io::Result<Option<u32>> {
    let bytes = match fs::read(dir.join(FORMAT_FILE)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    // Only the first line is fixed for all time; a later format may add more.
    let text = String::from_utf8_lossy(&bytes);
    match text.lines().next().and_then(|line| line.strip_prefix(FORMAT_PREFIX)?.parse().ok()) {
        Some(version @ 1..) => Ok(Some(version)),
        _ => Err(damaged(format!("{FORMAT_FILE} does not begin with `{FORMAT_PREFIX}<version>`"))),
    }
}

fn create(dir: &Path, node_id: u64) -> io::Result<Db> {
    create_dirs(&std::path::absolute(dir)?)?;
    let db = Db::create(&dir.join("log"))?;
    // An interrupted first start leaves a database with no history, which is safe to finish.
    if db.vote()?.is_some() || db.last_log_id()?.is_some() {
        return Err(damaged(format!("there is a log but no {FORMAT_FILE} file to say how to read it")));
    }
    db.save_node_id(node_id)?;
    replace_file(&dir.join(FORMAT_FILE), |file| writeln!(file, "{FORMAT_PREFIX}{FORMAT_VERSION}"))?;
    Ok(db)
}

/// Like `create_dir_all`, but each new name survives a power cut.
fn create_dirs(dir: &Path) -> io::Result<()> {
    if let Some(parent) = dir.parent().filter(|_| !dir.is_dir()) {
        create_dirs(parent)?;
        fs::create_dir_all(dir)?;
        File::open(parent)?.sync_all()?;
    }
    Ok(())
}

/// Gives `path` new contents durably. A crash leaves the old contents or the new, never a mix.
pub fn replace_file(path: &Path, write: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<()> {
    let temporary = path.with_extension("tmp");
    let mut file = File::create(&temporary)?;
    write(&mut file)?;
    file.sync_all()?;
    fs::rename(&temporary, path)?;
    File::open(path.with_file_name("."))?.sync_all()
}
