//! Accounting for the memory that grows with a query's data.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::Error;

/// A share of memory: the node's for all queries, or one query's view of it.
#[derive(Debug, Clone)]
pub struct Budget {
    limit: usize,
    node: Arc<AtomicUsize>,
    /// What this query holds, by which a query that is too large is told from a node that is busy.
    own: Arc<AtomicUsize>,
}

impl Budget {
    pub fn new(limit: usize) -> Self {
        Self { limit, node: Arc::default(), own: Arc::default() }
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn for_query(&self) -> Self {
        Self { own: Arc::default(), ..self.clone() }
    }

    pub fn reservation(&self) -> Reservation {
        Reservation { budget: self.clone(), bytes: 0 }
    }
}

/// Memory that counts against a budget until this is dropped.
#[derive(Debug)]
pub struct Reservation {
    budget: Budget,
    bytes: usize,
}

impl Reservation {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn limit(&self) -> usize {
        self.budget.limit
    }

    pub fn grow(&mut self, more: usize) -> Result<(), Error> {
        self.cover(self.bytes + more)
    }

    /// Grows to `bytes`, if that is more than it holds.
    pub fn cover(&mut self, bytes: usize) -> Result<(), Error> {
        let Some(more) = bytes.checked_sub(self.bytes).filter(|&more| more > 0) else { return Ok(()) };
        let Budget { limit, node, own } = &self.budget;
        let fits = |used: usize| used.checked_add(more).filter(|total| total <= limit);
        if node.fetch_update(Ordering::Relaxed, Ordering::Relaxed, fits).is_ok() {
            own.fetch_add(more, Ordering::Relaxed);
            self.bytes = bytes;
            return Ok(());
        }
        if own.load(Ordering::Relaxed).saturating_add(more) < limit / 4 {
            return Err(Error::Busy);
        }
        Err(Error::TooLarge(format!(
            "the query needs more than the {} MiB of memory that queries have; \
             ask for fewer groups or a shorter interval, or raise --memory",
            limit >> 20
        )))
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.node.fetch_sub(self.bytes, Ordering::Relaxed);
        self.budget.own.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tells_a_busy_node_from_a_query_that_is_too_large() {
        let node = Budget::new(100);
        let (mut large, mut small) = (node.for_query().reservation(), node.for_query().reservation());
        large.cover(95).unwrap();
        assert!(matches!(small.cover(10), Err(Error::Busy)));
        assert!(matches!(large.cover(101), Err(Error::TooLarge(_))));
        drop(large);
        small.cover(100).unwrap();
    }
}
