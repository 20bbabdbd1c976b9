//! What a stream needs of a builder, whose rows are one batch and never spill.

use dolmen_model::ColumnType;
use dolmen_segment::{Field, RowBuffer};

use super::spellings::Spellings;
use super::{NUMBER_CELL_BYTES, RowBuilder, TEXT_CELL_BYTES};
use crate::spec::{Kind, Schema};

/// A field's name in several tables, and what it feeds.
const BYTES_PER_KEY: usize = 256;

impl<'s> RowBuilder<'s> {
    /// A builder whose buffer is not whole until it is [settled](Self::settle).
    pub fn for_stream(schema: &'s Schema) -> Self {
        let mut builder = Self::new(schema);
        builder.findings.spellings = Some(Spellings::default());
        builder
    }

    /// Says that there will be about so many rows like the first, which is yet to come.
    pub fn expect_rows(&mut self, rows: usize) {
        const ROWS_MAX: usize = 4_096;
        self.findings.spellings.iter_mut().for_each(|it| it.expected_rows = rows.min(ROWS_MAX));
    }

    /// The memory held. It takes time in the number of columns.
    pub fn bytes(&self) -> usize {
        let keys = (0..self.keys.count()).map(|key| BYTES_PER_KEY + 4 * self.keys.name(key).len());
        let spellings = self.findings.spellings.as_ref().map_or(0, Spellings::heap_bytes);
        (self.buffer.bytes() + spellings).max(self.dense_bytes_with(0)) + keys.sum::<usize>()
    }

    /// Whether fields that are not declared become columns.
    pub fn discovers(&self) -> bool {
        self.schema.discovery.is_some()
    }

    /// [`dense_bytes`](Self::dense_bytes) after meeting so many more fields, were all discovered ones numbers.
    #[inline]
    pub fn dense_bytes_with(&self, fields: usize) -> usize {
        let untyped = if self.schema.discovery == Some(Kind::Auto) { self.routes.len() } else { 0 };
        let more = fields * NUMBER_CELL_BYTES + untyped * (NUMBER_CELL_BYTES - TEXT_CELL_BYTES);
        self.dense_bytes() + self.buffer.rows() * more
    }

    /// Why columns that were no strings `earlier` are now, where numbers may have been meant.
    pub fn doubts(&self, earlier: &dyn Fn(&str) -> Option<ColumnType>) -> impl Iterator<Item = String> {
        let doubts = self.findings.doubts(self.buffer.fields());
        doubts.filter(move |(name, _)| earlier(name) != Some(ColumnType::String)).map(|(_, doubt)| doubt)
    }

    /// The rows, and what each of their columns is to be, if anything. Discovered columns keep their
    /// `earlier` types if their values allow.
    pub fn settle(mut self, earlier: &dyn Fn(&str) -> Option<ColumnType>) -> (RowBuffer, Vec<Option<Field>>) {
        let fields = self.buffer.fields().iter().enumerate();
        let fields: Vec<_> =
            fields.map(|(column, field)| self.findings.settle(column, field, earlier)).collect();
        if let Some(spellings) = self.findings.spellings {
            spellings.store(&mut self.buffer, |column| Some(fields[column].as_ref()?.kind));
        }
        (self.buffer, fields)
    }
}
