//! The entries of a bulk log, in files that only grow. Every call here blocks.
//!
//! A command is written once and never moved, and its room is given back by removing its file. The
//! caller makes one change at a time. Reads may run beside any change.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use openraft::LogIdOptionExt;
use parking_lot::{Mutex, RwLock};

use super::frame::{self, HEAD_BYTES};
use super::scan::{Layout, Segment, path, scan};
use crate::raft::{Entry, LogId};
use crate::storage::db::{Db, Durability};

/// A file takes no more entries once it is this long.
pub const SEGMENT_BYTES: u32 = 16 << 20;
/// Smaller entries are gathered into one write. Larger ones go to the file as they are.
const BUFFER_BYTES: usize = 64 << 10;

pub struct Segments {
    dir: PathBuf,
    layout: Mutex<Layout>,
    /// The last file, if this process made it and it takes more entries.
    tail: Mutex<Option<BufWriter<File>>>,
    /// Keeps a file from being cut while it is read.
    cutting: RwLock<()>,
}

impl Segments {
    /// Unless it is `read_only`, this clears away what a crash left, and makes the rest durable.
    pub fn open(dir: PathBuf, db: &Db, read_only: bool) -> io::Result<Self> {
        let (layout, spent) = scan(&dir, db.purged()?, db.synced()?)?;
        if !read_only {
            spent.iter().try_for_each(fs::remove_file)?;
            layout.segments.back().map(|last| cut(&dir, last)).transpose()?;
            sync_dir(&dir)?;
        }
        Ok(Self { dir, layout: Mutex::new(layout), tail: Mutex::new(None), cutting: RwLock::new(()) })
    }

    /// The id of the last entry, whether it is present or purged.
    pub fn last_log_id(&self) -> Option<LogId> {
        self.layout.lock().last
    }

    /// Writes and syncs entries. `committed` is then recorded, as far as the files reach.
    pub fn append(&self, db: &Db, entries: &[Entry], committed: Option<LogId>) -> io::Result<()> {
        let mut tail = self.tail.lock();
        // Once for each file, so that a power cut leaves little to check and to commit again.
        let mut durability = Durability::Buffered;
        let mut rest = entries;
        while let Some(first) = rest.first() {
            let mut file = match tail.take() {
                Some(file) => file,
                None => {
                    durability = Durability::Synced;
                    self.begin_file(first.log_id.index)?
                }
            };
            let end;
            (rest, end) = self.fill(&mut file, rest)?;
            *tail = (end < SEGMENT_BYTES).then_some(file);
        }
        let last = self.last_log_id();
        db.save_progress(last.next_index(), committed.min(last), durability)
    }

    fn begin_file(&self, first: u64) -> io::Result<BufWriter<File>> {
        let file = File::create_new(path(&self.dir, first))?;
        sync_dir(&self.dir)?;
        self.layout.lock().segments.push_back(Segment { first, ends: Vec::new() });
        Ok(BufWriter::with_capacity(BUFFER_BYTES, file))
    }

    /// Writes to the last file until it is full, and syncs it. Returns the entries left, and its length.
    fn fill<'e>(&self, file: &mut BufWriter<File>, entries: &'e [Entry]) -> io::Result<(&'e [Entry], u32)> {
        let position = self.layout.lock().segments.back().map(|last| (last.next(), last.bytes()));
        let (next, mut end) = position.unwrap_or_default();
        let (mut ends, mut last) = (Vec::new(), None);
        for (index, entry) in (next..).zip(entries) {
            if end >= SEGMENT_BYTES {
                break;
            }
            if entry.log_id.index != index {
                return Err(io::Error::other(format!(
                    "entry {} came in place of {index}",
                    entry.log_id.index
                )));
            }
            let (head, body) = frame::encode(entry)?;
            end = u32::try_from(end as usize + HEAD_BYTES + body.len()).map_err(io::Error::other)?;
            file.write_all(&head)?;
            file.write_all(&body)?;
            ends.push(end);
            last = Some(entry.log_id);
        }
        file.flush()?;
        file.get_ref().sync_data()?;
        let mut layout = self.layout.lock();
        layout.last = last;
        if let Some(segment) = layout.segments.back_mut() {
            segment.ends.extend(&ends);
        }
        Ok((&entries[ends.len()..], end))
    }

    /// The first of the entries present in `indexes`, and those after it in its file, stopping after
    /// the one that reaches `bytes_max`.
    pub fn entries(&self, indexes: Range<u64>, bytes_max: usize) -> io::Result<Vec<Entry>> {
        let _reading = self.cutting.read();
        let layout = self.layout.lock();
        let start = indexes.start.max(layout.purged.next_index());
        let at = layout.segments.partition_point(|segment| segment.next() <= start);
        let Some(segment) = layout.segments.get(at) else { return Ok(Vec::new()) };
        let (start, end) = (start.max(segment.first), indexes.end.min(segment.next()));
        if start >= end {
            return Ok(Vec::new());
        }
        let offset = segment.offset(start);
        let length_to = |index| (segment.offset(index) - offset) as usize;
        let end = (start + 1..end).find(|&index| length_to(index) >= bytes_max).unwrap_or(end);
        // Opened under the lock, before a purge can remove it.
        let (file, length) = (File::open(path(&self.dir, segment.first))?, length_to(end));
        drop(layout);

        let mut bytes = vec![0; length];
        file.read_exact_at(&mut bytes, offset.into())?;
        let mut bytes = Bytes::from(bytes);
        (start..end).map(|index| frame::decode(&mut bytes, index)).collect()
    }

    /// Removes the entries after `last`. A crash leaves some of them, but no gap.
    pub fn truncate(&self, db: &Db, last: Option<LogId>) -> io::Result<()> {
        let first = last.next_index();
        if first >= self.last_log_id().next_index() {
            return Ok(());
        }
        *self.tail.lock() = None;
        db.save_progress(first, db.committed()?.min(last), Durability::Synced)?;
        let _cutting = self.cutting.write();
        let mut layout = self.layout.lock();
        let live = layout.purged.next_index();
        while let Some(gone) = layout.segments.pop_back_if(|segment| segment.first.max(live) >= first) {
            fs::remove_file(path(&self.dir, gone.first))?;
            sync_dir(&self.dir)?;
        }
        if let Some(segment) = layout.segments.back_mut() {
            segment.ends.truncate((first - segment.first) as usize);
            cut(&self.dir, segment)?;
        }
        layout.last = last.max(layout.purged);
        Ok(())
    }

    /// Drops the entries through `last`, and returns the files that held no others. Removing them can be
    /// slow, and is left to the caller, or else to the next start.
    pub fn purge(&self, db: &Db, last: LogId) -> io::Result<Vec<PathBuf>> {
        if Some(last) <= self.layout.lock().purged {
            return Ok(Vec::new());
        }
        db.save_purged(last)?;
        let mut tail = self.tail.lock();
        let mut layout = self.layout.lock();
        layout.purged = Some(last);
        let mut spent = Vec::new();
        while let Some(gone) = layout.segments.pop_front_if(|segment| segment.next() <= last.index + 1) {
            spent.push(path(&self.dir, gone.first));
        }
        if layout.segments.is_empty() {
            (layout.last, *tail) = (Some(last), None);
        }
        Ok(spent)
    }
}

/// Makes a file end, durably, where its last entry does.
fn cut(dir: &Path, segment: &Segment) -> io::Result<()> {
    let file = OpenOptions::new().write(true).open(path(dir, segment.first))?;
    file.set_len(segment.bytes().into())?;
    file.sync_all()
}

fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}
