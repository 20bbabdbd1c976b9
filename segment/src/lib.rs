//! Segments: immutable, checksummed, time-sorted sets of columns.
//!
//! Rows collect in a [`RowBuffer`], which writes them as a segment, and [`merge`] makes one segment
//! of several. A [`Segment`] reads the result one block of [`BLOCK_ROWS`] rows at a time, into
//! typed slices. `docs/segment-format.md` specifies the bytes.
//!
//! A stream freezes its buffers as [`Batch`]es, which can be read as a segment before one is written.
//!
//! Nothing is trusted before its checksum has been compared, and everything is bounds-checked
//! after, so a damaged file gives an [`Error`] that names it.

mod batch;
mod build;
mod column;
mod error;
mod file;
mod mask;
mod outline;
mod overlay;
mod reader;
mod segment;
pub mod sketch;
mod texts;

pub use batch::Batch;
pub use build::{
    Compute, Derived, Field, MergeCost, Recipe, RowBuffer, Splitter, Stretch, Summary, WriteOptions, merge,
    merge_stretches, write_batches,
};
pub use column::{
    Aligned, Column, Computation, Dictionary, DictionaryCursor, Lists, NULL_ID, NumberColumn, StateColumn,
    Statistics, StringColumn, Total, Words,
};
pub use error::Error;
pub use mask::{Mask, Pick};
pub use outline::Outline;
pub use overlay::Overlay;
pub use segment::{Residence, Segment};
pub use texts::{Interner, Texts};

/// Rows are encoded, summarized and scanned in blocks of this many. It is part of the format.
pub const BLOCK_ROWS: usize = 2048;
