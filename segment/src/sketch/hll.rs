//! HyperLogLog: how many distinct values there are, in a few kilobytes.

use std::ops::RangeInclusive;
use std::sync::OnceLock;

use datasketches::hll::{HllSketch, HllType, HllUnion};
use hashbrown::HashTable;

use super::hll_bytes::{self, Contents, SLOT_BITS};
use super::{BadSketch, Hash, deviations, spread};

/// A count of distinct values that does not depend on their order.
#[derive(Debug, Clone)]
pub struct Hll {
    lg_k: u8,
    store: Store,
}

#[derive(Debug, Clone)]
enum Store {
    /// A coupon is a register's value above 26 bits of its slot. While few, they count almost exactly.
    Coupons(HashTable<u32>),
    Registers(Box<[u8]>),
}

impl Hll {
    /// There are 2 to the power of `lg_k` registers.
    pub const LG_K: RangeInclusive<u8> = 4..=21;

    /// An empty sketch. `lg_k` is brought within [`LG_K`](Self::LG_K).
    pub fn new(lg_k: u8) -> Self {
        let lg_k = lg_k.clamp(*Self::LG_K.start(), *Self::LG_K.end());
        Self { lg_k, store: Store::Coupons(HashTable::new()) }
    }

    /// The state of `cardinality` and `hyperUnique`. Its error is 1.6%, where Druid's is 2.3%.
    pub fn unique() -> Self {
        Self::new(12)
    }

    /// The most that [`heap_bytes`](Self::heap_bytes) becomes.
    pub fn bytes_max(lg_k: u8) -> usize {
        (1 << Self::new(lg_k).lg_k) + 128
    }

    /// What it was made with, or less if registers of a coarser sketch have been merged in.
    pub fn lg_k(&self) -> u8 {
        self.lg_k
    }

    /// Whether nothing has been added.
    pub fn is_empty(&self) -> bool {
        matches!(&self.store, Store::Coupons(coupons) if coupons.is_empty())
    }

    /// The memory held.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match &self.store {
            Store::Coupons(coupons) => coupons.allocation_size(),
            Store::Registers(registers) => registers.len(),
        }
    }

    /// Counts a value.
    #[inline]
    pub fn add(&mut self, hash: Hash) {
        self.add_coupon(hll_bytes::coupon(hash));
    }

    /// Counts a value by its [coupon](Hash::coupon), unless that could take more memory. Zero is no value.
    #[inline]
    pub fn add_in_place(&mut self, coupon: u32) -> bool {
        match &mut self.store {
            Store::Registers(registers) => raise(registers, coupon),
            Store::Coupons(coupons) => {
                return coupon == 0
                    || coupons.find(spread(coupon.into()), |&other| other == coupon).is_some();
            }
        }
        true
    }

    /// Counts values by their [coupons](Hash::coupon). Zero is no value.
    pub fn add_coupons(&mut self, mut coupons: &[u32]) {
        while let (Store::Coupons(_), [first, rest @ ..]) = (&self.store, coupons) {
            if *first != 0 {
                self.add_coupon(*first);
            }
            coupons = rest;
        }
        if let Store::Registers(registers) = &mut self.store {
            let registers = &mut registers[..];
            coupons.iter().for_each(|&coupon| raise(registers, coupon));
        }
    }

    #[inline]
    fn add_coupon(&mut self, coupon: u32) {
        match &mut self.store {
            Store::Registers(registers) => raise(registers, coupon),
            Store::Coupons(coupons) => {
                let hash = |coupon: &u32| spread((*coupon).into());
                coupons.entry(hash(&coupon), |&other| other == coupon, hash).or_insert(coupon);
                if coupons.len() > hll_bytes::coupons_max(self.lg_k) {
                    self.registers(self.lg_k);
                }
            }
        }
    }

    /// Turns to registers, of which there are at most 2 to the power of `lg_k`.
    #[cold]
    fn registers(&mut self, lg_k: u8) -> &mut [u8] {
        if lg_k < self.lg_k || matches!(self.store, Store::Coupons(_)) {
            self.lg_k = self.lg_k.min(lg_k);
            let mut fresh = vec![0; 1 << self.lg_k];
            match &self.store {
                Store::Coupons(coupons) => coupons.iter().for_each(|&coupon| raise(&mut fresh, coupon)),
                Store::Registers(registers) => raise_all(&mut fresh, registers),
            }
            self.store = Store::Registers(fresh.into());
        }
        match &mut self.store {
            Store::Registers(registers) => registers,
            Store::Coupons(_) => unreachable!("they have just been replaced"),
        }
    }

    /// Counts the values of another sketch too.
    pub fn merge(&mut self, other: &Self) {
        match &other.store {
            Store::Coupons(coupons) => coupons.iter().for_each(|&coupon| self.add_coupon(coupon)),
            Store::Registers(registers) => raise_all(self.registers(other.lg_k), registers),
        }
    }

    /// As [`merge`](Self::merge), for a serialized sketch.
    pub fn merge_bytes(&mut self, bytes: &[u8]) -> Result<(), BadSketch> {
        match hll_bytes::read(bytes)? {
            Contents::Coupons(words) => hll_bytes::coupons(words).for_each(|coupon| self.add_coupon(coupon)),
            Contents::Registers(registers) if registers.iter().all(|&value| value == 0) => {}
            Contents::Registers(registers) => {
                raise_all(self.registers(registers.len().ilog2() as u8), &registers);
            }
        }
        Ok(())
    }

    /// Reads any form that DataSketches writes.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, BadSketch> {
        let mut sketch = Self::new(bytes.get(3).copied().unwrap_or(0));
        sketch.merge_bytes(bytes).map(|()| sketch)
    }

    /// The serialized form with a byte to a register, which is the quickest to write and merge.
    pub fn to_bytes(&self) -> Vec<u8> {
        match &self.store {
            Store::Coupons(coupons) => hll_bytes::of_coupons(self.lg_k, coupons.iter().copied().collect()),
            Store::Registers(registers) => hll_bytes::of_registers(registers),
        }
    }

    /// The serialized form with 4, 6 or 8 bits to a register.
    pub fn to_bytes_as(&self, bits: u8) -> Vec<u8> {
        let kind = match bits {
            ..=4 => HllType::Hll4,
            5..=6 => HllType::Hll6,
            _ => return self.to_bytes(),
        };
        if matches!(self.store, Store::Coupons(_)) {
            return hll_bytes::retype(self.to_bytes(), kind as u8);
        }
        let mut union = HllUnion::new(self.lg_k).expect("lg_k is in range");
        union.update(&self.estimator());
        union.serialize(kind)
    }

    /// About how many distinct values there are.
    pub fn estimate(&self) -> f64 {
        /// What each number of coupons stands for, once it is known. A query may have millions of small
        /// sketches, and making an estimator takes longer than filling one of those did.
        static OF_COUPONS: [OnceLock<f64>; 512] = [const { OnceLock::new() }; _];
        let estimate = || self.estimator().estimate();
        match &self.store {
            Store::Coupons(coupons) if coupons.len() < OF_COUPONS.len() => {
                *OF_COUPONS[coupons.len()].get_or_init(estimate)
            }
            _ => estimate(),
        }
    }

    /// The least and greatest count within 1, 2 or 3 standard deviations.
    pub fn bounds(&self, std_devs: u8) -> (f64, f64) {
        let sketch = self.estimator();
        (sketch.lower_bound(deviations(std_devs)), sketch.upper_bound(deviations(std_devs)))
    }

    fn estimator(&self) -> HllSketch {
        HllSketch::deserialize(&self.to_bytes()).expect("a sketch reads what was written for it")
    }
}

#[inline]
fn raise(registers: &mut [u8], coupon: u32) {
    let register = &mut registers[coupon as usize & (registers.len() - 1)];
    *register = (*register).max((coupon >> SLOT_BITS) as u8);
}

/// `others` are as many as `registers`, or a multiple of that.
fn raise_all(registers: &mut [u8], others: &[u8]) {
    for others in others.chunks(registers.len()) {
        registers.iter_mut().zip(others).for_each(|(register, &other)| *register = other.max(*register));
    }
}
