//! Merging sorted runs.
//!
//! The next few blocks of every run are read into one table, a *window*, and put in order by the sort that
//! any answer has. So there is no second definition of that order. The window's rows are final up to the
//! first that is the last one read of its run, and the others are read again with the next window.
//! Runs are cut by a hash, so they interleave evenly and those are few.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use dolmen_model::Timestamp;
use futures::{StreamExt, TryStreamExt, stream};

use super::file::File;
use super::pile::{Chain, Cursor, Pile};
use super::workspace::LOT_BYTES_MAX;
use super::{Lot, Spill};
use crate::Error;
use crate::finish::Ordered;
use crate::plan::{Limit, Shape};
use crate::runtime::check_awaited;
use crate::wire::BlockReader;

/// How many blocks of runs weigh as much as a lot.
const BLOCKS_PER_LOT: usize = 256;
/// One block of each run may weigh this part of a window, which then has room for several.
const HEADS_PER_WINDOW: usize = 8;

/// Whole groups that have passed `having`, in order.
#[derive(Clone)]
pub(super) struct Run {
    blocks: Cursor,
    /// How many groups of the next block are merged already.
    merged: usize,
    /// Of its heaviest block.
    weight: usize,
}

impl Run {
    pub fn new(pile: Pile, weight: usize) -> Self {
        Self { blocks: Cursor::new(pile), merged: 0, weight }
    }

    fn groups(&self) -> usize {
        self.blocks.groups() - self.merged
    }
}

impl Spill {
    /// Writes groups in their order, and gives the weight of the heaviest block.
    pub(super) fn write_run(&self, ordered: &Ordered, file: &Arc<File>) -> Result<(Pile, usize), Error> {
        let (mut chain, weight_max) = (Chain::new(file.clone()), self.workspace.lot_bytes / BLOCKS_PER_LOT);
        let weight = chain.write(ordered.groups(), ordered.slots(), weight_max)?;
        Ok((chain.close()?.into(), weight))
    }

    /// Merges runs into longer ones, until one window has room for all.
    pub(super) async fn merge(&self, mut runs: Vec<Run>, first_time: Timestamp) -> Result<Merger, Error> {
        let bytes = self.workspace.bytes().min(LOT_BYTES_MAX);
        runs.retain(|run| run.groups() > 0);
        while fitting(&runs, bytes) < runs.len() {
            let (file, mut batches) = (self.workspace.new_file()?, Vec::new());
            while !runs.is_empty() {
                batches.push(Vec::from_iter(runs.drain(..fitting(&runs, self.workspace.lot_bytes))));
            }
            let merges =
                stream::iter(batches).map(|batch| self.merge_into_one(batch, file.clone(), first_time));
            runs = merges.buffer_unordered(self.workspace.workers).try_collect().await?;
        }
        Ok(Merger::new(self, runs, self.grouping.limit, bytes, first_time))
    }

    async fn merge_into_one(
        &self,
        runs: Vec<Run>,
        file: Arc<File>,
        first_time: Timestamp,
    ) -> Result<Run, Error> {
        let limit = Limit { offset: 0, count: self.grouping.limit.end() };
        let mut merger = Merger::new(self, runs, limit, self.workspace.lot_bytes, first_time);
        let (mut pile, mut heaviest) = (Pile::default(), 0);
        while let Some(window) = merger.next().await? {
            let (spill, file) = (self.clone(), file.clone());
            let (more, weight) = self.lane.run(move || spill.write_run(&window, &file)).await?;
            pile.append(more);
            heaviest = weight.max(heaviest);
        }
        Ok(Run::new(pile, heaviest))
    }
}

/// How many of the first runs to merge in windows of `bytes`.
fn fitting(runs: &[Run], bytes: usize) -> usize {
    let mut weight = 0;
    let light = runs.iter().take_while(|run| {
        weight += run.weight;
        weight <= bytes / HEADS_PER_WINDOW
    });
    light.count().max(2).min(runs.len())
}

/// The groups of some runs in one order, within a limit.
pub struct Merger {
    spill: Spill,
    runs: Vec<Run>,
    quota: Quota,
    window_bytes: usize,
    first_time: Timestamp,
}

impl Merger {
    fn new(spill: &Spill, runs: Vec<Run>, limit: Limit, window_bytes: usize, first_time: Timestamp) -> Self {
        let is_by_bucket = spill.grouping.shape == Shape::TopN && !spill.grouping.granularity.is_all();
        let quota = Quota { limit, is_by_bucket, bucket: None, seen: 0 };
        Self { spill: spill.clone(), runs, quota, window_bytes, first_time }
    }

    /// The next groups, which may be none. The window before must have been dropped.
    pub async fn next(&mut self) -> Result<Option<Ordered>, Error> {
        if self.runs.is_empty() || self.quota.is_used_up() {
            self.runs.clear();
            return Ok(None);
        }
        let mut fills = true;
        loop {
            let (lot, has_subtotals) = (self.spill.lot(self.window_bytes), self.spill.has_subtotals());
            let (own, mut runs, mut quota, first_time) =
                (lot.clone(), self.runs.clone(), self.quota, self.first_time);
            let merging = self.spill.lane.run(move || {
                let mut reader = BlockReader::new(own.groups(has_subtotals)?);
                let mut heads = read_heads(&runs, &mut reader, fills.then_some(&own))?;
                let slots = heads.iter().flat_map(|head| &head.slots[head.merged..]).copied().collect();
                let mut window = Ordered::window(reader.into_groups(), slots, first_time)?;
                window.set_slots(take_final(&window, &mut heads));
                window.set_slots(quota.admit(&window));
                runs.iter_mut().zip(heads).for_each(|(run, head)| head.advance(run));
                runs.retain(|run| run.groups() > 0);
                Ok((window, runs, quota))
            });
            match merging.await {
                Ok((window, runs, quota)) => {
                    (self.runs, self.quota) = (runs, quota);
                    return Ok(Some(window));
                }
                Err(_) if fills && lot.budget.is_exceeded() => fills = false,
                Err(error) => return Err(lot.explain(error)),
            }
        }
    }
}

/// What a window has of one run.
struct Head {
    slots: Vec<u32>,
    merged: usize,
    /// For each block, where it ends in `slots` and in the run.
    ends: Vec<(usize, Cursor)>,
    rest: Cursor,
}

impl Head {
    fn advance(self, run: &mut Run) {
        run.merged = self.merged;
        if let Some((end, rest)) = self.ends.into_iter().rfind(|(end, _)| *end <= self.merged) {
            (run.blocks, run.merged) = (rest, self.merged - end);
        }
    }
}

/// Reads a block of each run, and more until `to_fill` is full.
fn read_heads(runs: &[Run], reader: &mut BlockReader, to_fill: Option<&Lot>) -> Result<Vec<Head>, Error> {
    let head = |run: &Run| Head {
        slots: Vec::new(),
        merged: run.merged,
        ends: Vec::new(),
        rest: run.blocks.clone(),
    };
    let mut heads = Vec::from_iter(runs.iter().map(head));
    // Equal fractions of two runs reach about equally far, so the one with the least is read next.
    let mut fractions = BinaryHeap::from_iter((0..runs.len()).map(|index| Reverse((0, index))));
    while let Some(Reverse((fraction, index))) = fractions.pop() {
        if fraction > 0 && to_fill.is_none_or(Lot::is_full) {
            break;
        }
        check_awaited()?;
        let head = &mut heads[index];
        let Some(block) = head.rest.next()? else { continue };
        reader.read(block)?;
        head.slots.extend(reader.last_slots()?);
        head.ends.push((head.slots.len(), head.rest.clone()));
        let read = (head.slots.len() - head.merged) as u64;
        fractions.push(Reverse(((read << 32).div_ceil(runs[index].groups() as u64), index)));
    }
    Ok(heads)
}

/// The rows of a window that no unread row can come before.
fn take_final(window: &Ordered, heads: &mut [Head]) -> Vec<u32> {
    let mut owners = vec![0; window.groups().table.slot_count()];
    for (index, head) in heads.iter().enumerate() {
        head.slots.iter().for_each(|&slot| owners[slot as usize] = index as u32);
    }
    let mut taken = Vec::with_capacity(window.len());
    for &slot in window.slots() {
        // The order only picks the run. So each group is taken once, even if two should compare as equal.
        let head = &mut heads[owners[slot as usize] as usize];
        let Some(&next) = head.slots.get(head.merged) else { continue };
        taken.push(next);
        head.merged += 1;
        if head.merged == head.slots.len() && head.rest.groups() > 0 {
            break;
        }
    }
    taken
}

/// Applies a limit to rows as they come. A topN has it for each time bucket.
#[derive(Clone, Copy)]
struct Quota {
    limit: Limit,
    is_by_bucket: bool,
    bucket: Option<Timestamp>,
    /// How many rows that bucket has had.
    seen: usize,
}

impl Quota {
    fn is_used_up(self) -> bool {
        !self.is_by_bucket && self.seen >= self.limit.end()
    }

    fn admit(&mut self, window: &Ordered) -> Vec<u32> {
        let mut buckets = if self.is_by_bucket { window.times() } else { Vec::new() }.into_iter();
        let is_within = |_: &u32| {
            let bucket = buckets.next().flatten();
            self.seen = if std::mem::replace(&mut self.bucket, bucket) == bucket { self.seen + 1 } else { 1 };
            self.seen > self.limit.offset && self.seen <= self.limit.end()
        };
        window.slots().iter().copied().filter(is_within).collect()
    }
}
