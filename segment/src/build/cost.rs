//! The memory that merging will take, known before it starts.

use std::ops::Range;
use std::sync::Arc;

use super::stretch::blocks;
use super::{WORK_BYTES_PER_COLUMN, WORK_BYTES_PER_ROW, state_work_bytes, string_work_bytes};
use crate::{Column, Error, Lists, Segment, StateColumn, StringColumn};

/// Longer strings are looked for in the rows. Were any row taken to have one, a few huge strings
/// would cut a whole segment into crumbs.
const SHORT_BYTES_MAX: usize = 2 << 10;

/// A bound on the heap that [`merge_stretches`](crate::merge_stretches) needs for any rows of one segment.
#[derive(Debug)]
pub struct MergeCost {
    columns: Vec<Lengths>,
    states: Vec<Arc<StateColumn>>,
    /// The most that a row of a computed column takes.
    computed_bytes: usize,
}

/// How long the strings of a column are.
#[derive(Debug)]
struct Lengths {
    column: Arc<StringColumn>,
    /// The short strings, longest first.
    classes: Vec<LengthClass>,
    /// The id and length of each other string, in order of id.
    long: Vec<(u32, usize)>,
}

/// The strings of a dictionary whose lengths have the same number of bits.
#[derive(Debug, Clone, Copy, Default)]
struct LengthClass {
    count: usize,
    bytes: usize,
    longest: usize,
}

impl MergeCost {
    /// Reads the segment's dictionaries.
    pub fn of(segment: &Segment) -> Result<Self, Error> {
        let (mut columns, mut states) = (Vec::new(), Vec::new());
        for (name, _) in segment.schema() {
            if let Some(Column::String(column)) = segment.column(name)? {
                columns.push(Lengths::of(column)?);
            }
            states.extend(segment.states(name)?.cloned());
        }
        Ok(Self { columns, states, computed_bytes: 0 })
    }

    /// Allows for a [computed](crate::Compute) column whose rows have up to this many bytes.
    pub fn allow_for(&mut self, row_bytes: usize) {
        self.computed_bytes = self.computed_bytes.max(row_bytes);
    }

    /// The length of the segment's longest string.
    pub fn longest_string(&self) -> usize {
        let longest =
            |it: &Lengths| it.long.iter().map(|it| it.1).chain(it.classes.iter().map(|it| it.longest)).max();
        self.columns.iter().filter_map(longest).max().unwrap_or(0)
    }

    /// What any merge that writes this many columns needs.
    pub fn fixed_bytes(columns: usize) -> u64 {
        ((columns + 1) * WORK_BYTES_PER_COLUMN) as u64
    }

    /// What these rows add. It never falls as they are extended.
    pub fn bytes(&self, rows: Range<usize>) -> u64 {
        let strings = self.columns.iter().map(|lengths| lengths.work_bytes(rows.clone()));
        let states = self.states.iter().map(|it| state_work_bytes(rows.len(), it.bytes_in(rows.clone())));
        let work = match self.computed_bytes {
            0 => strings.chain(states).max().unwrap_or(0),
            // It may be computed from any number of the others.
            bytes => strings.chain(states).sum::<usize>() + state_work_bytes(rows.len(), rows.len() * bytes),
        };
        (rows.len() * WORK_BYTES_PER_ROW + work) as u64
    }
}

impl Lengths {
    fn of(column: &Arc<StringColumn>) -> Result<Self, Error> {
        let mut classes = [LengthClass::default(); usize::BITS as usize + 1];
        let mut long = Vec::new();
        column.dictionary().for_each_length(|id, length| {
            if length > SHORT_BYTES_MAX {
                return long.push((id, length));
            }
            let class = &mut classes[length.leading_zeros() as usize];
            class.count += 1;
            class.bytes += length;
            class.longest = class.longest.max(length);
        })?;
        let classes = classes.into_iter().filter(|class| class.count > 0).collect();
        Ok(Self { column: column.clone(), classes, long })
    }

    fn work_bytes(&self, rows: Range<usize>) -> usize {
        let ids = match self.column.is_multi_value() {
            true => blocks(rows.clone()).map(|(block, rows)| self.column.count_ids(block, rows)).sum(),
            false => rows.len(),
        };
        let (mut strings, mut text_bytes) = self.long_in(rows);
        for class in &self.classes {
            let taken = class.count.min(ids - strings);
            strings += taken;
            text_bytes += class.bytes.min(taken * class.longest);
        }
        string_work_bytes(ids, strings, text_bytes)
    }

    /// How many distinct long strings the rows have, and their bytes.
    fn long_in(&self, rows: Range<usize>) -> (usize, usize) {
        let (mut is_used, mut lists) = (vec![false; self.long.len()], Lists::default());
        for (block, rows) in blocks(rows).take_while(|_| !self.long.is_empty()) {
            self.column.read_lists(block, &mut lists);
            for id in rows.flat_map(|row| lists.row(row)) {
                if let Ok(position) = self.long.binary_search_by_key(id, |&(id, _)| id) {
                    is_used[position] = true;
                }
            }
        }
        let used = self.long.iter().zip(is_used).filter(|&(_, is_used)| is_used);
        used.fold((0, 0), |(count, bytes), (&(_, length), _)| (count + 1, bytes + length))
    }
}
