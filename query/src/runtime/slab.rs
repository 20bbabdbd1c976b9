//! A growing array of numbers that takes huge pages once it is large.
//!
//! A query's arrays are fresh memory. In ordinary pages the faults cost more than filling the array
//! does, above all in a virtual machine, and each random access then misses the TLB too.

use std::ops::{Deref, DerefMut};

use bytemuck::Pod;
use memmap2::MmapMut;

const HUGE_PAGE_BYTES: usize = 2 << 20;
/// Whoever reserves twice an array's size has also covered its last huge page.
const MAPPED_BYTES_MIN: usize = HUGE_PAGE_BYTES / 2;

pub enum Slab<T> {
    Heap(Vec<T>),
    /// All that follows the `len` items after `start` is zero.
    Mapped {
        map: MmapMut,
        start: usize,
        len: usize,
    },
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Self::Heap(Vec::new())
    }
}

impl<T: Pod> Slab<T> {
    pub fn zeros(len: usize) -> Self {
        let mut slab = Self::default();
        slab.grow(len, T::zeroed());
        slab
    }

    /// Adds copies of `value` until there are `length` items.
    pub fn grow(&mut self, length: usize, value: T) {
        let (before, bytes) = (self.len(), length * size_of::<T>());
        if length <= before {
            return;
        }
        let room = if let Self::Mapped { map, start, .. } = self { map.len() - *start } else { 0 };
        if bytes > room && bytes >= MAPPED_BYTES_MIN {
            // Where nothing can be mapped, the allocator may still have room.
            let mut larger = Self::mapped(before, bytes).unwrap_or_else(|| Self::Heap(vec![value; before]));
            larger.copy_from_slice(self);
            *self = larger;
        }
        match self {
            Self::Heap(items) => items.resize(length, value),
            Self::Mapped { len, .. } => {
                *len = length;
                if bytemuck::bytes_of(&value).iter().any(|&byte| byte != 0) {
                    self[before..].fill(value);
                }
            }
        }
    }

    fn mapped(len: usize, bytes: usize) -> Option<Self> {
        // Addresses that are never touched take no memory, and save moving the items.
        let spare = (3 * bytes).min(bytes.max(64 << 20));
        let map =
            MmapMut::map_anon((bytes + spare).next_multiple_of(HUGE_PAGE_BYTES) + HUGE_PAGE_BYTES).ok()?;
        // A kernel that has no huge pages gives ordinary ones.
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::HugePage);
        let start = map.as_ptr().addr().wrapping_neg() % HUGE_PAGE_BYTES;
        Some(Self::Mapped { map, start, len })
    }
}

impl<T: Pod> Deref for Slab<T> {
    type Target = [T];

    #[inline]
    fn deref(&self) -> &[T] {
        match self {
            Self::Heap(items) => items,
            Self::Mapped { map, start, len } => bytemuck::cast_slice(&map[*start..][..len * size_of::<T>()]),
        }
    }
}

impl<T: Pod> DerefMut for Slab<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        match self {
            Self::Heap(items) => items,
            Self::Mapped { map, start, len } => {
                bytemuck::cast_slice_mut(&mut map[*start..][..*len * size_of::<T>()])
            }
        }
    }
}

/// Asks for an item to be brought into the cache, if there is one at `index`. It changes no result.
#[inline(always)]
#[allow(unsafe_code, unused_variables)]
pub fn prefetch<T>(items: &[T], index: usize) {
    // SAFETY: the instruction reads nothing and takes any address, and every x86-64 processor has it.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(items.as_ptr().wrapping_add(index).cast());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_grows_as_a_vector_does() {
        let (mut slab, mut plain) = (Slab::default(), Vec::new());
        for (length, value) in [(10, 7_u64), (140_000, 0), (150_000, 3), (160_000, 0), (1_100_000, 9)] {
            slab.grow(length, value);
            plain.resize(length, value);
            (slab[length / 2], plain[length / 2]) = (1, 1);
            assert!(slab[..] == plain[..]);
        }
        assert!(matches!(slab, Slab::Mapped { .. }));
    }
}
