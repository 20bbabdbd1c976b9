//! What every task that makes segments does: it builds them in a scratch directory, hands them to deep
//! storage, and publishes them.
//!
//! Until then they are only files, which every node deletes once the task has failed.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use dolmen_ingest::stream::Finished;
use dolmen_ingest::{Progress, Resources};
use dolmen_metadata::plan::first_servers;
use dolmen_metadata::{Command, Folded, Refusal};
use dolmen_sabotage::step;

use super::Indexer;
use super::job::Job;
use crate::Error;
use crate::error::blocking;
use crate::storage::Built;
use crate::store::now;

impl Indexer {
    /// `build` may block, and use `memory_bytes`. `command` makes what ends the task, from the task's id,
    /// the stored segments and whatever else was built.
    pub(crate) async fn build_and_publish<T: Send + 'static>(
        &self,
        job: &Arc<Job>,
        memory_bytes: usize,
        build: impl FnOnce(&Resources, &Progress) -> Result<(Vec<Finished>, T), Error> + Send + 'static,
        command: impl Fn(Arc<str>, Vec<Folded>, &T) -> Command,
    ) -> Result<(), Error> {
        job.has_slot.store(true, Ordering::Relaxed);
        let running = self.store.latest().task(&job.id).filter(|task| task.ended.is_none()).cloned();
        let task = running.ok_or_else(|| Error::Cancelled("the task was shut down".into()))?;
        step(&task.kind, "started");
        let (version, building) = (task.version, job.clone());
        let scratch_dir = self.scratch.join(version.to_string());
        let resources = Resources { scratch_dir, memory_bytes: memory_bytes as u64, threads: self.threads };
        let ((finished, rest), scratch) = blocking(move || {
            let scratch = Scratch::create(resources.scratch_dir.clone())?;
            Ok((build(&resources, &building.progress)?, scratch))
        })
        .await?;

        step(&task.kind, "built");
        let take_apart = |Finished { segment: it, folds }| {
            (Built { path: it.path, interval: it.interval, rows: it.rows.into() }, folds)
        };
        let (built, folds): (Vec<_>, Vec<_>) = finished.into_iter().map(take_apart).unzip();
        let placed = job.unless_cancelled(self.storage.place(&task.data_source, version, built)).await;
        tokio::task::spawn_blocking(|| drop(scratch)).await?;
        let mut segments = placed?;
        loop {
            let keepers = self.store.latest().keepers().collect();
            segments =
                job.unless_cancelled(self.storage.top_up(&task.data_source, version, segments)).await?;
            let folded =
                segments.iter().cloned().zip(folds.clone()).map(|(segment, folds)| Folded { segment, folds });
            let mut then = Box::new(command(job.id.clone(), folded.collect(), &rest));
            let catalog = self.store.latest();
            let servers = first_servers(&catalog, &task.data_source, &segments, now());
            if catalog.level() >= Command::SERVED_LEVEL && !servers.is_empty() {
                then = Box::new(Command::Served { servers, then });
            }
            step(&task.kind, "stored");
            match job.succeed(&self.store, Command::IfKeepers { keepers, then }).await? {
                Err(Refusal::OtherKeepers) => {}
                outcome => return Ok(outcome.inspect(|()| step(&task.kind, "published"))?),
            }
        }
    }
}

/// A directory that is removed however the task ends.
pub struct Scratch(PathBuf);

impl Scratch {
    pub fn create(path: PathBuf) -> Result<Self, Error> {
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
