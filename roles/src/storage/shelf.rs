//! The segment files on this node. There is one copy of each, whether the node has it for deep storage,
//! as a historical, or both. Every call blocks, except those that move a stream.
//!
//! A file's key is made of the version of the task that wrote it and a number, so users' names never
//! reach a path, and a file can be traced to its task.

use std::fs::{self, File, Metadata};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use dolmen_ingest::Paced;
use dolmen_metadata::{FileKey, SegmentFile};
use dolmen_model::text::quote;
use dolmen_segment::Outline;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use tokio::time::sleep;

use crate::Error;
use crate::data_dir::sync;
use crate::error::blocking;
use crate::leisure::{Arrivals, at_leisure, rest_after};

const PIECE_BYTES: u64 = 256 << 10;
const VERIFY_NICENESS: i32 = 10;

/// The bytes of a file, in order.
pub type Pieces = BoxStream<'static, Result<Bytes, Error>>;

/// A file's inode, length and time of change.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stamp(u64, u64, i64, i64);

impl Stamp {
    pub fn of(file: &Metadata) -> Self {
        Self(file.ino(), file.len(), file.ctime(), file.ctime_nsec())
    }

    pub fn changed_at_millis(self) -> i64 {
        self.2.saturating_mul(1000).saturating_add(self.3 / 1_000_000)
    }
}

pub fn key_of(task_version: u64, number: usize) -> String {
    format!("{task_version}-{number}.seg")
}

/// The version of the task that wrote a file, or `None` if the name is no key.
pub fn task_version(key: &str) -> Option<u64> {
    let (version, number) = key.strip_suffix(".seg")?.split_once('-')?;
    number.parse::<u64>().ok().and(version.parse().ok())
}

/// Fails unless the file at `path`, of this length and checksum, is the one that was published.
pub fn check_identity(path: &Path, found: (u64, u32), published: &SegmentFile) -> Result<(), Error> {
    match found == (published.bytes, published.checksum) {
        true => Ok(()),
        false => {
            Err(Error::Fault(format!("segment file {} is not the one that was published", path.display())))
        }
    }
}

#[derive(Debug, Clone)]
pub struct Shelf {
    dir: Arc<Path>,
    /// On the same file system. Files arrive there, and are moved in once they are whole.
    scratch: Arc<Path>,
}

impl Shelf {
    pub fn new(dir: &Path, scratch: &Path) -> Self {
        Self { dir: dir.into(), scratch: scratch.into() }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Keys come from peers and from backups, so one that could name another path is refused.
    pub fn path(&self, key: &str) -> Result<PathBuf, Error> {
        let path = task_version(key).map(|_| self.dir.join(key));
        path.ok_or_else(|| Error::Fault(format!("{} is not the name of a segment file", quote(key))))
    }

    pub fn length(&self, key: &str) -> Option<u64> {
        Some(fs::metadata(self.path(key).ok()?).ok()?.len())
    }

    /// Reads a file's directory.
    pub fn outline(&self, file: &SegmentFile) -> Result<Outline, Error> {
        outline_at(&self.path(&file.key)?, file)
    }

    /// Reads all of a file, and compares every checksum.
    pub fn verify(&self, file: &SegmentFile) -> Result<(), Error> {
        Ok(self.outline(file)?.verify()?)
    }

    /// Moves a finished file in, and returns once it would survive a power cut.
    pub fn take(&self, key: &str, file: &Path) -> Result<(), Error> {
        let path = self.path(key)?;
        sync(file)
            .and_then(|()| fs::rename(file, &path))
            .and_then(|()| sync(&self.dir))
            .map_err(Error::io("store", &path))
    }

    /// Writes a copy, verifies it, and moves it in over any other.
    pub async fn receive(&self, file: &SegmentFile, pieces: Pieces) -> Result<(), Error> {
        self.receive_beside(&Arrivals::default(), file, pieces).await
    }

    /// The same, but slowly for as long as events arrive. At full speed it would hold each of them up.
    pub async fn receive_beside(
        &self,
        arrivals: &Arrivals,
        file: &SegmentFile,
        mut pieces: Pieces,
    ) -> Result<(), Error> {
        let (scratch, prefix) =
            (self.scratch.clone(), format!("{}.", task_version(&file.key).unwrap_or_default()));
        let (copy, path) = blocking(move || {
            let made = tempfile::Builder::new().prefix(&prefix).tempfile_in(&scratch);
            Ok(made.map_err(Error::io("write to", &scratch))?.into_parts())
        })
        .await?;
        let mut copy = Paced::new(copy);
        let mut bytes_left = file.bytes;
        while let Some(piece) = pieces.try_next().await? {
            let too_long =
                || Error::Fault(format!("a copy of {} is longer than what was published", file.key));
            bytes_left = bytes_left.checked_sub(piece.len() as u64).ok_or_else(too_long)?;
            let (scratch, bytes, began) = (self.scratch.clone(), piece.len(), Instant::now());
            copy = blocking(move || {
                copy.write_all(&piece).map(|()| copy).map_err(Error::io("write to", &scratch))
            })
            .await?;
            if bytes_left > 0 && arrivals.are_recent() {
                sleep(rest_after(bytes, began.elapsed())).await;
            }
        }
        let (shelf, file) = (self.clone(), file.clone());
        let gives_way = file.bytes > PIECE_BYTES && arrivals.are_recent();
        blocking(move || {
            let verify = || outline_at(&path, &file).and_then(|outline| Ok(outline.verify()?));
            let verified = if gives_way { at_leisure(VERIFY_NICENESS, verify) } else { verify() };
            verified.map_err(|cause| Error::Fault(format!("a copy of {} is damaged: {cause}", file.key)))?;
            shelf.take(&file.key, &path)
        })
        .await
    }

    pub async fn read(&self, key: &str) -> Result<Pieces, Error> {
        let path = self.path(key)?;
        let opened =
            blocking(move || Ok((File::open(&path).map_err(Error::io("read", &path))?, path))).await?;
        let next = |(file, path): (File, PathBuf)| {
            blocking(move || {
                let mut piece = Vec::new();
                (&file).take(PIECE_BYTES).read_to_end(&mut piece).map_err(Error::io("read", &path))?;
                Ok((!piece.is_empty()).then(|| (piece.into(), (file, path))))
            })
        };
        Ok(stream::try_unfold(opened, next).boxed())
    }

    pub fn list(&self) -> Result<Vec<(FileKey, Stamp)>, Error> {
        let entries: Vec<_> =
            fs::read_dir(&self.dir).and_then(Iterator::collect).map_err(Error::io("list", &self.dir))?;
        let describe = |entry: fs::DirEntry| {
            let key = entry.file_name().into_string().ok().filter(|key| task_version(key).is_some())?;
            Some((key.into(), Stamp::of(&fs::metadata(entry.path()).ok()?)))
        };
        Ok(entries.into_iter().filter_map(describe).collect())
    }

    /// The length of all the files, and the room that their file system has left.
    pub fn used_and_free(&self) -> Result<(u64, u64), Error> {
        let disk =
            rustix::fs::statvfs(&*self.dir).map_err(|cause| Error::io("measure", &self.dir)(cause.into()))?;
        Ok((self.list()?.iter().map(|(_, stamp)| stamp.1).sum(), disk.f_bavail.saturating_mul(disk.f_frsize)))
    }

    /// A file that is gone already is no error.
    pub fn delete(&self, key: &str) -> Result<(), Error> {
        let path = self.path(key)?;
        match fs::remove_file(&path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.map_err(Error::io("delete", &path)),
        }
    }
}

fn outline_at(path: &Path, file: &SegmentFile) -> Result<Outline, Error> {
    let outline = Outline::read(path)?;
    check_identity(path, (outline.bytes(), outline.checksum()), file).map(|()| outline)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_keys_become_paths() {
        let shelf = Shelf::new("/data/segments".as_ref(), "/data/scratch".as_ref());
        assert_eq!(shelf.path(&key_of(7, 12)).unwrap(), Path::new("/data/segments/7-12.seg"));
        for name in ["", "../node.json", "7-/../../x.seg", "/7-1.seg", "7-1.seg/..", "7.seg"] {
            assert!(shelf.path(name).is_err(), "{name}");
        }
    }
}
