//! The work of a load.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use dolmen_ingest::stream::Finished;
use dolmen_ingest::{LoadSpec, Progress, Resources};
use dolmen_metadata::{Command, Folded};
use dolmen_model::{ColumnType, Interval, Shard};
use tokio::runtime::Handle;

use super::Indexer;
use super::job::Job;
use super::sources::Source;
use crate::Error;
use crate::store::now;

impl Indexer {
    pub(super) async fn load(
        self: Arc<Self>,
        job: Arc<Job>,
        mut spec: LoadSpec,
        source: Source,
    ) -> Result<(), Error> {
        let open = job.unless_cancelled(source.prepare(&self, &job, &spec)).await?;
        let _slot =
            job.unless_cancelled(async { self.slots.acquire().await.map_err(|_| Error::stopping()) }).await?;
        let indexer = self.clone();
        let build = move |resources: &Resources, progress: &Progress| {
            spec.follow_earlier_types(|name| Handle::current().block_on(indexer.earlier_types(name)));
            let loaded =
                dolmen_ingest::load(&spec, open(resources.scratch_dir.clone()), resources, progress)?;
            let segments = loaded.segments.into_iter().map(|segment| Finished { segment, folds: None });
            Ok((segments.collect(), (loaded.replaced, loaded.shards)))
        };
        let command =
            |task, segments: Vec<Folded>, (replaced, shards): &(Vec<Interval>, Vec<Option<Shard>>)| {
                let keys = segments.iter().map(|it| it.segment.file.key.as_str());
                let shards: Vec<_> =
                    keys.zip(shards).filter_map(|(key, it)| Some((key.into(), it.clone()?))).collect();
                let (segments, replaced) =
                    (segments.into_iter().map(|it| it.segment).collect(), replaced.clone());
                let publish =
                    Command::PublishCopies { task, segments, replaced, report: job.report(), at: now() };
                // Without its shard a segment is only read more often.
                match shards.is_empty() || self.store.latest().level() < Command::SHARD_LEVEL {
                    true => publish,
                    false => Command::WithShards { shards, then: publish.into() },
                }
            };
        self.build_and_publish(&job, self.bytes_per_slot(), build, command).await
    }

    /// The type of each column in the latest load that has it. All segments of a load have the same
    /// columns, so one of each is read. One that cannot be read is passed over, and left for queries to report.
    pub(super) async fn earlier_types(&self, data_source: &str) -> BTreeMap<String, ColumnType> {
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
