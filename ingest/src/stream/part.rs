//! Events that can be queried before they are in a final segment: in memory, and then on disk.
//!
//! Neither form is rolled up, so each event is one row until it is published.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use dolmen_model::Folds;
use dolmen_segment::{Outline, Residence, Segment, write_batches};
use serde::{Deserialize, Serialize};

use super::{Events, Packing, group};
use crate::batch::write_file;
use crate::{LoadError, Progress};

/// Segments with exactly these rows. A column is encoded when a query first reads it.
pub fn view(name: &str, batches: &[Arc<Events>]) -> Result<Vec<Arc<Segment>>, LoadError> {
    let groups = group::of_events(batches, false).into_iter();
    groups
        .map(|group| {
            let fields = group.fields();
            Ok(Segment::from_batches(name, group.members, fields)?.into())
        })
        .collect()
}

/// What must be kept to open a [`Part`] again.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PartNote {
    file: String,
    bytes: u64,
    checksum: u32,
    rows: u64,
    pub(super) packing: Packing,
    /// Which columns are metrics, whether or not they are to be rolled up.
    pub(super) folds: Folds,
}

impl PartNote {
    /// The name of the part's file, within its directory.
    pub fn file_name(&self) -> &str {
        &self.file
    }
}

/// Rows in order of time, in a mapped file that has not been synced. Dropping it leaves the file.
#[derive(Debug)]
pub struct Part {
    note: PartNote,
    path: PathBuf,
    segment: Arc<Segment>,
}

impl Part {
    /// Opens a part that a crash may have damaged. Every checksum is compared before it is mapped.
    pub fn open(dir: &Path, note: PartNote) -> Result<Self, LoadError> {
        let path = dir.join(&note.file);
        let outline = Outline::read(&path)?;
        if (outline.bytes(), outline.checksum()) != (note.bytes, note.checksum) {
            let (file, cause) = (path.display().to_string().into(), "it is not the part that was written");
            return Err(dolmen_segment::Error::Corrupt { file, cause: cause.into() }.into());
        }
        outline.verify()?;
        Ok(Self { note, segment: map(&path)?, path })
    }

    /// What [`open`](Self::open) needs.
    pub fn note(&self) -> &PartNote {
        &self.note
    }

    /// The rows, to be queried.
    pub fn segment(&self) -> &Arc<Segment> {
        &self.segment
    }

    /// Where the file is.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// How many events it holds.
    pub fn rows(&self) -> u64 {
        self.note.rows
    }

    /// The length of the file.
    pub fn bytes(&self) -> u64 {
        self.note.bytes
    }
}

/// Writes the files `{stem}-{n}.part`, in place of any of those names: one for each set of batches
/// that agree in packing and types, however many intervals they span. A failure leaves none.
pub fn persist(batches: &[Arc<Events>], dir: &Path, stem: &str) -> Result<Vec<Part>, LoadError> {
    let mut parts: Vec<Part> = Vec::new();
    for group in group::of_events(batches, true) {
        let packing = group.key.0.expect("they are grouped by packing").clone();
        let (file, fields) = (format!("{stem}-{}.part", parts.len()), group.fields());
        let path = dir.join(&file);
        let written = unlink(&path).and_then(|()| {
            let summary =
                write_file(&path, &Progress::default(), |out| write_batches(&group.members, &fields, out))??;
            Ok((summary, map(&path)?))
        });
        let (summary, segment) = written.inspect_err(|_| {
            parts.iter().map(Part::path).chain([&*path]).for_each(|path| _ = unlink(path));
        })?;
        let (bytes, rows, folds) = (summary.bytes, summary.rows.into(), group::folds_of(&fields));
        let note = PartNote { file, bytes, checksum: segment.checksum(), rows, packing, folds };
        parts.push(Part { note, path, segment });
    }
    Ok(parts)
}

/// A file is never written over, as it may still be mapped.
fn unlink(path: &Path) -> Result<(), LoadError> {
    match fs::remove_file(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(LoadError::Scratch(error)),
        _ => Ok(()),
    }
}

fn map(path: &Path) -> Result<Arc<Segment>, LoadError> {
    Ok(Segment::open(path, Residence::Mapped)?.into_transient().into())
}
