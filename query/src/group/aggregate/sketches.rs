//! The states of an aggregator that keeps a sketch for each group.

use dolmen_model::ColumnType;
use multiversion::multiversion;

use super::meter::Meter;
use crate::Error;
use crate::group::accumulator::Targets;
use crate::plan::Sketching;
use crate::runtime::Budget;
use crate::sketch::Sketch;
use crate::vector::Vector;

/// Quantiles are given so many numbers at once.
const RUN: usize = 2048;

pub struct Sketches {
    sketches: Vec<Sketch>,
    empty: Sketch,
    gives_longs: bool,
    /// One for each field.
    seen: Vec<Seen>,
    /// By slot, numbers that wait for more, as quantiles take long runs of them far faster.
    waiting: Vec<Vec<f64>>,
    /// The slot of the first of those, and how many there may be.
    first_waiting: usize,
    waiting_slots_max: u32,
    meter: Meter,
}

/// The dictionary ids of one segment that each slot has counted. Testing a bit costs less than
/// fetching a hash and finding it in the sketch.
#[derive(Default)]
struct Seen {
    dictionary: u64,
    bits: Vec<u64>,
}

impl Sketches {
    pub fn new(sketching: &Sketching, budget: &Budget) -> Self {
        Self {
            sketches: Vec::new(),
            empty: sketching.empty.clone(),
            gives_longs: sketching.rounds || matches!(sketching.empty, Sketch::Quantiles(_)),
            seen: sketching.fields.iter().map(|_| Seen::default()).collect(),
            waiting: Vec::new(),
            first_waiting: 0,
            waiting_slots_max: (budget.limit() / 64 / (16 * RUN)).clamp(1, 1 << 10) as u32,
            meter: Meter::new(budget),
        }
    }

    pub fn grow(&mut self, slots: usize) {
        self.sketches.resize(slots, self.empty.clone());
    }

    pub fn of<'a>(&'a self, slots: &[u32]) -> impl Iterator<Item = &'a Sketch> {
        slots.iter().map(|&slot| &self.sketches[slot as usize])
    }

    pub fn values(&self, slots: &[u32]) -> Vector {
        let estimates = self.of(slots).map(Sketch::estimate);
        match self.gives_longs {
            true => Vector::Long(estimates.map(|estimate| Some(estimate.round() as i64)).collect()),
            false => Vector::Double(ColumnType::Double, estimates.map(Some).collect()),
        }
    }

    /// Changes a sketch, and reserves what it has grown by.
    #[inline]
    pub fn change<T>(&mut self, slot: u32, change: impl FnOnce(&mut Sketch) -> T) -> Result<T, Error> {
        let sketch = &mut self.sketches[slot as usize];
        let (before, result) = (sketch.heap_bytes(), change(sketch));
        self.meter.note(before, sketch.heap_bytes()).map(|()| result)
    }

    /// Adds each item to the sketch of the matching slot.
    #[inline]
    pub fn add<T>(
        &mut self,
        targets: Targets<'_>,
        items: impl Iterator<Item = Option<T>>,
        add: impl Fn(&mut Sketch, T),
    ) -> Result<(), Error> {
        if targets.least == targets.greatest {
            return self.change(targets.least, |sketch| items.flatten().for_each(|item| add(sketch, item)));
        }
        for (&slot, item) in targets.slots.iter().zip(items) {
            if let Some(item) = item {
                self.change(slot, |sketch| add(sketch, item))?;
            }
        }
        Ok(())
    }

    pub fn takes_coupons(&self) -> bool {
        matches!(self.empty, Sketch::Unique(_) | Sketch::Hll(_))
    }

    /// Adds each coupon but zero to the HLL sketch of the matching slot.
    pub fn add_coupons(&mut self, targets: Targets<'_>, coupons: &[u32]) -> Result<(), Error> {
        if targets.least == targets.greatest {
            return self.change(targets.least, |sketch| sketch.hll().add_coupons(coupons));
        }
        for (&slot, &coupon) in targets.slots.iter().zip(coupons) {
            if !self.sketches[slot as usize].hll().add_in_place(coupon) {
                self.change(slot, |sketch| sketch.hll().add_coupons(&[coupon]))?;
            }
        }
        Ok(())
    }

    /// Adds the values of `ids`, given the [codes](super::codes) of their dictionary.
    pub fn add_coded(&mut self, targets: Targets<'_>, ids: &mut [u32], codes: &[u32]) -> Result<(), Error> {
        if self.takes_coupons() {
            ids.iter_mut().for_each(|id| *id = codes[*id as usize]);
            return self.add_coupons(targets, ids);
        }
        let hash = |[low, high]: [u32; 2]| Some(u64::from(low) | u64::from(high) << 32);
        let hashes = Vec::from_iter(ids.iter().map(|&id| codes.as_chunks().0[id as usize]));
        self.add(targets, hashes.into_iter().map(hash), |sketch, hash| sketch.theta().insert(hash))
    }

    /// Adds each number but NaN to the quantiles of the matching slot, by the time that it is settled.
    pub fn add_numbers(&mut self, targets: Targets<'_>, numbers: &[f64]) -> Result<(), Error> {
        let Targets { slots, least, greatest } = targets;
        if greatest - least >= self.waiting_slots_max {
            return self
                .add(targets, numbers.iter().copied().map(Some), |sketch, it| sketch.quantiles().add(it));
        }
        let ((least, greatest), first) = ((least as usize, greatest as usize), self.first_waiting);
        if least < first || greatest >= first + self.waiting_slots_max as usize {
            self.settle()?;
            self.first_waiting = if greatest < self.waiting_slots_max as usize { 0 } else { least };
        }
        let first = self.first_waiting;
        self.waiting.resize(self.waiting.len().max(greatest + 1 - first), Vec::new());
        let waiting = &mut self.waiting[least - first..=greatest - first];
        let bytes = |waiting: &[Vec<f64>]| waiting.iter().map(|it| 8 * it.capacity()).sum();
        let before = bytes(waiting);
        if let [only] = waiting {
            append_numbers(numbers, only);
        } else {
            let pairs = slots.iter().zip(numbers).filter(|(_, number)| !number.is_nan());
            pairs.for_each(|(&slot, &number)| waiting[slot as usize - least].push(number));
        }
        self.meter.note(before, bytes(waiting))?;
        for slot in least..=greatest {
            if self.waiting[slot - first].len() >= RUN {
                let mut numbers = std::mem::take(&mut self.waiting[slot - first]);
                let taken = numbers.len() / RUN * RUN;
                self.change(slot as u32, |sketch| {
                    sketch.quantiles().add_all(numbers.drain(..taken).as_slice())
                })?;
                self.waiting[slot - first] = numbers;
            }
        }
        Ok(())
    }

    /// Adds the numbers that wait.
    pub fn settle(&mut self) -> Result<(), Error> {
        for (slot, numbers) in (self.first_waiting as u32..).zip(std::mem::take(&mut self.waiting)) {
            self.change(slot, |sketch| sketch.quantiles().add_all(&numbers))?;
            self.meter.note(8 * numbers.capacity(), 0)?;
        }
        Ok(())
    }

    /// Drops the pairs of a slot and an id that an earlier call had for this field and dictionary,
    /// unless knowing them would take more than `bits_max`.
    pub fn drop_seen(
        &mut self,
        field: usize,
        (dictionary, id_count, bits_max): (u64, usize, usize),
        greatest_slot: u32,
        slots: &mut Vec<u32>,
        ids: &mut Vec<u32>,
    ) -> Result<(), Error> {
        let needed = (greatest_slot as usize + 1).saturating_mul(id_count);
        if needed > bits_max {
            return Ok(());
        }
        let seen = &mut self.seen[field];
        if std::mem::replace(&mut seen.dictionary, dictionary) != dictionary {
            seen.bits.clear();
        }
        let before = 8 * seen.bits.capacity();
        seen.bits.resize(seen.bits.len().max(needed.div_ceil(64)), 0);
        self.meter.note(before, 8 * seen.bits.capacity())?;
        let (bits, mut kept) = (&mut seen.bits[..], 0);
        for place in 0..ids.len() {
            let (slot, id) = (slots[place], ids[place]);
            let bit = slot as usize * id_count + id as usize;
            if bits[bit / 64] >> (bit % 64) & 1 == 0 {
                bits[bit / 64] |= 1 << (bit % 64);
                (slots[kept], ids[kept]) = (slot, id);
                kept += 1;
            }
        }
        slots.truncate(kept);
        ids.truncate(kept);
        Ok(())
    }
}

/// Appends all but NaN.
#[multiversion(targets = "simd")]
fn append_numbers(numbers: &[f64], out: &mut Vec<f64>) {
    let mut length = out.len();
    out.resize(length + numbers.len(), 0.0);
    let (chunks, rest) = numbers.as_chunks::<8>();
    let keep = |numbers: &[f64], out: &mut [f64], length: &mut usize| {
        for &number in numbers {
            out[*length] = number;
            *length += usize::from(!number.is_nan());
        }
    };
    for chunk in chunks {
        if chunk.iter().fold(false, |any, number| any | number.is_nan()) {
            keep(chunk, out, &mut length);
        } else {
            out[length..][..8].copy_from_slice(chunk);
            length += 8;
        }
    }
    keep(rest, out, &mut length);
    out.truncate(length);
}
