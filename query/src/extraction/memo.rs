//! What a dictionary is to strings: a way to extract from each distinct number once.

use std::ops::RangeInclusive;

use dolmen_model::ColumnType;
use dolmen_segment::{NumberColumn, Statistics};
use foldhash::HashMap;

use super::{Extracted, Extraction, Scalar, Step};
use crate::runtime::Reservation;

/// What one thread has made of the results of one extraction. When it is full it starts afresh.
pub struct Memo<T> {
    /// Of the column that the numbers are from.
    kind: ColumnType,
    known: HashMap<i64, T>,
    /// Rows come in time order, so for times the last answer is nearly always right.
    last: Option<(RangeInclusive<i64>, T)>,
    memory: Reservation,
}

impl<T: Copy> Memo<T> {
    pub fn new(memory: Reservation) -> Self {
        Self { kind: ColumnType::Long, known: HashMap::default(), last: None, memory }
    }

    /// Makes ready for the numbers of a column.
    pub fn expect(&mut self, kind: ColumnType) {
        if kind != self.kind {
            self.known.clear();
            (self.kind, self.last) = (kind, None);
        }
    }

    /// What `make` gives for the result of `word`, which is a long or the bits of a double.
    #[inline]
    pub fn get<E>(
        &mut self,
        extraction: &Extraction,
        word: i64,
        make: impl FnOnce(Extracted<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        if let Some(made) = self.covering(word) {
            return Ok(made);
        }
        let (key, alike) = extraction.alike(word, self.kind);
        let made = match self.known.get(&key) {
            Some(&made) => made,
            None => {
                let made = make(extraction.apply(Scalar::of_word(word, self.kind)))?;
                self.remember(key, made);
                made
            }
        };
        self.last = Some((alike, made));
        Ok(made)
    }

    /// The answer for all the values of a block, if they are times that lie close enough to have one.
    /// It also makes ready for the column.
    pub fn of_block<E>(
        &mut self,
        extraction: &Extraction,
        column: &NumberColumn,
        block: usize,
        make: impl FnOnce(Extracted<'_>) -> Result<T, E>,
    ) -> Result<Option<T>, E> {
        self.expect(column.kind());
        if !matches!(extraction.steps[..], [Step::TimeFormat(_), ..]) {
            return Ok(None);
        }
        let Statistics::Long { min, max, .. } = column.statistics(block) else { return Ok(None) };
        self.get(extraction, min, make).map(|_| self.covering(max))
    }

    #[inline]
    fn covering(&self, word: i64) -> Option<T> {
        self.last.as_ref().filter(|(alike, _)| alike.contains(&word)).map(|&(_, made)| made)
    }

    fn remember(&mut self, key: i64, made: T) {
        /// For the table while it doubles.
        const BYTES_PER_ENTRY: usize = 60;
        if self.known.len() == self.known.capacity() {
            let bytes = BYTES_PER_ENTRY * self.known.capacity();
            if bytes > self.memory.limit() / 64 || self.memory.cover(bytes).is_err() {
                self.known.clear();
            }
        }
        self.known.insert(key, made);
    }
}
