//! One thread's part in reading: it parses chunks into a buffer of its own, and spills that when full.

use dolmen_model::invalid;
use memchr::memchr;
use parking_lot::Mutex;

use super::progress::Tally;
use super::reader::{Chunk, Reader};
use super::{BadRow, Job, spill};
use crate::LoadError;
use crate::format::{Fault, Framing, Parser, Record};
use crate::rows::{Outcome, RowBuilder};
use crate::spec::Reading;

/// Measuring a buffer takes time in its columns, so it is done this many times as it fills.
const MEASUREMENTS_PER_BUFFER: usize = 16;
/// The most that a buffer is likely to grow by for a byte of text, and for a row besides.
const GROWTH_PER_BYTE: usize = 16;
const GROWTH_PER_ROW: usize = 128;

/// Returns when the input is over or the job has failed.
pub fn run(job: &Job<'_>, reader: &Mutex<Reader<'_>>, thread: usize) {
    let mut worker = Worker { job, thread, builder: RowBuilder::new(&job.spec.schema), unmeasured_bytes: 0 };
    let mut bytes = Vec::new();
    loop {
        let Some(chunk) = reader.lock().next_chunk(job, &mut bytes) else { break };
        let mut tally = Tally { processed_bytes: chunk.text_bytes as u64, ..Tally::default() };
        let read = worker.read(&chunk, &bytes, &mut tally);
        job.progress.add(tally, job.spec.tuning.saved_bad_rows_max);
        if let Err(error) = read.and_then(|()| worker.share_findings()) {
            return job.fail(chunk.position, error);
        }
    }
    if !job.should_stop()
        && let Err(error) = worker.spill()
    {
        job.fail(u64::MAX, error);
    }
}

struct Worker<'a> {
    job: &'a Job<'a>,
    thread: usize,
    builder: RowBuilder<'a>,
    /// An estimate of the buffer's growth since it was last measured.
    unmeasured_bytes: usize,
}

impl Worker<'_> {
    fn read(&mut self, chunk: &Chunk, bytes: &[u8], tally: &mut Tally) -> Result<(), LoadError> {
        let (file, spec) = (&chunk.file, self.job.spec);
        let time_key = self.builder.keys.want(&file.layout.time.name);
        let mut parser = Parser::flattening(&file.layout.format, spec.flattening(), &mut self.builder.keys)
            .map_err(|limit| invalid!("{}: {limit}", file.name))?;
        let mut record = Record::default();
        let framing = file.layout.format.framing();
        let notes_spans = matches!((&spec.reading, framing), (Reading::Detected(_), Framing::Quoted { .. }))
            && memchr(b'"', bytes).is_some();
        for framed in framing.records(bytes, chunk.line) {
            let position = chunk.position + framed.offset as u64;
            if notes_spans && memchr(b'\n', framed.bytes).is_some() {
                tally.spanning_rows += 1;
                tally
                    .first_spanning
                    .get_or_insert_with(|| (position, format!("{}, line {}", file.name, framed.line)));
            }
            let outcome = match parser.parse(framed.bytes, &mut self.builder.keys, &mut record) {
                Ok(false) => continue,
                Ok(true) => {
                    self.make_room(framed.bytes.len())?;
                    self.builder.add(&record, &file.layout.time, time_key, position)
                }
                Err(Fault::Limit(limit)) => {
                    return Err(invalid!("{}, line {}: {limit}", file.name, framed.line).into());
                }
                Err(fault) => Outcome::Unparseable(fault.describe(spec.schema.rules)),
            };
            let (count, cause) = match outcome {
                Outcome::Processed => (&mut tally.processed, None),
                Outcome::ThrownAway => (&mut tally.thrown_away, None),
                Outcome::ProcessedWithError(cause) => (&mut tally.processed_with_error, Some(cause)),
                Outcome::Unparseable(cause) => (&mut tally.unparseable, Some(cause)),
            };
            *count += 1;
            let Some(cause) = cause else { continue };
            if tally.bad_rows.len() < spec.tuning.saved_bad_rows_max {
                let cause = file.advice.iter().fold(cause, |cause, advice| format!("{cause}: {advice}"));
                let row =
                    BadRow { file: file.name.clone(), line: framed.line, cause, input: framed.excerpt() };
                tally.bad_rows.push((position, row));
            }
            if tally.bad_row_count() > spec.tuning.bad_rows_max {
                break;
            }
        }
        Ok(())
    }

    /// Spills the buffer if it is full, before a record of this length is added.
    #[inline]
    fn make_room(&mut self, record_bytes: usize) -> Result<(), LoadError> {
        let limit = self.job.limits.buffer_bytes;
        let mut is_full = self.builder.dense_bytes() > limit;
        if self.unmeasured_bytes > limit / MEASUREMENTS_PER_BUFFER {
            self.unmeasured_bytes = 0;
            let buffer = &self.builder.buffer;
            is_full |= buffer.bytes() + buffer.rows() * spill::BYTES_PER_ROW > limit;
        }
        self.unmeasured_bytes += record_bytes * GROWTH_PER_BYTE + GROWTH_PER_ROW;
        if is_full { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> Result<(), LoadError> {
        spill::write(self.job, self.thread, &self.builder.buffer)?;
        self.builder.buffer.clear();
        Ok(())
    }

    fn share_findings(&mut self) -> Result<(), LoadError> {
        let (schema, mut catalog) = (&self.job.spec.schema, self.job.catalog.lock());
        if self.builder.share_findings(&mut catalog) {
            catalog.check_width(schema)?;
            let columns = catalog.fields(schema).into_iter().map(|field| (field.name, field.kind)).collect();
            self.job.progress.set_columns(columns, catalog.doubts(schema));
        }
        Ok(())
    }
}
