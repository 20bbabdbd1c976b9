//! What rows are grouped by.

use std::sync::Arc;

use dolmen_model::ColumnType;

use crate::extraction::Extraction;

#[derive(Debug)]
pub(crate) struct Dimension {
    pub name: String,
    pub column: String,
    /// Values are cast to this type before they are grouped.
    pub kind: ColumnType,
    /// It comes before the cast.
    pub extraction: Option<Arc<Extraction>>,
    /// A hash of the extraction and its lookups, by which a node finds the keys that it gave before.
    pub recipe: Option<[u8; 32]>,
}

impl Dimension {
    pub fn plain(name: String, column: String, kind: ColumnType) -> Self {
        Self { name, column, kind, extraction: None, recipe: None }
    }
}
