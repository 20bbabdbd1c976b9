//! From a pile, in which a group may be in many pieces, to sorted runs of whole groups.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use dolmen_model::Timestamp;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::file::File;
use super::merge::Run;
use super::pile::{Cursor, Pile};
use super::shuffle::{Input, Write};
use super::{Lot, Spill};
use crate::Error;
use crate::finish::Ordered;
use crate::wire::BlockReader;

const GROUPS_PER_STEP: usize = 32 << 10;
/// With more ways, the blocks of a lot would be too small.
const WAYS_MAX: usize = 1024;
const GROUPS_PER_BLOCK_MIN: usize = 16;
const WAYS_MIN: usize = 4;
/// So many splits leave no two groups together, so what is still too large is a single one.
const SPLITS_MAX: usize = 20;

enum Outcome {
    Sorted(Run),
    /// With how many ways it should be split, and the error for when that does not help.
    TooLarge(Cursor, usize, Error),
}

impl Spill {
    /// Replaces groups with those of each subtotal. They need not be whole for that.
    pub(super) async fn subtotals(&self, pile: Pile) -> Result<Pile, Error> {
        let mut piles = self.reshuffle(Cursor::new(pile), true, &self.workspace.new_file()?, 1).await?;
        Ok(piles.pop().unwrap_or_default())
    }

    pub(super) async fn sort(&self, pile: Pile, first_time: Timestamp) -> Result<Vec<Run>, Error> {
        let (mut piles, mut runs, mut splits) = (vec![pile], Vec::new(), 0);
        let sorted = self.workspace.new_file()?;
        while !piles.is_empty() {
            let tries = stream::iter(std::mem::take(&mut piles))
                .map(|pile| self.try_to_sort(Cursor::new(pile), sorted.clone(), first_time));
            let outcomes: Vec<_> = tries.buffer_unordered(self.workspace.workers).try_collect().await?;
            // Each round has a file of its own, which frees the disk of the one before.
            let parts = self.workspace.new_file()?;
            for outcome in outcomes {
                match outcome {
                    Outcome::Sorted(run) => runs.push(run),
                    Outcome::TooLarge(.., error) if splits == SPLITS_MAX => return Err(error),
                    Outcome::TooLarge(pile, ways, _) => {
                        piles.extend(self.reshuffle(pile, false, &parts, ways).await?)
                    }
                }
            }
            piles.retain(|pile| pile.groups() > 0);
            splits += 1;
        }
        Ok(runs)
    }

    async fn try_to_sort(
        &self,
        pile: Cursor,
        file: Arc<File>,
        first_time: Timestamp,
    ) -> Result<Outcome, Error> {
        let (lot, read) = (self.lot(self.workspace.lot_bytes), Arc::new(AtomicUsize::new(0)));
        let (spill, mut rest, count) = (self.clone(), pile.clone(), read.clone());
        let mut reader = Some(BlockReader::new(lot.groups(self.has_subtotals())?));
        let sorting = self.lane.run_steps(move || {
            let enough = rest.groups().saturating_sub(GROUPS_PER_STEP);
            if let Some(reader) = reader.take_if(|_| rest.groups() == 0) {
                let ordered = Ordered::partition(reader.into_groups(), first_time)?;
                return spill.write_run(&ordered, &file).map(Some);
            }
            while let Some(reader) = reader.as_mut().filter(|_| rest.groups() > enough) {
                let block = rest.next()?.ok_or_else(|| file.damaged())?;
                count.fetch_add(block.groups, Ordering::Relaxed);
                reader.read(block)?;
            }
            Ok(None)
        });
        match sorting.await {
            Err(error) if lot.budget.is_exceeded() => {
                let read = read.load(Ordering::Relaxed).max(1);
                let ways = (2 * pile.groups()).div_ceil(read).min(read / GROUPS_PER_BLOCK_MIN);
                Ok(Outcome::TooLarge(pile, ways.clamp(WAYS_MIN, WAYS_MAX), lot.explain(error)))
            }
            sorted => sorted.map(|(pile, weight)| Outcome::Sorted(Run::new(pile, weight))),
        }
    }

    pub(super) fn has_subtotals(&self) -> bool {
        !self.grouping.layout.subtotals.is_empty()
    }

    async fn reshuffle(
        &self,
        pile: Cursor,
        makes_subtotals: bool,
        file: &Arc<File>,
        ways: usize,
    ) -> Result<Vec<Pile>, Error> {
        let (unread, reads_subtotals) =
            (Arc::new(Mutex::new(pile)), self.has_subtotals() && !makes_subtotals);
        let blocks = || Blocks {
            unread: unread.clone(),
            reads_subtotals,
            makes_subtotals,
            again: Vec::new(),
            taken: Vec::new(),
            reader: None,
        };
        self.shuffle(blocks, file, ways).await
    }
}

struct Blocks {
    /// All the workers share it.
    unread: Arc<Mutex<Cursor>>,
    reads_subtotals: bool,
    makes_subtotals: bool,
    /// Where each block is that a lot has failed on, and each that is in the present one.
    again: Vec<Cursor>,
    taken: Vec<Cursor>,
    reader: Option<BlockReader>,
}

impl Input for Blocks {
    fn feed(&mut self, lot: &Lot, _: usize) -> Result<bool, Error> {
        let take = |cursor: &mut Cursor| (cursor.clone(), cursor.next());
        let (place, block) = match self.again.pop() {
            Some(mut cursor) => take(&mut cursor),
            None => take(&mut self.unread.lock()),
        };
        let Some(block) = block? else { return Ok(false) };
        self.taken.push(place);
        let reader = match &mut self.reader {
            Some(reader) => reader,
            none => none.insert(BlockReader::new(lot.groups(self.reads_subtotals)?)),
        };
        reader.read(block).map(|()| true)
    }

    fn units(&self) -> usize {
        self.taken.len()
    }

    fn drain(&mut self, _: &Lot, write: &mut Write<'_>) -> Result<(), Error> {
        let Some(groups) = self.reader.take().map(BlockReader::into_groups) else { return Ok(()) };
        if !self.makes_subtotals {
            return write(&groups);
        }
        let mut subtotals = groups.grouping.layout.subtotals.chunks(1).zip(0..);
        subtotals.try_for_each(|(one, position)| write(&groups.subtotals(one, position)?))
    }

    fn end_lot(&mut self, was_written: bool) {
        self.again.extend(self.taken.drain(..).filter(|_| !was_written));
        self.reader = None;
    }
}
