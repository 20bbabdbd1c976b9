//! The work of a load.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use dolmen_ingest::stream::Finished;
use dolmen_ingest::{Inputs, LoadSpec, Progress, Resources};
use dolmen_metadata::{Command, Folded};
use dolmen_model::{ColumnType, Interval};
use tokio::runtime::Handle;

use super::Indexer;
use super::job::Job;
use crate::Error;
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
        let indexer = self.clone();
        let build = move |resources: &Resources, progress: &Progress| {
            spec.follow_earlier_types(|name| Handle::current().block_on(indexer.earlier_types(name)));
            let loaded = dolmen_ingest::load(&spec, inputs, resources, progress)?;
            let segments = loaded.segments.into_iter().map(|segment| Finished { segment, folds: None });
            Ok((segments.collect(), loaded.replaced))
        };
        let command = |task, segments: Vec<Folded>, replaced: &Vec<Interval>| {
            let (segments, replaced) =
                (segments.into_iter().map(|it| it.segment).collect(), replaced.clone());
            Command::PublishCopies { task, segments, replaced, report: job.report(), at: now() }
        };
        self.build_and_publish(&job, self.bytes_per_slot(), build, command).await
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
