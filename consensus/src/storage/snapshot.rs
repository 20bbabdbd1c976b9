//! The snapshot file. Every call here blocks.
//!
//! It is a file rather than a RocksDB value because it grows with the state, and a value would pass
//! whole through the write-ahead log and a memtable, holding up the appends behind it.
//!
//! ```text
//! file  = frame(header) frame(state)
//! frame = length: u64le, crc32: u32le, bytes
//! ```
//!
//! The header has a checksum of its own, so it can be trusted without reading the state.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::path::PathBuf;

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::directory::replace_file;
use super::{damaged, record};
use crate::raft::{Snapshot, SnapshotMeta};

pub struct SnapshotFile {
    path: PathBuf,
    /// A snapshot can be installed while another is being built.
    writing: Mutex<()>,
}

impl SnapshotFile {
    pub fn new(path: PathBuf) -> Self {
        Self { path, writing: Mutex::new(()) }
    }

    pub fn current(&self) -> io::Result<Option<Snapshot>> {
        let mut file = match File::open(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            other => other?,
        };
        let meta = read_header(&mut file)?;
        file.rewind()?;
        Ok(Some(Snapshot { meta, snapshot: file }))
    }

    /// Makes a snapshot durable and returns it. If a newer one is there already, that one stays and
    /// is returned, because the log may have been purged behind it.
    pub fn save(&self, meta: &SnapshotMeta, encoded_state: &[u8]) -> io::Result<Snapshot> {
        let _writing = self.writing.lock();
        if let Some(newer) = self.current()?.filter(|current| current.meta.last_log_id > meta.last_log_id) {
            return Ok(newer);
        }
        let header = record::encode(&record::SnapshotHeader::from(meta), "the snapshot's header")?;
        replace_file(&self.path, |file| {
            write_frame(file, &header)?;
            write_frame(file, encoded_state)
        })?;
        Ok(Snapshot { meta: meta.clone(), snapshot: File::open(&self.path)? })
    }
}

/// The verified bytes of the state in a snapshot file, which must be the one that `meta` describes.
pub fn read_state(mut file: File, meta: &SnapshotMeta) -> io::Result<Vec<u8>> {
    file.rewind()?;
    let found = read_header(&mut file)?;
    if found != *meta {
        return Err(damaged(format!("the snapshot file holds {found}, not the expected {meta}")));
    }
    read_frame(&mut file)
}

/// Describes a snapshot file from another node, after checking that all of it can be read.
pub fn check<S: DeserializeOwned>(file: &mut File) -> io::Result<SnapshotMeta> {
    file.rewind()?;
    let meta = read_header(file)?;
    decode_state::<S>(&read_frame(file)?)?;
    Ok(meta)
}

/// The state in the snapshot, and what it covers. Without a snapshot both are empty.
pub fn load<S: DeserializeOwned + Default>(file: &SnapshotFile) -> io::Result<(SnapshotMeta, S)> {
    let Some(Snapshot { meta, snapshot }) = file.current()? else {
        return Ok(Default::default());
    };
    let state = decode_state(&read_state(snapshot, &meta)?)?;
    Ok((meta, state))
}

/// The log is purged on the strength of these bytes. A state that does not survive its own serde
/// attributes must fail now, while the log can still rebuild it.
pub fn encode_state<S: Serialize + DeserializeOwned>(state: &S) -> io::Result<Vec<u8>> {
    let bytes = record::encode(state, "the state")?;
    decode_state::<S>(&bytes)?;
    Ok(bytes)
}

pub fn decode_state<S: DeserializeOwned>(bytes: &[u8]) -> io::Result<S> {
    record::decode(bytes, "the state in the snapshot file")
}

fn read_header(file: &mut File) -> io::Result<SnapshotMeta> {
    record::decode::<record::SnapshotHeader>(&read_frame(file)?, "the snapshot file's header")?.try_into()
}

fn write_frame(file: &mut File, bytes: &[u8]) -> io::Result<()> {
    file.write_all(&(bytes.len() as u64).to_le_bytes())?;
    file.write_all(&crc32fast::hash(bytes).to_le_bytes())?;
    file.write_all(bytes)
}

fn read_frame(file: &mut File) -> io::Result<Vec<u8>> {
    let (mut length, mut checksum) = ([0; 8], [0; 4]);
    let remaining = file.metadata()?.len().saturating_sub(file.stream_position()?);
    let cut_short = || damaged("the snapshot file is cut short");
    let room = remaining.checked_sub((length.len() + checksum.len()) as u64).ok_or_else(cut_short)?;
    file.read_exact(&mut length)?;
    file.read_exact(&mut checksum)?;

    // Checked before it sizes an allocation.
    let length = u64::from_le_bytes(length);
    if length > room {
        return Err(cut_short());
    }
    let mut bytes = vec![0; usize::try_from(length).map_err(io::Error::other)?];
    file.read_exact(&mut bytes)?;
    if crc32fast::hash(&bytes) != u32::from_le_bytes(checksum) {
        return Err(damaged("the snapshot file does not match its checksum"));
    }
    Ok(bytes)
}
