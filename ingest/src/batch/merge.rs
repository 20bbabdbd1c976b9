//! Turns each interval's parts into its final segments.
//!
//! A segment gets as many parts as its limit on rows and one thread's memory allow. Rows roll up
//! only within a segment, as in Druid's dynamic partitioning.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};

use dolmen_model::{Shard, invalid};
use dolmen_segment::{Error, Field, Summary, WriteOptions};
use parking_lot::Mutex;

use super::partition::describe;
use super::spill::{Slot, WRITE_BUFFER_BYTES, too_many_segments};
use super::{BuiltSegment, Job, Progress};
use crate::{LoadError, Paced};

type Built = (BuiltSegment, Option<Shard>);

/// Empties the ledger, and returns the segments in order of interval.
pub fn run(job: &Job<'_>) -> Result<Vec<Built>, LoadError> {
    let fields = job.catalog.lock().fields(&job.spec.schema);
    let (segments, count) = (Mutex::new(Vec::new()), AtomicUsize::new(0));
    job.on_every_thread(|_| {
        while !job.should_stop() {
            match build_next(job, &fields, &count) {
                Ok(Some((slot, segment))) => segments.lock().push((slot, segment)),
                Ok(None) => break,
                Err(error) => job.fail(0, error),
            }
        }
    });
    job.take_failure()?;
    let mut segments = segments.into_inner();
    segments.sort_unstable_by_key(|&(slot, _)| slot);
    Ok(segments.into_iter().map(|(_, segment)| segment).collect())
}

fn build_next(
    job: &Job<'_>,
    fields: &[Field],
    count: &AtomicUsize,
) -> Result<Option<(Slot, Built)>, LoadError> {
    let rows_max = u64::from(job.spec.tuning.segment_rows_max);
    let fits = |rows, memory| rows <= rows_max && memory <= job.limits.merge_bytes;
    let mut ledger = job.ledger.lock();
    let Some((slot, parts)) = ledger.take_parts(&job.scratch, fits)? else { return Ok(None) };
    if job.spec.partitioning.is_some() && job.spec.schema.rollup && ledger.has(slot) {
        let cause = invalid!(
            "a partition of {} cannot be rolled up whole in the load's memory; use fewer partitions, a finer \
             segmentGranularity or more --memory",
            slot.interval
        );
        return Err(cause.into());
    }
    drop(ledger);
    let number = count.fetch_add(1, Ordering::Relaxed);
    if number >= job.limits.segments_max {
        return Err(too_many_segments(job).into());
    }
    let parts = parts.into_iter().map(|part| job.scratch.read(part)).collect::<Result<Vec<_>, _>>()?;

    let mut path = job.scratch.directory.join(format!("segment-{number}"));
    path.shrink_to_fit();
    let options = WriteOptions { rollup: job.spec.schema.rollup, temporary: false };
    let summary =
        write_file(&path, job.progress, |out| dolmen_segment::merge(&parts, fields, options, out))??;
    drop(parts);
    let shard = job.spec.partitioning.as_ref().map(|spec| describe(&path, spec, slot)).transpose()?.flatten();
    let segment = BuiltSegment { path, interval: slot.interval, rows: summary.rows, bytes: summary.bytes };
    Ok(Some((slot, (segment, shard))))
}

/// Creates a file, and has `write` fill it with a segment. The inner error is the one that `write` gave.
pub fn write_file(
    path: &Path,
    progress: &Progress,
    write: impl FnOnce(&mut dyn Write) -> Result<Summary, Error>,
) -> Result<Result<Summary, Error>, LoadError> {
    let file = File::create_new(path).map_err(LoadError::Scratch)?;
    let mut out =
        Cancellable { out: BufWriter::with_capacity(WRITE_BUFFER_BYTES, Paced::new(file)), progress };
    let written = write(&mut out);
    progress.check_cancelled()?;
    out.flush().map_err(LoadError::Scratch)?;
    Ok(written)
}

/// Fails once the load is cancelled, which ends a long merge at its next column.
struct Cancellable<'a, W> {
    out: W,
    progress: &'a Progress,
}

impl<W: Write> Write for Cancellable<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.progress.check_cancelled().map_err(io::Error::other)?;
        self.out.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
