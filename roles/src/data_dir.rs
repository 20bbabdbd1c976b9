//! The directory that holds everything a node stores.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::Error;

const FORMAT: u32 = 1;
const IDENTITY: &str = "node.json";

#[derive(Serialize, Deserialize)]
struct Identity {
    format: u32,
    node_id: u64,
}

/// An open data directory, which no other process can open until this is dropped.
pub struct DataDir {
    pub node_id: u64,
    pub metadata: PathBuf,
    pub segments: PathBuf,
    /// For the work of running tasks. It is emptied at each start.
    pub scratch: PathBuf,
    _lock: File,
}

impl DataDir {
    pub fn open(root: &Path) -> Result<Self, Error> {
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
        let [metadata, segments, scratch] = ["metadata", "segments", "scratch"].map(|name| root.join(name));
        let node_id = match read_identity(&root.join(IDENTITY))? {
            Some(identity) => identity.node_id,
            // Files in these would be taken for Dolmen's own, and cleared away.
            None => match [&metadata, &segments, &scratch].into_iter().find(|path| path.exists()) {
                Some(path) => {
                    let (path, root) = (path.display(), root.display());
                    return Err(Error::Fault(format!(
                        "{path} exists, but {root} has no {IDENTITY}; restore that file, or choose an empty --data-dir"
                    )));
                }
                None => write_identity(&root).map_err(Error::io("write to", &root))?,
            },
        };
        if scratch.exists() {
            fs::remove_dir_all(&scratch).map_err(Error::io("empty", &scratch))?;
        }
        [&segments, &scratch].into_iter().try_for_each(|path| create_durably(path))?;
        Ok(Self { node_id, metadata, segments, scratch, _lock: lock })
    }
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

fn write_identity(root: &Path) -> io::Result<u64> {
    // Below 2^53, so that JavaScript clients read it exactly.
    let identity = Identity { format: FORMAT, node_id: fastrand::u64(1..1 << 53) };
    let unfinished = root.join("node.json.new");
    let mut file = File::create(&unfinished)?;
    writeln!(file, "{}", serde_json::to_string(&identity)?)?;
    file.sync_all()?;
    fs::rename(unfinished, root.join(IDENTITY))?;
    sync(root).map(|()| identity.node_id)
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
