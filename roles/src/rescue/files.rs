//! Checking and moving the files of a catalog, a few at a time.

use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};

use dolmen_metadata::{Catalog, File, FileKey, SegmentFile};
use futures::{StreamExt, TryStreamExt, stream};
use tempfile::TempDir;

use crate::error::blocking;
use crate::storage::Shelf;
use crate::storage::shelf::task_version;
use crate::{Error, ExternalStorage};

/// Each may hold the parts of an upload in memory, and a whole file on the disk.
const FILES_AT_ONCE: usize = 4;
const NAMED_MAX: usize = 10;

/// A segment of which no whole file was found.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Missing {
    /// The name of its file.
    pub key: FileKey,
    /// Its id.
    pub segment: String,
    /// Whether queries read it.
    pub is_used: bool,
    /// What is wrong.
    pub cause: String,
}

impl fmt::Display for Missing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of segment {} ({})", self.key, self.segment, self.cause)
    }
}

/// What became of the files of a catalog.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Summary {
    /// How many are whole at the destination.
    pub files: u64,
    /// Their length.
    pub bytes: u64,
    /// How many had to be copied.
    pub copied: u64,
    /// How many that are no longer needed were deleted there.
    pub pruned: u64,
    /// The others, by key.
    pub missing: Vec<Missing>,
}

/// What became of one file. A failure that is not the file's own is an [`Error`] instead.
pub enum Outcome {
    Present,
    Copied,
    Missing(String),
}

impl Summary {
    /// Does `work` for every file, used or not.
    pub(super) async fn of<'a, F: Future<Output = Result<Outcome, Error>>>(
        catalog: &'a Catalog,
        work: impl Fn(&'a SegmentFile) -> F,
    ) -> Result<Self, Error> {
        let outcomes = stream::iter(catalog.files()).map(|(key, file)| {
            let outcome = work(&file.segment.file);
            async move { Ok::<_, Error>((key, file, outcome.await?)) }
        });
        let (mut outcomes, mut summary) = (outcomes.buffer_unordered(FILES_AT_ONCE), Self::default());
        while let Some((key, file, outcome)) = outcomes.try_next().await? {
            summary.add(key, file, outcome);
        }
        summary.missing.sort_by(|one, other| one.key.cmp(&other.key));
        Ok(summary)
    }

    fn add(&mut self, key: &FileKey, file: &File, outcome: Outcome) {
        if let Outcome::Missing(cause) = outcome {
            let (segment, is_used) = (file.segment.id.to_string(), file.is_used());
            return self.missing.push(Missing { key: key.clone(), segment, is_used, cause });
        }
        self.files += 1;
        self.bytes = self.bytes.saturating_add(file.segment.file.bytes);
        self.copied += u64::from(matches!(outcome, Outcome::Copied));
    }

    pub(super) fn lacks(&self, key: &str) -> bool {
        self.missing.binary_search_by(|missing| (*missing.key).cmp(key)).is_ok()
    }

    /// Fails if any file is missing, and names the first few.
    pub(super) fn check_whole(&self, advice: &str) -> Result<(), Error> {
        let named: Vec<_> = self.missing.iter().take(NAMED_MAX).map(ToString::to_string).collect();
        let rest = match self.missing.len() {
            0 => return Ok(()),
            1..=NAMED_MAX => String::new(),
            count => format!(", and {} more", count - NAMED_MAX),
        };
        Err(Error::Fault(format!("files are missing or damaged: {}{rest}. {advice}", named.join(", "))))
    }
}

/// External storage, and the length of each file that it had when it was listed.
pub struct Listed<'a> {
    pub storage: &'a ExternalStorage,
    pub lengths: HashMap<String, u64>,
}

impl<'a> Listed<'a> {
    pub async fn new(storage: &'a ExternalStorage) -> Result<Self, Error> {
        Ok(Self { storage, lengths: storage.list_segments().await?.into_iter().collect() })
    }

    pub fn has(&self, file: &SegmentFile) -> bool {
        self.lengths.get(&file.key) == Some(&file.bytes)
    }

    /// The version of the latest task that wrote a file here, published or not.
    pub fn version(&self) -> u64 {
        self.lengths.keys().filter_map(|key| task_version(key)).max().unwrap_or_default()
    }

    /// The files where they lie, if this is a directory.
    pub fn shelf(&self) -> Option<Shelf> {
        self.storage.segment_dir().map(|dir| Shelf::new(&dir, &dir))
    }

    /// Puts a verified copy on a shelf.
    pub async fn download(&self, file: &SegmentFile, shelf: &Shelf) -> Result<Outcome, Error> {
        let pieces = match self.lengths.get(&file.key) {
            Some(&length) if length != file.bytes => {
                return Ok(Outcome::Missing(format!("it has {length} bytes instead of {}", file.bytes)));
            }
            _ => self.storage.get_segment(&file.key).await?,
        };
        let Some(mut pieces) = pieces else { return Ok(Outcome::Missing("it is not there".into())) };
        let mut copy = Incoming::new(shelf, file)?;
        while let Some(piece) = pieces.try_next().await? {
            copy = blocking(move || copy.write(&piece).map(|()| copy)).await?;
        }
        blocking(move || copy.finish()).await
    }

    /// Reads all of a file. One in a bucket passes through `passage`.
    pub async fn verify(&self, file: &SegmentFile, passage: &Shelf) -> Result<Outcome, Error> {
        if let Some(shelf) = self.shelf().filter(|_| self.has(file)) {
            return verify(&shelf, file).await;
        }
        match self.download(file, passage).await? {
            Outcome::Copied => passage.delete(&file.key).map(|()| Outcome::Present),
            other => Ok(other),
        }
    }

    /// Moves a file here from `passage`.
    pub async fn upload(&self, file: &SegmentFile, passage: &Shelf) -> Result<Outcome, Error> {
        self.storage.put_segment(&file.key, &passage.path(&file.key)?).await?;
        passage.delete(&file.key).map(|()| Outcome::Copied)
    }
}

/// Reads all of a file on a shelf.
pub async fn verify(shelf: &Shelf, file: &SegmentFile) -> Result<Outcome, Error> {
    let (shelf, file) = (shelf.clone(), file.clone());
    blocking(move || {
        Ok(match shelf.length(&file.key).map(|_| shelf.verify(&file)) {
            None => Outcome::Missing("it is not there".into()),
            Some(Err(damage)) => Outcome::Missing(damage.to_string()),
            Some(Ok(())) => Outcome::Present,
        })
    })
    .await
}

/// A shelf for files that only pass through, in a directory under `parent` that goes when it is dropped.
pub fn passage(parent: &Path) -> Result<(TempDir, Shelf), Error> {
    let dir = TempDir::with_prefix_in("dolmen-", parent).map_err(Error::io("write to", parent))?;
    let shelf = Shelf::new(dir.path(), dir.path());
    Ok((dir, shelf))
}

/// A copy that is being written to a shelf that no node uses. It tells a damaged copy from a failure of
/// this machine's disk, which must never pass for a missing file.
pub struct Incoming {
    shelf: Shelf,
    file: SegmentFile,
    path: PathBuf,
    output: std::fs::File,
    length: u64,
}

impl Incoming {
    pub fn new(shelf: &Shelf, file: &SegmentFile) -> Result<Self, Error> {
        let path = shelf.path(&file.key)?;
        let output = std::fs::File::create(&path).map_err(Error::io("write", &path))?;
        Ok(Self { shelf: shelf.clone(), file: file.clone(), path, output, length: 0 })
    }

    /// A copy that is too long is not kept, so the rest of it is only counted.
    pub fn write(&mut self, piece: &[u8]) -> Result<(), Error> {
        self.length += piece.len() as u64;
        if self.length > self.file.bytes {
            return Ok(());
        }
        std::io::Write::write_all(&mut self.output, piece).map_err(Error::io("write", &self.path))
    }

    /// Verifies the copy, and deletes it if it is damaged. It is not synced.
    pub fn finish(self) -> Result<Outcome, Error> {
        let Self { shelf, file, length, .. } = self;
        let damage = match shelf.verify(&file) {
            _ if length != file.bytes => format!("it has {length} bytes instead of {}", file.bytes),
            Ok(()) => return Ok(Outcome::Copied),
            Err(_) => "its bytes are not those that were published".into(),
        };
        shelf.delete(&file.key).map(|()| Outcome::Missing(damage))
    }
}
