//! A tail's files: its parts, and a manifest of the offsets that they hold.
//!
//! None is synced to its end. After a crash each is checked, and what fails or is missing is read again.

use std::collections::HashSet;
use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::Instant;

use dolmen_ingest::stream::{self, Part, PartNote};
use dolmen_metadata::{Origin, Report};
use dolmen_sabotage::step;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_128;

use super::chunk::Chunk;
use super::tail::total;
use super::{Backlog, Realtime, Rows, Tail, TailKey};
use crate::Error;

const MANIFEST: &str = "manifest";

/// MessagePack, and then its CRC-32.
#[derive(Serialize, Deserialize)]
struct Manifest {
    /// Offsets mean nothing in a cluster that was rebuilt.
    cluster: Option<u64>,
    key: TailKey,
    /// From a published offset on, without a gap.
    chunks: Vec<Listed>,
}

#[derive(Serialize, Deserialize)]
struct Listed {
    from: u64,
    to: u64,
    report: Report,
    parts: Vec<PartNote>,
}

impl Manifest {
    fn read(dir: &Path) -> Option<Self> {
        let bytes = fs::read(dir.join(MANIFEST)).ok()?;
        let (body, checksum) = bytes.split_last_chunk()?;
        (crc32fast::hash(body).to_le_bytes() == *checksum).then(|| rmp_serde::from_slice(body).ok())?
    }

    /// Also deletes every file that it does not list.
    fn write(&self, dir: &Path) -> std::io::Result<()> {
        if self.chunks.is_empty() {
            return fs::remove_dir_all(dir)
                .or_else(|it| if it.kind() == ErrorKind::NotFound { Ok(()) } else { Err(it) });
        }
        let mut bytes = rmp_serde::to_vec_named(self).map_err(std::io::Error::other)?;
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        let unfinished = dir.join("manifest.new");
        fs::create_dir_all(dir)?;
        fs::write(&unfinished, bytes)?;
        step("persist", "listed");
        fs::rename(unfinished, dir.join(MANIFEST))?;
        step("persist", "renamed");
        let parts = self.chunks.iter().flat_map(|chunk| &chunk.parts);
        let kept: HashSet<&str> = parts.map(PartNote::file_name).chain([MANIFEST]).collect();
        for entry in fs::read_dir(dir)? {
            let entry = entry?;
            if entry.file_name().to_str().is_none_or(|name| !kept.contains(name)) {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(())
    }
}

/// A hash, so that no user's text becomes a path.
pub(super) fn dir_name(key: &TailKey) -> String {
    format!("{:032x}", xxh3_128(&rmp_serde::to_vec(key).unwrap_or_default()))
}

impl Realtime {
    /// Opens the tails that were persisted before a restart, and deletes whatever else is there.
    pub fn restore(&self) -> Result<(), Error> {
        for entry in fs::read_dir(&self.dir).map_err(Error::io("list", &self.dir))?.flatten() {
            let dir = entry.path();
            let is_own = |it: &Manifest| {
                it.cluster == self.links.peers.cluster_id() && dir.ends_with(dir_name(&it.key))
            };
            let Some(Manifest { key, chunks, .. }) = Manifest::read(&dir).filter(is_own) else {
                let _ = fs::remove_dir_all(&dir);
                continue;
            };
            let open = |Listed { from, to, report, parts }| {
                let parts = parts.into_iter().map(|note| Part::open(&dir, note)).collect::<Result<_, _>>();
                let parts =
                    parts.inspect_err(|error| tracing::warn!(%error, "reading persisted events again"));
                Some(Chunk::persisted((from, to), parts.ok()?, report, Some(Instant::now())))
            };
            let chunks: Vec<Chunk> = chunks.into_iter().map_while(open).collect();
            self.tail(&key).change(|state| {
                state.start = chunks.first().map_or(0, |chunk| chunk.from);
                (state.chunks, state.has_stale_files) = (chunks, true);
            });
        }
        Ok(())
    }

    /// Writes out a tail's first buffered chunks, of one slice and from `before` an offset. Tells whether
    /// there were any. Its events can be queried, and more can be added, all the while.
    pub(super) fn persist(&self, tail: &Tail, before: u64) -> Result<bool, Error> {
        let disk = tail.disk.lock();
        let taken = tail.change(|state| {
            let is_wanted =
                |it: &Chunk| it.batches().is_some() && it.published_at.is_none() && it.from < before;
            let first = state.chunks.iter().position(is_wanted)?;
            let more =
                state.chunks[first + 1..].iter().take_while(|it| is_wanted(it) && !it.starts_slice).count();
            state.chunks[first + more].is_closed = true;
            let chunks = &state.chunks[first..=first + more];
            let batches: Vec<_> = chunks.iter().filter_map(Chunk::batches).flatten().cloned().collect();
            let size: Backlog = chunks.iter().map(|chunk| chunk.size).sum();
            Some(((chunks[0].from, chunks[more].to), batches, total(chunks), size.since))
        });
        let Some(((from, to), batches, report, since)) = taken else { return Ok(false) };
        fs::create_dir_all(&tail.dir).map_err(Error::io("create", &tail.dir))?;
        let parts = stream::persist(&batches, &tail.dir, &format!("{from}-{to}"))?;
        step("persist", "written");
        let _freed_outside_the_lock: Option<Vec<Chunk>> = tail.change(|state| {
            state.has_stale_files = true;
            // The tail may have been published or thrown away meanwhile.
            let places = state.place_of(from)?..state.place_of(to)?;
            let is_published = state.chunks[places.clone()].iter().any(|chunk| chunk.published_at.is_some());
            let chunk = (!is_published).then(|| Chunk::persisted((from, to), parts, report, since))?;
            Some(state.chunks.splice(places, [chunk]).collect())
        });
        self.persists.fetch_add(1, Ordering::Relaxed);
        drop(disk);
        self.write_manifest(tail).map(|()| true)
    }

    /// Persists all that has been read from Kafka.
    pub fn persist_topics(&self) -> Result<(), Error> {
        for tail in self.tails().iter().filter(|tail| matches!(tail.key.origin, Origin::Kafka(_))) {
            while self.persist(tail, u64::MAX)? {}
        }
        Ok(())
    }

    /// Persists a slice, and returns its rows and what was read for it.
    pub(super) fn persist_slice(
        &self,
        tail: &Tail,
        from: u64,
        to: u64,
    ) -> Result<(Vec<Rows>, Report), Error> {
        while self.persist(tail, to)? {}
        let slice = tail.change(|state| {
            let chunks = state.chunks.get(state.place_of(from)?..state.place_of(to)?)?;
            let rows = chunks.iter().map(|chunk| chunk.rows.parts().map(|_| chunk.rows.clone()));
            Some((rows.collect::<Option<_>>()?, total(chunks)))
        });
        slice.ok_or_else(|| {
            Error::Unavailable(format!("this node no longer has the events from {from} to {to}"))
        })
    }

    /// Makes a tail's files those of its unpublished parts. Published ones stay mapped without their names.
    pub(super) fn write_manifest(&self, tail: &Tail) -> Result<(), Error> {
        if !tail.change(|state| state.has_stale_files) {
            return Ok(());
        }
        let _disk = tail.disk.lock();
        // Once a file has no name, a change to it cannot be found any more.
        let _ = self.check(&tail.all_rows());
        let list = |chunk: &Chunk| {
            let parts = chunk.rows.parts()?.iter().map(|part| part.note().clone()).collect();
            Some(Listed { from: chunk.from, to: chunk.to, report: chunk.report.clone(), parts })
        };
        let chunks = tail.change(|state| {
            state.has_stale_files = false;
            state.unpublished().map_while(list).collect()
        });
        let manifest = Manifest { cluster: self.links.peers.cluster_id(), key: tail.key.clone(), chunks };
        manifest.write(&tail.dir).map_err(Error::io("write to", &tail.dir))
    }
}
