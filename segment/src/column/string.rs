//! String columns: a dictionary, each row's ids, and an index from ids to rows.

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use multiversion::multiversion;

use super::block_sizes;
use super::dictionary::{self, Dictionary};
use super::ids::{self, Ids};
use super::index::{self, Index};
use crate::error::{Malformed, Place};
use crate::reader::{Reader, put_sized};
use crate::{BLOCK_ROWS, Error, Mask, NULL_ID, Pick, Texts};

/// The ids of consecutive rows that each have one or more.
#[derive(Debug, Default)]
pub struct Lists {
    /// Every row's ids, one row after another.
    pub ids: Vec<u32>,
    /// Where each row's ids end.
    pub ends: Vec<u32>,
}

impl Lists {
    /// The ids of one row.
    #[inline]
    pub fn row(&self, row: usize) -> &[u32] {
        &self.ids
            [row.checked_sub(1).map_or(0, |previous| self.ends[previous]) as usize..self.ends[row] as usize]
    }

    /// Adds a row.
    pub fn push(&mut self, ids: impl IntoIterator<Item = u32>) {
        self.ids.extend(ids);
        self.ends.push(self.ids.len() as u32);
    }

    pub(crate) fn is_multi_value(&self) -> bool {
        self.ids.len() > self.ends.len()
    }
}

/// Encodes the four sections. A `temporary` column gets no index and no compression.
pub(crate) fn encode_strings(sorted: &Texts, lists: &Lists, temporary: bool, out: &mut Vec<u8>) {
    let rows = lists.ends.len();
    let start = |row: usize| row.checked_sub(1).map_or(0, |previous| lists.ends[previous] as usize);
    let blocks = || (0..rows).step_by(BLOCK_ROWS).map(|first| first..rows.min(first + BLOCK_ROWS));
    let mut section = |write: &dyn Fn(&mut Vec<u8>)| {
        let mut bytes = Vec::new();
        write(&mut bytes);
        put_sized(out, &bytes);
    };
    section(&|out| dictionary::encode(sorted, temporary, out));
    section(&|out| {
        for block in blocks().filter(|_| lists.is_multi_value()) {
            ids::write_block(&block.map(|row| lists.row(row).len() as u32).collect::<Vec<_>>(), out);
        }
    });
    section(&|out| {
        blocks().for_each(|block| ids::write_block(&lists.ids[start(block.start)..start(block.end)], out))
    });
    section(&|out| match (temporary, lists.is_multi_value()) {
        (true, _) => {}
        (false, false) => index::encode((0..).zip(lists.ids.iter().copied()), sorted.len() + 1, rows, out),
        (false, true) => {
            let pairs = (0..rows).flat_map(|row| lists.row(row).iter().map(move |&id| (row as u32, id)));
            index::encode(pairs, sorted.len() + 1, rows, out);
        }
    });
}

/// A column of strings. A row without a value holds [`NULL_ID`] alone.
#[derive(Debug)]
pub struct StringColumn {
    dictionary: Dictionary,
    /// How many ids each row has, if any has more than one.
    lengths: Option<Ids>,
    ids: Ids,
    index: Index,
    place: Place,
}

impl StringColumn {
    pub(super) fn open(bytes: &Bytes, rows: usize, place: &Place) -> Result<Self, Malformed> {
        let mut reader = Reader::new(bytes);
        let mut section = || reader.sized().map(|section| bytes.slice_ref(section));
        let dictionary = Dictionary::open(section()?, place)?;
        let allowed = 0..=dictionary.id_count() - 1;
        let (lengths, ids) = (section()?, section()?);
        let (lengths, ids) = if lengths.is_empty() {
            (None, Ids::open(ids, block_sizes(rows), allowed)?)
        } else {
            let lengths = Ids::open(lengths, block_sizes(rows), 1..=u32::MAX)?;
            let mut buffer = Vec::new();
            let counts = (0..rows.div_ceil(BLOCK_ROWS)).map(|block| {
                lengths.read_all(block, &mut buffer);
                buffer.iter().map(|&length| length as usize).sum()
            });
            let ids = Ids::open(ids, counts, allowed)?;
            (Some(lengths), ids)
        };
        let index = Index::open(section()?, rows)?;
        Ok(Self { dictionary, lengths, ids, index, place: place.clone() })
    }

    /// Makes a column in memory. `fill` is given each block's number and no rows, and adds its rows,
    /// whose ids count from one in `texts`. It may leave out the ends if each row has one id, and the
    /// ids too if all are null.
    pub fn computed<E: From<Error>>(
        texts: &Texts,
        rows: usize,
        mut fill: impl FnMut(usize, &mut Lists) -> Result<(), E>,
    ) -> Result<Self, E> {
        let (sorted, positions) = texts.sorted();
        let map: Vec<u32> = [NULL_ID].into_iter().chain(positions.into_iter().map(|it| it + 1)).collect();
        let (mut lists, mut is_multi_value) = (Lists::default(), false);
        let [mut strings, mut lengths, mut ids, mut bytes] = [const { Vec::new() }; 4];
        for (block, count) in block_sizes(rows).enumerate() {
            lists.ids.clear();
            lists.ends.clear();
            fill(block, &mut lists)?;
            if lists.ids.len() > count {
                is_multi_value = true;
                let counts: Vec<u32> = (0..count).map(|row| lists.row(row).len() as u32).collect();
                ids::write_block(&counts, &mut lengths);
            } else {
                // A block of equal values is only a header, which one of them gives too.
                ids::write_block(&[1], &mut lengths);
            }
            lists.ids.iter_mut().for_each(|id| *id = map[*id as usize]);
            ids::write_block(if lists.ids.is_empty() { &[NULL_ID] } else { &lists.ids }, &mut ids);
        }
        dictionary::encode(&sorted, true, &mut strings);
        for section in [&strings[..], if is_multi_value { &lengths } else { &[] }, &ids, &[]] {
            put_sized(&mut bytes, section);
        }
        let place = Place { file: "(memory)".into(), column: "(computed)".into() };
        let column = Self::open(&bytes.into(), rows, &place);
        Ok(column.map_err(|Malformed(cause)| Error::Unfit(cause.into()))?)
    }

    /// The strings that the ids stand for.
    pub fn dictionary(&self) -> &Dictionary {
        &self.dictionary
    }

    /// Whether any row has more than one value.
    pub fn is_multi_value(&self) -> bool {
        self.lengths.is_some()
    }

    /// The least and greatest id in `block`.
    pub fn id_range(&self, block: usize) -> RangeInclusive<u32> {
        self.ids.range(block)
    }

    /// How many ids some rows of `block` have.
    pub(crate) fn count_ids(&self, block: usize, rows: Range<usize>) -> usize {
        match &self.lengths {
            None => rows.len(),
            Some(lengths) if rows.len() == lengths.count(block) => self.ids.count(block),
            Some(lengths) => {
                let mut room = [0; BLOCK_ROWS];
                let lengths = lengths.read(block, Pick::Span(rows.start, rows.end), &mut room);
                lengths.iter().map(|&length| length as usize).sum()
            }
        }
    }

    /// Reads the id of each picked row, of a column that is not multi-value.
    pub fn read_ids<'a>(
        &self,
        block: usize,
        pick: Pick<'_>,
        out: &'a mut [u32; BLOCK_ROWS],
    ) -> &'a mut [u32] {
        debug_assert!(!self.is_multi_value());
        self.ids.read(block, pick, out)
    }

    /// Removes the rows that have no id in `ranges`, each of which touches the [block's](Self::id_range).
    /// `table` says the same of each id. A column that is not multi-value can do with an empty one.
    pub fn narrow(&self, block: usize, ranges: &[RangeInclusive<i64>], table: &[bool], rows: &mut Mask) {
        if !self.is_multi_value() {
            return self.ids.narrow(block, ranges, table, rows);
        }
        let mut lists = Lists::default();
        self.read_lists(block, &mut lists);
        // With a running count of the ids that pass, a row needs no loop over its own.
        let mut passed = 0;
        for id in &mut lists.ids {
            passed += u32::from(table[*id as usize]);
            *id = passed;
        }
        let (mut counts, mut before) = ([0; BLOCK_ROWS], 0);
        for (count, &end) in counts.iter_mut().zip(&lists.ends) {
            let passed = lists.ids[end as usize - 1];
            (*count, before) = (passed - before, passed);
        }
        *rows &= &nonzero(&counts);
    }

    /// Replaces `out` with the ids of every row of `block`, of any column.
    pub fn read_lists(&self, block: usize, out: &mut Lists) {
        self.ids.read_all(block, &mut out.ids);
        let Some(lengths) = &self.lengths else {
            out.ends.clear();
            return out.ends.extend(1..=self.ids.count(block) as u32);
        };
        lengths.read_all(block, &mut out.ends);
        let mut end = 0;
        for length in &mut out.ends {
            end += *length;
            *length = end;
        }
    }

    /// A mask for each block of the rows that hold any of `ids`, from the bitmap index. `None`
    /// means that the ids are better found by a scan.
    pub fn rows_with(&self, ids: impl Iterator<Item = u32>) -> Result<Option<Vec<Mask>>, Error> {
        self.index.rows_with(ids).map_err(|malformed| self.place.corrupt(malformed))
    }
}

#[multiversion(targets = "simd")]
fn nonzero(counts: &[u32; BLOCK_ROWS]) -> Mask {
    Mask::of(counts, |count| count != 0)
}
