//! Opening a group's directory, and refusing one that is not safe to use.
//!
//! `FORMAT` is read first, because merely opening RocksDB rewrites some of its files. It is written
//! last, so it also marks a directory as complete: with it, a missing database is damage rather than
//! a first start, and the node cannot silently forget its votes.

use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use openraft::LogIdOptionExt;
use parking_lot::Mutex;

use super::bulk::Segments;
use super::damaged;
use super::db::Db;
use super::snapshot::SnapshotFile;
use crate::Error;
use crate::raft::{Entry, LogId};

/// Raise this with any change that an earlier release would misread, and keep reading every
/// earlier format.
const FORMAT_VERSION: u32 = 1;
const FORMAT_FILE: &str = "FORMAT";
const SEGMENTS_DIR: &str = "entries";

/// Where a directory keeps its entries.
#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// In the database.
    Plain,
    /// In segment files.
    Bulk,
}

impl Kind {
    fn format_prefix(self) -> &'static str {
        match self {
            Self::Plain => "dolmen-consensus ",
            Self::Bulk => "dolmen-consensus-bulk ",
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Access {
    /// The directory is created if it is missing.
    Run(Kind),
    Change,
    Read,
}

pub struct Directory {
    pub db: Db,
    segments: Option<Segments>,
    pub snapshot: SnapshotFile,
    /// What a bulk log knows to be committed, which it records a moment later.
    pub committed: Arc<Mutex<Option<LogId>>>,
}

impl Directory {
    pub fn open(dir: &Path, node_id: u64, kind: Kind) -> Result<Self, Error> {
        Self::open_by(dir, Some(node_id), Access::Run(kind))
    }

    pub fn open_read_only(dir: &Path, node_id: u64) -> Result<Self, Error> {
        Self::open_by(dir, Some(node_id), Access::Read)
    }

    /// Opens a directory that exists, whichever node it belongs to.
    pub fn seize(dir: &Path) -> Result<Self, Error> {
        Self::open_by(dir, None, Access::Change)
    }

    fn open_by(dir: &Path, node_id: Option<u64>, access: Access) -> Result<Self, Error> {
        let failed = |cause| Error::Open { dir: dir.to_owned(), cause };
        check_format(dir)?;
        let (kind, db) = match (read_format(dir).map_err(failed)?, access, node_id) {
            (None, Access::Run(kind), Some(node_id)) => (kind, create(dir, node_id, kind)),
            (None, ..) => {
                let why = format!("it has no {FORMAT_FILE} file");
                return Err(failed(io::Error::new(io::ErrorKind::NotFound, why)));
            }
            (Some((kind, _)), Access::Run(wanted), _) if kind != wanted => {
                return Err(failed(io::Error::other("it belongs to another kind of group")));
            }
            (Some((kind, _)), Access::Read, _) => (kind, Db::open_read_only(&dir.join("log"))),
            // A rescue takes whatever is left.
            (Some((kind, _)), Access::Change, _) => (kind, Db::open(&dir.join("log"))),
            (Some((kind, _)), Access::Run(_), _) => (kind, Db::open_whole(&dir.join("log"))),
        };
        let db = db.map_err(failed)?;

        let stored = db.node_id().map_err(failed)?;
        if let Some(given) = node_id.filter(|&given| given != stored) {
            return Err(Error::WrongNode { dir: dir.to_owned(), stored, given });
        }
        Self::assemble(dir, db, kind, access).map_err(failed)
    }

    fn assemble(dir: &Path, db: Db, kind: Kind, access: Access) -> io::Result<Self> {
        let (snapshot, committed) = (SnapshotFile::new(dir.join("snapshot")), Arc::default());
        let mut directory = Self { db, segments: None, snapshot, committed };
        directory.check_whole()?;
        if kind == Kind::Bulk {
            let db = &directory.db;
            directory.segments = Some(Segments::open(dir.join(SEGMENTS_DIR), db, access == Access::Read)?);
            *directory.committed.lock() = db.committed()?;
        }
        Ok(directory)
    }

    /// The id of the last entry, whether it is present or purged.
    pub fn last_log_id(&self) -> io::Result<Option<LogId>> {
        self.segments.as_ref().map_or_else(|| self.db.last_log_id(), |files| Ok(files.last_log_id()))
    }

    /// The first of the entries present in `indexes`, and some after it, up to about `bytes_max`.
    pub fn entries(&self, indexes: Range<u64>, bytes_max: usize) -> io::Result<Vec<Entry>> {
        match &self.segments {
            Some(segments) => segments.entries(indexes, bytes_max),
            None => self.db.entries(indexes, bytes_max),
        }
    }

    pub fn append_synced(&self, entries: Vec<Entry>) -> io::Result<()> {
        let committed = *self.committed.lock();
        match &self.segments {
            Some(segments) => segments.append(&self.db, &entries, committed),
            None => self.db.append(entries).and_then(|()| self.db.sync()),
        }
    }

    /// Records what a bulk log has learnt to be committed. It is durable after the database's next sync.
    pub fn record_committed(&self) -> io::Result<()> {
        let committed = *self.committed.lock();
        self.segments.as_ref().map_or(Ok(()), |segments| segments.record(&self.db, committed))
    }

    pub fn truncate_after(&self, last: Option<LogId>) -> io::Result<()> {
        match &self.segments {
            Some(segments) => segments.truncate(&self.db, last),
            None => self.db.truncate(last.next_index()),
        }
    }

    /// Drops the entries through `last`, and returns the files to [remove](Self::remove_purged).
    pub fn purge(&self, last: LogId) -> io::Result<Vec<PathBuf>> {
        match &self.segments {
            Some(segments) => segments.purge(&self.db, last),
            None => self.db.purge(last).map(|()| Vec::new()),
        }
    }

    pub fn remove_purged(&self, files: &[PathBuf]) -> io::Result<()> {
        if !files.is_empty() {
            self.db.sync()?;
        }
        files.iter().try_for_each(fs::remove_file)
    }

    /// Whether the node has ever belonged to a group.
    pub fn is_founded(&self) -> io::Result<bool> {
        Ok(self.db.vote()?.is_some() || self.last_log_id()?.is_some() || self.snapshot.current()?.is_some())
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

/// Fails if a group's directory is in a later release's format. It changes no file, and passes any other fault.
pub fn check_format(dir: &Path) -> Result<(), Error> {
    match read_format(dir) {
        Ok(Some((_, found))) if found > FORMAT_VERSION => {
            Err(Error::NewerFormat { dir: dir.to_owned(), found, supported: FORMAT_VERSION })
        }
        _ => Ok(()),
    }
}

fn read_format(dir: &Path) -> io::Result<Option<(Kind, u32)>> {
    let bytes = match fs::read(dir.join(FORMAT_FILE)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other?,
    };
    // Only the first line is fixed for all time; a later format may add more.
    let text = String::from_utf8_lossy(&bytes);
    let read = |kind: Kind| {
        let version = text.lines().next()?.strip_prefix(kind.format_prefix())?.parse().ok()?;
        (version > 0).then_some((kind, version))
    };
    let found = read(Kind::Plain).or_else(|| read(Kind::Bulk));
    let prefix = Kind::Plain.format_prefix();
    found.map(Some).ok_or_else(|| damaged(format!("{FORMAT_FILE} does not begin with `{prefix}<version>`")))
}

fn create(dir: &Path, node_id: u64, kind: Kind) -> io::Result<Db> {
    create_dirs(&std::path::absolute(dir)?)?;
    let db = Db::create(&dir.join("log"))?;
    // An interrupted first start leaves a database with no history, which is safe to finish.
    if db.vote()?.is_some() || db.last_log_id()?.is_some() || db.synced()? > 0 {
        return Err(damaged(format!("there is a log but no {FORMAT_FILE} file to say how to read it")));
    }
    db.save_node_id(node_id)?;
    if kind == Kind::Bulk {
        create_dirs(&std::path::absolute(dir.join(SEGMENTS_DIR))?)?;
    }
    replace_file(&dir.join(FORMAT_FILE), |file| writeln!(file, "{}{FORMAT_VERSION}", kind.format_prefix()))?;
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
