//! A cache in this process's memory.

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::{CacheKey, Room};

/// What an entry costs besides its value: its key, its links, its place in the index, and the
/// allocator's own share.
pub const ENTRY_BYTES: usize = 192;

pub struct Local {
    bytes_max: usize,
    state: Mutex<State>,
}

struct State {
    entries: LruCache<CacheKey, Bytes>,
    bytes: usize,
}

fn cost(value: &[u8]) -> usize {
    ENTRY_BYTES + value.len()
}

impl Local {
    pub fn new(bytes_max: usize) -> Self {
        Self { bytes_max, state: Mutex::new(State { entries: LruCache::unbounded(), bytes: 0 }) }
    }

    pub fn is_off(&self) -> bool {
        self.bytes_max < ENTRY_BYTES
    }

    pub fn bytes(&self) -> usize {
        self.state.lock().bytes
    }

    pub fn get(&self, keys: &[CacheKey], room: &Room) -> Vec<Option<Bytes>> {
        let entries = &mut self.state.lock().entries;
        keys.iter().map(|key| entries.get(key).filter(|value| room.take(value.len())).cloned()).collect()
    }

    pub fn put(&self, key: CacheKey, value: &[u8]) {
        if cost(value) > self.bytes_max {
            return;
        }
        let (copy, mut state) = (Bytes::copy_from_slice(value), self.state.lock());
        state.bytes += cost(value);
        state.bytes -= state.entries.put(key, copy).map_or(0, |replaced| cost(&replaced));
        while state.bytes > self.bytes_max
            && let Some((_, evicted)) = state.entries.pop_lru()
        {
            state.bytes -= cost(&evicted);
        }
    }
}
