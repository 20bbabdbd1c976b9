//! The life of one task.
//!
//! It builds segments in a scratch directory, moves them to deep storage, and publishes them with one
//! command. A crash before that command is committed leaves only files, which the next start deletes
//! as it fails the task. After it, the task has succeeded whether or not anyone was told.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use dolmen_ingest::{Inputs, LoadSpec, Phase, Progress, Resources};
use dolmen_metadata::{BadRow, Command, Report, SegmentFile};
use dolmen_model::{ColumnType, Interval, Invalid};
use dolmen_segment::{Residence, Segment};
use tokio::sync::Notify;

use super::{Indexer, Stage};
use crate::error::blocking;
use crate::store::now;
use crate::{Error, Ticket, coordinator};

pub struct Job {
    pub id: Arc<str>,
    /// The first reason to fail. Later ones are only its effects.
    failure: OnceLock<Error>,
    progress: Progress,
    has_slot: AtomicBool,
    cancelled: Notify,
    _ticket: Ticket,
}

/// Segments that are durable but not yet visible.
struct Stored {
    segments: Vec<(Interval, SegmentFile)>,
    replaced: Vec<Interval>,
}

impl Job {
    pub fn new(id: Arc<str>, ticket: Ticket) -> Self {
        Self {
            id,
            failure: OnceLock::new(),
            progress: Progress::default(),
            has_slot: false.into(),
            cancelled: Notify::new(),
            _ticket: ticket,
        }
    }

    /// Stops the work, and returns the first reason that it was given.
    pub fn cancel(&self, reason: Error) -> Error {
        let reason = self.failure.get_or_init(|| reason).clone();
        self.progress.cancel();
        self.cancelled.notify_one();
        reason
    }

    pub fn failure(&self) -> Option<Error> {
        self.failure.get().cloned()
    }

    fn check_cancelled(&self) -> Result<(), Error> {
        self.failure().map_or(Ok(()), Err)
    }

    pub fn stage(&self) -> Stage {
        match self.progress.phase() {
            _ if !self.has_slot.load(Ordering::Relaxed) => Stage::Waiting,
            Phase::Reading => Stage::Reading,
            Phase::Merging => Stage::Merging,
        }
    }

    pub fn report(&self) -> Report {
        let report = self.progress.report();
        let bad_row = |row: dolmen_ingest::BadRow| BadRow {
            file: row.file,
            line: row.line,
            cause: row.cause,
            input: row.input,
        };
        Report {
            processed: report.processed,
            processed_bytes: report.processed_bytes,
            processed_with_error: report.processed_with_error,
            thrown_away: report.thrown_away,
            unparseable: report.unparseable,
            bad_rows: report.bad_rows.into_iter().map(bad_row).collect(),
            detected: report.detected,
            columns: report.columns,
        }
    }

    pub async fn run(self: Arc<Self>, indexer: Arc<Indexer>, spec: LoadSpec, inputs: Box<dyn Inputs>) {
        match self.load_and_publish(&indexer, spec, inputs).await {
            Ok(()) => tracing::info!(task = &*self.id, "task succeeded"),
            Err(error) => {
                let error = self.cancel(error);
                tracing::warn!(task = &*self.id, %error, "task failed");
                // If the publish did commit after all, this is refused and its files are no orphans.
                let failing = indexer.fail(&self.id, error).await;
                if let Err(error) =
                    failing.and(coordinator::delete_orphans(&indexer.store, &indexer.storage).await)
                {
                    tracing::warn!(task = &*self.id, %error, "cannot clear up after a task; the next start will");
                }
            }
        }
        indexer.jobs.lock().remove(&self.id);
    }

    async fn load_and_publish(
        self: &Arc<Self>,
        indexer: &Arc<Indexer>,
        mut spec: LoadSpec,
        inputs: Box<dyn Inputs>,
    ) -> Result<(), Error> {
        let stopped = || Error::Cancelled("the task was shut down".into());
        let _slot = tokio::select! {
            slot = indexer.slots.acquire() => slot.map_err(|_| stopped())?,
            () = self.cancelled.notified() => return Err(stopped()),
        };
        self.has_slot.store(true, Ordering::Relaxed);
        let version = indexer
            .store
            .latest()
            .task(&self.id)
            .filter(|task| task.ended.is_none())
            .ok_or_else(stopped)?
            .version;

        let (job, node) = (self.clone(), indexer.clone());
        let Stored { segments, replaced } = blocking(move || {
            let scratch = Scratch::create(node.scratch.join(version.to_string()))?;
            spec.follow_earlier_types(|data_source| earlier_types(&node, data_source));
            job.build(&node, &spec, inputs, &scratch.0, version)
        })
        .await?;
        self.check_cancelled()?;
        let publish =
            Command::Publish { task: self.id.clone(), segments, replaced, report: self.report(), at: now() };
        Ok(indexer.store.write(publish).await??)
    }

    fn build(
        &self,
        indexer: &Indexer,
        spec: &LoadSpec,
        inputs: Box<dyn Inputs>,
        scratch: &Path,
        version: u64,
    ) -> Result<Stored, Error> {
        let resources = Resources {
            scratch_dir: scratch.into(),
            memory_bytes: indexer.bytes_per_slot as u64,
            threads: indexer.threads,
        };
        let loaded = dolmen_ingest::load(spec, inputs, &resources, &self.progress).map_err(|error| {
            match error.is_bad_input() {
                true => Error::Invalid(Invalid(error.to_string())),
                false => Error::Fault(error.to_string()),
            }
        })?;
        let paths: Vec<PathBuf> = loaded.segments.iter().map(|segment| segment.path.clone()).collect();
        let keys = indexer.storage.put(version, &paths, || self.check_cancelled())?;
        let segments = loaded.segments.into_iter().zip(keys).map(|(built, key)| {
            self.check_cancelled()?;
            // Opening it proves that what is published can be read.
            let segment = Segment::open(&indexer.storage.path(&key), Residence::Mapped)?;
            let (checksum, span) = (segment.checksum(), segment.span());
            Ok((
                built.interval,
                SegmentFile { key, bytes: built.bytes, checksum, rows: built.rows.into(), span },
            ))
        });
        Ok(Stored { segments: segments.collect::<Result<_, Error>>()?, replaced: loaded.replaced })
    }
}

/// The type of each column in the latest load that has it. All segments of a load have the same
/// columns, so one of each is read. A damaged file is passed over, and left for queries to report.
fn earlier_types(indexer: &Indexer, data_source: &str) -> BTreeMap<String, ColumnType> {
    const LOADS_MAX: usize = 16;
    let catalog = indexer.store.latest();
    let mut used: Vec<_> =
        catalog.timeline(data_source).into_iter().flat_map(|timeline| timeline.used()).collect();
    used.sort_by_key(|record| Reverse(record.id.version));
    let open = |file: &SegmentFile| {
        let segment = Segment::open(&indexer.storage.path(&file.key), Residence::Mapped).ok();
        segment.filter(|segment| segment.checksum() == file.checksum)
    };
    let mut types = BTreeMap::new();
    for load in used.chunk_by(|a, b| a.id.version == b.id.version).take(LOADS_MAX) {
        let Some(segment) = load.iter().find_map(|record| open(&record.file)) else { continue };
        for (name, kind) in segment.schema() {
            types.entry(name.to_string()).or_insert(kind);
        }
    }
    types
}

/// A directory that is removed however the task ends.
struct Scratch(PathBuf);

impl Scratch {
    fn create(path: PathBuf) -> Result<Self, Error> {
        fs::create_dir(&path).map_err(Error::io("create", &path))?;
        Ok(Self(path))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir_all(&self.0) {
            tracing::warn!(path = %self.0.display(), %error, "cannot remove a task's scratch files");
        }
    }
}
