//! The directory that holds everything a node stores.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::Error;

/// Format 2 has the same files as format 1, but commands in its log that a release of format 1 cannot apply.
const FORMAT: u32 = 2;
const IDENTITY: &str = "node.json";
pub const METADATA: &str = "metadata";
pub const SEGMENTS: &str = "segments";
const SCRATCH: &str = "scratch";
/// All that a node puts in the directory.
pub const ENTRIES: [&str; 4] = [IDENTITY, METADATA, SEGMENTS, SCRATCH];

#[derive(Serialize, Deserialize)]
struct Identity {
    format: u32,
    node_id: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    rejoins: Option<u64>,
}

/// An open data directory, which no other process can open until this is dropped.
pub struct DataDir {
    pub node_id: u64,
    /// The cluster that the node is joining again, after it gave up its metadata.
    pub rejoins: Option<u64>,
    root: PathBuf,
    pub metadata: PathBuf,
    pub segments: PathBuf,
    /// For the work of running tasks. It is emptied at each start.
    pub scratch: PathBuf,
    _lock: File,
}

/// A directory that no other process can open, and in which nothing has been touched yet.
pub struct Locked {
    pub root: PathBuf,
    lock: File,
}

impl Locked {
    pub fn new(root: &Path) -> Result<Self, Error> {
        let root = std::path::absolute(root).map_err(Error::io("resolve", root))?;
        create_durably(&root)?;
        let lock = File::open(&root).map_err(Error::io("open", &root))?;
        lock.try_lock().map_err(|failure| match failure {
            TryLockError::WouldBlock => Error::Fault(format!(
                "another dolmen process is using {}; stop it, or give this one its own --data-dir",
                root.display()
            )),
            TryLockError::Error(cause) => Error::io("lock", &root)(cause),
        })?;
        Ok(Self { root, lock })
    }
}

impl DataDir {
    pub fn open(root: &Path) -> Result<Self, Error> {
        let locked = Locked::new(root)?;
        crate::rescue::check_finished(&locked.root)?;
        Self::open_locked(locked)
    }

    /// Also opens one that is being restored or recovered.
    pub fn open_locked(Locked { root, lock }: Locked) -> Result<Self, Error> {
        let [metadata, segments, scratch] = [METADATA, SEGMENTS, SCRATCH].map(|name| root.join(name));
        let Identity { node_id, rejoins, .. } = match read_identity(&root.join(IDENTITY))? {
            // With its votes gone it must not pass for the node that cast them. With segments left, it is
            // refused later, and keeps its id in case the metadata is put back.
            Some(_) if is_empty(&metadata) && is_empty(&segments) => {
                write_identity(&root, new_node_id(), None)?
            }
            Some(identity) if identity.format == FORMAT => identity,
            Some(Identity { node_id, .. }) => write_identity(&root, node_id, None)?,
            // Files in these would be taken for Dolmen's own, and cleared away.
            None => match [&metadata, &segments, &scratch].into_iter().find(|path| path.exists()) {
                Some(path) => {
                    let (path, root) = (path.display(), root.display());
                    return Err(Error::Fault(format!(
                        "{path} exists, but {root} has no {IDENTITY}; restore that file, or choose an empty --data-dir"
                    )));
                }
                None => write_identity(&root, new_node_id(), None)?,
            },
        };
        if scratch.exists() {
            fs::remove_dir_all(&scratch).map_err(Error::io("empty", &scratch))?;
        }
        [&segments, &scratch].into_iter().try_for_each(|path| create_durably(path))?;
        Ok(Self { node_id, rejoins, root, metadata, segments, scratch, _lock: lock })
    }

    /// Sets the metadata aside, in place of any that was before, and takes a new id. After a crash between
    /// the two the metadata is missing, which is mended in the same way.
    pub fn start_afresh(&mut self, cluster: u64) -> Result<(), Error> {
        let aside = self.root.join("metadata.damaged");
        if self.metadata.exists() {
            let _ = fs::remove_dir_all(&aside);
            fs::rename(&self.metadata, &aside)
                .and_then(|()| sync(&self.root))
                .map_err(Error::io("set aside", &self.metadata))?;
        }
        Identity { node_id: self.node_id, rejoins: self.rejoins, .. } =
            write_identity(&self.root, new_node_id(), Some(cluster))?;
        Ok(())
    }

    /// The new id has votes of its own from here on.
    pub fn finish_rejoining(&self) -> Result<(), Error> {
        self.rejoins.map_or(Ok(()), |_| write_identity(&self.root, self.node_id, None).map(drop))
    }
}

/// Below 2^53, so that JavaScript clients read it exactly.
fn new_node_id() -> u64 {
    fastrand::u64(1..1 << 53)
}

/// The id of the node whose directory this is, if it is any's.
pub fn node_id(root: &Path) -> Result<Option<u64>, Error> {
    Ok(read_identity(&root.join(IDENTITY))?.map(|identity| identity.node_id))
}

pub fn is_empty(dir: &Path) -> bool {
    fs::read_dir(dir)
        .map_or_else(|cause| cause.kind() == io::ErrorKind::NotFound, |mut it| it.next().is_none())
}

fn read_identity(path: &Path) -> Result<Option<Identity>, Error> {
    /// All that the identities of every format have in common.
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let bytes = match fs::read(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(None),
        read => read.map_err(Error::io("read", path))?,
    };
    let damaged = |cause: serde_json::Error| Error::io("read", path)(cause.into());
    let Versioned { format } = serde_json::from_slice(&bytes).map_err(damaged)?;
    if format > FORMAT {
        return Err(Error::Fault(format!(
            "{} is in format {format}, but this release reads only up to format {FORMAT}; run a later release",
            path.display()
        )));
    }
    serde_json::from_slice(&bytes).map(Some).map_err(damaged)
}

fn write_identity(root: &Path, node_id: u64, rejoins: Option<u64>) -> Result<Identity, Error> {
    let identity = Identity { format: FORMAT, node_id, rejoins };
    let write = || {
        let unfinished = root.join("node.json.new");
        let mut file = File::create(&unfinished)?;
        writeln!(file, "{}", serde_json::to_string(&identity)?)?;
        file.sync_all()?;
        fs::rename(unfinished, root.join(IDENTITY))?;
        sync(root)
    };
    write().map(|()| identity).map_err(Error::io("write to", root))
}

/// Makes a directory, and any parents, so that it survives a power cut.
fn create_durably(path: &Path) -> Result<(), Error> {
    let missing = path.ancestors().take_while(|ancestor| !ancestor.exists()).count();
    fs::create_dir_all(path)
        .and_then(|()| path.ancestors().skip(1).take(missing).try_for_each(sync))
        .map_err(Error::io("create", path))
}

/// Flushes a file's bytes, or a directory's entries, to the disk.
pub fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
