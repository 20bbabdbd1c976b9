//! The coordinator's decisions, as a pure function of the catalog and the time.
//!
//! A run copies the catalog onto a board, and changes the board with each order, so that each
//! decision sees those before it. Nothing is remembered between runs. A move is therefore two
//! decisions: one run adds a duty, and a later one finds a surplus and takes away the duty that ranks
//! worst. Both rank alike, so what goes is the move's source.

mod balance;
mod board;
mod candidates;
mod cluster;
mod cost;
mod leaving;
mod merges;
mod repair;
mod servers;
mod shortfall;
mod surplus;
mod wants;

use dolmen_model::Timestamp;

pub use self::candidates::candidates;
pub use self::merges::{Aim, Merge, merges};
pub use self::servers::first_servers;
pub use self::shortfall::{Shortfall, shortfall};
use crate::{COPIES_MAX, Catalog, Order};

const DAY_MILLIS: i64 = 24 * 60 * 60 * 1000;

/// The coordinator's settings.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Policy {
    /// How long a replaced segment is kept, so that its replacement can be rolled back.
    pub keep_replaced_millis: i64,
}

impl Default for Policy {
    fn default() -> Self {
        Self { keep_replaced_millis: DAY_MILLIS }
    }
}

/// The orders that bring the cluster nearer to what its rules ask for, to be carried out in turn.
///
/// The same arguments give the same orders. None means that there is nothing to do now.
pub fn plan(catalog: &Catalog, now: Timestamp, policy: &Policy) -> Vec<Order> {
    let mut board = board::Board::new(catalog, now, policy);
    let removals = leaving::removals(catalog, &board);
    repair::repair(&mut board);
    surplus::trim(&mut board);
    balance::balance(&mut board);
    // Last, because the other orders count the copies of these nodes.
    board.orders.extend(removals);
    board.orders
}

/// How many copies built-in deep storage keeps of a file. Lost nodes count, as they may return.
pub fn copies_wanted(catalog: &Catalog) -> usize {
    catalog.keepers().count().clamp(1, COPIES_MAX)
}
