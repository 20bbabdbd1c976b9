//! The groups that one worker has found, with their aggregators' states.

use dolmen_segment::BLOCK_ROWS;

use super::accumulator::Accumulator;
use super::slots::{KeyBatch, Slots};
use crate::Error;
use crate::plan::Grouping;
use crate::runtime::{Budget, Reservation};
use crate::vector::Vector;

pub struct GroupTable {
    slots: Slots,
    /// How many rows fell into each slot. A slot with none is not a group.
    pub(super) rows: Vec<u64>,
    pub(super) accumulators: Vec<Accumulator>,
    reservation: Reservation,
}

impl GroupTable {
    pub fn new(grouping: &Grouping, key_count: usize, expected_rows: usize, budget: &Budget) -> Self {
        Self {
            slots: Slots::new(key_count, expected_rows),
            rows: Vec::new(),
            accumulators: grouping.aggregators.iter().map(Accumulator::new).collect(),
            reservation: budget.reservation(),
        }
    }

    /// Finds or makes the slots of a batch of keys.
    pub(super) fn assign(&mut self, batch: &[KeyBatch], slots: &mut [u32]) -> Result<(), Error> {
        self.slots.assign(batch, slots);
        let length = self.slots.len();
        if length > self.rows.len() {
            if length > i32::MAX as usize {
                return Err(Error::TooLarge("the query has too many groups".into()));
            }
            // Twice the size, because arrays and hash tables grow by doubling.
            let bytes_per_slot = 8 + Accumulator::BYTES_PER_SLOT * self.accumulators.len();
            self.reservation.cover(2 * (self.slots.heap_bytes() + length * bytes_per_slot))?;
            self.rows.resize(length, 0);
            self.accumulators.iter_mut().for_each(|accumulator| accumulator.grow(length));
        }
        Ok(())
    }

    /// The slot of `id` in a table with a single key, or the only slot of a table with none.
    pub(super) fn slot_of(&mut self, id: u32) -> Result<u32, Error> {
        if self.slots.is_direct() && (id as usize) < self.rows.len() {
            return Ok(id);
        }
        let mut slot = [0];
        self.assign(&[[id; BLOCK_ROWS]][..self.slots.key_count()], &mut slot)?;
        Ok(slot[0])
    }

    /// Adds the groups of `other`. `translate(key, ids)` turns its ids into this table's.
    pub(super) fn absorb(
        &mut self,
        other: &Self,
        translate: impl Fn(usize, &mut [u32]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (mut batch, mut slots) = (vec![[0; BLOCK_ROWS]; self.slots.key_count()], [0; BLOCK_ROWS]);
        for theirs in other.groups().chunks(BLOCK_ROWS) {
            for (key, ids) in batch.iter_mut().enumerate() {
                ids.iter_mut().zip(theirs).for_each(|(id, &slot)| *id = other.slots.id(key, slot));
                translate(key, &mut ids[..theirs.len()])?;
            }
            let ours = &mut slots[..theirs.len()];
            self.assign(&batch, ours)?;
            ours.iter()
                .zip(theirs)
                .for_each(|(&our, &their)| self.rows[our as usize] += other.rows[their as usize]);
            for (accumulator, other) in self.accumulators.iter_mut().zip(&other.accumulators) {
                accumulator.absorb(ours, other, theirs);
            }
        }
        Ok(())
    }

    /// The slots that are groups.
    pub fn groups(&self) -> Vec<u32> {
        let mut groups = Vec::with_capacity(self.rows.len());
        groups.extend((0..).zip(&self.rows).filter(|&(_, &rows)| rows > 0).map(|(slot, _)| slot));
        groups
    }

    pub fn ids(&self, key: usize, slots: &[u32]) -> Vec<u32> {
        slots.iter().map(|&slot| self.slots.id(key, slot)).collect()
    }

    pub fn values(&self, aggregator: usize, slots: &[u32]) -> Vector {
        self.accumulators[aggregator].values(slots, &self.rows)
    }

    /// An aggregator whose sum, in some group, does not fit a long.
    pub fn overflowed(&self) -> Option<usize> {
        self.accumulators.iter().position(Accumulator::has_overflowed)
    }
}
