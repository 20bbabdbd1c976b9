//! The old segments of a compaction.
//!
//! Each is mapped from this node's shelf, where the keeper may delete it meanwhile without harm, or else
//! from a copy in the task's scratch directory. Each is verified whole first, so that a damaged copy is
//! passed over for another.

use std::sync::Arc;

use dolmen_ingest::Resources;
use dolmen_ingest::stream::{Finished, Old, Reshape, Sizing, rewrite};
use dolmen_metadata::{Catalog, File, FileKey};
use dolmen_model::Interval;
use dolmen_segment::{Residence, Segment};
use tokio::runtime::Handle;

use super::Compactor;
use crate::Error;
use crate::indexer::Indexer;
use crate::indexer::job::Job;
use crate::storage::{Shelf, Watched};

/// A used segment, and what queries see of it.
#[derive(Clone)]
pub struct Input {
    pub file: File,
    pub showing: Vec<Interval>,
}

impl Input {
    pub fn new(catalog: &Catalog, file: &File) -> Self {
        Self { file: file.clone(), showing: catalog.showing(file) }
    }

    pub fn key(&self) -> FileKey {
        self.file.segment.file.key.as_str().into()
    }
}

impl Compactor {
    /// Writes the visible rows of `inputs` anew, into the scratch directory. It blocks.
    pub(super) fn rewrite(
        &self,
        job: &Job,
        inputs: &[Input],
        reshape: &Reshape,
        sizing: Sizing,
        resources: &Resources,
    ) -> Result<Vec<Finished>, Error> {
        let scratch = &resources.scratch_dir;
        let dir = tempfile::tempdir_in(scratch).map_err(Error::io("write to", scratch))?;
        let copies = Shelf::new(dir.path(), dir.path());
        let open = |input: &Input, own: Option<Segment>| {
            let Input { file, showing } = input;
            let segment = match own {
                Some(segment) => segment,
                None => {
                    Handle::current().block_on(job.unless_cancelled(self.indexer.fetch(file, &copies)))?;
                    Segment::open(&copies.path(&input.key())?, Residence::Mapped)?
                }
            };
            Ok::<_, Error>(Old {
                segment: Arc::new(segment),
                interval: file.segment.id.interval,
                intervals: showing.clone(),
                folds: file.folds().cloned(),
            })
        };
        let (mut old, mut mapped) = (Vec::new(), Vec::new());
        for input in inputs {
            job.failure().map_or(Ok(()), Err)?;
            let file = Watched::new(self.indexer.storage.shelf.path(&input.key())?);
            let own = self.open_own(input);
            mapped.extend(own.is_some().then_some(file));
            old.push(open(input, own)?);
        }
        let finished = rewrite(&old, reshape, sizing, resources, &job.progress);
        dolmen_sabotage::step("compact", "merged");
        // Damage that came meanwhile would be in the new segments for good, under a checksum of its own.
        mapped.iter().try_for_each(Watched::check)?;
        Ok(finished?)
    }

    fn open_own(&self, input: &Input) -> Option<Segment> {
        let (shelf, file) = (&self.indexer.storage.shelf, &input.file.segment.file);
        shelf.length(&file.key)?;
        shelf.verify(file).inspect_err(|_| self.alerts.doubt(input.key())).ok()?;
        Segment::open(&shelf.path(&file.key).ok()?, Residence::Mapped).ok()
    }
}

impl Indexer {
    /// Tries one copy after another.
    pub(in crate::indexer) async fn fetch(&self, file: &File, copies: &Shelf) -> Result<(), Error> {
        let (mut tried, mut causes) = (Vec::<String>::new(), Vec::new());
        // Its copies may have moved since the task began.
        let catalog = self.store.latest();
        let file = catalog.file(&file.segment.file.key).unwrap_or(file);
        loop {
            let skipped: Vec<&str> = tried.iter().map(String::as_str).collect();
            let (name, pieces) = match self.storage.read_any(file, &skipped).await {
                Ok(copy) => copy,
                Err(error) => {
                    causes.push(error.to_string());
                    let (id, causes) = (&file.segment.id, causes.join("; "));
                    return Err(Error::Unavailable(format!("cannot read the segment {id}: {causes}")));
                }
            };
            match copies.receive(&file.segment.file, pieces).await {
                Ok(()) => return Ok(()),
                Err(error) => causes.push(error.to_string()),
            }
            tried.push(name);
        }
    }
}
