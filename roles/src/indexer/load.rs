//! The work of a load: it builds segments in a scratch directory and hands them to deep storage.
//!
//! Until they are published they are only files, which every node deletes once the task has failed.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use dolmen_ingest::{Inputs, LoadSpec, Resources};
use dolmen_metadata::{Command, Refusal};
use dolmen_model::{ColumnType, Invalid};
use tokio::runtime::Handle;

use super::Indexer;
use super::job::Job;
use crate::Error;
use crate::error::blocking;
use crate::storage::Built;
use crate::store::now;

impl Indexer {
    pub(super) async fn load(
        self: Arc<Self>,
        job: Arc<Job>,
        mut spec: LoadSpec,
        inputs: Box<dyn Inputs>,
    ) -> Result<(), Error> {
        let _slot =
            job.unless_cancelled(async { self.slots.acquire().await.map_err(|_| Error::stopping()) }).await?;
        job.has_slot.store(true, Ordering::Relaxed);
        let running = self.store.latest().task(&job.id).filter(|task| task.ended.is_none()).cloned();
        let task = running.ok_or_else(|| Error::Cancelled("the task was shut down".into()))?;

        let (indexer, loading, version) = (self.clone(), job.clone(), task.version);
        let (loaded, scratch) = blocking(move || {
            let scratch = Scratch::create(indexer.scratch.join(version.to_string()))?;
            spec.follow_earlier_types(|data_source| {
                Handle::current().block_on(indexer.earlier_types(data_source))
            });
            let (memory_bytes, threads) = (indexer.bytes_per_slot as u64, indexer.threads);
            let resources = Resources { scratch_dir: scratch.0.clone(), memory_bytes, threads };
            match dolmen_ingest::load(&spec, inputs, &resources, &loading.progress) {
                Ok(loaded) => Ok((loaded, scratch)),
                Err(error) if error.is_bad_input() => Err(Invalid(error.to_string()).into()),
                Err(error) => Err(Error::Fault(error.to_string())),
            }
        })
        .await?;
        let built = loaded.segments.into_iter().map(|it| Built {
            path: it.path,
            interval: it.interval,
            rows: it.rows.into(),
        });
        let placed =
            job.unless_cancelled(self.storage.place(&task.data_source, version, built.collect())).await;
        tokio::task::spawn_blocking(|| drop(scratch)).await?;
        let mut segments = placed?;
        loop {
            let keepers = self.store.latest().keepers().collect();
            segments =
                job.unless_cancelled(self.storage.top_up(&task.data_source, version, segments)).await?;
            let (task, segments, replaced) = (job.id.clone(), segments.clone(), loaded.replaced.clone());
            let then =
                Command::PublishCopies { task, segments, replaced, report: job.report(), at: now() }.into();
            match job.succeed(&self.store, Command::IfKeepers { keepers, then }).await? {
                Err(Refusal::OtherKeepers) => {}
                outcome => return Ok(outcome?),
            }
        }
    }

    /// The type of each column in the latest load that has it. All segments of a load have the same
    /// columns, so one of each is read. One that cannot be read is passed over, and left for queries to report.
    async fn earlier_types(&self, data_source: &str) -> BTreeMap<String, ColumnType> {
        const LOADS_MAX: usize = 16;
        const TRIES_PER_LOAD: usize = 4;
        let catalog = self.store.latest();
        let mut used: Vec<_> =
            catalog.timeline(data_source).into_iter().flat_map(|timeline| timeline.used()).collect();
        used.sort_by_key(|record| Reverse(record.id.version));
        let mut types = BTreeMap::new();
        for load in used.chunk_by(|a, b| a.id.version == b.id.version).take(LOADS_MAX) {
            for file in load.iter().filter_map(|record| catalog.file(&record.file.key)).take(TRIES_PER_LOAD) {
                let Some(schema) = self.storage.schema(file).await else { continue };
                schema.into_iter().for_each(|(name, kind)| _ = types.entry(name).or_insert(kind));
                break;
            }
        }
        types
    }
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
