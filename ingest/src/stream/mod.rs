//! How a stream's events become segments.
//!
//! ```text
//! Events ──► view ──► persist ──► finish ──► rewrite
//! in memory  queried  parts       segments   compacted
//! ```
//!
//! Every stage holds the same values with the same types, so a query gives the same answer wherever
//! a row is. Rows whose columns disagree in type go into different segments rather than being coerced.

mod events;

pub use events::{Events, Packing};
