//! Compaction: new segments take the place of exactly those that were read.
//!
//! The new ones get the highest version of the old, not a fresh one. So a replacement that began after
//! the rows were acknowledged still hides them, and segments that arrived meanwhile are untouched.

use std::collections::HashSet;
use std::sync::Arc;

use dolmen_model::{Interval, SegmentId, Timestamp};

use super::Catalog;
use crate::floors::Floors;
use crate::{File, FileKey, Folded, Refusal, Report, Task, TaskState, Timeline, Use};

/// Compacted segments are numbered from here on, above the partitions that any load makes.
const FIRST_PARTITION: u32 = 100_000;

impl Catalog {
    /// The parts of a used segment's span that no replacement hides. They are ordered and apart.
    pub fn showing(&self, file: &File) -> Vec<Interval> {
        let timeline = self.timeline(&file.segment.id.data_source).filter(|_| file.is_used());
        timeline.map_or_else(Vec::new, |timeline| timeline.showing(&file.segment))
    }

    /// The versions that may yet hide all below them: those of running tasks that users began, and of
    /// replacements that could be marked used again. Segments from both sides of one cannot become one.
    pub fn barriers(&self, data_source: &str, within: Interval) -> Vec<u64> {
        let may_replace = |task: &&Arc<Task>| {
            *task.data_source == *data_source && !task.is_background() && task.kind != Task::COMPACT
        };
        let unused = self.timeline(data_source).into_iter().flat_map(Timeline::unused);
        let marked = unused.filter_map(|it| self.file(&it.file.key)).filter(|file| file.usage == Use::Unused);
        let replacements = marked.flat_map(File::replacements).filter(|(it, _)| it.overlap(within).is_some());
        let running = self.running_tasks().filter(may_replace).map(|task| task.version);
        let mut barriers: Vec<u64> = running.chain(replacements.map(|(_, version)| version)).collect();
        barriers.sort_unstable();
        barriers.dedup();
        barriers
    }

    pub(super) fn compact(
        &mut self,
        task: Arc<str>,
        inputs: &[(FileKey, Vec<Interval>)],
        segments: Vec<Folded>,
        report: Report,
        at: Timestamp,
    ) -> Result<(), Refusal> {
        let data_source = self.running_task(&task)?.data_source.clone();
        let mut seen = HashSet::new();
        let mut find = |(key, showing): &(FileKey, Vec<Interval>)| {
            let file = self.file(key).filter(|file| file.segment.id.data_source == data_source)?;
            (file.is_used() && self.showing(file) == *showing && seen.insert(key.clone()))
                .then(|| file.clone())
        };
        let old: Vec<File> =
            inputs.iter().map(&mut find).collect::<Option<_>>().ok_or(Refusal::InputsChanged)?;
        let version = self.compacted_version(&data_source, &old, &segments).ok_or(Refusal::InputsChanged)?;
        self.end_task(task, TaskState::Succeeded { segments: segments.len() }, report, at)?;

        let mut inherited = Floors::default();
        for file in &old {
            file.replacements().for_each(|(interval, version)| inherited.raise(interval, version));
            self.timeline_mut(&data_source).mark_unused(&file.segment);
            self.files.change(&file.segment.file.key, |file| {
                (file.usage, file.is_compacted) = (Use::Replaced(at), true);
            });
        }
        let mut records = Vec::new();
        for new in segments {
            let (interval, partition) = (new.segment.interval, FIRST_PARTITION.wrapping_add(self.compacted));
            self.compacted = self.compacted.wrapping_add(1);
            let id = SegmentId { data_source: data_source.clone(), interval, version, partition };
            let inherited = inherited.steps(interval).filter(|&(_, floor)| floor > 0).collect();
            let file = File { inherited, ..File::published(id, new, &[]) };
            records.push(file.segment.clone());
            self.files.insert(file);
        }
        self.show(&data_source, &records, &[], version, at);
        Ok(())
    }

    /// `None` if no one version would have every replacement treat the rows as it would have before.
    fn compacted_version(&self, data_source: &str, old: &[File], new: &[Folded]) -> Option<u64> {
        let (timeline, versions) = (self.timeline(data_source)?, old.iter().map(|it| it.segment.id.version));
        // A coarser query granularity may move a row to a time whose floor is higher.
        let floors = new.iter().map(|it| timeline.highest_floor(it.segment.file.span));
        let (least, version) = (versions.clone().min()?, versions.chain(floors).max()?);
        let spans =
            old.iter().map(|it| it.segment.file.span).chain(new.iter().map(|it| it.segment.file.span));
        let barriers = self.barriers(data_source, spans.reduce(Interval::hull)?);
        barriers.iter().all(|&barrier| barrier <= least || version < barrier).then_some(version)
    }
}
