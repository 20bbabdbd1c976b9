//! How the one memory setting is shared out.

use dolmen_segment::Residence;

/// In bytes. Together they leave 7% for the catalog, its Raft group and connections.
pub struct Shares {
    pub queries: usize,
    /// For loads and compactions.
    pub loads: usize,
    /// The sum of the shares from `pushes` on, which loads have too while the cluster has no stream.
    pub streams: usize,
    /// For the bodies of requests, and what they are parsed into.
    pub requests: usize,
    /// For segments that are held on the heap.
    pub segments: usize,
    /// For cached results, unless a setting gives its size.
    pub cache: usize,
    /// For the bodies of pushes.
    pub pushes: usize,
    /// For the rows of pushes while they are read.
    pub parsing: usize,
    /// For the end of the journal's log.
    pub journal: usize,
    /// For idempotency keys.
    pub keys: usize,
    /// For events that are not persisted yet.
    pub tails: usize,
    pub handoffs: usize,
    /// For messages from Kafka, from their fetch until they are in a tail.
    pub kafka: usize,
}

impl Shares {
    pub fn of(total_bytes: usize, residence: Residence) -> Self {
        let percents = match residence {
            Residence::Mapped => [40, 14, 10, 5, 3, 5, 3, 1, 1, 5, 4, 2],
            Residence::Memory => [20, 6, 5, 50, 3, 2, 1, 1, 1, 2, 1, 1],
        };
        let [
            queries,
            loads,
            requests,
            segments,
            cache,
            pushes,
            parsing,
            journal,
            keys,
            tails,
            handoffs,
            kafka,
        ] = percents.map(|percent| total_bytes / 100 * percent);
        let streams = pushes + parsing + journal + keys + tails + handoffs + kafka;
        Self {
            streams,
            queries,
            loads,
            requests,
            segments,
            cache,
            pushes,
            parsing,
            journal,
            keys,
            tails,
            handoffs,
            kafka,
        }
    }
}
