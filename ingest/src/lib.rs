//! How bytes become rows, and rows become segment files.
//!
//! | Module | The question it answers |
//! |---|---|
//! | `spec` | What was asked for, by a Druid task or by the options of `dolmen load`? |
//! | `input` | Where do the bytes come from, and how do they become UTF-8 text? |
//! | `format` | Where does a record end, and what are its fields? |
//! | `timestamp` | Which instant does this value name? |
//! | `detect` | What are the format and the time column of a file that came with no spec? |
//! | `transform` | Which fields are computed from a record, and is it kept? |
//! | `metrics` | What does a record add to a sketch, or to another metric that is more than a copy? |
//! | `rows` | Which columns does a record fill, and of what types? |
//! | [`events`] | How do pushed bodies and Kafka messages become batches of rows? |
//! | `batch` | How is all this run on every core, within a memory budget? |
//! | [`stream`] | How do events that keep coming become segments, and segments fewer segments? |
//!
//! A load only writes files into a scratch directory. Publishing them, all at once, is the caller's
//! job, which is what makes a task all or nothing.

mod batch;
mod detect;
mod error;
pub mod events;
mod format;
mod input;
mod metrics;
mod paced;
mod rows;
mod spec;
pub mod stream;
mod timestamp;
mod transform;

pub use batch::{BadRow, BuiltSegment, Loaded, Phase, Preview, Progress, Report, Resources, load, preview};
pub use error::LoadError;
pub use input::{Input, Inputs};
pub use paced::Paced;
pub use spec::{DruidSource, HttpSource, LoadSpec, Remote, S3Source, Secret};
