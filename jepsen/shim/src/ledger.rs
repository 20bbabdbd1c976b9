//! A copy of all that has been synced, and of nothing else.
//!
//! It promises no more than POSIX does: syncing a file saves its bytes but not its name, and syncing a
//! directory saves its names but not their bytes.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

/// The most that passes between two values of the clock that dates files.
const TICK: Duration = Duration::from_millis(10);

/// A directory with one file for each file or directory that has been synced, named by its id.
#[derive(Debug, Clone)]
pub struct Ledger(pub PathBuf);

/// A name in a directory.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    /// The name.
    pub name: String,
    /// What it leads to, whatever that is called later.
    pub id: String,
    /// Whether that is a directory.
    pub is_dir: bool,
}

impl Entry {
    /// What a path leads to now.
    pub fn of(path: &Path) -> io::Result<Self> {
        let (name, metadata) = (path.file_name().unwrap_or_default(), path.metadata()?);
        Ok(Self { name: name.to_string_lossy().into(), id: id(&metadata)?, is_dir: metadata.is_dir() })
    }

    /// The entries of a directory, in order.
    pub fn list(dir: &Path) -> io::Result<Vec<Self>> {
        let read = || {
            let mut entries: Vec<Self> =
                fs::read_dir(dir)?.flatten().flat_map(|it| Self::of(&it.path())).collect();
            entries.sort();
            io::Result::Ok(entries)
        };
        // One reading can miss both names of a file that is renamed meanwhile.
        let mut entries = read()?;
        loop {
            let again = read()?;
            if std::mem::replace(&mut entries, again) == entries {
                return Ok(entries);
            }
        }
    }
}

/// Inode numbers are used again, so the time of birth is part of it. It returns only once the clock has
/// passed that, so that no later file can have both.
fn id(metadata: &Metadata) -> io::Result<String> {
    let born = metadata.created()?;
    std::thread::sleep(TICK.saturating_sub(born.elapsed().unwrap_or(TICK)));
    Ok(format!("{}-{}", metadata.ino(), born.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos()))
}

impl Ledger {
    /// Saves a directory's entries, or a file's bytes, which are unchanged before `changed_from`.
    pub fn sync(&self, path: &Path, changed_from: u64) -> io::Result<()> {
        let Entry { id, is_dir, .. } = Entry::of(path)?;
        if is_dir {
            let line = |it: Entry| format!("{} {} {}\n", it.is_dir, it.id, it.name);
            fs::write(self.0.join("new"), Entry::list(path)?.into_iter().map(line).collect::<String>())?;
            return fs::rename(self.0.join("new"), self.0.join(id));
        }
        let mut copy = OpenOptions::new().write(true).create(true).truncate(false).open(self.0.join(id))?;
        let mut file = File::open(path)?;
        let start = changed_from.min(copy.metadata()?.len()).min(file.metadata()?.len());
        file.seek(SeekFrom::Start(start))?;
        copy.seek(SeekFrom::Start(start))?;
        let copied = io::copy(&mut file, &mut copy)?;
        copy.set_len(start + copied)
    }

    /// Forgets everything, and saves all that is under `root`.
    pub fn start_from(&self, root: &Path) -> io::Result<()> {
        let _ = fs::remove_dir_all(&self.0);
        fs::create_dir_all(&self.0)?;
        let mut paths = vec![root.to_owned()];
        while let Some(path) = paths.pop() {
            self.sync(&path, 0)?;
            paths.extend(fs::read_dir(&path).into_iter().flatten().flatten().map(|entry| entry.path()));
        }
        Ok(())
    }

    /// A file as it was last synced, which is empty if it never was.
    pub fn bytes(&self, id: &str) -> io::Result<Vec<u8>> {
        fs::read(self.0.join(id))
            .or_else(|it| if it.kind() == ErrorKind::NotFound { Ok(Vec::new()) } else { Err(it) })
    }

    /// The same for a directory.
    pub fn entries(&self, id: &str) -> io::Result<Vec<Entry>> {
        let parse = |line: &str| {
            let (is_dir, (id, name)) =
                line.split_once(' ').and_then(|it| Some((it.0, it.1.split_once(' ')?)))?;
            Some(Entry { name: name.into(), id: id.into(), is_dir: is_dir == "true" })
        };
        Ok(String::from_utf8_lossy(&self.bytes(id)?).lines().filter_map(parse).collect())
    }
}
