//! A test of what an extraction function makes of a column of numbers.

use std::convert::Infallible;
use std::sync::Arc;

use dolmen_segment::{BLOCK_ROWS, Mask, NumberColumn};
use parking_lot::Mutex;

use super::Predicate;
use crate::extraction::{Extracted, Extraction, Memo, Scalar};
use crate::runtime::Budget;

pub struct ExtractedNumbers {
    column: Arc<NumberColumn>,
    extraction: Arc<Extraction>,
    predicate: Arc<Predicate>,
    /// Whether a value that the extraction makes null passes.
    null_passes: bool,
    stored_null_passes: bool,
    /// A thread takes one for each block, so none waits for another.
    memos: Mutex<Vec<Memo<bool>>>,
    budget: Budget,
}

impl ExtractedNumbers {
    pub fn new(
        column: &Arc<NumberColumn>,
        extraction: &Arc<Extraction>,
        predicate: &Arc<Predicate>,
        null_passes: bool,
        budget: &Budget,
    ) -> Self {
        Self {
            column: column.clone(),
            extraction: extraction.clone(),
            predicate: predicate.clone(),
            null_passes,
            stored_null_passes: predicate.passes(Scalar::Null, null_passes),
            memos: Mutex::default(),
            budget: budget.clone(),
        }
    }

    /// Which of `rows` pass. The bits of other rows are unspecified.
    pub fn passing(&self, block: usize, rows: &Mask) -> Mask {
        let Self { column, extraction, .. } = self;
        let mut memo = self.memos.lock().pop().unwrap_or_else(|| Memo::new(self.budget.reservation()));
        let test =
            |it: Extracted<'_>| Ok::<_, Infallible>(self.predicate.passes_extracted(&it, self.null_passes));
        let nulls = column.nulls(block).unwrap_or(Mask::NONE);
        let mut passing = Mask::NONE;
        match memo.of_block(extraction, column, block, test) {
            Ok(Some(true)) => passing = !&nulls,
            Ok(Some(false)) => {}
            Ok(None) => {
                let (mut buffer, mut words, mut valued) = ([0; BLOCK_ROWS], [0; BLOCK_ROWS], !&nulls);
                valued &= rows;
                let pick = valued.pick(&mut buffer);
                for (row, &mut word) in pick.iter().zip(column.read_words(block, pick, &mut words)) {
                    if memo.get(extraction, word, test) == Ok(true) {
                        passing.insert(row);
                    }
                }
            }
        }
        if self.stored_null_passes {
            passing |= &nulls;
        }
        self.memos.lock().push(memo);
        passing
    }
}
