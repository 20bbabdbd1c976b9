//! Column encodings. Each file holds one encoding's writer beside its reader.

#[cfg(target_arch = "x86_64")]
mod avx2;
mod bits;
mod check;
mod computed;
mod decimal;
mod decode;
mod dictionary;
mod ids;
mod index;
mod number;
mod number_block;
mod packed;
mod state;
mod string;

use std::sync::Arc;

pub use bits::Aligned;
use bytes::Bytes;
pub use computed::{Computation, Words};
pub use dictionary::{Dictionary, DictionaryCursor, NULL_ID};
use dolmen_model::ColumnType;
pub(crate) use number::encode_numbers;
pub use number::{NumberColumn, Total};
pub(crate) use number_block::LONG_BLOCK_BYTES_MIN;
pub use number_block::Statistics;
pub use state::StateColumn;
pub(crate) use state::States;
pub(crate) use string::encode_strings;
pub use string::{Lists, StringColumn};

use crate::error::{Malformed, Place};

/// A column whose checksum and structure have been checked.
#[derive(Debug, Clone)]
pub enum Column {
    /// Longs, floats or doubles.
    Number(Arc<NumberColumn>),
    /// Dictionary-encoded text.
    String(Arc<StringColumn>),
}

impl Column {
    pub(crate) fn open(
        bytes: Bytes,
        kind: ColumnType,
        rows: usize,
        place: &Place,
    ) -> Result<Self, Malformed> {
        match kind {
            ColumnType::String => StringColumn::open(&bytes, rows, place).map(Arc::new).map(Self::String),
            _ => NumberColumn::open(bytes, kind, rows).map(Arc::new).map(Self::Number),
        }
    }
}

/// The number of rows in each block of a column of `rows` rows.
fn block_sizes(rows: usize) -> impl Iterator<Item = usize> {
    (0..rows).step_by(crate::BLOCK_ROWS).map(move |first| (rows - first).min(crate::BLOCK_ROWS))
}
