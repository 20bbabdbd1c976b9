//! Numbers as they were written, in columns whose types are not yet known.
//!
//! A string column would look each of them up in its dictionary, which is slow as few repeat. Here
//! they are only appended. When the batch ends they are parsed, or else put among the column's strings.

use dolmen_model::{ColumnType, number};
use dolmen_segment::{RowBuffer, Texts};

/// For each column the spelling in each row, which is empty if there is no number.
#[derive(Debug, Default)]
pub struct Spellings(Vec<Texts>);

impl Spellings {
    #[inline]
    pub fn add(&mut self, column: usize, row: usize, text: &str) {
        if self.0.len() <= column {
            self.0.resize_with(column + 1, Texts::default);
        }
        let texts = &mut self.0[column];
        while texts.len() < row {
            texts.push("");
        }
        texts.push(text);
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.iter().map(Texts::heap_bytes).sum()
    }

    /// Moves the numbers into the buffer. A column that is to be numeric must have no other value.
    pub fn store(self, buffer: &mut RowBuffer, kind_of: impl Fn(usize) -> Option<ColumnType>) {
        for (column, texts) in self.0.into_iter().enumerate().filter(|(_, texts)| !texts.is_empty()) {
            match kind_of(column) {
                Some(ColumnType::Long) => {
                    buffer.replace_with_longs(column, texts.iter().map(|text| text.parse().ok()))
                }
                Some(kind @ (ColumnType::Float | ColumnType::Double)) => {
                    buffer.replace_with_doubles(column, kind, texts.iter().map(number::parse_double));
                }
                Some(ColumnType::String) | None => {
                    let numbers = texts.iter().enumerate().filter(|(_, text)| !text.is_empty());
                    numbers.for_each(|(row, text)| buffer.amend_text(column, row, text));
                }
            }
        }
    }
}
