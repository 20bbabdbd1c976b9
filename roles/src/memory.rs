//! How the one memory setting is shared out.

use dolmen_segment::Residence;

/// In bytes. Together they leave 7% for the catalog, Raft and connections.
pub struct Shares {
    pub queries: usize,
    pub loads: usize,
    /// For the bodies of requests, and what they are parsed into.
    pub requests: usize,
    /// For segments that are held on the heap.
    pub segments: usize,
    /// For cached results, unless a setting gives its size.
    pub cache: usize,
}

impl Shares {
    pub fn of(total_bytes: usize, residence: Residence) -> Self {
        let percents = match residence {
            Residence::Mapped => [40, 35, 10, 5, 3],
            Residence::Memory => [20, 15, 5, 50, 3],
        };
        let [queries, loads, requests, segments, cache] = percents.map(|percent| total_bytes / 100 * percent);
        Self { queries, loads, requests, segments, cache }
    }
}
