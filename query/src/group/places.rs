//! A hash table from packed keys to slots, made for looking up a batch at a time.
//!
//! An entry is mostly found in one cache line, which is fetched while earlier keys are compared. A general
//! table waits for two misses on each key in turn, which is several times slower.

use std::hash::BuildHasher;

use dolmen_segment::BLOCK_ROWS;

use crate::runtime::{Slab, prefetch};

/// An entry is fetched so many keys before it is needed.
const AHEAD: usize = 16;

/// The halves of a key, and its slot plus one. That is zero in a vacant entry.
type Entry = [u32; 3];

pub struct Places {
    /// As many as a power of two.
    entries: Slab<Entry>,
    hasher: foldhash::quality::RandomState,
}

fn key_of(entry: Entry) -> u64 {
    u64::from(entry[0]) | u64::from(entry[1]) << 32
}

impl Places {
    pub fn new() -> Self {
        Self { entries: Slab::zeros(16), hasher: Default::default() }
    }

    pub fn heap_bytes(&self) -> usize {
        size_of_val(&self.entries[..])
    }

    /// It takes the high bits, so that entries keep their order as the table grows.
    #[inline]
    fn home(&self, key: u64, length: usize) -> usize {
        (self.hasher.hash_one(key) >> (u64::BITS - length.trailing_zeros())) as usize
    }

    /// Makes room for `count` keys in all.
    pub fn reserve(&mut self, count: usize) {
        let length = (count + count / 2 + 1).next_power_of_two();
        if length <= self.entries.len() {
            return;
        }
        let old = std::mem::take(&mut self.entries);
        let (mut larger, mut taken) = (Slab::<Entry>::zeros(length), [[0; 3]; 256]);
        let entries = &mut larger[..];
        for some in old.chunks(taken.len()) {
            let mut count = 0;
            for &entry in some {
                taken[count % 256] = entry;
                count += usize::from(entry[2] != 0);
            }
            for &entry in &taken[..count] {
                let mut place = self.home(key_of(entry), length);
                while entries[place][2] != 0 {
                    place = (place + 1) & (length - 1);
                }
                entries[place] = entry;
            }
        }
        self.entries = larger;
    }

    /// Writes the slot of each of `keys`, for all of which there must be room. One that is new gets
    /// the slot `known + added.len()`, and its row joins `added`. Equal keys are of one group only if
    /// `is_same` says so of the row, the slot and `added`.
    #[inline]
    pub fn assign(
        &mut self,
        keys: &[u64],
        slots: &mut [u32],
        (known, added): (usize, &mut Vec<u16>),
        is_same: impl Fn(usize, usize, &[u16]) -> bool,
    ) {
        let (length, mut homes) = (self.entries.len(), [0; BLOCK_ROWS]);
        homes.iter_mut().zip(keys).for_each(|(home, &key)| *home = self.home(key, length) as u32);
        let (homes, entries) = (&homes[..keys.len()], &mut self.entries[..]);
        homes.iter().take(AHEAD).for_each(|&home| prefetch(entries, home as usize));
        for (row, ((&key, &home), slot)) in keys.iter().zip(homes).zip(slots).enumerate() {
            if let Some(&later) = homes.get(row + AHEAD) {
                prefetch(entries, later as usize);
                prefetch(entries, later as usize + 2);
            }
            let mut place = home as usize;
            *slot = loop {
                let entry = &mut entries[place];
                if entry[2] == 0 {
                    added.push(row as u16);
                    *entry = [key as u32, (key >> 32) as u32, (known + added.len()) as u32];
                    break entry[2] - 1;
                }
                if key_of(*entry) == key && is_same(row, entry[2] as usize - 1, added) {
                    break entry[2] - 1;
                }
                place = (place + 1) & (length - 1);
            };
        }
    }
}
