//! The states of an aggregator that keeps a sketch for each group.

use dolmen_model::ColumnType;

use super::meter::Meter;
use crate::Error;
use crate::group::accumulator::Targets;
use crate::plan::Sketching;
use crate::runtime::Budget;
use crate::sketch::Sketch;
use crate::vector::Vector;

pub struct Sketches {
    sketches: Vec<Sketch>,
    empty: Sketch,
    gives_longs: bool,
    /// One for each field.
    seen: Vec<Seen>,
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

    /// Adds each number but NaN to the quantiles of the matching slot.
    pub fn add_numbers(&mut self, targets: Targets<'_>, numbers: &[f64]) -> Result<(), Error> {
        /// With so few groups, each has a long enough run of values for its sketch to sample.
        const RUNS_MAX: u32 = 4;
        if targets.greatest - targets.least >= RUNS_MAX {
            return self
                .add(targets, numbers.iter().copied().map(Some), |sketch, it| sketch.quantiles().add(it));
        }
        let mut run = vec![0.0; numbers.len()];
        for wanted in targets.least..=targets.greatest {
            let mut count = 0;
            for (&slot, &number) in targets.slots.iter().zip(numbers) {
                run[count] = number;
                count += usize::from((slot == wanted) & !number.is_nan());
            }
            self.change(wanted, |sketch| sketch.quantiles().add_all(&run[..count]))?;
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
