//! The groups that one worker has found, with their aggregators' states.

use std::ops::Range;

use dolmen_model::{ColumnType, Fold};
use dolmen_segment::BLOCK_ROWS;

use super::accumulator::{Accumulator, Targets};
use super::aggregate::{Aggregate, States};
use super::slots::{KeyBatch, Slots};
use crate::Error;
use crate::plan::Grouping;
use crate::runtime::{Budget, Reservation};
use crate::vector::Vector;

pub struct GroupTable {
    slots: Slots,
    /// Sums a one for each row. A slot with no rows is not a group.
    pub(super) rows: Accumulator,
    pub(super) aggregates: Vec<Aggregate>,
    reservation: Reservation,
}

fn bytes_per_slot(aggregates: &[Aggregate]) -> usize {
    size_of::<i64>() + aggregates.iter().map(Aggregate::bytes_per_slot).sum::<usize>()
}

/// The arrays of one table take at most this part of the memory, unless few workers share it.
const MEMORY_PARTS: usize = 64;

/// An array by id may be almost empty, as other queries have made ids too. So it is used only while
/// it is short beside the rows to read, and small beside the memory.
fn array_max(expected_rows: usize, aggregates: &[Aggregate], bytes_max: usize) -> usize {
    let affordable = bytes_max / bytes_per_slot(aggregates);
    expected_rows.saturating_mul(2).clamp(1 << 12, 1 << 23).min(affordable).max(1)
}

impl GroupTable {
    pub fn new(grouping: &Grouping, key_count: usize, expected_rows: usize, budget: &Budget) -> Self {
        let aggregates: Vec<_> = grouping.aggregators.iter().map(|it| Aggregate::new(it, budget)).collect();
        Self {
            slots: Slots::new(
                key_count,
                array_max(expected_rows, &aggregates, budget.limit() / MEMORY_PARTS),
            ),
            rows: Accumulator::new(Some((ColumnType::Long, Fold::Sum)), false),
            aggregates,
            reservation: budget.reservation(),
        }
    }

    /// Prepares a table for the `rows` that so many `workers` will read. Together they may take an eighth
    /// of the memory for arrays, as a hash table of millions of groups is several times slower.
    pub(super) fn expect(&mut self, rows: usize, workers: usize) {
        let parts = workers.saturating_mul(8).min(MEMORY_PARTS);
        self.slots.allow(array_max(rows, &self.aggregates, self.reservation.limit() / parts));
    }

    /// Finds or makes the slots of a batch of keys.
    pub(super) fn assign<'a>(
        &mut self,
        batch: &[KeyBatch],
        slots: &'a mut [u32],
    ) -> Result<Targets<'a>, Error> {
        let (least, greatest) = self.slots.assign(batch, slots);
        self.grow()?;
        Ok(Targets { slots, least, greatest })
    }

    /// Gives each new slot its states.
    fn grow(&mut self) -> Result<(), Error> {
        let length = self.slots.len();
        if length > i32::MAX as usize {
            return Err(Error::TooLarge("the query has too many groups".into()));
        }
        // Twice the size, because arrays and hash tables grow by doubling.
        let states = length * bytes_per_slot(&self.aggregates);
        self.reservation.cover(2 * (self.slots.heap_bytes() + states))?;
        if length > self.rows.longs().len() {
            self.rows.grow(length);
            self.aggregates.iter_mut().for_each(|aggregate| aggregate.grow(length));
        }
        Ok(())
    }

    /// Adds some `slots` of a table whose keys have the same ids, if in both the ids are the slots
    /// and all states are numbers. That needs no look-up.
    pub(super) fn absorb_alike(&mut self, other: &Self, slots: Range<usize>) -> Result<bool, Error> {
        if !self.aggregates.iter().all(Aggregate::is_numbers) || !self.slots.match_direct(&other.slots) {
            return Ok(false);
        }
        self.grow()?;
        self.rows.absorb_alike(&other.rows, slots.clone());
        for pair in self.aggregates.iter_mut().zip(&other.aggregates) {
            if let (
                Aggregate::Folds(ours) | Aggregate::Means(ours),
                Aggregate::Folds(theirs) | Aggregate::Means(theirs),
            ) = pair
            {
                ours.absorb_alike(theirs, slots.clone());
            }
        }
        Ok(true)
    }

    /// The slot of `id` in a table with a single key, or the only slot of a table with none.
    pub(super) fn slot_of(&mut self, id: u32) -> Result<u32, Error> {
        if self.slots.is_direct() && (id as usize) < self.slots.len() {
            return Ok(id);
        }
        Ok(self.assign(&[[id; BLOCK_ROWS]][..self.slots.key_count()], &mut [0])?.least)
    }

    /// The slots of the first `count` groups of a batch.
    pub fn slots_of(&mut self, keys: &[KeyBatch], count: usize) -> Result<Vec<u32>, Error> {
        let mut slots = vec![0; count];
        self.assign(keys, &mut slots)?;
        Ok(slots)
    }

    /// Adds a batch of groups that have `rows` rows each. `states` gives those of an aggregator.
    pub fn absorb<'s>(
        &mut self,
        keys: &[KeyBatch],
        rows: &[i64],
        mut states: impl FnMut(usize) -> Result<States<'s>, Error>,
    ) -> Result<(), Error> {
        let mut slots = [0; BLOCK_ROWS];
        let ours = self.assign(keys, &mut slots[..rows.len()])?;
        self.rows.fold_longs(ours, rows, false);
        for (aggregator, aggregate) in self.aggregates.iter_mut().enumerate() {
            aggregate.absorb(ours, states(aggregator)?)?;
        }
        Ok(())
    }

    pub fn slot_count(&self) -> usize {
        self.slots.len()
    }

    /// The slots that are groups.
    pub fn groups(&self) -> Vec<u32> {
        self.groups_in(0..self.slot_count())
    }

    pub fn groups_in(&self, slots: Range<usize>) -> Vec<u32> {
        let (mut groups, mut count) = (vec![0; slots.len()], 0);
        for (slot, &rows) in (slots.start as u32..).zip(&self.rows.longs()[slots]) {
            groups[count] = slot;
            count += usize::from(rows > 0);
        }
        groups.truncate(count);
        groups
    }

    pub fn rows(&self, slots: &[u32]) -> Vec<i64> {
        self.rows.states(slots).cells
    }

    /// How many rows each slot has.
    pub fn row_counts(&self) -> &[i64] {
        self.rows.longs()
    }

    pub fn aggregate(&self, aggregator: usize) -> &Aggregate {
        &self.aggregates[aggregator]
    }

    /// What the states of `slots` hold beyond their fixed size.
    pub fn state_bytes(&self, slots: &[u32]) -> usize {
        self.aggregates.iter().map(|aggregate| aggregate.heap_bytes(slots)).sum()
    }

    pub fn states(&self, aggregator: usize, slots: &[u32]) -> States<'_> {
        self.aggregates[aggregator].states(slots)
    }

    pub fn ids(&self, key: usize, slots: &[u32]) -> Vec<u32> {
        self.slots.ids(key, slots)
    }

    pub fn values(&self, aggregator: usize, slots: &[u32]) -> Vector {
        self.aggregates[aggregator].values(slots, self.rows.longs())
    }

    /// An aggregator whose sum, in some group, does not fit a long.
    pub fn overflowed(&self) -> Option<usize> {
        self.aggregates.iter().position(Aggregate::has_overflowed)
    }
}
