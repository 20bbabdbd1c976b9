//! Druid's native queries, and the vectorized engine that answers them.
//!
//! A query takes three steps, which may happen on different nodes:
//!
//! 1. [`Plan::from_json`] checks Druid's JSON and lowers every query type to one [`Plan`].
//! 2. [`Engine::execute`] runs the plan over some segments and gives a columnar [`Partial`].
//! 3. [`Engine::merge`] combines partials and writes the answer as JSON, a piece at a time.
//!
//! The crate has futures and streams but no runtime: all its work runs on its own thread pool.

mod collation;
mod engine;
mod error;
mod filter;
mod finish;
mod group;
mod json;
mod morsel;
mod parse;
mod plan;
mod runtime;
mod scan;
mod vector;

pub use engine::{Answer, Engine, Partial};
pub use error::Error;
pub use morsel::Slice;
pub use plan::{Context, Plan};
