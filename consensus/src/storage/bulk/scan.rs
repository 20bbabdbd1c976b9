//! Finding the entries in a directory of segment files, and telling a crash from damage.
//!
//! Each file's mark says how far it is known to be synced, and so does the database, in case a file is lost.
//! Up to there every entry must be present. Beyond, a crash may have left anything, so the log ends before
//! the first entry that is not whole.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};

use openraft::LogIdOptionExt;

use super::frame::{HEAD_BYTES, Head, MARK_BYTES, decode_mark};
use crate::raft::LogId;
use crate::storage::damaged;

/// Where the entries of one file are.
pub struct Segment {
    /// The index of its first entry, and its name.
    pub first: u64,
    /// The offset after each entry.
    pub ends: Vec<u32>,
}

impl Segment {
    pub fn next(&self) -> u64 {
        self.first + self.ends.len() as u64
    }

    /// Where an entry begins. `index` is from `first` to `next`.
    pub fn offset(&self, index: u64) -> u32 {
        (index - self.first).checked_sub(1).map_or(MARK_BYTES as u32, |before| self.ends[before as usize])
    }

    pub fn bytes(&self) -> u32 {
        self.offset(self.next())
    }
}

pub fn path(dir: &Path, first: u64) -> PathBuf {
    dir.join(format!("{first:020}"))
}

/// What the files hold.
pub struct Layout {
    /// Without gaps, and each with an entry that is not purged.
    pub segments: VecDeque<Segment>,
    pub purged: Option<LogId>,
    /// The last entry, whether it is present or purged.
    pub last: Option<LogId>,
}

/// Changes nothing. Also returns the files that hold no entry of the log.
pub fn scan(dir: &Path, purged: Option<LogId>, mut synced: u64) -> io::Result<(Layout, Vec<PathBuf>)> {
    let firsts = list(dir).map_err(|error| damaged(format!("cannot list {}: {error}", dir.display())))?;
    let mut layout = Layout { segments: VecDeque::new(), purged, last: purged };
    let mut spent = Vec::new();
    let missing = |index: u64| damaged(format!("log entry {index} is missing or damaged"));
    for (at, &first) in firsts.iter().enumerate() {
        if firsts.get(at + 1).is_some_and(|&next| next <= purged.next_index()) {
            spent.push(path(dir, first));
            continue;
        }
        // A file is synced before the next is made, so only the last can end early.
        let expected = layout.last.next_index();
        if first > expected || first < expected && !layout.segments.is_empty() {
            return Err(missing(expected));
        }
        match walk(File::open(path(dir, first))?, first, &mut synced)? {
            (segment, Some(last)) if last.index >= expected => {
                layout.segments.push_back(segment);
                layout.last = Some(last);
            }
            _ => spent.push(path(dir, first)),
        }
    }
    if layout.last.next_index() < synced {
        return Err(missing(layout.last.next_index()));
    }
    Ok((layout, spent))
}

fn list(dir: &Path) -> io::Result<Vec<u64>> {
    let mut firsts = Vec::new();
    for file in fs::read_dir(dir)? {
        let name = file?.file_name();
        firsts
            .extend(name.to_str().filter(|name| name.len() == 20).and_then(|name| name.parse::<u64>().ok()));
    }
    firsts.sort_unstable();
    Ok(firsts)
}

/// The whole entries at the start of a file, and the id of the last. The body of a synced entry is
/// skipped: it is checked whenever it is read. `synced` is raised to the file's mark.
fn walk(file: File, first: u64, synced: &mut u64) -> io::Result<(Segment, Option<LogId>)> {
    let length = file.metadata()?.len().min(u32::MAX.into());
    let mut reader = BufReader::new(file);
    if length >= MARK_BYTES as u64 {
        let mut mark = [0; MARK_BYTES];
        reader.read_exact(&mut mark)?;
        *synced = decode_mark(&mark).unwrap_or(0).max(*synced);
    }
    let (mut segment, mut last) = (Segment { first, ends: Vec::new() }, None);
    let (mut head, mut body) = ([0; HEAD_BYTES], Vec::new());
    loop {
        let start = u64::from(segment.bytes()) + HEAD_BYTES as u64;
        if start > length {
            break;
        }
        reader.read_exact(&mut head)?;
        let Some(head) = Head::decode(&head, segment.next()) else { break };
        let end = start + u64::from(head.length);
        if end > length {
            break;
        }
        if head.id.index < *synced {
            reader.seek_relative(head.length.into())?;
        } else {
            body.resize(head.length as usize, 0);
            reader.read_exact(&mut body)?;
            if !head.matches(&body) {
                break;
            }
        }
        segment.ends.push(end as u32);
        last = Some(head.id);
    }
    Ok((segment, last))
}
