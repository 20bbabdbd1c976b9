//! What rows are grouped by.

use dolmen_model::ColumnType;

#[derive(Debug)]
pub(crate) struct Dimension {
    pub name: String,
    pub column: String,
    /// Values are cast to this type before they are grouped.
    pub kind: ColumnType,
}
