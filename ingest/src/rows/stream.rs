//! What a stream needs of a builder, whose rows are one batch and never spill.

use dolmen_model::ColumnType;
use dolmen_segment::{Field, RowBuffer};

use super::{NUMBER_CELL_BYTES, RowBuilder};

/// A field's name in several tables, and what it feeds.
const BYTES_PER_KEY: usize = 256;

impl RowBuilder<'_> {
    /// The memory held. It takes time in the number of columns.
    pub fn bytes(&self) -> usize {
        let keys = (0..self.keys.count()).map(|key| BYTES_PER_KEY + 4 * self.keys.name(key).len());
        self.buffer.bytes().max(self.dense_bytes()) + keys.sum::<usize>()
    }

    /// Whether fields that are not declared become columns.
    pub fn discovers(&self) -> bool {
        self.schema.discovery.is_some()
    }

    /// What [`dense_bytes`](Self::dense_bytes) would be after meeting so many more fields.
    pub fn dense_bytes_with(&self, fields: usize) -> usize {
        self.dense_bytes() + self.buffer.rows() * fields * NUMBER_CELL_BYTES
    }

    /// The rows, and what each of their columns is to be, if anything. Discovered columns keep their
    /// `earlier` types if their values allow.
    pub fn settle(self, earlier: &dyn Fn(&str) -> Option<ColumnType>) -> (RowBuffer, Vec<Option<Field>>) {
        let fields = self.buffer.fields().iter().enumerate();
        let fields = fields.map(|(column, field)| self.findings.settle(column, field, earlier)).collect();
        (self.buffer, fields)
    }
}
