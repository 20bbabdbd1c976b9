//! `kill` tasks, which delete unused segments for good.
//!
//! One command takes the segments out of the catalog. Their files are orphans from then on, and
//! whoever holds one deletes it.

use std::sync::Arc;

use dolmen_metadata::{Catalog, Command, FileKey};
use dolmen_model::json::Json;
use dolmen_model::{Interval, Invalid, check_data_source_name, time};
use serde_json::Value;

use super::Indexer;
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
    /// Runs a `kill` task to its end, and returns its id. `ticket` is held until then.
    pub async fn submit_kill(self: &Arc<Self>, spec: KillSpec, ticket: Ticket) -> Result<Arc<str>, Error> {
        let id = spec.id.clone().unwrap_or_else(|| {
            format!("kill_{}_{:08x}_{}", spec.data_source, fastrand::u32(..), time::format(now())).into()
        });
        // On a task of its own, so that it ends even if the client hangs up.
        let indexer = self.clone();
        let running = tokio::spawn(async move {
            let _ticket = ticket;
            let (kind, data_source, node) =
                (KillSpec::TYPE.into(), spec.data_source.clone(), indexer.node_id);
            let start = Command::StartTask { id: id.clone(), kind, data_source, node, at: now() };
            indexer.store.write(start).await??;
            if let Err(error) = indexer.kill(id.clone(), spec).await {
                tracing::warn!(task = &*id, %error, "task failed");
                indexer.fail(&id, error).await?;
            }
            Ok(id)
        });
        running.await?
    }

    async fn kill(&self, task: Arc<str>, spec: KillSpec) -> Result<(), Error> {
        let catalog = self.store.read().await?;
        let keys = blocking(move || Ok(spec.keys(&catalog))).await?;
        Ok(self.store.write(Command::Kill { task, keys, at: now() }).await??)
    }
}
