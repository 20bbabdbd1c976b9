//! From a group's key ids to its slot: the position of its state in the aggregators' arrays.
//!
//! A single key is its own slot. Several keys are packed into one integer, with as many bits for
//! each as its ids have needed so far, which indexes an array while it is short and a hash table
//! after that. When an id outgrows its bits the index is rebuilt, and no state moves.

use std::hash::BuildHasher;

use dolmen_segment::BLOCK_ROWS;
use multiversion::multiversion;

use super::places::Places;
use crate::runtime::Slab;

/// The ids of one key for a batch of rows.
pub type KeyBatch = [u32; BLOCK_ROWS];

/// An array by packed key may be this long from the start. A longer one must be earned by the rows
/// that have come, as a filter may pass few.
const SHORT_ARRAY: usize = 1 << 17;

pub struct Slots {
    index: Index,
    /// The id of each key in each slot. It is empty for [`Index::Direct`].
    keys: Vec<Slab<u32>>,
    /// The bits that each key has, and those that it has needed.
    widths: Vec<u32>,
    needed: Vec<u32>,
    len: usize,
    rows: usize,
    /// Arrays by id or by packed key may be this long.
    array_max: usize,
    hasher: foldhash::fast::RandomState,
}

enum Index {
    Direct,
    /// Each slot plus one, or zero.
    Dense(Slab<u32>),
    /// Keys of more than 64 bits are hashed down to 64.
    Hashed(Places),
}

impl Slots {
    pub fn new(key_count: usize, array_max: usize) -> Self {
        Self {
            index: if key_count <= 1 { Index::Direct } else { Index::Dense(Slab::zeros(1)) },
            keys: (0..key_count).map(|_| Slab::default()).collect(),
            widths: vec![0; key_count],
            needed: vec![0; key_count],
            len: 0,
            rows: 0,
            array_max,
            hasher: Default::default(),
        }
    }

    /// How many slots there are. With a single key, some may belong to no group.
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_direct(&self) -> bool {
        matches!(self.index, Index::Direct)
    }

    pub fn key_count(&self) -> usize {
        self.keys.len()
    }

    pub fn ids(&self, key: usize, slots: &[u32]) -> Vec<u32> {
        let ids = &self.keys[key][..];
        if self.is_direct() { slots.to_vec() } else { slots.iter().map(|&slot| ids[slot as usize]).collect() }
    }

    pub fn heap_bytes(&self) -> usize {
        let index = match &self.index {
            Index::Direct => 0,
            Index::Dense(array) => 4 * array.len(),
            Index::Hashed(table) => table.heap_bytes(),
        };
        index + self.keys.iter().map(|ids| 4 * ids.len().next_power_of_two()).sum::<usize>()
    }

    /// Finds or makes the slot of each of the first `slots.len()` rows of `batch`, and returns the
    /// least and the greatest of them.
    pub fn assign(&mut self, batch: &[KeyBatch], slots: &mut [u32]) -> (u32, u32) {
        let count = slots.len();
        self.rows += count;
        if self.is_direct() {
            slots.copy_from_slice(&batch.first().unwrap_or(&[0; BLOCK_ROWS])[..count]);
            let (least, greatest) = extremes(slots);
            if (greatest as usize) < self.array_max {
                self.len = self.len.max(greatest as usize + 1);
                return (least, greatest);
            }
            self.keys[0].grow(self.len, 0);
            self.keys[0].iter_mut().zip(0..).for_each(|(id, slot)| *id = slot);
        }
        for (needed, ids) in self.needed.iter_mut().zip(batch) {
            *needed = width_of(&ids[..count]).max(*needed);
        }
        let has_grown = self.needed.iter().zip(&self.widths).any(|(needed, width)| needed > width);
        if has_grown || (matches!(self.index, Index::Hashed(_)) && self.fits_array()) {
            self.rebuild();
        }

        let (mut packed, mut added) = (vec![0; count], Vec::new());
        let packed = &mut packed[..];
        self.pack(batch.iter().map(|ids| &ids[..count]), packed);
        let (is_exact, known, keys) = (self.bits() <= u64::BITS, self.len, &self.keys);
        match &mut self.index {
            Index::Direct => unreachable!("a direct index returned above or was rebuilt"),
            Index::Dense(array) => {
                let array = &mut array[..];
                // With no branch among them, these reads overlap.
                slots
                    .iter_mut()
                    .zip(&*packed)
                    .for_each(|(slot, &key)| *slot = array[key as usize].wrapping_sub(1));
                if extremes(slots).1 == u32::MAX {
                    for (row, slot) in slots.iter_mut().enumerate().filter(|(_, slot)| **slot == u32::MAX) {
                        let entry = &mut array[packed[row] as usize];
                        if *entry == 0 {
                            added.push(row as u16);
                            *entry = (known + added.len()) as u32;
                        }
                        *slot = *entry - 1;
                    }
                }
            }
            Index::Hashed(table) => {
                table.reserve(known + count);
                let has_keys = |row: usize, slot: usize, added: &[u16]| {
                    keys.iter().zip(batch).all(|(stored, ids)| match slot.checked_sub(known) {
                        None => stored[slot] == ids[row],
                        Some(new) => ids[usize::from(added[new])] == ids[row],
                    })
                };
                match is_exact {
                    true => table.assign(packed, slots, (known, &mut added), |_, _, _| true),
                    false => table.assign(packed, slots, (known, &mut added), has_keys),
                }
            }
        }
        self.len += added.len();
        for (stored, ids) in self.keys.iter_mut().zip(batch) {
            stored.grow(self.len, 0);
            stored[known..].iter_mut().zip(&added).for_each(|(id, &row)| *id = ids[usize::from(row)]);
        }
        extremes(slots)
    }

    /// Lets arrays be `array_max` long from now on.
    pub fn allow(&mut self, array_max: usize) {
        self.array_max = self.array_max.max(array_max);
    }

    /// Gives a direct index as many slots as `other`, if that is direct too and there is room.
    pub fn match_direct(&mut self, other: &Self) -> bool {
        let is_alike = self.is_direct() && other.is_direct() && other.len <= self.array_max.max(self.len);
        self.len = self.len.max(if is_alike { other.len } else { 0 });
        is_alike
    }

    fn bits(&self) -> u32 {
        self.widths.iter().sum()
    }

    fn fits_array(&self) -> bool {
        self.needed.iter().sum::<u32>() <= self.array_max.min(SHORT_ARRAY + 8 * self.rows).ilog2()
    }

    /// `packed` has zeros.
    fn pack<'a>(&self, keys: impl Iterator<Item = &'a [u32]>, packed: &mut [u64]) {
        let is_exact = self.bits() <= u64::BITS;
        for (ids, &width) in keys.zip(&self.widths) {
            if is_exact {
                shift_in(packed, ids, width);
            } else {
                packed
                    .iter_mut()
                    .zip(ids)
                    .for_each(|(packed, &id)| *packed = self.hasher.hash_one((*packed, id)));
            }
        }
    }

    fn rebuild(&mut self) {
        self.widths.clone_from(&self.needed);
        // The old index goes first, so that there are never two.
        self.index = Index::Direct;
        let mut index = if self.fits_array() {
            Index::Dense(Slab::zeros(1 << self.bits()))
        } else {
            // Spare bits cost a hash table nothing, and save rebuilding it.
            let spare = u64::BITS
                .checked_sub(self.bits())
                .map_or(u32::BITS, |spare| spare / self.widths.len() as u32);
            self.widths.iter_mut().for_each(|width| *width = (*width + spare).min(u32::BITS));
            let mut table = Places::new();
            table.reserve(self.len);
            Index::Hashed(table)
        };
        for first in (0..self.len).step_by(BLOCK_ROWS) {
            let mut packed = vec![0; BLOCK_ROWS.min(self.len - first)];
            self.pack(self.keys.iter().map(|ids| &ids[first..]), &mut packed);
            match &mut index {
                Index::Dense(array) => {
                    let array = &mut array[..];
                    packed.iter().zip(first as u32 + 1..).for_each(|(&key, slot)| array[key as usize] = slot)
                }
                Index::Hashed(table) => {
                    table.assign(&packed, &mut [0; BLOCK_ROWS], (first, &mut Vec::new()), |_, _, _| false)
                }
                Index::Direct => {}
            }
        }
        self.index = index;
    }
}

#[multiversion(targets = "simd")]
fn shift_in(packed: &mut [u64], ids: &[u32], width: u32) {
    for (packed, &id) in packed.iter_mut().zip(ids) {
        *packed = *packed << width | u64::from(id);
    }
}

fn width_of(ids: &[u32]) -> u32 {
    u32::BITS - extremes(ids).1.leading_zeros()
}

#[multiversion(targets = "simd")]
fn extremes(ids: &[u32]) -> (u32, u32) {
    // Two passes, because the compiler does not vectorize a fold into a pair.
    (ids.iter().copied().fold(u32::MAX, u32::min), ids.iter().copied().fold(0, u32::max))
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn a_group_keeps_its_slot_as_ids_outgrow_each_index() {
        for key_count in 1..=4 {
            let (mut slots, mut known) = (Slots::new(key_count, 1 << 12), HashMap::new());
            for bits in (1..32).chain([3]) {
                let id = |key: usize, row: usize| {
                    (((row % 50 + key) as u32).wrapping_mul(0x9E37_79B9) >> (32 - bits)) * (row as u32 % 2)
                };
                let batch: Vec<KeyBatch> =
                    (0..key_count).map(|key| std::array::from_fn(|row| id(key, row))).collect();
                if bits == 15 {
                    slots.allow(1 << 16);
                }
                let mut assigned = [0; 200];
                slots.assign(&batch, &mut assigned);
                for (row, &slot) in assigned.iter().enumerate() {
                    let ids: Vec<u32> = (0..key_count).map(|key| slots.ids(key, &[slot])[0]).collect();
                    assert!(ids.iter().enumerate().all(|(key, &stored)| stored == id(key, row)));
                    assert_eq!(*known.entry(ids).or_insert(slot), slot);
                }
            }
        }
    }
}
