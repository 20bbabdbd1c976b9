//! The histograms that openraft keeps of its batches, with a bucket for each power of two.
//!
//! The published crate builds 25 MiB of tables when its first histogram is made, which would be most of an
//! idle node's heap. This has only what openraft calls. Remove it once that crate builds them on demand.

use std::fmt;
use std::marker::PhantomData;

/// Counts values by how many bits they have.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Histogram<T = ()>([u64; u64::BITS as usize + 1], PhantomData<T>);

/// Each percentile is rounded up to just under a power of two.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct PercentileStats {
    pub samples: u64,
    pub p0_1: u64,
    pub p1: u64,
    pub p5: u64,
    pub p10: u64,
    pub p50: u64,
    pub p90: u64,
    pub p99: u64,
    pub p99_9: u64,
}

impl fmt::Display for PercentileStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} values, median {}, 99th percentile {}", self.samples, self.p50, self.p99)
    }
}

impl<T> Default for Histogram<T> {
    fn default() -> Self {
        Self([0; _], PhantomData)
    }
}

impl<T> Histogram<T> {
    /// An empty one.
    pub fn new() -> Self {
        Self::default()
    }

    /// Counts a value once.
    pub fn record(&mut self, value: u64) {
        self.record_n(value, 1);
    }

    /// Counts a value so many times.
    pub fn record_n(&mut self, value: u64, times: u64) {
        self.0[(u64::BITS - value.leading_zeros()) as usize] += times;
    }

    /// How many values it has counted.
    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    /// Sums it up.
    pub fn percentile_stats(&self) -> PercentileStats {
        let samples = self.total();
        let [p0_1, p1, p5, p10, p50, p90, p99, p99_9] =
            [1, 10, 50, 100, 500, 900, 990, 999].map(|permille| {
                let (rank, mut seen) = ((u128::from(samples) * permille).div_ceil(1000), 0);
                let is_short = |count: &&u64| {
                    seen += u128::from(**count);
                    seen < rank
                };
                ((1_u128 << self.0.iter().take_while(is_short).count()) - 1) as u64
            });
        PercentileStats { samples, p0_1, p1, p5, p10, p50, p90, p99, p99_9 }
    }
}

/// Several histograms as text, a line for each.
#[derive(Debug, Default)]
pub struct AsciiChart(String);

impl AsciiChart {
    /// An empty one.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a line.
    pub fn add(self, name: &str, histogram: Histogram) -> Self {
        Self(format!("{}{name}: {}\n", self.0, histogram.percentile_stats()))
    }

    /// The lines.
    pub fn detailed(&self) -> &str {
        &self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_are_the_tops_of_their_buckets() {
        let mut histogram = Histogram::<()>::new();
        assert_eq!(histogram.percentile_stats().p99, 0);
        [(0, 1), (5, 97), (8, 1), (u64::MAX, 1)]
            .into_iter()
            .for_each(|(value, times)| histogram.record_n(value, times));
        let stats = histogram.percentile_stats();
        assert_eq!([stats.samples, stats.p1, stats.p50, stats.p99, stats.p99_9], [100, 0, 7, 15, u64::MAX]);
    }
}
