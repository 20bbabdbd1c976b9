//! Reading the ids of a dimension whose values go through an extraction.

use std::sync::Arc;

use dolmen_segment::{BLOCK_ROWS, Column, Lists, Mask, NULL_ID, NumberColumn, Pick, Segment};

use super::dimension::Strings;
use super::keys::Keys;
use crate::Error;
use crate::derived::unrounded;
use crate::extraction::{Extracted, Extraction, Memo, Scalar};

/// Stands for the id of a value that a sieve took out. No key has an id so large.
pub const DROPPED: u32 = u32::MAX;

/// An extraction bound to a column of one segment.
pub struct Extractor {
    extraction: Arc<Extraction>,
    source: Source,
    null_id: u32,
    /// A row whose values are all dropped is in no group. Otherwise it is null.
    skips_emptied: bool,
}

enum Source {
    Absent,
    Strings(Strings),
    Numbers(Arc<NumberColumn>),
}

impl Extractor {
    pub fn new(
        segment: &Segment,
        column: &str,
        extraction: &Arc<Extraction>,
        keys: &Keys,
        skips_emptied: bool,
    ) -> Result<Self, Error> {
        let column =
            if extraction.steps.is_empty() { segment.column(column)? } else { unrounded(segment, column)? };
        Ok(Self {
            extraction: extraction.clone(),
            source: match column {
                None => Source::Absent,
                Some(Column::Number(column)) => Source::Numbers(column.clone()),
                Some(Column::String(column)) => {
                    Source::Strings(Strings::new(segment, column, Some(extraction.clone()), keys))
                }
            },
            null_id: keys.writer().extracted(&extraction.apply(Scalar::Null))?,
            skips_emptied: skips_emptied && !extraction.sieves.is_empty(),
        })
    }

    /// Whether a row may have other than one id, so that only [`read_lists`](Self::read_lists) serves.
    pub fn has_lists(&self) -> bool {
        self.skips_emptied || self.multi_value().is_some()
    }

    pub fn keeps_all(&self) -> bool {
        self.extraction.sieves.is_empty()
    }

    /// The strings that it reads, if each row has one and all are kept.
    pub fn plain_strings(&self) -> Option<&Strings> {
        match &self.source {
            Source::Strings(strings) if self.keeps_all() && !self.has_lists() => Some(strings),
            _ => None,
        }
    }

    fn multi_value(&self) -> Option<&Strings> {
        match &self.source {
            Source::Strings(strings) if strings.column.is_multi_value() => Some(strings),
            _ => None,
        }
    }

    /// The id that all the rows of a block have, if its least and greatest time settle that.
    pub fn of_block(&self, block: usize, keys: &Keys, memo: &mut Memo<u32>) -> Result<Option<u32>, Error> {
        let Source::Numbers(column) = &self.source else { return Ok(None) };
        if column.nulls(block).is_some() {
            return Ok(None);
        }
        memo.of_block(&self.extraction, column, block, |it| keys.writer().extracted(&it))
    }

    /// Writes the id of each picked row.
    pub fn read(
        &self,
        block: usize,
        pick: Pick<'_>,
        keys: &Keys,
        memo: &mut Memo<u32>,
        ids: &mut [u32],
    ) -> Result<(), Error> {
        self.read_with_dropped(block, pick, keys, memo, ids)?;
        if !self.keeps_all() {
            ids.iter_mut().for_each(|id| *id = if *id == DROPPED { NULL_ID } else { *id });
        }
        Ok(())
    }

    fn read_with_dropped(
        &self,
        block: usize,
        pick: Pick<'_>,
        keys: &Keys,
        memo: &mut Memo<u32>,
        ids: &mut [u32],
    ) -> Result<(), Error> {
        match &self.source {
            Source::Absent => ids.fill(self.null_id),
            Source::Strings(strings) => strings.read(block, pick, keys, ids)?,
            Source::Numbers(_) if let Some(id) = self.of_block(block, keys, memo)? => ids.fill(id),
            Source::Numbers(column) => {
                let (mut words, nulls) = ([0; BLOCK_ROWS], column.nulls(block));
                memo.expect(column.kind());
                let words = column.read_words(block, pick, &mut words);
                for ((id, &mut word), row) in ids.iter_mut().zip(words).zip(pick.iter()) {
                    *id = match &nulls {
                        Some(nulls) if nulls.has(row) => self.null_id,
                        _ => memo.get(&self.extraction, word, |it| keys.writer().extracted(&it))?,
                    };
                }
            }
        }
        Ok(())
    }

    /// The ids of the rows of a block, up to the last of `rows`. The other rows have none.
    pub fn read_lists(
        &self,
        block: usize,
        rows: &Mask,
        keys: &Keys,
        memo: &mut Memo<u32>,
    ) -> Result<Lists, Error> {
        let (mut picked, mut buffer) = (Lists::default(), [0; BLOCK_ROWS]);
        let pick = rows.pick(&mut buffer);
        if let Some(strings) = self.multi_value() {
            let mut stored = Lists::default();
            strings.column.read_lists(block, &mut stored);
            pick.iter().for_each(|row| picked.push(stored.row(row).iter().copied()));
            strings.translate(keys, &mut picked.ids)?;
        } else {
            picked = Lists { ids: vec![NULL_ID; pick.len()], ends: (1..=pick.len() as u32).collect() };
            self.read_with_dropped(block, pick, keys, memo, &mut picked.ids)?;
        }
        let mut lists = Lists::default();
        for (place, row) in pick.iter().enumerate() {
            let start = lists.ids.len();
            lists.ends.resize(row, start as u32);
            lists.ids.extend(picked.row(place).iter().filter(|&&id| id != DROPPED));
            lists.push((lists.ids.len() == start && !self.skips_emptied).then_some(NULL_ID));
        }
        Ok(lists)
    }
}

impl super::keys::Writer<'_> {
    pub fn extracted(&mut self, value: &Extracted<'_>) -> Result<u32, Error> {
        match value {
            Extracted::Text(text) => self.text(text),
            Extracted::Null => Ok(NULL_ID),
            Extracted::Dropped => Ok(DROPPED),
        }
    }
}
