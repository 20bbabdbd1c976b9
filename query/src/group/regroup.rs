//! Totals and subtotals: groups that are merged again, with some of their keys made null.

use std::sync::Arc;

use dolmen_model::ColumnType;
use dolmen_segment::{BLOCK_ROWS, NULL_ID};

use super::{GroupTable, Groups, Keys};
use crate::Error;
use crate::runtime::check_awaited;
use crate::vector::Vector;

impl Groups {
    /// The groups of each of `subtotals`, which say of each dimension whether it is kept. They get one
    /// more key, the position of their subtotal, counted from `first`.
    pub fn subtotals(&self, subtotals: &[Vec<bool>], first: i64) -> Result<Self, Error> {
        let (positions, slots) = (Keys::new(ColumnType::Long, &self.budget), self.table.groups());
        let mut all = self.emptied(std::slice::from_ref(&positions), slots.len());
        for (kept, position) in subtotals.iter().zip(first..) {
            let id = positions.writer().long(position)?;
            all.take_in(self, &slots, |key| kept.get(key).is_none_or(|&is_kept| is_kept), id)?;
        }
        Ok(all)
    }

    /// The values of a `grouping` aggregator.
    pub fn indicator(&self, aggregator: usize, slots: &[u32]) -> Vector {
        let layout = &self.grouping.layout;
        if layout.subtotals.is_empty() {
            return Vector::Long(vec![Some(0); slots.len()]);
        }
        let (key, by_subtotal) = (self.keys.len() - 1, &layout.indicators[&aggregator]);
        let positions = self.keys[key].values(self.table.ids(key, slots)).to_doubles();
        Vector::Long(positions.into_iter().map(|position| Some(by_subtotal[position? as usize])).collect())
    }

    /// The buckets `slots` of a timeseries as one, whose time is null, and its slot.
    pub fn total(&self, slots: &[u32]) -> Result<(Self, u32), Error> {
        let mut total = self.emptied(&[], 0);
        total.take_in(self, slots, |_| false, NULL_ID)?;
        let slot = total.table.slot_of(NULL_ID)?;
        Ok((total, slot))
    }

    fn emptied(&self, more_keys: &[Arc<Keys>], expected_rows: usize) -> Self {
        let keys = [&self.keys[..], more_keys].concat();
        let table = GroupTable::new(&self.grouping, keys.len(), expected_rows, &self.budget);
        Self { grouping: self.grouping.clone(), keys, table, budget: self.budget.clone() }
    }

    /// A key that `from` does not have gets the id `extra`.
    fn take_in(
        &mut self,
        from: &Self,
        slots: &[u32],
        is_kept: impl Fn(usize) -> bool,
        extra: u32,
    ) -> Result<(), Error> {
        let mut batch = vec![[NULL_ID; BLOCK_ROWS]; from.keys.len()];
        batch.resize(self.keys.len(), [extra; BLOCK_ROWS]);
        for theirs in slots.chunks(BLOCK_ROWS) {
            check_awaited()?;
            for key in (0..from.keys.len()).filter(|&key| is_kept(key)) {
                batch[key][..theirs.len()].copy_from_slice(&from.table.ids(key, theirs));
            }
            self.table
                .absorb(&batch, &from.table.rows(theirs), |index| Ok(from.table.states(index, theirs)))?;
        }
        Ok(())
    }
}
