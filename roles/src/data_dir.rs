//! The directory that holds everything a node stores.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::Error;
use crate::error::blocking;

/// Each format has commands in its log that a release of the one before cannot apply. Format 3 adds the
/// journal and persisted events. Format 4 adds users, without whom such a release would ask for no password.
const FORMAT: u32 = 4;
const FORMAT_WITH_JOURNAL: u32 = 3;
const IDENTITY: &str = "node.json";
pub const METADATA: &str = "metadata";
pub const SEGMENTS: &str = "segments";
pub const JOURNAL: &str = "journal";
const REALTIME: &str = "realtime";
const SCRATCH: &str = "scratch";
/// All that a node puts in the directory.
pub const ENTRIES: [&str; 6] = [IDENTITY, METADATA, SEGMENTS, JOURNAL, REALTIME, SCRATCH];

#[derive(Serialize, Deserialize)]
struct Identity {
    format: u32,
    node_id: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    rejoins: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    journal: Option<u64>,
}

impl Identity {
    /// The id is below 2^53, so that JavaScript clients read it exactly.
    fn new(rejoins: Option<u64>) -> Self {
        Self { format: FORMAT, node_id: fastrand::u64(1..1 << 53), rejoins, journal: None }
    }
}

/// An open data directory, which no other process can open until this is dropped.
pub struct DataDir {
    pub node_id: u64,
    /// The cluster that the node is joining again, after it gave up its metadata.
    pub rejoins: Option<u64>,
    /// The epoch of the journal that it had taken part in when it was opened.
    pub journal: Option<u64>,
    pub root: PathBuf,
    pub metadata: PathBuf,
    pub segments: PathBuf,
    /// For events that have been persisted, and not yet published.
    pub realtime: PathBuf,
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
    pub async fn open(root: PathBuf) -> Result<Self, Error> {
        let locked = blocking(move || Locked::new(&root)).await?;
        crate::rescue::check_finished(&locked.root)?;
        crate::later::check_directory(&locked).await?;
        blocking(move || Self::open_locked(locked)).await
    }

    /// Also opens one that is being restored or recovered.
    pub fn open_locked(Locked { root, lock }: Locked) -> Result<Self, Error> {
        let [metadata, segments, log, realtime, scratch] =
            [METADATA, SEGMENTS, JOURNAL, REALTIME, SCRATCH].map(|name| root.join(name));
        let Identity { node_id, rejoins, journal, .. } = match read_identity(&root.join(IDENTITY))? {
            // With its votes gone it must not pass for the node that cast them. With events left, it is
            // refused later, and keeps its id in case the metadata is put back.
            Some(_) if [&metadata, &segments, &log].into_iter().all(|dir| is_empty(dir)) => {
                write_identity(&root, Identity::new(None))?
            }
            Some(identity) if identity.format == FORMAT => identity,
            Some(identity) => {
                if identity.format < FORMAT_WITH_JOURNAL {
                    check_unused(
                        &[&log, &realtime],
                        "is not Dolmen's, but this release needs the name; move it away",
                    )?;
                }
                write_identity(&root, Identity { format: FORMAT, ..identity })?
            }
            None => {
                let root_name = root.display();
                check_unused(
                    &[&metadata, &segments, &log, &realtime, &scratch],
                    &format!(
                        "exists, but {root_name} has no {IDENTITY}; restore that file, or choose an empty --data-dir"
                    ),
                )?;
                write_identity(&root, Identity::new(None))?
            }
        };
        if scratch.exists() {
            fs::remove_dir_all(&scratch).map_err(Error::io("empty", &scratch))?;
        }
        [&segments, &realtime, &scratch].into_iter().try_for_each(|path| create_durably(path))?;
        Ok(Self { node_id, rejoins, journal, root, metadata, segments, realtime, scratch, _lock: lock })
    }

    /// Sets the metadata aside, with the journal unless that is kept, and takes a new id. After a crash
    /// between those steps the metadata is missing, which is mended in the same way.
    pub fn start_afresh(&mut self, cluster: u64, keeps_journal: bool) -> Result<(), Error> {
        set_aside(&self.root, METADATA, "damaged")?;
        if !keeps_journal {
            set_aside(&self.root, JOURNAL, "damaged")?;
            self.journal = None;
        }
        let identity = Identity { journal: self.journal, ..Identity::new(Some(cluster)) };
        Identity { node_id: self.node_id, rejoins: self.rejoins, .. } = write_identity(&self.root, identity)?;
        Ok(())
    }

    /// The new id has votes of its own from here on.
    pub fn finish_rejoining(&self) -> Result<(), Error> {
        self.rejoins.map_or(Ok(()), |_| change_identity(&self.root, |identity| identity.rejoins = None))
    }
}

/// Files at these paths would be taken for Dolmen's own, and cleared away.
fn check_unused(paths: &[&PathBuf], complaint: &str) -> Result<(), Error> {
    let found = paths.iter().find(|path| path.exists());
    found.map_or(Ok(()), |path| Err(Error::Fault(format!("{} {complaint}", path.display()))))
}

/// Records which journal the node has taken part in. Its copy must be there at every start from then on.
pub fn mark_journal(root: &Path, journal: Option<u64>) -> Result<(), Error> {
    change_identity(root, |identity| identity.journal = journal)
}

/// Gives a directory an extension, in place of any that had it before.
pub fn set_aside(root: &Path, name: &str, extension: &str) -> Result<(), Error> {
    let dir = root.join(name);
    if !dir.exists() {
        return Ok(());
    }
    let aside = dir.with_extension(extension);
    let _ = fs::remove_dir_all(&aside);
    fs::rename(&dir, &aside).and_then(|()| sync(root)).map_err(Error::io("set aside", &dir))
}

fn change_identity(root: &Path, change: impl FnOnce(&mut Identity)) -> Result<(), Error> {
    let path = root.join(IDENTITY);
    let mut identity =
        read_identity(&path)?.ok_or_else(|| Error::io("read", &path)(io::ErrorKind::NotFound.into()))?;
    change(&mut identity);
    write_identity(root, identity).map(drop)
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

fn write_identity(root: &Path, identity: Identity) -> Result<Identity, Error> {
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

/// Makes a directory, and any parents, so that it survives a power cut. Only the owner may enter it, as the
/// metadata has hashes of passwords, and Kafka's passwords whole. One that exists keeps its mode.
fn create_durably(path: &Path) -> Result<(), Error> {
    let missing = path.ancestors().take_while(|ancestor| !ancestor.exists()).count();
    path.parent()
        .map_or(Ok(()), fs::create_dir_all)
        .and_then(|()| DirBuilder::new().recursive(true).mode(0o700).create(path))
        .and_then(|()| path.ancestors().skip(1).take(missing).try_for_each(sync))
        .map_err(Error::io("create", path))
}

/// Flushes a file's bytes, or a directory's entries, to the disk.
pub fn sync(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
