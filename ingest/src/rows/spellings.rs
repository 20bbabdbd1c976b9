//! Values as they were written, in columns whose types are not yet known.
//!
//! They are only appended, and are parsed or put in dictionaries when the batch ends. Numbers then
//! never pass through a dictionary, and strings meet one dictionary at a time, which fits in the cache.

use dolmen_model::{ColumnType, number};
use dolmen_segment::{RowBuffer, Texts};

/// For each column the spelling in each row, which is empty if there is none or the buffer has the value.
#[derive(Debug, Default)]
pub struct Spellings(Vec<Texts>);

impl Spellings {
    #[inline]
    pub fn add(&mut self, column: usize, row: usize, text: &str) {
        if self.0.len() <= column {
            self.0.resize_with(column + 1, Texts::default);
        }
        let texts = &mut self.0[column];
        if texts.len() < row {
            texts.pad_to(row);
        }
        texts.push(text);
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.iter().map(Texts::heap_bytes).sum()
    }

    /// Moves the values into the buffer. A column that is to be numeric must have no other value.
    pub fn store(self, buffer: &mut RowBuffer, kind_of: impl Fn(usize) -> Option<ColumnType>) {
        for (column, texts) in self.0.into_iter().enumerate().filter(|(_, texts)| !texts.is_empty()) {
            match kind_of(column) {
                Some(ColumnType::Long) => {
                    buffer.replace_with_longs(column, texts.iter().map(|text| text.parse().ok()))
                }
                Some(kind @ (ColumnType::Float | ColumnType::Double)) => {
                    buffer.replace_with_doubles(column, kind, texts.iter().map(number::parse_double));
                }
                Some(ColumnType::String) | None => buffer.amend_texts(column, &texts),
            }
        }
    }
}
