//! Druid's native queries, and the vectorized engine that answers them.
//!
//! A query takes three steps, which may happen on different nodes:
//!
//! 1. [`Plan::from_json`] checks Druid's JSON and lowers every query type to one [`Plan`].
//! 2. [`Engine::execute`] runs the plan over some segments and gives a columnar [`Partial`].
//! 3. [`Engine::merge`] combines partials and writes the answer as JSON, a piece at a time.
//!
//! Of nested queries, only the [innermost](Plan::innermost) takes the second step.
//!
//! A query that is too large for the memory can begin again with a plan from [`Engine::spilling`].
//!
//! Between nodes a partial travels as [`Frames`], through [`Engine::encode`] and [`Engine::decode`].
//! A cache keeps it by segment, through [`Engine::execute_packing`] and [`Engine::unpack`].
//!
//! [`expr`] is Druid's expression language, which ingestion also uses to transform and filter rows.
//!
//! The crate has futures and streams but no runtime: all its work runs on its own thread pool.

mod collation;
mod derived;
mod engine;
mod error;
pub mod expr;
mod extraction;
mod filter;
mod fingerprint;
mod finish;
mod group;
mod json;
mod lookup;
mod metadata;
mod morsel;
mod nested;
mod parse;
mod plan;
mod prune;
mod rank;
mod runtime;
mod scan;
mod sketch;
mod spill;
mod table;
mod time_format;
mod vector;
mod wire;

pub use engine::{Answer, Engine, Packed, Partial};
pub use error::Error;
pub use lookup::{Lookup, Lookups};
pub use morsel::Slice;
pub use plan::{Context, Plan};
pub use wire::Frames;
