//! The coordinator's duties: ending tasks whose process died, and deleting the files that failed
//! tasks left in deep storage.

use std::collections::HashSet;

use dolmen_metadata::{Catalog, Command, Report, TaskState};

use crate::Error;
use crate::deep_storage::DeepStorage;
use crate::error::blocking;
use crate::store::{Store, now};

/// Fails the tasks that an earlier process of `node` was running.
pub async fn fail_interrupted_tasks(store: &Store, node: u64) -> Result<(), Error> {
    let catalog = store.read().await?;
    for task in catalog.tasks().filter(|task| task.node == node && task.state == TaskState::Running) {
        tracing::warn!(task = &*task.id, "failing a task that a restart interrupted");
        let error =
            "the node stopped while the task was running, so nothing was loaded; submit it again".into();
        store
            .write(Command::FailTask { task: task.id.clone(), error, report: Report::default(), at: now() })
            .await??;
    }
    Ok(())
}

pub async fn delete_orphans(store: &Store, storage: &DeepStorage) -> Result<(), Error> {
    // The list comes first, so the catalog knows the task of every file in it.
    let (lister, deleter) = (storage.clone(), storage.clone());
    let files = blocking(move || lister.list()).await?;
    let catalog = store.read().await?;
    blocking(move || orphans(&catalog, &files).try_for_each(|key| deleter.delete(key))).await
}

/// The files that were never published and never will be. A file from a later version than the
/// catalog's is kept: it shows that the catalog is not the one that it belongs to.
fn orphans<'a>(catalog: &'a Catalog, files: &'a [(String, u64)]) -> impl Iterator<Item = &'a str> {
    let segments = catalog.timelines().flat_map(|(_, timeline)| timeline.used().chain(timeline.unused()));
    let published: HashSet<&str> = segments.map(|segment| &*segment.file.key).collect();
    let running: HashSet<u64> =
        catalog.tasks().filter(|task| task.state == TaskState::Running).map(|task| task.version).collect();
    let is_orphan = move |(key, version): &&(String, u64)| {
        *version <= catalog.version() && !running.contains(version) && !published.contains(&**key)
    };
    files.iter().filter(is_orphan).map(|(key, _)| &**key)
}

#[cfg(test)]
mod tests {
    use dolmen_metadata::SegmentFile;
    use dolmen_model::Interval;

    use super::*;

    #[test]
    fn only_the_files_of_failed_tasks_are_orphans() {
        let (mut catalog, span, report) = (Catalog::default(), Interval::new(0, 1), Report::default);
        for id in ["replaced", "current", "failed", "running"] {
            catalog
                .apply(Command::StartTask {
                    id: id.into(),
                    kind: "index".into(),
                    data_source: "t".into(),
                    node: 1,
                    at: 0,
                })
                .unwrap();
        }
        for id in ["replaced", "current"] {
            let segments = vec![(span, SegmentFile { key: id.into(), bytes: 1, checksum: 0, rows: 1, span })];
            catalog
                .apply(Command::Publish {
                    task: id.into(),
                    segments,
                    replaced: vec![span],
                    report: report(),
                    at: 0,
                })
                .unwrap();
        }
        catalog
            .apply(Command::FailTask { task: "failed".into(), error: String::new(), report: report(), at: 0 })
            .unwrap();
        let files: Vec<_> = ["replaced", "current", "failed", "running", "foreign"]
            .map(String::from)
            .into_iter()
            .zip(1..)
            .collect();
        assert_eq!(orphans(&catalog, &files).collect::<Vec<_>>(), ["failed"]);
    }
}
