//! The two things that queries share on a node: its cores and its memory.

mod budget;
mod pool;

pub use budget::{Budget, Reservation};
pub use pool::{Lane, Pool};
