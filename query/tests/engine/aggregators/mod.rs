//! Aggregators that are more than a fold, and what is computed from them.

mod choices;
mod post;
mod sketches;
mod states;
