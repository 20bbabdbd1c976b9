//! Theta sketches: the least hashes of a set, which allow intersection and difference.

use std::borrow::Cow;
use std::ops::RangeInclusive;

use datasketches::theta::{CompactThetaSketch, ThetaANotB, ThetaIntersection};
use hashbrown::HashTable;

use super::{BadSketch, Hash, deviations, spread};

/// Hashes are below this, so as a threshold it lets all of them in.
const ALL: u64 = i64::MAX as u64;
/// The version and family of a compact sketch, and the mark of the hash's seed.
const COMPACT_FORM: [u8; 2] = [3, 3];
const SEED_MARK: [u8; 2] = [0xCC, 0x93];
/// Read only, compact and in order.
const FLAGS: u8 = 0x1A;
const EMPTY: u8 = 4;
const SINGLE: u8 = 0x20;

/// A sample of a set that does not depend on the order of its values. It is exact up to its size.
#[derive(Debug, Clone)]
pub struct Theta {
    size: u32,
    threshold: u64,
    /// Every hash below the threshold. They may grow past `size`, so that trimming is rare.
    hashes: HashTable<u64>,
}

impl Theta {
    /// How many hashes a sketch may keep. It must be a power of two.
    pub const SIZES: RangeInclusive<u32> = 16..=1 << 26;

    /// An empty sketch. `size` is brought within [`SIZES`](Self::SIZES).
    pub fn new(size: u32) -> Self {
        let size = size.clamp(*Self::SIZES.start(), *Self::SIZES.end()).next_power_of_two();
        Self { size, threshold: ALL, hashes: HashTable::new() }
    }

    /// The most that [`heap_bytes`](Self::heap_bytes) becomes.
    pub fn bytes_max(size: u32) -> usize {
        Self::new(size).size as usize * 2 * 9 + 64
    }

    /// How many hashes it keeps at most.
    pub fn size(&self) -> u32 {
        self.size
    }

    /// Whether the set is known to be empty.
    pub fn is_empty(&self) -> bool {
        self.hashes.is_empty() && self.threshold == ALL
    }

    /// The memory held.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.hashes.allocation_size()
    }

    /// Adds a value to the set.
    #[inline]
    pub fn add(&mut self, hash: Hash) {
        self.insert(hash.theta());
    }

    /// Adds a value by what [`Hash::theta`] gave. Zero is no value.
    #[inline]
    pub fn insert(&mut self, hash: u64) {
        if hash < self.threshold && hash != 0 {
            self.hashes.entry(spread(hash), |&other| other == hash, |&other| spread(other)).or_insert(hash);
            // This many fit in a table of twice the size.
            if self.hashes.len() > self.size as usize * 3 / 2 {
                self.trim();
            }
        }
    }

    #[cold]
    fn trim(&mut self) {
        let mut hashes: Vec<u64> = self.hashes.iter().copied().collect();
        self.lower(*hashes.select_nth_unstable(self.size as usize).1);
    }

    fn lower(&mut self, threshold: u64) {
        if threshold < self.threshold {
            self.threshold = threshold;
            // Removing them in place would leave marks that make the table grow.
            let kept: Vec<u64> = self.hashes.iter().copied().filter(|&hash| hash < threshold).collect();
            self.hashes.clear();
            for hash in kept {
                self.hashes.insert_unique(spread(hash), hash, |&other| spread(other));
            }
        }
    }

    fn trimmed(&self) -> Cow<'_, Self> {
        let mut sketch = Cow::Borrowed(self);
        if self.hashes.len() > self.size as usize {
            sketch.to_mut().trim();
        }
        sketch
    }

    fn unite(&mut self, threshold: u64, hashes: impl Iterator<Item = u64>) {
        self.lower(threshold);
        hashes.for_each(|hash| self.insert(hash));
    }

    /// Becomes the union with another set.
    pub fn merge(&mut self, other: &Self) {
        let other = if other.size < self.size { other.trimmed() } else { Cow::Borrowed(other) };
        self.unite(other.threshold, other.hashes.iter().copied());
    }

    /// As [`merge`](Self::merge), for a serialized sketch.
    pub fn merge_bytes(&mut self, bytes: &[u8]) -> Result<(), BadSketch> {
        let other = read(bytes)?;
        self.unite(other.theta64(), other.iter().map(|entry| entry.hash()));
        Ok(())
    }

    /// Reads a compact sketch. The bytes have no size, so it gets the least that holds them.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, BadSketch> {
        read(bytes).map(|sketch| Self::of(&sketch, 0))
    }

    fn of(compact: &CompactThetaSketch, size: u32) -> Self {
        let mut sketch = Self::new(size.max(compact.num_retained().try_into().unwrap_or(u32::MAX)));
        sketch.unite(compact.theta64(), compact.iter().map(|entry| entry.hash()));
        sketch
    }

    /// The compact form, in order.
    pub fn to_bytes(&self) -> Vec<u8> {
        let sketch = self.trimmed();
        let mut hashes: Vec<u64> = sketch.hashes.iter().copied().collect();
        hashes.sort_unstable();
        let (words, flags) = match (hashes.len(), sketch.threshold) {
            (0, ALL) => (1, FLAGS | EMPTY),
            (1, ALL) => (1, FLAGS | SINGLE),
            (_, ALL) => (2, FLAGS),
            _ => (3, FLAGS),
        };
        let mut bytes = Vec::with_capacity(24 + 8 * hashes.len());
        bytes.extend([words, COMPACT_FORM[0], COMPACT_FORM[1], 0, 0, flags, SEED_MARK[0], SEED_MARK[1]]);
        let count_and_chance = hashes.len() as u64 | u64::from(1_f32.to_bits()) << 32;
        let preamble = [count_and_chance, sketch.threshold].into_iter().take(usize::from(words) - 1);
        bytes.extend(preamble.chain(hashes).flat_map(u64::to_le_bytes));
        bytes
    }

    /// The values that are in both sets.
    pub fn intersect(&self, other: &Self) -> Self {
        let mut both = ThetaIntersection::default();
        for sketch in [self, other] {
            both.update(&sketch.compact()).expect("the seeds are the same");
        }
        Self::of(&both.to_sketch(false).expect("it has been updated"), self.size)
    }

    /// The values that are in this set and not in the other.
    pub fn difference(&self, other: &Self) -> Self {
        let rest = ThetaANotB::default().compute(&self.compact(), &other.compact(), false);
        Self::of(&rest.expect("the seeds are the same"), self.size)
    }

    /// About how many values the set has.
    pub fn estimate(&self) -> f64 {
        let sketch = self.trimmed();
        sketch.hashes.len() as f64 / sketch.theta()
    }

    /// The least and greatest count within 1, 2 or 3 standard deviations.
    pub fn bounds(&self, std_devs: u8) -> (f64, f64) {
        let sketch = self.compact();
        (sketch.lower_bound(deviations(std_devs)), sketch.upper_bound(deviations(std_devs)))
    }

    /// The share of all hashes that it keeps, which is 1 while it is exact.
    pub fn theta(&self) -> f64 {
        self.trimmed().threshold as f64 / ALL as f64
    }

    /// How many hashes it keeps.
    pub fn retained(&self) -> usize {
        self.hashes.len().min(self.size as usize)
    }

    fn compact(&self) -> CompactThetaSketch {
        read(&self.to_bytes()).expect("a sketch reads what was written for it")
    }
}

fn read(bytes: &[u8]) -> Result<CompactThetaSketch, BadSketch> {
    CompactThetaSketch::deserialize(bytes)
        .map_err(|_| BadSketch("it is not a compact theta sketch with the default seed"))
}
