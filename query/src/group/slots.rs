//! From a group's key ids to its slot: the position of its state in the aggregators' arrays.
//!
//! A single key is its own slot. Several keys are packed into one integer, with as many bits for
//! each as its ids have needed so far, which indexes an array while it is short and a hash table
//! after that. When an id outgrows its bits the index is rebuilt, and no state moves.

use std::hash::BuildHasher;

use dolmen_segment::BLOCK_ROWS;
use hashbrown::HashTable;
use multiversion::multiversion;

/// The ids of one key for a batch of rows.
pub type KeyBatch = [u32; BLOCK_ROWS];

const VACANT: u32 = u32::MAX;

pub struct Slots {
    index: Index,
    /// The id of each key in each slot. It is empty for [`Index::Direct`].
    keys: Vec<Vec<u32>>,
    widths: Vec<u32>,
    len: usize,
    /// Arrays by id or by packed key may be this long.
    array_max: usize,
    hasher: foldhash::fast::RandomState,
}

enum Index {
    Direct,
    Dense(Vec<u32>),
    /// Packed keys and their slots. Keys of more than 64 bits are hashed down to 64.
    Hashed(HashTable<(u64, u32)>),
}

impl Slots {
    pub fn new(key_count: usize, array_max: usize) -> Self {
        Self {
            index: if key_count <= 1 { Index::Direct } else { Index::Dense(vec![VACANT]) },
            keys: vec![Vec::new(); key_count],
            widths: vec![0; key_count],
            len: 0,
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

    #[inline]
    pub fn id(&self, key: usize, slot: u32) -> u32 {
        if self.is_direct() { slot } else { self.keys[key][slot as usize] }
    }

    pub fn heap_bytes(&self) -> usize {
        let index = match &self.index {
            Index::Direct => 0,
            Index::Dense(array) => 4 * array.len(),
            Index::Hashed(table) => table.allocation_size(),
        };
        index + self.keys.iter().map(|ids| 4 * ids.capacity()).sum::<usize>()
    }

    /// Finds or makes the slot of each of the first `slots.len()` rows of `batch`, and returns the
    /// least and the greatest of them.
    pub fn assign(&mut self, batch: &[KeyBatch], slots: &mut [u32]) -> (u32, u32) {
        let count = slots.len();
        if self.is_direct() {
            slots.copy_from_slice(&batch.first().unwrap_or(&[0; BLOCK_ROWS])[..count]);
            let (least, greatest) = extremes(slots);
            if (greatest as usize) < self.array_max {
                self.len = self.len.max(greatest as usize + 1);
                return (least, greatest);
            }
            (self.keys[0], self.widths[0]) = ((0..self.len as u32).collect(), u32::BITS);
            self.rebuild();
        }
        let mut has_grown = false;
        for (width, ids) in self.widths.iter_mut().zip(batch) {
            let needed = width_of(&ids[..count]);
            has_grown |= needed > *width;
            *width = needed.max(*width);
        }
        if has_grown {
            self.rebuild();
        }

        let mut packed = [0; BLOCK_ROWS];
        self.pack(batch.iter().map(|ids| &ids[..count]), &mut packed[..count]);
        let is_exact = self.bits() <= u64::BITS;
        let Self { index, keys, len, hasher, .. } = self;
        let mut add = |keys: &mut [Vec<u32>], row: usize| {
            keys.iter_mut().zip(batch).for_each(|(stored, ids)| stored.push(ids[row]));
            *len += 1;
            *len as u32 - 1
        };
        let rows = slots.iter_mut().zip(packed).enumerate();
        match index {
            Index::Direct => unreachable!("a direct index returned above or was rebuilt"),
            Index::Dense(array) => rows.for_each(|(row, (slot, packed))| {
                let entry = &mut array[packed as usize];
                if *entry == VACANT {
                    *entry = add(keys, row);
                }
                *slot = *entry;
            }),
            Index::Hashed(table) => rows.for_each(|(row, (slot, packed))| {
                let has_keys =
                    |slot: u32| keys.iter().zip(batch).all(|(stored, ids)| stored[slot as usize] == ids[row]);
                let hash = hasher.hash_one(packed);
                *slot = match table
                    .find(hash, |&(other, slot)| other == packed && (is_exact || has_keys(slot)))
                {
                    Some(&(_, slot)) => slot,
                    None => {
                        table
                            .insert_unique(hash, (packed, add(keys, row)), |entry| hasher.hash_one(entry.0))
                            .get()
                            .1
                    }
                };
            }),
        }
        extremes(slots)
    }

    /// Lets arrays be `array_max` long from now on, and goes back to one if the keys so far fit it.
    pub fn allow(&mut self, array_max: usize) {
        self.array_max = self.array_max.max(array_max);
        if let Index::Hashed(_) = self.index {
            let needed: Vec<u32> = self.keys.iter().map(|ids| width_of(ids)).collect();
            if needed.iter().sum::<u32>() <= self.array_max.ilog2() {
                self.widths = needed;
                self.rebuild();
            }
        }
    }

    fn bits(&self) -> u32 {
        self.widths.iter().sum()
    }

    fn pack<'a>(&self, keys: impl Iterator<Item = &'a [u32]>, packed: &mut [u64]) {
        let is_exact = self.bits() <= u64::BITS;
        for (ids, &width) in keys.zip(&self.widths) {
            let pairs = packed.iter_mut().zip(ids);
            match is_exact {
                true => pairs.for_each(|(packed, &id)| *packed = *packed << width | u64::from(id)),
                false => pairs.for_each(|(packed, &id)| *packed = self.hasher.hash_one((*packed, id))),
            }
        }
    }

    fn rebuild(&mut self) {
        let is_dense = self.bits() <= self.array_max.ilog2();
        if !is_dense {
            // Spare bits cost a hash table nothing, and save rebuilding it.
            let spare = u64::BITS
                .checked_sub(self.bits())
                .map_or(u32::BITS, |spare| spare / self.widths.len() as u32);
            self.widths.iter_mut().for_each(|width| *width = (*width + spare).min(u32::BITS));
        }
        let mut packed = vec![0; self.len];
        self.pack(self.keys.iter().map(Vec::as_slice), &mut packed);
        let entries = packed.into_iter().zip(0..);
        self.index = if is_dense {
            let mut array = vec![VACANT; 1 << self.bits()];
            entries.for_each(|(packed, slot)| array[packed as usize] = slot);
            Index::Dense(array)
        } else {
            let (mut table, hash) =
                (HashTable::with_capacity(self.len), |entry: &(u64, u32)| self.hasher.hash_one(entry.0));
            entries.for_each(|entry| _ = table.insert_unique(hash(&entry), entry, hash));
            Index::Hashed(table)
        };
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
                    let ids: Vec<u32> = (0..key_count).map(|key| slots.id(key, slot)).collect();
                    assert!(ids.iter().enumerate().all(|(key, &stored)| stored == id(key, row)));
                    assert_eq!(*known.entry(ids).or_insert(slot), slot);
                }
            }
        }
    }
}
