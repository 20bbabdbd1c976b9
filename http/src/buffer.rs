//! Memory for bodies. Large buffers are used again, as fresh pages cost more than filling them does.

use std::ops::RangeInclusive;
use std::sync::Mutex;

const KEPT_CAPACITIES: RangeInclusive<usize> = 128 << 10..=2 << 20;
const KEPT_MAX: usize = 8;

static SPARE: Mutex<Vec<Vec<u8>>> = Mutex::new(Vec::new());

pub struct Buffer(pub Vec<u8>);

impl Buffer {
    /// Memory that is reserved takes no room until it is written to.
    pub fn with_capacity(capacity: usize) -> Self {
        let spare = KEPT_CAPACITIES.contains(&capacity).then(|| SPARE.lock().ok()?.pop());
        let mut bytes = spare.flatten().unwrap_or_default();
        bytes.reserve_exact(capacity);
        Self(bytes)
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if KEPT_CAPACITIES.contains(&self.0.capacity())
            && let Ok(mut spare) = SPARE.lock()
            && spare.len() < KEPT_MAX
        {
            self.0.clear();
            spare.push(std::mem::take(&mut self.0));
        }
    }
}
