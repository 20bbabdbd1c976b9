//! Reading some consecutive rows of a segment, and no more of it than they need.

use std::ops::Range;

use crate::{BLOCK_ROWS, Error, Lists, NULL_ID, NumberColumn, Pick, Segment, StringColumn, Texts};

/// Consecutive rows of a segment.
#[derive(Debug, Clone)]
pub struct Stretch<'a> {
    /// Where they are.
    pub segment: &'a Segment,
    /// Which they are.
    pub rows: Range<usize>,
}

/// The blocks that `rows` touch, each with its share of them.
pub(super) fn blocks(rows: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    let count = if rows.is_empty() { 0 } else { rows.end.div_ceil(BLOCK_ROWS) };
    (rows.start / BLOCK_ROWS..count).map(move |block| {
        let first = block * BLOCK_ROWS;
        (block, rows.start.saturating_sub(first)..BLOCK_ROWS.min(rows.end - first))
    })
}

impl Stretch<'_> {
    /// The rows of one of its segment's columns, with ids that count from one in the strings.
    pub fn strings(&self, column: &StringColumn) -> Result<(Texts, Lists), Error> {
        let mut lists = Lists::default();
        Ok((self.append_strings(column, &mut lists, 0)?, lists))
    }

    pub(super) fn append_words(&self, column: &NumberColumn, words: &mut Vec<i64>) {
        let mut room = [0; BLOCK_ROWS];
        for (block, rows) in blocks(self.rows.clone()) {
            words.extend_from_slice(column.read_words(block, Pick::Span(rows.start, rows.end), &mut room));
        }
    }

    pub(super) fn mark_nulls(&self, column: &NumberColumn, mut is_null: &mut [bool]) {
        for (block, rows) in blocks(self.rows.clone()) {
            let share;
            (share, is_null) = is_null.split_at_mut(rows.len());
            if let Some(nulls) = column.nulls(block) {
                share.iter_mut().zip(rows).for_each(|(null, row)| *null = nulls.has(row));
            }
        }
    }

    /// Appends the rows and returns the strings that they use, whose ids count from `before + 1`.
    pub(super) fn append_strings(
        &self,
        column: &StringColumn,
        lists: &mut Lists,
        before: u32,
    ) -> Result<Texts, Error> {
        let start = lists.ids.len();
        self.append_lists(column, lists);
        let (ids, dictionary) = (&mut lists.ids[start..], column.dictionary());
        if self.rows.len() == self.segment.rows() {
            ids.iter_mut().for_each(|id| *id += if *id == NULL_ID { 0 } else { before });
            return dictionary.all();
        }
        let mut used = vec![0_u64; dictionary.id_count() as usize / 64 + 1];
        ids.iter().for_each(|&id| used[id as usize / 64] |= 1 << (id % 64));
        used[0] &= !(1 << NULL_ID);
        let (mut wanted, mut ranks) = (Vec::new(), Vec::with_capacity(used.len()));
        for (first, mut word) in (0..).step_by(64).zip(used.iter().copied()) {
            ranks.push(before + 1 + wanted.len() as u32);
            while word != 0 {
                wanted.push(first + word.trailing_zeros());
                word &= word - 1;
            }
        }
        for id in ids.iter_mut().filter(|id| **id != NULL_ID) {
            let word = *id as usize / 64;
            *id = ranks[word] + (used[word] & ((1 << (*id % 64)) - 1)).count_ones();
        }
        dictionary.select(&wanted)
    }

    fn append_lists(&self, column: &StringColumn, lists: &mut Lists) {
        if column.is_multi_value() {
            let mut read = Lists::default();
            for (block, rows) in blocks(self.rows.clone()) {
                column.read_lists(block, &mut read);
                rows.for_each(|row| lists.push(read.row(row).iter().copied()));
            }
            return;
        }
        let (start, mut room) = (lists.ids.len() as u32, [0; BLOCK_ROWS]);
        for (block, rows) in blocks(self.rows.clone()) {
            lists.ids.extend_from_slice(column.read_ids(block, Pick::Span(rows.start, rows.end), &mut room));
        }
        lists.ends.extend(start + 1..lists.ids.len() as u32 + 1);
    }
}
