//! Divides each interval's rows by their values, between reading and merging.
//!
//! Only then is it known how many rows an interval has. A sample of them gives the bounds of ranges, and
//! the size of each partition. Every part is then spilled again, as one smaller part for each partition.
//!
//! A partition that one thread could not merge is made as several pieces, by a hash of all that rollup
//! compares. So rows that can roll up always meet.

mod describe;
mod keys;

use std::io::{BufWriter, Seek, Write};
use std::sync::atomic::{AtomicUsize, Ordering};

pub use describe::describe;
use dolmen_model::{Interval, Shard, TIME_COLUMN};
use dolmen_segment::{Error, Splitter};
use keys::{KEY_BYTES_MAX, KeyReader};
use parking_lot::Mutex;

use super::Job;
use super::spill::{self, Part, Slot, WRITE_BUFFER_BYTES, too_many_segments};
use crate::LoadError;
use crate::spec::{Method, Partitioning};

const SAMPLE_ROWS_MAX: u64 = 1 << 17;
/// Parts need more memory for being smaller, and a sample is not exact.
const MEMORY_MARGIN: u64 = 2;

/// Where the rows of one interval go.
struct Division<'a> {
    /// The columns that choose the partition, and those that choose the piece.
    columns: &'a [String],
    all_columns: &'a [String],
    /// The least key of each range but the first. A hash has none.
    bounds: Option<Vec<Vec<u8>>>,
    /// How many each partition has.
    pieces: Vec<u32>,
}

pub fn run(job: &Job<'_>, spec: &Partitioning) -> Result<(), LoadError> {
    let dimensions = job.catalog.lock().fields(&job.spec.schema).into_iter().filter(|it| it.fold.is_none());
    let all_columns: Vec<_> = dimensions.map(|field| field.name).chain([TIME_COLUMN.into()]).collect();
    let columns = if spec.dimensions.is_empty() { &all_columns } else { &spec.dimensions };
    let intervals: Vec<Interval> = job.ledger.lock().intervals().collect();
    for interval in intervals {
        let parts = job.ledger.lock().list(Slot::whole(interval), &job.scratch)?;
        let mut division = Division { columns, all_columns: &all_columns, bounds: None, pieces: Vec::new() };
        division.plan(job, spec, &parts)?;
        if division.pieces != [1] {
            job.ledger.lock().forget(Slot::whole(interval));
            for_each(job, &parts, |thread, _, part| division.split(job, thread, interval, part))?;
        }
    }
    Ok(())
}

/// Shares the parts among the threads. `work` gets its thread's number and the part's.
fn for_each(
    job: &Job<'_>,
    parts: &[Part],
    work: impl Fn(usize, usize, Part) -> Result<(), LoadError> + Sync,
) -> Result<(), LoadError> {
    let next = AtomicUsize::new(0);
    job.on_every_thread(|thread| {
        while !job.should_stop() {
            let number = next.fetch_add(1, Ordering::Relaxed);
            let Some(&part) = parts.get(number) else { break };
            work(thread, number, part).unwrap_or_else(|error| job.fail(0, error));
        }
    });
    job.take_failure()
}

impl Division<'_> {
    fn plan(&mut self, job: &Job<'_>, spec: &Partitioning, parts: &[Part]) -> Result<(), LoadError> {
        let rows: u64 = parts.iter().map(|part| part.rows).sum();
        let memory: u64 = parts.iter().map(|part| part.merge_memory).sum();
        let for_memory = (memory * MEMORY_MARGIN).div_ceil(job.limits.merge_bytes.max(1));
        let count = match spec.method {
            Method::Hash { shards: Some(shards) } => shards.into(),
            _ => rows.div_ceil(spec.target_rows.into()).max(for_memory),
        };
        if count.max(for_memory) > job.limits.segments_max as u64 {
            return Err(too_many_segments(job).into());
        }
        self.pieces = vec![1; count as usize];
        if for_memory == 1 && (count == 1 || spec.method != Method::Range) {
            return Ok(());
        }
        let sample = self.sample(job, spec.method, parts, rows)?;
        let mut sizes = vec![0_u64; count as usize];
        if spec.method == Method::Range {
            let bound = |number: u64| sample[(number * sample.len() as u64 / count) as usize].clone();
            let mut bounds: Vec<_> = (1..count).map(bound).filter(|bound| *bound > sample[0]).collect();
            bounds.dedup();
            sizes.truncate(bounds.len() + 1);
            sample.iter().for_each(|key| sizes[bounds.partition_point(|bound| bound <= key)] += 1);
            self.bounds = Some(bounds);
        } else {
            let hash = |key: &[u8]| key.try_into().map_or(0, u64::from_be_bytes);
            sample.iter().for_each(|key| sizes[(hash(key) % count) as usize] += 1);
        }
        self.pieces = sizes
            .iter()
            .map(|size| (size * for_memory).div_ceil(sample.len() as u64).max(1) as u32)
            .collect();
        Ok(())
    }

    /// The keys or the hashes of some rows, in order. There is at least one.
    fn sample(
        &self,
        job: &Job<'_>,
        method: Method,
        parts: &[Part],
        rows: u64,
    ) -> Result<Vec<Vec<u8>>, LoadError> {
        let wanted = (job.limits.merge_bytes / (8 * KEY_BYTES_MAX as u64)).clamp(1, SAMPLE_ROWS_MAX);
        let (stride, sample) = (rows.div_ceil(wanted), Mutex::new(Vec::new()));
        for_each(job, parts, |_, number, part| {
            let part = job.scratch.read(part)?;
            let (mut reader, mut key) = (KeyReader::new(&part, self.columns), Vec::new());
            // Not every so many rows, which could keep step with a pattern in them.
            let is_picked =
                |&row: &usize| Shard::hash(((number as u64) << 32) + row as u64, None).is_multiple_of(stride);
            for row in (0..part.rows()).filter(|row| (number, *row) == (0, 0) || is_picked(row)) {
                match method {
                    Method::Range => reader.write_key(row, &mut key)?,
                    Method::Hash { .. } => key = reader.hash(row)?.to_be_bytes().into(),
                }
                sample.lock().push(key.clone());
            }
            Ok(())
        })?;
        let mut sample = sample.into_inner();
        sample.sort_unstable();
        Ok(sample)
    }

    fn split(&self, job: &Job<'_>, thread: usize, interval: Interval, part: Part) -> Result<(), LoadError> {
        let (part, partitions) = (job.scratch.read(part)?, self.pieces.len() as u32);
        let (mut reader, mut key) = (KeyReader::new(&part, self.columns), Vec::new());
        let mut whole_reader = KeyReader::new(&part, self.all_columns);
        let place = |row: usize| {
            let partition = match &self.bounds {
                Some(bounds) => {
                    reader.write_key(row, &mut key).map(|()| bounds.partition_point(|it| *it <= key))?
                }
                None => (reader.hash(row)? % u64::from(partitions)) as usize,
            };
            let piece = match self.pieces[partition] {
                1 => 0,
                // Hashed once more, as the same columns may have chosen the partition.
                pieces => Shard::hash(whole_reader.hash(row)?, None) % u64::from(pieces),
            };
            Ok((partition as u32, piece as u32, row as u32))
        };
        let mut places = (0..part.rows()).map(place).collect::<Result<Vec<_>, Error>>()?;
        places.sort_unstable();
        drop((reader, whole_reader));

        let (splitter, mut file) = (Splitter::new(&part)?, job.scratch.file(thread));
        drop(part);
        let mut offset = file.stream_position().map_err(LoadError::Scratch)?;
        let mut out = BufWriter::with_capacity(WRITE_BUFFER_BYTES, file);
        for run in places.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            job.progress.check_cancelled()?;
            let summary = splitter.write(run.iter().map(|place| place.2).collect(), &mut out)?;
            let slot = Slot { interval, partition: run[0].0, piece: run[0].1, partitions };
            spill::link(job, slot, (thread, &mut offset), summary, &mut out)?;
        }
        out.flush().map_err(LoadError::Scratch)
    }
}
