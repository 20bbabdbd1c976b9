//! How the one memory setting is shared out.

use dolmen_segment::Residence;

/// In bytes. Together they leave a tenth for the catalog, Raft and connections.
pub struct Shares {
    pub queries: usize,
    pub loads: usize,
    /// For the bodies of requests, and what they are parsed into.
    pub requests: usize,
    /// For segments that are held on the heap.
    pub segments: usize,
}

impl Shares {
    pub fn of(total_bytes: usize, residence: Residence) -> Self {
        let percents = match residence {
            Residence::Mapped => [40, 35, 10, 5],
            Residence::Memory => [20, 15, 5, 50],
        };
        let [queries, loads, requests, segments] = percents.map(|percent| total_bytes / 100 * percent);
        Self { queries, loads, requests, segments }
    }
}
