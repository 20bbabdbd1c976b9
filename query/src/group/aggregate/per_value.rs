//! What an aggregator makes of each string of a dictionary, worked out once for a segment.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use dolmen_segment::{BLOCK_ROWS, Lists, Pick, StringColumn, Texts};

use crate::Error;
use crate::runtime::{Budget, Reservation, check_awaited};
use crate::vector::Vector;

/// Reading one string costs about as much as reading this many in order.
pub const READ_PER_LOOKUP: usize = 64;

/// A list with an entry for each id, null's first.
pub trait Table: Default {
    fn bytes(&self) -> usize;
}

impl<T> Table for Vec<T> {
    fn bytes(&self) -> usize {
        size_of::<T>() * self.capacity()
    }
}

impl Table for Texts {
    fn bytes(&self) -> usize {
        self.heap_bytes()
    }
}

pub struct PerValue<T> {
    pub column: Arc<StringColumn>,
    whole: OnceLock<Result<(T, Reservation), Error>>,
    /// How many strings have been read one by one.
    lookups: AtomicUsize,
    budget: Budget,
}

impl<T: Table> PerValue<T> {
    pub fn new(column: &Arc<StringColumn>, budget: &Budget) -> Self {
        Self { column: column.clone(), whole: OnceLock::new(), lookups: 0.into(), budget: budget.clone() }
    }

    /// Gives `read` a table that `add` has filled, and the place in it of each of `ids`. Null's is 0.
    pub fn with(
        &self,
        ids: &mut [u32],
        mut add: impl FnMut(&mut T, Option<&str>),
        read: impl FnOnce(&T, &[u32]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let dictionary = self.column.dictionary();
        let start = |add: &mut dyn FnMut(&mut T, Option<&str>)| {
            let mut table = T::default();
            add(&mut table, None);
            (table, self.budget.reservation())
        };
        // A query that needs few strings reads only those, until that has cost as much as all would.
        let is_cheap = || {
            let lookups = self.lookups.fetch_add(ids.len(), Ordering::Relaxed) + ids.len();
            lookups * READ_PER_LOOKUP < dictionary.id_count() as usize
        };
        if self.whole.get().is_none() && (self.budget.is_frugal() || is_cheap()) {
            let ((mut table, mut memory), mut cursor) = (start(&mut add), dictionary.cursor());
            for id in Vector::renumber(ids) {
                add(&mut table, cursor.get(id)?);
                memory.cover(2 * table.bytes())?;
            }
            return read(&table, ids);
        }
        let whole = self.whole.get_or_init(|| {
            let (mut table, mut memory) = start(&mut add);
            for page in dictionary.pages() {
                check_awaited()?;
                page?.iter().for_each(|text| add(&mut table, Some(text)));
                memory.cover(2 * table.bytes())?;
            }
            Ok((table, memory))
        });
        read(&whole.as_ref().map_err(Error::clone)?.0, ids)
    }
}

/// The ids of each picked row.
pub fn picked_lists(column: &StringColumn, block: usize, pick: Pick<'_>) -> Lists {
    if !column.is_multi_value() {
        let ids = column.read_ids(block, pick, &mut [0; BLOCK_ROWS]).to_vec();
        return Lists { ends: (1..=ids.len() as u32).collect(), ids };
    }
    let (mut all, mut picked) = (Lists::default(), Lists::default());
    column.read_lists(block, &mut all);
    pick.iter().for_each(|row| picked.push(all.row(row).iter().copied()));
    picked
}

/// The slot of each value, given where each row's values end and the slot of each row.
pub fn value_slots(ends: &[u32], row_slots: &[u32]) -> Vec<u32> {
    if ends.last().is_none_or(|&values| values as usize == ends.len()) {
        return row_slots.to_vec();
    }
    let mut slots = Vec::new();
    ends.iter().zip(row_slots).for_each(|(&end, &slot)| slots.resize(end as usize, slot));
    slots
}
