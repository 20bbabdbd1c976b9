//! How a stream's events become segments.
//!
//! ```text
//! Events ──► view ──► persist ──► finish ──► rewrite
//! in memory  queried  parts       segments   compacted
//! ```
//!
//! Every stage holds the same values with the same types, so a query gives the same answer wherever
//! a row is. Rows whose columns disagree in type go into different segments rather than being coerced.

mod compute;
mod cut;
mod events;
mod finish;
mod group;
mod output;
mod part;
mod reshape;
mod rewrite;

pub use events::{Events, Packing};
pub use finish::finish;
pub use output::{Finished, Sizing};
pub use part::{Part, PartNote, persist, view};
pub use reshape::{DimensionsSpec, MetricsSpec, Reshape};
pub use rewrite::{Old, rewrite};
