//! Divides a load's memory budget.
//!
//! An eighth is for the lists of intervals and segments. The threads share the rest equally. While
//! reading, a thread holds a chunk and a buffer; while merging, the parts of one segment.

use super::Resources;

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// Below this a thread would spill parts too small to be worth its speed.
const THREAD_BYTES_MIN: usize = 32 * MIB;
/// A smaller budget is raised to this, which the fixed costs of a load fit in.
const MEMORY_BYTES_MIN: usize = 8 * MIB;
/// Larger buffers only make the dictionaries miss the processor's caches more.
const BUFFER_BYTES_MAX: usize = 128 * MIB;
const RECORD_BYTES_MAX: usize = 16 * MIB;
const SEGMENTS_MAX: usize = 100_000;
/// An entry in the ledger, and later one in the result with its path.
const BYTES_PER_SEGMENT: usize = 256;

#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub threads: usize,
    /// How much text a thread takes at a time.
    pub chunk_bytes: usize,
    pub record_bytes_max: usize,
    /// The size at which a buffer is spilled.
    pub buffer_bytes: usize,
    /// The memory for merging one segment.
    pub merge_bytes: u64,
    pub segments_max: usize,
    /// No further chunk is taken after so much text.
    pub input_bytes_max: u64,
}

impl Limits {
    /// The memory for the open file's pages or directory, which comes from what the buffers leave.
    pub fn file_bytes(&self) -> usize {
        (self.merge_bytes as usize).saturating_mul(self.threads) / 4
    }

    pub fn of(resources: &Resources) -> Self {
        let memory = usize::try_from(resources.memory_bytes).unwrap_or(usize::MAX).max(MEMORY_BYTES_MIN);
        let threads = resources.threads.min(memory / THREAD_BYTES_MIN).max(1);
        let share = (memory - memory / 8) / threads;
        Self {
            threads,
            chunk_bytes: (share / 64).min(512 * KIB),
            // A record is held by the reader, in a chunk, unescaped, in the buffer, and several
            // times over while its column is written.
            record_bytes_max: (1 << (share / 16).ilog2()).min(RECORD_BYTES_MAX),
            // Its vectors can all double between two looks at its size.
            buffer_bytes: (share / 3).min(BUFFER_BYTES_MAX),
            merge_bytes: (share - share / 8) as u64,
            segments_max: (memory / 8 / BYTES_PER_SEGMENT).min(SEGMENTS_MAX),
            input_bytes_max: u64::MAX,
        }
    }
}
