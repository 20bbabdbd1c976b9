//! Keeps rows on disk between reading and merging.
//!
//! A full buffer is written as *parts*: small segments, each within one interval. Each thread appends
//! its parts to a scratch file of its own, so the number of open files never follows the number of
//! intervals.
//!
//! An input in no order of time makes a part for every interval at every spill, which is too many to
//! list in memory. So the parts of an interval form a chain on disk: after each comes the address of
//! the one before, and the [`Ledger`] holds only the address of the last.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufWriter, Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use dolmen_model::{Granularity, Interval, Invalid, Timestamp, invalid};
use dolmen_segment::{RowBuffer, Segment, Summary, WriteOptions};

use super::Job;
use crate::LoadError;
use crate::spec::{Mode, Rules};

/// What [`write()`] needs for each row, to put the rows in order of time.
pub const BYTES_PER_ROW: usize = size_of::<(Timestamp, u32)>() + size_of::<u32>();

pub const WRITE_BUFFER_BYTES: usize = 64 << 10;

/// The address and size of a part.
#[derive(Debug, Clone, Copy)]
pub struct Part {
    file: u64,
    offset: u64,
    bytes: u64,
    pub rows: u64,
    pub merge_memory: u64,
}

/// The address of the part before, or zeros if there is none.
type Link = [[u8; 8]; 5];

fn to_link(part: Option<Part>) -> Link {
    part.map_or([0; 5], |part| [part.file, part.offset, part.bytes, part.rows, part.merge_memory])
        .map(u64::to_le_bytes)
}

fn from_link(link: Link) -> Option<Part> {
    let [file, offset, bytes, rows, merge_memory] = link.map(u64::from_le_bytes);
    (rows > 0).then_some(Part { file, offset, bytes, rows, merge_memory })
}

/// Whose parts form one chain, and may share a segment.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot {
    pub interval: Interval,
    pub partition: u32,
    pub piece: u32,
    /// How many the interval has.
    pub partitions: u32,
}

impl Slot {
    pub fn whole(interval: Interval) -> Self {
        Self { interval, partition: 0, piece: 0, partitions: 0 }
    }
}

/// What has been spilled and not yet merged.
#[derive(Debug, Default)]
pub struct Ledger {
    last_parts: BTreeMap<Slot, Part>,
    /// The days that have rows, condensed. They are kept only if they are to be replaced.
    days: Vec<Interval>,
}

impl Ledger {
    pub fn intervals(&self) -> impl Iterator<Item = Interval> {
        self.last_parts.keys().map(|slot| slot.interval)
    }

    /// A slot's parts, the latest first.
    pub fn list(&self, slot: Slot, scratch: &Scratch<'_>) -> Result<Vec<Part>, LoadError> {
        let mut parts = Vec::from_iter(self.last_parts.get(&slot).copied());
        while let Some(&last) = parts.last()
            && let Some(previous) = scratch.previous(last).map_err(LoadError::Scratch)?
        {
            parts.push(previous);
        }
        Ok(parts)
    }

    pub fn has(&self, slot: Slot) -> bool {
        self.last_parts.contains_key(&slot)
    }

    pub fn forget(&mut self, slot: Slot) {
        self.last_parts.remove(&slot);
    }

    pub fn take_days(&mut self) -> Vec<Interval> {
        std::mem::take(&mut self.days)
    }

    /// Takes parts of the earliest slot that has any: one, and more while `fits` accepts their
    /// total rows and merge memory.
    pub fn take_parts(
        &mut self,
        scratch: &Scratch<'_>,
        fits: impl Fn(u64, u64) -> bool,
    ) -> Result<Option<(Slot, Vec<Part>)>, LoadError> {
        let Some((slot, mut part)) = self.last_parts.pop_first() else { return Ok(None) };
        let (mut parts, mut rows, mut memory) = (vec![part], part.rows, part.merge_memory);
        while let Some(previous) = scratch.previous(part).map_err(LoadError::Scratch)? {
            part = previous;
            (rows, memory) = (rows + part.rows, memory + part.merge_memory);
            if !fits(rows, memory) {
                self.last_parts.insert(slot, part);
                break;
            }
            parts.push(part);
        }
        // The merge sorts fastest when the rows come nearly in order, as they did in the input.
        parts.reverse();
        Ok(Some((slot, parts)))
    }
}

/// The scratch directory, with a file of parts for each thread.
pub struct Scratch<'a> {
    pub directory: &'a Path,
    files: Vec<(PathBuf, File)>,
}

impl<'a> Scratch<'a> {
    pub fn create(directory: &'a Path, threads: usize) -> Result<Self, LoadError> {
        let create = |thread| {
            let path = directory.join(format!("parts-{thread}"));
            File::create_new(&path).map(|file| (path, file))
        };
        let files = (0..threads).map(create).collect::<Result<_, _>>().map_err(LoadError::Scratch)?;
        Ok(Self { directory, files })
    }

    pub fn file(&self, thread: usize) -> &File {
        &self.files[thread].1
    }

    pub fn read(&self, part: Part) -> Result<Segment, LoadError> {
        let (path, file) = &self.files[part.file as usize];
        let mut bytes = vec![0; part.bytes as usize];
        file.read_exact_at(&mut bytes, part.offset).map_err(LoadError::Scratch)?;
        Ok(Segment::from_bytes(path.to_string_lossy(), bytes)?)
    }

    pub fn remove(self) -> Result<(), LoadError> {
        self.files.iter().try_for_each(|(path, _)| fs::remove_file(path)).map_err(LoadError::Scratch)
    }

    fn previous(&self, part: Part) -> io::Result<Option<Part>> {
        let mut link = Link::default();
        self.files[part.file as usize].1.read_exact_at(link.as_flattened_mut(), part.offset + part.bytes)?;
        match from_link(link) {
            Some(part) if part.file >= self.files.len() as u64 => Err(io::ErrorKind::InvalidData.into()),
            previous => Ok(previous),
        }
    }
}

/// Appends all of a buffer's rows to the thread's scratch file.
pub fn write(job: &Job<'_>, thread: usize, buffer: &RowBuffer) -> Result<(), LoadError> {
    let (spec, mut file) = (job.spec, job.scratch.file(thread));
    let mut offset = file.stream_position().map_err(LoadError::Scratch)?;
    let mut out = BufWriter::with_capacity(WRITE_BUFFER_BYTES, file);
    let options = WriteOptions { rollup: spec.schema.rollup, temporary: true };
    let mut timed: Vec<(Timestamp, u32)> = buffer.times().iter().copied().zip(0..).collect();
    timed.sort_unstable();
    if spec.mode == Mode::ReplaceDays {
        note_days(job, &timed)?;
    }
    for (interval, run) in runs(&timed, &spec.schema.segment_granularity) {
        for piece in run.chunks(spec.tuning.segment_rows_max as usize) {
            job.progress.check_cancelled()?;
            let rows: Vec<u32> = piece.iter().map(|&(_, row)| row).collect();
            let summary = buffer.write(&rows, options, &mut out)?;
            link(job, Slot::whole(interval), (thread, &mut offset), summary, &mut out)?;
        }
    }
    out.flush().map_err(LoadError::Scratch)
}

/// Makes the part that has just been written at `offset` the last of its slot, and moves past it.
pub fn link(
    job: &Job<'_>,
    slot: Slot,
    (thread, offset): (usize, &mut u64),
    Summary { bytes, rows, merge_memory, .. }: Summary,
    out: &mut impl Write,
) -> Result<(), LoadError> {
    let part = Part { file: thread as u64, offset: *offset, bytes, rows: rows.into(), merge_memory };
    let mut ledger = job.ledger.lock();
    let previous = ledger.last_parts.insert(slot, part);
    if ledger.last_parts.len() > job.limits.segments_max {
        return Err(too_many_segments(job).into());
    }
    drop(ledger);
    *offset += bytes + size_of::<Link>() as u64;
    out.write_all(to_link(previous).as_flattened()).map_err(LoadError::Scratch)
}

pub fn too_many_segments(job: &Job<'_>) -> Invalid {
    let fix = match job.spec.schema.rules {
        _ if job.spec.partitioning.is_some() => "use a coarser segmentGranularity or fewer partitions",
        Rules::Druid => "use a coarser segmentGranularity or a greater maxRowsPerSegment",
        Rules::Exact => "use a coarser --segment-granularity",
    };
    invalid!(
        "the load would make more than {} segments; {fix}, or load less at a time",
        job.limits.segments_max
    )
}

fn note_days(job: &Job<'_>, timed: &[(Timestamp, u32)]) -> Result<(), Invalid> {
    let mut ledger = job.ledger.lock();
    let mut days = ledger.take_days();
    days.extend(runs(timed, &Granularity::DAY).map(|(day, _)| day));
    ledger.days = Interval::condense(days);
    match job.limits.segments_max {
        limit if ledger.days.len() > limit => Err(invalid!(
            "--replace would replace more than {limit} separate spans of days; load less at a time"
        )),
        _ => Ok(()),
    }
}

/// Cuts rows that are in order of time into buckets.
fn runs<'a>(
    mut timed: &'a [(Timestamp, u32)],
    granularity: &Granularity,
) -> impl Iterator<Item = (Interval, &'a [(Timestamp, u32)])> {
    std::iter::from_fn(move || {
        let bucket = granularity.bucket(timed.first()?.0);
        let run = timed.split_off(..timed.partition_point(|&(time, _)| time < bucket.end))?;
        Some((bucket, run))
    })
}
