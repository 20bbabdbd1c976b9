//! Counts a historical's work, for operators.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use dolmen_query::{Plan, Slice};
use parking_lot::Mutex;

type ByPriority = BTreeMap<i32, usize>;

#[derive(Default)]
pub struct Activity {
    running: Arc<Mutex<ByPriority>>,
    pub segments_read: AtomicU64,
    /// All the rows of those, whatever a query picks of them.
    pub rows_read: AtomicU64,
}

/// A query counts as running until this is dropped.
pub struct Counted {
    running: Arc<Mutex<ByPriority>>,
    priority: i32,
}

impl Activity {
    pub fn count(&self, plan: &Plan) -> Counted {
        let priority = plan.context.priority;
        *self.running.lock().entry(priority).or_default() += 1;
        Counted { running: self.running.clone(), priority }
    }

    pub fn running(&self) -> ByPriority {
        self.running.lock().clone()
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        let mut running = self.running.lock();
        match running.get_mut(&self.priority) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(running.remove(&self.priority)),
        }
    }
}

pub fn rows_of(slices: &[Slice]) -> u64 {
    slices.iter().map(|slice| slice.segment.rows() as u64).sum()
}
