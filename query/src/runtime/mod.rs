//! The two things that queries share on a node: its cores and its memory.

mod budget;
mod pool;
mod slab;

pub use budget::{Budget, Memory, Reservation};
pub use pool::{Lane, Pool, check_awaited, fail};
pub use slab::{Slab, prefetch};
