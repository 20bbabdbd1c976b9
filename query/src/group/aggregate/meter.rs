//! Reserving memory for states that grow a little at a time.

use crate::Error;
use crate::runtime::{Budget, Reservation};

/// Keeps a reservation ahead of the size of many small allocations.
pub struct Meter {
    bytes: usize,
    reservation: Reservation,
}

impl Meter {
    pub fn new(budget: &Budget) -> Self {
        Self { bytes: 0, reservation: budget.reservation() }
    }

    /// Notes that one allocation has changed its size.
    #[inline]
    pub fn note(&mut self, before: usize, after: usize) -> Result<(), Error> {
        if before == after { Ok(()) } else { self.resize(before, after) }
    }

    #[cold]
    fn resize(&mut self, before: usize, after: usize) -> Result<(), Error> {
        const ALLOCATOR_BYTES: usize = 16;
        let cost = |bytes: usize| if bytes == 0 { 0 } else { bytes + ALLOCATOR_BYTES };
        self.bytes = (self.bytes + cost(after)).saturating_sub(cost(before));
        // The margin covers the next doubling of this allocation, and makes taking the budget's lock rare.
        if self.bytes + after > self.reservation.bytes() {
            self.reservation.cover(self.bytes + after + self.bytes / 8)?;
        }
        Ok(())
    }
}
