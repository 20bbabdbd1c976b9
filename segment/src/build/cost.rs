//! The memory that merging will take, known before it starts.

use std::ops::Range;
use std::sync::Arc;

use super::stretch::blocks;
use super::{WORK_BYTES_PER_COLUMN, WORK_BYTES_PER_ROW, string_work_bytes};
use crate::{Column, Error, Segment, StringColumn};

/// A bound on the heap that [`merge_stretches`](crate::merge_stretches) needs for any rows of one segment.
#[derive(Debug)]
pub struct MergeCost {
    columns: Vec<(Arc<StringColumn>, Vec<LengthClass>)>,
}

/// The strings of a dictionary whose lengths have the same number of bits. A few long strings then
/// do not make every row look costly.
#[derive(Debug, Clone, Copy, Default)]
struct LengthClass {
    count: usize,
    bytes: usize,
    longest: usize,
}

impl MergeCost {
    /// Reads the segment's dictionaries.
    pub fn of(segment: &Segment) -> Result<Self, Error> {
        let mut columns = Vec::new();
        for (name, _) in segment.schema() {
            let Some(Column::String(column)) = segment.column(name)? else { continue };
            let mut classes = [LengthClass::default(); usize::BITS as usize + 1];
            column.dictionary().for_each_length(|length| {
                let class = &mut classes[length.leading_zeros() as usize];
                class.count += 1;
                class.bytes += length;
                class.longest = class.longest.max(length);
            })?;
            columns.push((column.clone(), classes.into_iter().filter(|class| class.count > 0).collect()));
        }
        Ok(Self { columns })
    }

    /// What any merge that writes this many columns needs.
    pub fn fixed_bytes(columns: usize) -> u64 {
        ((columns + 1) * WORK_BYTES_PER_COLUMN) as u64
    }

    /// What these rows add. It never falls as they are extended.
    pub fn bytes(&self, rows: Range<usize>) -> u64 {
        let string_work = self.columns.iter().map(|(column, longest_first)| {
            let ids = match column.is_multi_value() {
                true => blocks(rows.clone()).map(|(block, rows)| column.count_ids(block, rows)).sum(),
                false => rows.len(),
            };
            let (mut strings, mut text_bytes) = (0, 0);
            for class in longest_first {
                let taken = class.count.min(ids - strings);
                strings += taken;
                text_bytes += class.bytes.min(taken * class.longest);
            }
            string_work_bytes(ids, strings, text_bytes)
        });
        (rows.len() * WORK_BYTES_PER_ROW + string_work.max().unwrap_or(0)) as u64
    }
}
