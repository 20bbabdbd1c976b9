//! The `druid` source: the rows that a data source has when the task begins.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use dolmen_ingest::{DruidSource, Input, Inputs, LoadSpec};
use dolmen_metadata::{Catalog, File};
use dolmen_model::text::quote;
use dolmen_model::{Interval, invalid};
use dolmen_segment::{Residence, Segment};
use tokio::runtime::Handle;

use crate::Error;
use crate::indexer::Indexer;
use crate::indexer::job::Job;
use crate::storage::Shelf;

/// Segments, and what is to be read of each.
pub type Selection = Vec<(File, Vec<Interval>)>;

impl Indexer {
    /// A task that replaces what it reads must read exactly the rows that it will hide. So it waits for
    /// the loads that began before it, and leaves out whatever has a later version.
    pub(in crate::indexer) async fn select(
        &self,
        job: &Job,
        spec: &LoadSpec,
        source: &DruidSource,
    ) -> Result<Selection, Error> {
        let name = &*source.data_source;
        let catalog = self.store.read().await?;
        let own = catalog.task(&job.id).filter(|_| spec.replaces() && spec.data_source() == name);
        let version = own.map(|task| task.version);
        let is_next = |it: &Catalog| !it.running_loads(name).any(|load| Some(load.version) < version);
        let catalog = self.store.wait_for(is_next).await;
        let visible = catalog.timeline(name).map(|it| it.visible(&[source.interval])).unwrap_or_default();
        let selection: Selection = (visible.into_iter())
            .filter(|it| version.is_none_or(|version| it.segment.id.version < version))
            .filter_map(|it| Some((catalog.file(&it.segment.file.key)?.clone(), it.intervals)))
            .collect();
        match selection.is_empty() {
            true => Err(invalid!("{} has no rows in {} to read", quote(name), source.interval).into()),
            false => Ok(selection),
        }
    }
}

/// Copies one segment at a time to the scratch directory, which verifies it.
pub struct Segments {
    pub indexer: Arc<Indexer>,
    pub job: Arc<Job>,
    pub spec: LoadSpec,
    pub selection: std::vec::IntoIter<(File, Vec<Interval>)>,
    pub scratch_dir: PathBuf,
    pub runtime: Handle,
}

impl Segments {
    /// The copy is gone from the disk once it is no longer mapped.
    fn open(&self, file: &File) -> Result<Segment, Error> {
        let dir =
            tempfile::tempdir_in(&self.scratch_dir).map_err(Error::io("write to", &self.scratch_dir))?;
        let copies = Shelf::new(dir.path(), dir.path());
        self.runtime.block_on(self.job.unless_cancelled(self.indexer.fetch(file, &copies)))?;
        Ok(Segment::open(&copies.path(&file.segment.file.key)?, Residence::Mapped)?)
    }
}

impl Inputs for Segments {
    fn next_input(&mut self) -> io::Result<Option<Input>> {
        let Some((file, intervals)) = self.selection.next() else { return Ok(None) };
        let segment = Arc::new(self.open(&file).map_err(io::Error::other)?);
        Ok(Some(self.spec.segment_input(file.segment.id.to_string(), segment, &intervals)))
    }
}
