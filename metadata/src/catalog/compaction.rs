//! Compaction: new segments take the place of exactly those that were read.
//!
//! A new one gets the highest version of the old ones in its interval, not a fresh one. So a replacement
//! that began after the rows were acknowledged still hides them, and segments that arrived meanwhile are
//! untouched.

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

    /// The versions that may yet hide all below them, and where: those of running tasks that users began,
    /// and of replacements that were rolled back and could be marked used again. Segments from both sides
    /// of one cannot become one.
    pub fn barriers(&self, data_source: &str) -> Vec<(Interval, u64)> {
        let Some(timeline) = self.timeline(data_source) else { return Vec::new() };
        let undone = (self.revivable(data_source).flat_map(File::replacements))
            .filter(|&(interval, version)| timeline.floors().lowest(interval) < version);
        let running = self.running_loads(data_source).map(|task| (Interval::ETERNITY, task.version));
        running.chain(undone).collect()
    }

    /// The running tasks that may replace rows. Which of them only append is not known until they end.
    pub fn running_loads(&self, data_source: &str) -> impl Iterator<Item = &Arc<Task>> {
        self.running_tasks().filter(move |task| {
            *task.data_source == *data_source && !task.is_background() && task.kind != Task::COMPACT
        })
    }

    /// The running compactions that users began. They go before the automatic ones.
    pub fn running_compactions(&self, data_source: &str) -> impl Iterator<Item = &Arc<Task>> {
        self.running_tasks().filter(move |it| *it.data_source == *data_source && it.kind == Task::COMPACT)
    }

    /// The used segments that may have the rows of those among `files` that have been compacted.
    pub fn heirs<'a>(&self, data_source: &str, files: impl Iterator<Item = &'a File>) -> Vec<&File> {
        let mut oldest = Floors::default();
        let compacted = files.filter(|file| file.is_compacted).map(|file| &file.segment.id);
        compacted.for_each(|id| oldest.raise(id.interval, !id.version));
        let used = self.timeline(data_source).into_iter().flat_map(Timeline::used);
        used.filter(|it| {
            it.id.partition >= FIRST_PARTITION && it.id.version >= !oldest.highest(it.id.interval)
        })
        .filter_map(|it| self.file(&it.file.key))
        .collect()
    }

    /// For a backup, which has no use for compacted segments, and might not copy them before they go.
    pub fn without_compacted(&self) -> Self {
        let mut rest = self.clone();
        self.files().filter(|(_, file)| file.is_compacted).for_each(|(key, _)| rest.delete(key));
        Self { revision: self.revision, ..rest }
    }

    /// The segments that are not used, but could be again.
    pub(crate) fn revivable(&self, data_source: &str) -> impl Iterator<Item = &File> {
        let unused = self.timeline(data_source).into_iter().flat_map(Timeline::unused);
        unused.filter_map(|it| self.file(&it.file.key)).filter(|file| !file.is_compacted)
    }

    pub(super) fn hide(&mut self, keys: &[FileKey]) -> Result<(), Refusal> {
        if keys.iter().any(|key| self.file(key).is_none_or(File::is_compacted)) {
            return Err(Refusal::InputsChanged);
        }
        self.edit(|it| keys.iter().for_each(|key| it.mark_unused(key)));
        Ok(())
    }

    pub(super) fn compact(
        &mut self,
        task: Arc<str>,
        inputs: &[(FileKey, Vec<Interval>)],
        segments: Vec<Folded>,
        report: Report,
        at: Timestamp,
    ) -> Result<(), Refusal> {
        let running = self.running_task(&task)?.clone();
        let data_source = &running.data_source;
        if running.is_background() && self.running_compactions(data_source).next().is_some() {
            return Err(Refusal::GaveWay);
        }
        let mut seen = HashSet::new();
        let mut find = |(key, showing): &(FileKey, Vec<Interval>)| {
            let file = self.file(key).filter(|file| file.segment.id.data_source == *data_source)?;
            (file.is_used() && self.showing(file) == *showing && seen.insert(key.clone()))
                .then(|| file.clone())
        };
        let old: Vec<File> =
            inputs.iter().map(&mut find).collect::<Option<_>>().ok_or(Refusal::InputsChanged)?;
        let versions = self.compacted_versions(data_source, &old, &segments)?;
        self.end_task(task, TaskState::Succeeded { segments: segments.len() }, report, at)?;

        let mut inherited = Floors::default();
        for file in &old {
            file.replacements().for_each(|(interval, version)| inherited.raise(interval, version));
            self.timeline_mut(data_source).mark_unused(&file.segment);
            self.files.change(&file.segment.file.key, |file| {
                (file.usage, file.is_compacted) = (Use::Replaced(at), true);
            });
        }
        let (split, mut records) = (running.split_intervals(&segments), Vec::new());
        for (new, version) in segments.into_iter().zip(versions) {
            let (interval, partition) = (new.segment.interval, FIRST_PARTITION.wrapping_add(self.compacted));
            self.compacted = self.compacted.wrapping_add(1);
            let id = SegmentId { data_source: data_source.clone(), interval, version, partition };
            let inherited = inherited.steps(interval).filter(|&(_, floor)| floor > 0).collect();
            let file =
                File { inherited, is_split: split.contains(&interval), ..File::published(id, new, &[]) };
            records.push(file.segment.clone());
            self.files.insert(file);
        }
        self.show(data_source, &records, &[], 0, at);
        Ok(())
    }

    /// For each new segment, the version with which every replacement treats its rows as it would have before.
    fn compacted_versions(
        &self,
        data_source: &str,
        old: &[File],
        new: &[Folded],
    ) -> Result<Vec<u64>, Refusal> {
        let timeline = self.timeline(data_source).ok_or(Refusal::InputsChanged)?;
        // Floors only rise, so the oldest version of each instant is kept as its complement.
        let (mut newest, mut oldest) = (Floors::default(), Floors::default());
        for File { segment, .. } in old {
            newest.raise(segment.file.span, segment.id.version);
            oldest.raise(segment.file.span, !segment.id.version);
        }
        let barriers = self.barriers(data_source);
        let version = |Folded { segment: new, .. }: &Folded| {
            // The span may take in a replaced stretch, which must not hide it.
            let version = newest.highest(new.interval).max(timeline.floors().highest(new.file.span));
            let least = !oldest.highest(new.interval);
            let parts_them = |&(within, barrier): &(Interval, u64)| {
                least < barrier && barrier <= version && within.overlap(new.interval).is_some()
            };
            match barriers.iter().any(parts_them) {
                _ if least > version => Err(Refusal::InputsChanged),
                true => Err(Refusal::MayBeReplaced),
                false => Ok(version),
            }
        };
        new.iter().map(version).collect()
    }
}
