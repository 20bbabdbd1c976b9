//! Compaction: a task that rewrites some segments, and publishes the new ones in the place of exactly those.
//!
//! | Part | Its job |
//! |---|---|
//! | `spec` | Reads Druid's `compact` task. |
//! | here | Runs it. |
//! | `auto` | Does this node's share of the merges that the [planner](dolmen_metadata::plan::merges) finds. |
//! | `inputs` | Gets whole copies of the old segments, from wherever they are. |

mod auto;
mod inputs;
mod spec;

use std::sync::Arc;

use dolmen_ingest::stream::Finished;
use dolmen_ingest::{Progress, Resources};
use dolmen_metadata::{Catalog, Command, FileKey, Report, Task};
use dolmen_model::Interval;
use inputs::Input;
pub use spec::CompactSpec;

use super::job::Job;
use super::{Heading, Indexer};
use crate::error::blocking;
use crate::storage::Alerts;
use crate::store::now;
use crate::streams::flush;
use crate::{Error, Ticket};

/// Runs the compactions of one node.
pub struct Compactor {
    indexer: Arc<Indexer>,
    alerts: Arc<Alerts>,
}

/// New segments, and the old ones whose place they take.
type Rewritten = (Vec<Finished>, Vec<Input>);

impl Compactor {
    pub(crate) fn new(indexer: Arc<Indexer>, alerts: Arc<Alerts>) -> Arc<Self> {
        Arc::new(Self { indexer, alerts })
    }

    /// Starts a `compact` task, and returns its id. `ticket` is held until it ends.
    pub async fn submit(self: &Arc<Self>, spec: CompactSpec, ticket: Ticket) -> Result<Arc<str>, Error> {
        self.indexer.store.check_spec(spec.reshape.computes_metrics())?;
        let (id, data_source) = (spec.id.clone(), spec.data_source.clone());
        let heading = Heading { id, kind: Task::COMPACT.into(), data_source };
        Ok(self.indexer.start(heading, ticket, |job| self.clone().compact(job, spec)).await?.id.clone())
    }

    /// The catalog refuses automatic compactions of the data source while this runs, so none takes its inputs.
    async fn compact(self: Arc<Self>, job: Arc<Job>, spec: CompactSpec) -> Result<(), Error> {
        let spec = Arc::new(spec);
        let inputs = job.unless_cancelled(self.select_in_turn(&job.id, spec.clone())).await?;
        let slot = async { self.indexer.slots.acquire().await.map_err(|_| Error::stopping()) };
        let _slot = job.unless_cancelled(slot).await?;
        let (compactor, running) = (self.clone(), job.clone());
        let build = move |resources: &Resources, _: &Progress| {
            Ok((compactor.rewrite(&running, &inputs, &spec.reshape, spec.sizing, resources)?, inputs))
        };
        self.publish(&job, build).await
    }

    /// Waits for the earlier tasks that would have the result refused.
    async fn select_in_turn(&self, id: &str, spec: Arc<CompactSpec>) -> Result<Vec<Input>, Error> {
        let (Indexer { store, links, .. }, data_source) = (&*self.indexer, spec.data_source.clone());
        flush(store, links, &data_source).await?;
        let is_first = |catalog: &Catalog| {
            let first = catalog.running_compactions(&data_source).min_by_key(|task| task.version);
            first.is_some_and(|task| *task.id == *id)
        };
        let catalog = store.wait_for(is_first).await;
        let inputs = blocking(move || spec.select(&catalog)).await?;
        let versions = || inputs.iter().map(|input| input.file.segment.id.version);
        let between = versions().min().unwrap_or(0) + 1..=versions().max().unwrap_or(0);
        store
            .wait_for(|it| !it.running_loads(&data_source).any(|load| between.contains(&load.version)))
            .await;
        Ok(inputs)
    }

    /// The caller holds a load slot.
    async fn publish(
        &self,
        job: &Arc<Job>,
        build: impl FnOnce(&Resources, &Progress) -> Result<Rewritten, Error> + Send + 'static,
    ) -> Result<(), Error> {
        let command = |task, segments, old: &Vec<Input>| {
            let files = || old.iter().map(|input| &input.file.segment.file);
            let report = Report {
                processed: files().map(|file| file.rows).sum(),
                processed_bytes: files().map(|file| file.bytes).sum(),
                ..Report::default()
            };
            let inputs: Vec<(FileKey, Vec<Interval>)> =
                old.iter().map(|input| (input.key(), input.showing.clone())).collect();
            Command::Compact { task, inputs, segments, report, at: now() }
        };
        self.indexer.build_and_publish(job, self.indexer.bytes_per_slot(), build, command).await
    }
}
