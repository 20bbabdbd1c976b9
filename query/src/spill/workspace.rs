//! The memory and the disk that a query which spills has on one node.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::file::{Disk, File};
use crate::Error;
use crate::runtime::{Budget, Memory, Reservation};

/// Smaller lots would be written in blocks of too few groups, so with little memory fewer threads work.
const LOT_BYTES_MIN: usize = 4 << 20;
/// Sorting or writing a lot is one step of the pool, which should be short.
pub const LOT_BYTES_MAX: usize = 64 << 20;

/// It is claimed once and kept until the query ends, so that no other query can undo work that is under way.
#[derive(Debug)]
pub struct Workspace {
    disk: Arc<Disk>,
    share: Reservation,
    /// How many lots there may be at once, and the size of each.
    pub(super) workers: usize,
    pub(super) lot_bytes: usize,
    /// A node may be asked for its segments and for its tails at once. They take turns.
    pub(super) scanning: futures::lock::Mutex<()>,
    intake: Mutex<Weak<File>>,
}

impl Workspace {
    /// Takes a quarter of `memory` at most, and only if an eighth is then left for queries that do not spill.
    pub fn claim(memory: &Memory, disk: &Arc<Disk>, threads: usize) -> Result<Self, Error> {
        let budget = memory.frugal_budget();
        let bytes = (budget.limit() / 4).min(threads.saturating_mul(LOT_BYTES_MAX));
        let mut share = budget.reservation();
        share.grow(bytes)?;
        budget.reservation().grow(budget.limit() / 8)?;
        let workers = (bytes / LOT_BYTES_MIN).clamp(1, threads);
        Ok(Self {
            disk: disk.clone(),
            share,
            workers,
            lot_bytes: bytes / workers,
            scanning: Default::default(),
            intake: Mutex::default(),
        })
    }

    /// The account that it is on, for what does not grow with the groups, such as filters and virtual columns.
    pub(super) fn budget(&self) -> &Budget {
        self.share.budget()
    }

    pub(super) fn bytes(&self) -> usize {
        self.share.bytes()
    }

    pub(super) fn new_file(&self) -> Result<Arc<File>, Error> {
        File::create(&self.disk).map(Arc::new)
    }

    /// The one file that holds all partials, however many there are. It goes with the last of them.
    pub(super) fn intake(&self) -> Result<Arc<File>, Error> {
        let mut intake = self.intake.lock();
        let file = intake.upgrade().map_or_else(|| self.new_file(), Ok)?;
        *intake = Arc::downgrade(&file);
        Ok(file)
    }
}
