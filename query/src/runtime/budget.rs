//! Accounting for the memory that grows with a query's data.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;

use crate::Error;

/// The memory that all the queries of a node share.
#[derive(Debug, Clone)]
pub struct Memory {
    limit: usize,
    held: Arc<AtomicUsize>,
}

impl Memory {
    pub fn new(limit: usize) -> Self {
        Self { limit, held: Arc::default() }
    }

    pub fn held(&self) -> usize {
        self.held.load(Ordering::Relaxed)
    }

    /// For a query that gives memory back as soon as it is done with it.
    pub fn budget(&self) -> Budget {
        self.account(Habit::Plain)
    }

    /// For a stream, which frees and takes memory again and again. It keeps the most that it has
    /// needed, and as much again, so that other queries cannot starve an answer that is under way.
    pub fn steady_budget(&self) -> Budget {
        self.account(Habit::Steady)
    }

    /// For a query that spills. It reads strings as its rows need them, as a whole dictionary may not fit.
    pub fn frugal_budget(&self) -> Budget {
        self.account(Habit::Frugal)
    }

    fn account(&self, habit: Habit) -> Budget {
        Budget(Arc::new(Account { memory: self.clone(), habit, balance: Mutex::default() }))
    }

    fn take(&self, bytes: usize) -> bool {
        let fits = |held: usize| held.checked_add(bytes).filter(|&total| total <= self.limit);
        self.held.fetch_update(Ordering::Relaxed, Ordering::Relaxed, fits).is_ok()
    }

    fn give_back(&self, bytes: usize) {
        self.held.fetch_sub(bytes, Ordering::Relaxed);
    }
}

/// One query's claim on the node's memory.
#[derive(Debug, Clone)]
pub struct Budget(Arc<Account>);

#[derive(Debug)]
struct Account {
    memory: Memory,
    habit: Habit,
    balance: Mutex<Balance>,
}

#[derive(Debug, PartialEq, Eq)]
enum Habit {
    Plain,
    Steady,
    Frugal,
}

#[derive(Debug, Default)]
struct Balance {
    /// By reservations.
    used: usize,
    /// Taken from the node: at least what is used.
    held: usize,
    /// The most that it has held, or has been refused.
    most: usize,
}

impl Drop for Account {
    fn drop(&mut self) {
        self.memory.give_back(self.balance.get_mut().held);
    }
}

impl Budget {
    pub fn limit(&self) -> usize {
        self.0.memory.limit
    }

    /// The most that it has held, or has been refused.
    pub fn most(&self) -> usize {
        self.0.balance.lock().most
    }

    pub fn used(&self) -> usize {
        self.0.balance.lock().used
    }

    /// Whether it has been asked for more than its limit.
    pub fn is_exceeded(&self) -> bool {
        self.most() > self.limit()
    }

    pub fn is_frugal(&self) -> bool {
        self.0.habit == Habit::Frugal
    }

    pub fn reservation(&self) -> Reservation {
        Reservation { budget: self.clone(), bytes: 0 }
    }

    fn take(&self, bytes: usize) -> Result<(), Error> {
        let (Account { memory, habit, balance }, limit) = (&*self.0, self.limit());
        let mut balance = balance.lock();
        let used = balance.used.saturating_add(bytes);
        if used > limit {
            balance.most = balance.most.max(used);
            return Err(Error::TooLarge(format!(
                "the query needs more than the {} MiB of memory that queries have; \
                 ask for fewer groups or a shorter interval, or raise --memory",
                limit >> 20
            )));
        }
        let wanted = if *habit == Habit::Steady { used.saturating_mul(2).min(limit) } else { used };
        if wanted > balance.held && memory.take(wanted - balance.held) {
            balance.held = wanted;
        }
        balance.most = balance.most.max(balance.held).max(used);
        if used > balance.held {
            return Err(Error::Busy);
        }
        balance.used = used;
        Ok(())
    }

    fn give_back(&self, bytes: usize) {
        let mut balance = self.0.balance.lock();
        balance.used -= bytes;
        if self.0.habit != Habit::Steady {
            balance.held -= bytes;
            self.0.memory.give_back(bytes);
        }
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
        self.budget.limit()
    }

    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    pub fn grow(&mut self, more: usize) -> Result<(), Error> {
        self.budget.take(more).map(|()| self.bytes += more)
    }

    /// Grows to `bytes`, if that is more than it holds.
    pub fn cover(&mut self, bytes: usize) -> Result<(), Error> {
        if bytes > self.bytes { self.grow(bytes - self.bytes) } else { Ok(()) }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.give_back(self.bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tells_a_busy_node_from_a_query_that_is_too_large() {
        let memory = Memory::new(100);
        let (mut first, mut second) = (memory.budget().reservation(), memory.budget().reservation());
        first.cover(60).unwrap();
        second.cover(40).unwrap();
        assert!(matches!(first.cover(100), Err(Error::Busy)));
        assert!(matches!(first.cover(101), Err(Error::TooLarge(_))));
        drop(first);
        second.cover(100).unwrap();
    }

    #[test]
    fn a_stream_keeps_its_room_until_it_ends() {
        let memory = Memory::new(100);
        let (stream, mut other) = (memory.steady_budget(), memory.budget().reservation());
        stream.reservation().cover(20).unwrap();
        other.cover(60).unwrap();
        assert!(matches!(other.cover(61), Err(Error::Busy)));
        stream.reservation().cover(40).unwrap();
        drop(stream);
        other.cover(100).unwrap();
    }
}
