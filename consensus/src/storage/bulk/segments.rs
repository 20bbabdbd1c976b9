//! The entries of a bulk log, in files that only grow. Every call here blocks.
//!
//! A command is written once and never moved, and its room is given back by removing its file. The
//! caller makes one change at a time, except that a purge may run beside an append if it leaves a synced
//! entry. Reads and records may run beside any change.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use dolmen_sabotage::Bug;
use openraft::LogIdOptionExt;
use parking_lot::{Mutex, RwLock};

use super::frame::{self, HEAD_BYTES};
use super::scan::{Layout, Segment, path, scan};
use crate::raft::{Entry, LogId};
use crate::storage::db::{Db, Durability};

/// A file takes no more entries once it is this long.
pub const SEGMENT_BYTES: u32 = 16 << 20;
/// Nor once so much of it is purged, or a trickle of small entries would keep that room for long.
const PURGED_BYTES_MAX: u32 = 1 << 20;
/// Smaller entries are gathered into one write. Larger ones go to the file as they are.
const BUFFER_BYTES: usize = 64 << 10;

pub struct Segments {
    dir: PathBuf,
    layout: Mutex<Layout>,
    /// The last file, if this process made it and it takes more entries.
    tail: Mutex<Option<BufWriter<File>>>,
    /// Keeps a file from being cut while it is read.
    cutting: RwLock<()>,
    /// What the database says is committed. It is locked while that is changed.
    recorded: Mutex<Option<LogId>>,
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
        let (layout, recorded) = (Mutex::new(layout), Mutex::new(db.committed()?));
        Ok(Self { dir, layout, tail: Mutex::new(None), cutting: RwLock::new(()), recorded })
    }

    /// The id of the last entry, whether it is present or purged.
    pub fn last_log_id(&self) -> Option<LogId> {
        self.layout.lock().last
    }

    /// Writes and syncs entries. That takes one sync, and two more for each new file.
    pub fn append(&self, db: &Db, entries: &[Entry], committed: Option<LogId>) -> io::Result<()> {
        let mut tail = self.tail.lock();
        let (mut rest, mut began_file) = (entries, false);
        while let Some(first) = rest.first() {
            let mut file = match tail.take().filter(|_| self.last_file_takes_more()) {
                Some(file) => file,
                None => {
                    began_file = true;
                    self.begin_file(first.log_id.index)?
                }
            };
            rest = self.fill(&mut file, rest)?;
            // A file that is open keeps its room when it is removed.
            *tail = self.last_file_takes_more().then_some(file);
        }
        if began_file {
            // So that the loss of the file would be noticed.
            self.record(db, committed)?;
            db.sync()?;
        }
        Ok(())
    }

    /// Tells the database how far the files reach, and how much of that is committed. It does not sync.
    pub fn record(&self, db: &Db, committed: Option<LogId>) -> io::Result<()> {
        let mut recorded = self.recorded.lock();
        let last = self.last_log_id();
        *recorded = committed.min(last).max(*recorded);
        db.save_progress(last.next_index(), *recorded, Durability::Buffered)
    }

    fn last_file_takes_more(&self) -> bool {
        let layout = self.layout.lock();
        layout.segments.back().is_some_and(|last| {
            let live = layout.purged.next_index().clamp(last.first, last.next());
            last.bytes() < SEGMENT_BYTES && last.offset(live) < PURGED_BYTES_MAX
        })
    }

    fn begin_file(&self, first: u64) -> io::Result<BufWriter<File>> {
        self.last_log_id().map_or(Ok(()), |last| check_order(first, last.index + 1))?;
        let mut file = BufWriter::with_capacity(BUFFER_BYTES, File::create_new(path(&self.dir, first))?);
        sync_dir(&self.dir)?;
        file.write_all(&frame::encode_mark(first))?;
        self.layout.lock().segments.push_back(Segment { first, ends: Vec::new() });
        Ok(file)
    }

    /// Writes to the last file until it is full, and syncs it. Returns the entries left.
    fn fill<'e>(&self, file: &mut BufWriter<File>, entries: &'e [Entry]) -> io::Result<&'e [Entry]> {
        let position = self.layout.lock().segments.back().map(|last| (last.next(), last.bytes()));
        let (next, mut end) = position.unwrap_or_default();
        let (mut ends, mut last) = (Vec::new(), None);
        for (index, entry) in (next..).zip(entries) {
            if end >= SEGMENT_BYTES {
                break;
            }
            check_order(entry.log_id.index, index)?;
            let (head, body) = frame::encode(entry)?;
            end = u32::try_from(end as usize + HEAD_BYTES + body.len()).map_err(io::Error::other)?;
            file.write_all(&head)?;
            file.write_all(&body)?;
            ends.push(end);
            last = Some(entry.log_id);
        }
        if Bug::AcknowledgeBeforeSync.is_planted() {
            file.get_ref().sync_data()?;
            file.flush()?;
        } else {
            file.flush()?;
            file.get_ref().sync_data()?;
        }
        // It reaches the disk with the next sync, if not before.
        file.get_ref().write_all_at(&frame::encode_mark(last.next_index()), 0)?;
        let mut layout = self.layout.lock();
        layout.last = last;
        if let Some(segment) = layout.segments.back_mut() {
            segment.ends.extend(&ends);
        }
        Ok(&entries[ends.len()..])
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
        let mut recorded = self.recorded.lock();
        *recorded = last.min(*recorded);
        db.save_progress(first, *recorded, Durability::Synced)?;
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
    /// slow, and is left to the caller, who must sync the database first, or else to the next start.
    pub fn purge(&self, db: &Db, last: LogId) -> io::Result<Vec<PathBuf>> {
        if Some(last) <= self.layout.lock().purged {
            return Ok(Vec::new());
        }
        let leaves_none = self.last_log_id().next_index() <= last.index + 1;
        if leaves_none {
            *self.tail.lock() = None;
        }
        // The next file may then begin after a gap, which only this record explains.
        db.save_purged(last, if leaves_none { Durability::Synced } else { Durability::Buffered })?;
        let mut layout = self.layout.lock();
        layout.purged = Some(last);
        if leaves_none {
            layout.last = Some(last);
        }
        let mut spent = Vec::new();
        while let Some(gone) = layout.segments.pop_front_if(|segment| segment.next() <= last.index + 1) {
            spent.push(path(&self.dir, gone.first));
        }
        Ok(spent)
    }
}

fn check_order(index: u64, expected: u64) -> io::Result<()> {
    if index != expected {
        return Err(io::Error::other(format!("entry {index} came in place of {expected}")));
    }
    Ok(())
}

/// Makes a file end, durably, where its last entry does. At no step does its mark promise too much.
fn cut(dir: &Path, segment: &Segment) -> io::Result<()> {
    let file = OpenOptions::new().write(true).open(path(dir, segment.first))?;
    file.sync_data()?;
    file.write_all_at(&frame::encode_mark(segment.next()), 0)?;
    file.sync_data()?;
    file.set_len(segment.bytes().into())?;
    file.sync_all()
}

fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}
