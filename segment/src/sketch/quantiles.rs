//! The classic quantiles sketch of DataSketches, which is the one that Druid stores.
//!
//! The `datasketches` crate has only its successors, whose bytes differ and whose coin cannot be seeded.

use std::ops::RangeInclusive;

use multiversion::multiversion;

use super::{BadSketch, network, spread};
use crate::reader::Reader;

const VERSION: u8 = 3;
const FAMILY: u8 = 8;
const EMPTY: u8 = 4;
const COMPACT: u8 = 8;
/// Read only, compact and in order.
const FLAGS: u8 = 0x1A;
/// No count of a sketch that is read may pass this, so that sums of them are far from overflowing.
const COUNT_MAX: u64 = 1 << 56;

/// A sample of numbers that tells their ranks. It is exact for fewer than `2 * k` of them.
#[derive(Debug, Clone)]
pub struct Quantiles {
    k: u16,
    min: f64,
    max: f64,
    /// Fewer than `2 * k` values, each of which stands for itself.
    base: Vec<f64>,
    /// Level `i` is empty, or has `k` values in order, each of which stands for `2 << i`.
    levels: Vec<Vec<f64>>,
}

impl Quantiles {
    /// How many values a level may have. It must be a power of two.
    pub const K: RangeInclusive<u16> = 2..=32_768;

    /// An empty sketch. `k` is brought within [`K`](Self::K).
    pub fn new(k: u16) -> Self {
        let k = k.clamp(*Self::K.start(), *Self::K.end()).next_power_of_two();
        Self { k, min: f64::NAN, max: f64::NAN, base: Vec::new(), levels: Vec::new() }
    }

    /// What it was made with, or less if levels of a coarser sketch have been merged in.
    pub fn k(&self) -> u16 {
        self.k
    }

    /// How many values have been added.
    pub fn count(&self) -> u64 {
        self.weighted()
            .map(|(values, weight)| weight.saturating_mul(values.len() as u64))
            .fold(0, u64::saturating_add)
    }

    /// How many values it keeps.
    pub fn retained(&self) -> usize {
        self.weighted().map(|(values, _)| values.len()).sum()
    }

    /// Whether nothing has been added.
    pub fn is_empty(&self) -> bool {
        self.base.is_empty() && self.levels.is_empty()
    }

    /// The least value, or NaN if there is none.
    pub fn min(&self) -> f64 {
        self.min
    }

    /// The greatest value, or NaN if there is none.
    pub fn max(&self) -> f64 {
        self.max
    }

    /// The memory held.
    pub fn heap_bytes(&self) -> usize {
        8 * (self.base.capacity() + self.levels.iter().map(Vec::capacity).sum::<usize>())
            + self.levels.capacity() * size_of::<Vec<f64>>()
    }

    fn weighted(&self) -> impl Iterator<Item = (&[f64], u64)> {
        let levels = (1..).zip(&self.levels).map(|(shift, level)| (&level[..], 1_u64 << shift.min(63)));
        [(&self.base[..], 1)].into_iter().chain(levels)
    }

    /// Adds a value, unless it is NaN.
    #[inline]
    pub fn add(&mut self, value: f64) {
        if value.is_nan() {
            return;
        }
        (self.min, self.max) = (self.min.min(value), self.max.max(value));
        self.base.push(value);
        if self.base.len() == 2 * usize::from(self.k) {
            self.compact();
        }
    }

    fn compact(&mut self) {
        network::sort(&mut self.base);
        let half = thin(&self.base, 2);
        self.base.clear();
        self.carry(0, half);
    }

    /// Adds values of which none is NaN. Sorting is most of the cost, so a sketch that has seen very
    /// many draws one value from each short run, and sorts only those. The count and the extremes stay
    /// exact, and the standard error in rank grows by less than `0.32 / k`.
    pub fn add_all(&mut self, mut values: &[f64]) {
        let (k, count) = (usize::from(self.k), self.count());
        let run_max = (count / (k * k) as u64).min(1 << 20) as usize;
        if !values.is_empty() {
            let (min, max) = extremes(values);
            (self.min, self.max) = (self.min.min(min), self.max.max(max));
        }
        while let Some(shift @ 1..) = run_max.min(values.len() / k).checked_ilog2() {
            let runs;
            (runs, values) = values.split_at(k << shift);
            let seed = count.min(COUNT_MAX) + values.len() as u64;
            let draw = |run: usize| (spread(spread(seed + run as u64)) >> 32) as usize & ((1 << shift) - 1);
            let mut drawn: Vec<f64> = (0..k).map(|run| runs[(run << shift) + draw(run)]).collect();
            network::sort(&mut drawn);
            self.carry(shift as usize - 1, drawn);
        }
        while !values.is_empty() {
            let some;
            (some, values) = values.split_at(values.len().min(2 * k - self.base.len()));
            // The room doubles, as it would one value at a time.
            self.base.reserve_exact((self.base.len() + some.len()).next_power_of_two() - self.base.len());
            self.base.extend_from_slice(some);
            if self.base.len() == 2 * k {
                self.compact();
            }
        }
    }

    /// Puts `k` values on a level. As in counting, two on one level make one on the next.
    fn carry(&mut self, mut level: usize, mut values: Vec<f64>) {
        while self.levels.get(level).is_some_and(|present| !present.is_empty()) {
            values.extend(std::mem::take(&mut self.levels[level]));
            network::merge(&mut values);
            (values, level) = (thin(&values, 2), level + 1);
        }
        self.levels.resize(self.levels.len().max(level + 1), Vec::new());
        self.levels[level] = values;
    }

    /// Adds the values of another sketch.
    pub fn merge(&mut self, other: &Self) {
        if other.k < self.k && !other.levels.is_empty() {
            let finer = std::mem::replace(self, other.clone());
            return self.merge(&finer);
        }
        other.base.iter().for_each(|&value| self.add(value));
        for (level, values) in other.levels.iter().enumerate().filter(|(_, values)| !values.is_empty()) {
            let stride = usize::from(other.k / self.k);
            self.carry(level + stride.ilog2() as usize, thin(values, stride));
        }
        (self.min, self.max) = (self.min.min(other.min), self.max.max(other.max));
    }

    /// As [`merge`](Self::merge), for a serialized sketch.
    pub fn merge_bytes(&mut self, bytes: &[u8]) -> Result<(), BadSketch> {
        Self::from_bytes(bytes).map(|other| self.merge(&other))
    }

    /// Reads the compact form or the updatable one.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, BadSketch> {
        let mut reader = Reader::new(bytes);
        let [_, version, family, flags, low, high, _, _] = reader.array()?;
        let is_known = family == FAMILY && (2..=VERSION).contains(&version);
        BadSketch::unless(is_known, "it is not a quantiles sketch of doubles")?;
        let mut sketch = Self::new(u16::from_le_bytes([low, high]));
        BadSketch::unless(sketch.k.to_le_bytes() == [low, high], "its k is out of range")?;
        if flags & EMPTY != 0 {
            return Ok(sketch);
        }
        let (count, k) = (reader.i64()? as u64, usize::from(sketch.k));
        (sketch.min, sketch.max) = (reader.f64()?, reader.f64()?);
        BadSketch::unless((1..=COUNT_MAX).contains(&count), "its count is out of range")?;
        let (loose, pattern) = ((count % (2 * k as u64)) as usize, count / (2 * k as u64));
        let has_gaps = flags & COMPACT == 0 && version == VERSION && pattern > 0;
        let range = sketch.min..=sketch.max;
        let mut read = |count: usize, room: usize| {
            let words = reader.take(8 * if has_gaps { room } else { count })?.as_chunks().0;
            let values: Vec<f64> = words[..count].iter().map(|&word| f64::from_le_bytes(word)).collect();
            let is_within = values.iter().all(|value| range.contains(value));
            BadSketch::unless(is_within, "a value is outside its range").map(|()| values)
        };
        sketch.base = read(loose, 2 * k)?;
        for level in 0..u64::BITS - pattern.leading_zeros() {
            let mut values = read(k * (pattern >> level & 1) as usize, k)?;
            values.sort_by(f64::total_cmp);
            sketch.levels.push(values);
        }
        Ok(sketch)
    }

    /// The compact form, in order.
    pub fn to_bytes(&self) -> Vec<u8> {
        let [low, high] = self.k.to_le_bytes();
        if self.is_empty() {
            return vec![1, VERSION, FAMILY, FLAGS | EMPTY, low, high, 0, 0];
        }
        let mut bytes = Vec::with_capacity(32 + 8 * self.retained());
        bytes.extend([2, VERSION, FAMILY, FLAGS, low, high, 0, 0]);
        bytes.extend(self.count().to_le_bytes());
        let mut base = self.base.clone();
        base.sort_unstable_by(f64::total_cmp);
        let values =
            [self.min, self.max].into_iter().chain(base).chain(self.levels.iter().flatten().copied());
        bytes.extend(values.flat_map(f64::to_le_bytes));
        bytes
    }

    /// For each fraction, the least value that has that share of all values at or below it.
    pub fn quantiles(&self, fractions: &[f64]) -> Vec<f64> {
        let (sorted, count) = (self.cumulative(), self.count() as f64);
        let quantile = |&fraction: &f64| match fraction {
            ..=0.0 => self.min,
            1.0.. => self.max,
            _ => {
                // Without the rounding, 0.07 of 100 would be a little more than 7.
                let rank = ((fraction * count * 1e7).round() / 1e7).ceil();
                sorted.get(sorted.partition_point(|entry| entry.1 < rank)).map_or(self.max, |entry| entry.0)
            }
        };
        fractions.iter().map(quantile).collect()
    }

    /// For each value, the share of all values that are at or below it.
    pub fn ranks(&self, values: &[f64]) -> Vec<f64> {
        let (sorted, count) = (self.cumulative(), self.count() as f64);
        let below = |value: f64| &sorted[..sorted.partition_point(|entry| entry.0 <= value)];
        values.iter().map(|&value| below(value).last().map_or(0.0, |entry| entry.1) / count).collect()
    }

    /// The values in order, each with how many it and those before it stand for.
    fn cumulative(&self) -> Vec<(f64, f64)> {
        let weighted =
            self.weighted().flat_map(|(values, weight)| values.iter().map(move |&it| (it, weight as f64)));
        let (mut sorted, mut total) = (Vec::from_iter(weighted), 0.0);
        sorted.sort_by(|a, b| a.0.total_cmp(&b.0));
        for entry in &mut sorted {
            total += entry.1;
            entry.1 = total;
        }
        sorted
    }
}

/// Every `stride`th value. Where to start is drawn from the values, so that a run can be repeated.
fn thin(values: &[f64], stride: usize) -> Vec<f64> {
    let draw = values.iter().fold(0_u64, |draw, value| draw.rotate_left(7).wrapping_add(value.to_bits()));
    let first = (spread(spread(draw)) >> 40) as usize % stride;
    values.chunks_exact(stride).map(|run| run[first]).collect()
}

#[multiversion(targets = "simd")]
fn extremes(values: &[f64]) -> (f64, f64) {
    const LANES: usize = 16;
    let ((chunks, rest), mut least, mut most) =
        (values.as_chunks::<LANES>(), [f64::INFINITY; LANES], [f64::NEG_INFINITY; LANES]);
    for chunk in chunks {
        for lane in 0..LANES {
            least[lane] = if chunk[lane] < least[lane] { chunk[lane] } else { least[lane] };
            most[lane] = if chunk[lane] > most[lane] { chunk[lane] } else { most[lane] };
        }
    }
    let least = least.iter().chain(rest).copied().fold(f64::INFINITY, f64::min);
    (least, most.iter().chain(rest).copied().fold(f64::NEG_INFINITY, f64::max))
}
