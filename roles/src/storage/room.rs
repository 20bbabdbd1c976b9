//! The room that unpublished files take on this node. The catalog knows nothing of them, and a task
//! knows only its own, so without this count several loads together could pass the node's capacity.

use std::collections::{HashMap, HashSet};

use dolmen_metadata::{Catalog, SegmentFile};
use parking_lot::Mutex;

use super::shelf::task_version;
use crate::Error;

/// By the version of a task: its files here, and their length.
#[derive(Default)]
pub struct Unpublished(Mutex<HashMap<u64, (HashSet<String>, u64)>>);

impl Unpublished {
    /// Counts a file until its task ends, if `node` has room for it.
    pub fn admit(&self, file: &SegmentFile, catalog: &Catalog, node: u64) -> Result<(), Error> {
        let (mut tasks, version) = (self.0.lock(), task_version(&file.key).unwrap_or_default());
        tasks.retain(|&it, _| {
            it > catalog.version() || catalog.running_tasks().any(|task| task.version == it)
        });
        let taken = catalog.load(node).bytes + tasks.values().map(|(_, bytes)| bytes).sum::<u64>();
        let (keys, bytes) = tasks.entry(version).or_default();
        if keys.contains(&file.key) {
            return Ok(());
        }
        if catalog.node(node).is_some_and(|own| taken.saturating_add(file.bytes) > own.info.capacity) {
            return Err(Error::TooLarge(format!("node {node} is at its --capacity")));
        }
        keys.insert(file.key.clone());
        *bytes += file.bytes;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use dolmen_metadata::{Command, NodeInfo, Report};
    use dolmen_model::Interval;

    use super::*;

    #[test]
    fn loads_share_the_capacity_until_they_end() {
        let (mut catalog, unpublished) = (Catalog::default(), Unpublished::default());
        catalog
            .apply(Command::Register { node: 1, info: NodeInfo { capacity: 100, ..NodeInfo::default() } })
            .unwrap();
        for id in ["first", "second"] {
            let (kind, data_source) = ("index".into(), "t".into());
            catalog.apply(Command::StartTask { id: id.into(), kind, data_source, node: 1, at: 0 }).unwrap();
        }
        let fits = |key: &str, catalog: &Catalog| {
            let file =
                SegmentFile { key: key.into(), bytes: 60, checksum: 0, rows: 1, span: Interval::new(0, 1) };
            unpublished.admit(&file, catalog, 1).is_ok()
        };
        assert_eq!(["1-0.seg", "1-0.seg", "2-0.seg"].map(|key| fits(key, &catalog)), [true, true, false]);
        let (task, error, report) = ("first".into(), String::new(), Report::default());
        catalog.apply(Command::FailTask { task, error, report, at: 0 }).unwrap();
        assert!(fits("2-0.seg", &catalog));
    }
}
