//! Columns that are laid over those of a segment.

use std::sync::Arc;

use crate::{Column, Error, Segment};

/// Gives a [view](Segment::with_overlay) of a segment more columns, which hide stored ones of their names.
pub trait Overlay: Send + Sync {
    /// The column of this name, unless the name is left to the stored segment. It may be made from
    /// other columns of the `view`.
    fn column(&self, name: &str, view: &Segment) -> Option<Result<Option<&Column>, Error>>;

    /// The names that it adds to a list of all the columns.
    fn names(&self) -> &[Arc<str>];
}
