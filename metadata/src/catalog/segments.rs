//! The life of a segment: published, marked unused or replaced, perhaps marked used again, deleted.

use std::collections::HashMap;
use std::sync::Arc;

use dolmen_model::{Interval, SegmentId, Timestamp};

use super::Catalog;
use crate::floors::Floors;
use crate::{File, FileKey, Folded, Refusal, Report, SegmentRecord, TaskState, Timeline, Use};

impl Catalog {
    pub(super) fn publish(
        &mut self,
        task: Arc<str>,
        segments: Vec<Folded>,
        replaced: &[Interval],
        report: Report,
        at: Timestamp,
    ) -> Result<(), Refusal> {
        let task = self.end_task(task, TaskState::Succeeded { segments: segments.len() }, report, at)?;
        let version = if replaced.is_empty() { self.next_version() } else { task.version };
        let replaced = &Interval::condense(replaced.to_vec());
        let (mut partitions, mut records) = (HashMap::<Interval, u32>::new(), Vec::new());
        let split = task.split_intervals(&segments);
        for new in segments {
            let interval = new.segment.interval;
            let partition = *partitions.entry(interval).and_modify(|last| *last += 1).or_default();
            let id = SegmentId { data_source: task.data_source.clone(), interval, version, partition };
            let file = File { is_split: split.contains(&interval), ..File::published(id, new, replaced) };
            records.push(file.segment.clone());
            self.files.insert(file);
        }
        self.show(&task.data_source, &records, replaced, version, at);
        Ok(())
    }

    pub(super) fn show(
        &mut self,
        data_source: &Arc<str>,
        segments: &[Arc<SegmentRecord>],
        replaced: &[Interval],
        version: u64,
        at: Timestamp,
    ) {
        for hidden in self.timeline_mut(data_source).publish(segments, replaced, version) {
            self.files.change(&hidden.file.key, |file| file.usage = Use::Replaced(at));
        }
        self.revision += 1;
    }

    pub(super) fn mark_unused(&mut self, key: &str) {
        let Some(File { segment, .. }) = self.file(key).filter(|file| file.is_used()).cloned() else {
            return;
        };
        self.timeline_mut(&segment.id.data_source).mark_unused(&segment);
        self.files.change(key, |file| file.usage = Use::Unused);
        self.revision += 1;
    }

    pub(super) fn mark_used(&mut self, keys: &[FileKey], at: Timestamp) {
        let can_be_used = |file: &&File| !file.is_used() && !file.is_compacted;
        let mut files: Vec<File> =
            keys.iter().filter_map(|key| self.file(key)).filter(can_be_used).cloned().collect();
        // Oldest first, so that a replacement among them ends up on top.
        files.sort_by_key(|file| file.segment.id.version);
        let mut standing = HashMap::new();
        for file @ File { segment, .. } in &files {
            let SegmentId { data_source, interval, version, .. } = &segment.id;
            if self.timeline_mut(data_source).hides(segment) {
                let standing =
                    standing.entry(data_source).or_insert_with(|| self.used_replacements(data_source));
                if standing.steps(*interval).any(|(_, floor)| floor > *version) {
                    continue;
                }
                self.timeline_mut(data_source).roll_back_to(segment);
            }
            self.files.change(&segment.file.key, |file| file.usage = Use::Used);
            self.show(data_source, std::slice::from_ref(segment), file.replaced(), *version, at);
            file.inherited
                .iter()
                .for_each(|&(interval, it)| self.show(data_source, &[], &[interval], it, at));
        }
    }

    /// The floors that the used segments alone would make.
    fn used_replacements(&self, data_source: &str) -> Floors {
        let mut floors = Floors::default();
        let used = self.timeline(data_source).into_iter().flat_map(Timeline::used);
        for file in used.filter_map(|segment| self.file(&segment.file.key)) {
            file.replacements().for_each(|(interval, version)| floors.raise(interval, version));
        }
        floors
    }

    pub(super) fn kill(
        &mut self,
        task: Arc<str>,
        mut keys: Vec<FileKey>,
        at: Timestamp,
    ) -> Result<(), Refusal> {
        keys.sort_unstable();
        keys.dedup();
        keys.retain(|key| self.file(key).is_some_and(|file| !file.is_used()));
        self.end_task(task, TaskState::Succeeded { segments: keys.len() }, Report::default(), at)?;
        keys.iter().for_each(|key| self.delete(key));
        Ok(())
    }

    /// Forgets an unused segment. Its file is an orphan from then on, wherever it is.
    pub(super) fn delete(&mut self, key: &str) {
        let Some(segment) = self.file(key).map(|file| file.segment.clone()) else { return };
        self.timeline_mut(&segment.id.data_source).delete_unused(&segment);
        self.files.remove(key);
        self.revision += 1;
    }

    pub(super) fn set_offloaded(&mut self, keys: &[FileKey], offloaded: bool) {
        keys.iter().for_each(|key| self.files.change(key, |file| file.offloaded = offloaded));
        self.revision += u64::from(!keys.is_empty());
    }

    pub(super) fn timeline_mut(&mut self, data_source: &Arc<str>) -> &mut Timeline {
        self.timelines.entry(data_source.clone()).or_default()
    }
}
