//! `kill` tasks, which delete unused segments for good.
//!
//! One command takes the segments out of the catalog. Their files are orphans from then on, and
//! whoever holds one deletes it.

use std::sync::Arc;

use dolmen_metadata::{Catalog, Command, FileKey};
use dolmen_model::json::Json;
use dolmen_model::{Interval, Invalid, check_data_source_name};
use serde_json::Value;

use super::job::Job;
use super::{Heading, Indexer};
use crate::admin::{Selection, read_versions};
use crate::error::blocking;
use crate::store::now;
use crate::{Error, Ticket};

/// What a `kill` task is to delete.
#[derive(Debug, Clone)]
pub struct KillSpec {
    id: Option<Arc<str>>,
    data_source: Arc<str>,
    selection: Selection,
    limit: usize,
}

impl KillSpec {
    /// The `type` of such a task.
    pub const TYPE: &str = "kill";

    /// What it deletes from.
    pub fn data_source(&self) -> &str {
        &self.data_source
    }

    /// Every unused segment of a data source that lies wholly inside an interval.
    pub fn new(data_source: &str, interval: Interval) -> Result<Self, Invalid> {
        let selection = Selection::Within(interval, None);
        Ok(Self { id: None, data_source: name(data_source)?, selection, limit: usize::MAX })
    }

    /// Reads Druid's JSON for the task.
    pub fn from_task(task: &Value) -> Result<Self, Invalid> {
        let count = |json: &Json<'_>| Ok(json.integer_in(1..=i32::MAX.into())? as usize);
        Json::root(task).object(|task| {
            task.required("type")?.choice("task type", &[(Self::TYPE, ())])?;
            task.refuse(&["markAsUnused", "maxUsedStatusLastUpdatedTime"])?;
            // The segments go in one step, whatever this says.
            task.optional("batchSize", count)?;
            let interval = task.required("interval")?.parse(Interval::parse)?;
            Ok(Self {
                id: task.optional("id", |id| id.parse(name))?,
                data_source: task.required("dataSource")?.parse(name)?,
                selection: Selection::Within(interval, read_versions(task)?),
                limit: task.optional("limit", count)?.unwrap_or(usize::MAX),
            })
        })
    }

    /// Under a limit, the earliest go first.
    fn keys(&self, catalog: &Catalog) -> Vec<FileKey> {
        let unused = catalog.timeline(&self.data_source).into_iter().flat_map(|timeline| timeline.unused());
        let mut doomed: Vec<_> = unused.filter(|segment| self.selection.has(segment)).collect();
        doomed.sort_unstable_by_key(|segment| &segment.id);
        doomed.iter().take(self.limit).map(|segment| segment.file.key.as_str().into()).collect()
    }
}

fn name(text: &str) -> Result<Arc<str>, Invalid> {
    check_data_source_name(text).map(|()| text.into())
}

impl Indexer {
    /// Starts a `kill` task, and returns its id. `ticket` is held until it ends.
    pub async fn submit_kill(self: &Arc<Self>, spec: KillSpec, ticket: Ticket) -> Result<Arc<str>, Error> {
        let (id, data_source) = (spec.id.as_deref().map(Into::into), spec.data_source.clone());
        let store = self.store.clone();
        let kill = |job: Arc<Job>| async move {
            let catalog = store.latest();
            let keys = blocking(move || Ok(spec.keys(&catalog))).await?;
            Ok(job.succeed(&store, Command::Kill { task: job.id.clone(), keys, at: now() }).await??)
        };
        Ok(self
            .start(Heading { id, kind: KillSpec::TYPE.into(), data_source }, ticket, kill)
            .await?
            .id
            .clone())
    }
}
