//! Finds time buckets without calendar arithmetic for each row.

use dolmen_model::{Granularity, Interval, Timestamp};

/// Each slot serves about three days in every nine years. Months and days in a time zone, which are
/// the slow buckets to find, then mostly hit even when rows come in no order.
const SLOT_MILLIS_LOG2: u32 = 28;
const SLOTS: usize = 1_024;

/// A granularity that remembers recent buckets.
pub struct Buckets<'g> {
    granularity: &'g Granularity,
    recent: Box<[Interval; SLOTS]>,
}

impl<'g> Buckets<'g> {
    pub fn new(granularity: &'g Granularity) -> Self {
        Self { granularity, recent: Box::new([Interval::new(0, 0); SLOTS]) }
    }

    #[inline]
    pub fn of(&mut self, time: Timestamp) -> Interval {
        let slot = &mut self.recent[(time >> SLOT_MILLIS_LOG2) as usize % SLOTS];
        if !slot.contains(time) {
            *slot = self.granularity.bucket(time);
        }
        *slot
    }
}
