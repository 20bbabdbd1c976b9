//! The end of a bulk log, in memory: every entry that is not yet in a file, and as many before as fit.

use std::collections::VecDeque;
use std::ops::Range;

use super::weight;
use crate::raft::Entry;

pub struct Recent {
    /// Consecutive, up to the last entry of the log.
    entries: VecDeque<Entry>,
    /// How many of the last entries are not yet in a file.
    unwritten: usize,
    bytes: usize,
    bytes_max: usize,
}

impl Recent {
    pub fn new(bytes_max: usize) -> Self {
        Self { entries: VecDeque::new(), unwritten: 0, bytes: 0, bytes_max }
    }

    pub fn push(&mut self, entries: &[Entry]) {
        self.bytes += entries.iter().map(weight).sum::<usize>();
        self.unwritten += entries.len();
        self.entries.extend(entries.iter().cloned());
        self.shrink();
    }

    /// The first `count` of the unwritten entries are in a file now.
    pub fn mark_written(&mut self, count: usize) {
        self.unwritten -= count;
        self.shrink();
    }

    fn shrink(&mut self) {
        while self.bytes > self.bytes_max && self.entries.len() > self.unwritten {
            self.bytes -= self.entries.pop_front().as_ref().map_or(0, weight);
        }
    }

    /// Forgets the entries outside `indexes`. None of those may be unwritten.
    pub fn keep(&mut self, indexes: Range<u64>) {
        self.entries.retain(|entry| indexes.contains(&entry.log_id.index));
        self.entries.shrink_to(2 * self.entries.len());
        self.bytes = self.entries.iter().map(weight).sum();
    }

    /// The entries in `indexes`, stopping after the one that reaches `bytes_max`. `None` if the first must
    /// be looked for in the files.
    pub fn get(&self, indexes: Range<u64>, bytes_max: usize) -> Option<Vec<Entry>> {
        let skip = indexes.start.checked_sub(self.entries.front()?.log_id.index)?;
        let from = self.entries.range(skip.min(self.entries.len() as u64) as usize..);
        let mut bytes = 0;
        let wanted = from.take_while(|entry| {
            let fits = bytes < bytes_max.max(1);
            bytes += weight(entry);
            fits && entry.log_id.index < indexes.end
        });
        Some(wanted.cloned().collect())
    }

    pub fn first_unwritten(&self) -> Option<u64> {
        self.entries.get(self.entries.len() - self.unwritten).map(|entry| entry.log_id.index)
    }

    pub fn first_index(&self) -> Option<u64> {
        self.entries.front().map(|entry| entry.log_id.index)
    }
}
