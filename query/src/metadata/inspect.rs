//! The analysis of one segment.

use dolmen_model::TIME_COLUMN;
use dolmen_segment::{BLOCK_ROWS, Column, Lists, NULL_ID, StringColumn};
use serde_json::Value;

use super::Notes;
use super::analysis::{Analysis, ColumnAnalysis, Versions, rank};
use crate::plan::{Aspect, Inspection};
use crate::runtime::{Budget, check_awaited};
use crate::{Error, Slice};

/// `size` is Druid's estimate of the rows as text, in which a time and a number take this much.
const TIME_BYTES: u64 = 10;
const NUMBER_BYTES: u64 = 8;

pub fn segment(
    inspection: &Inspection,
    Slice { id, segment, .. }: &Slice,
    budget: &Budget,
) -> Result<Analysis, Error> {
    let (rows, is_sized) = (segment.rows() as u64, inspection.asks(Aspect::Size));
    let (mut columns, mut size) = (Vec::new(), 0);
    for (name, kind) in segment.schema() {
        let is_included = inspection.columns.as_ref().is_none_or(|names| names.contains(&**name));
        if !is_included && !is_sized {
            continue;
        }
        check_awaited()?;
        let found = match segment.column(name)? {
            Some(Column::String(column)) => strings(inspection, column, segment.rows(), budget)?,
            Some(Column::Number(column)) => ColumnAnalysis {
                has_nulls: (0..column.block_count()).any(|it| column.value_count(it) < column.block_rows(it)),
                size: u64::from(is_sized)
                    * rows
                    * if &**name == TIME_COLUMN { TIME_BYTES } else { NUMBER_BYTES },
                ..ColumnAnalysis::default()
            },
            None => ColumnAnalysis { has_nulls: true, ..ColumnAnalysis::default() },
        };
        // A separator follows each value.
        size += found.size + u64::from(is_sized) * rows;
        if is_included {
            let kind = segment.state_kind(name).map_or(kind.name(), |state| state.type_name());
            columns.push(ColumnAnalysis { name: name.to_string(), kinds: vec![kind.into()], ..found });
        }
    }
    let (notes, has_aggregators) = (Notes::of(segment)?, inspection.asks(Aspect::Aggregators));
    let versions = |(name, spec): (&str, &Value)| {
        let only = (rank(id), spec.clone());
        (name.to_owned(), Versions { earliest: only.clone(), latest: only, agree: true })
    };
    let if_asked = |aspect, value: &Value| if inspection.asks(aspect) { value.clone() } else { Value::Null };
    Ok(Analysis {
        last: id.clone(),
        is_merged: false,
        is_mixed: false,
        intervals: Vec::from_iter(inspection.asks(Aspect::Interval).then_some(id.interval)),
        columns,
        size,
        rows,
        aggregators: notes.metrics().filter(|_| has_aggregators).map(versions).collect(),
        has_all_aggregators: has_aggregators && notes.aggregators.is_some(),
        timestamp_spec: if_asked(Aspect::TimestampSpec, &notes.timestamp_spec),
        granularity: if_asked(Aspect::QueryGranularity, &notes.query_granularity),
        rollup: if_asked(Aspect::Rollup, &notes.rollup),
    })
}

fn strings(
    inspection: &Inspection,
    column: &StringColumn,
    rows: usize,
    budget: &Budget,
) -> Result<ColumnAnalysis, Error> {
    let (dictionary, blocks) = (column.dictionary(), rows.div_ceil(BLOCK_ROWS));
    let has_nulls = (0..blocks).any(|block| *column.id_range(block).start() == NULL_ID);
    let (first, last, mut cursor) = (u32::from(!has_nulls), dictionary.id_count() - 1, dictionary.cursor());
    let mut value = |id| match inspection.asks(Aspect::MinMax) {
        true => cursor.get(id).map(|text| text.map(String::from)),
        false => Ok(None),
    };
    Ok(ColumnAnalysis {
        is_multi_value: column.is_multi_value(),
        has_nulls,
        size: if inspection.asks(Aspect::Size) { text_bytes(column, blocks, budget)? } else { 0 },
        cardinality: Some(if inspection.asks(Aspect::Cardinality) { (last + 1 - first).into() } else { 0 }),
        least: value(first)?,
        greatest: value(last)?,
        ..ColumnAnalysis::default()
    })
}

/// The length of the distinct values of each row, together.
fn text_bytes(column: &StringColumn, blocks: usize, budget: &Budget) -> Result<u64, Error> {
    let (count, mut memory) = (column.dictionary().id_count() as usize, budget.reservation());
    memory.cover(count * size_of::<(u64, usize)>())?;
    // For each id its length, and the last row that had it.
    let mut values = Vec::with_capacity(count);
    values.push((0, usize::MAX));
    for page in column.dictionary().pages() {
        check_awaited()?;
        values.extend(page?.iter().map(|text| (text.len() as u64, usize::MAX)));
    }
    let (mut lists, mut total) = (Lists::default(), 0);
    for block in 0..blocks {
        check_awaited()?;
        column.read_lists(block, &mut lists);
        for (row, number) in (0..lists.ends.len()).zip(block * BLOCK_ROWS..) {
            for &id in lists.row(row) {
                let (length, last_row) = &mut values[id as usize];
                total += if std::mem::replace(last_row, number) == number { 0 } else { *length };
            }
        }
    }
    Ok(total)
}
