//! Feeding first, last and any from one segment. Times are read for every row, and values only for
//! the rows that lead their group at the end of a batch.

use std::cell::OnceCell;
use std::sync::Arc;

use dolmen_model::{ColumnType, TIME_COLUMN};
use dolmen_segment::sketch::{Scalar, StateKind, Timed};
use dolmen_segment::{BLOCK_ROWS, Column, Lists, NULL_ID, NumberColumn, Pick, Segment, StateColumn, Texts};

use super::cannot_read;
use super::choice::Choices;
use super::per_value::{PerValue, picked_lists};
use crate::Error;
use crate::derived::unrounded;
use crate::group::accumulator::Targets;
use crate::plan::Choosing;
use crate::runtime::Budget;

pub enum BoundChoice {
    /// The time column is absent, so no row counts.
    Nothing,
    /// A rollup metric, whose rows have times of their own.
    Stored(Arc<StateColumn>, ColumnType),
    Rows {
        times: Arc<NumberColumn>,
        order: Option<Arc<NumberColumn>>,
        values: Values,
    },
}

pub enum Values {
    Null,
    Numbers(Arc<NumberColumn>),
    Strings { texts: PerValue<Texts>, joins_lists: bool },
}

impl BoundChoice {
    pub fn new(name: &str, choosing: &Choosing, segment: &Segment, budget: &Budget) -> Result<Self, Error> {
        let Choosing { column, time_column, joins_lists, .. } = choosing;
        if let Some(states) = segment.states(column)? {
            return match states.kind() {
                StateKind::Timed(kind) => Ok(Self::Stored(states.clone(), kind)),
                other => Err(cannot_read(name, column, other.type_name())),
            };
        }
        let order = match time_column.as_deref().filter(|&name| name != TIME_COLUMN) {
            None => None,
            Some(time_column) => match segment.column(time_column)? {
                None => return Ok(Self::Nothing),
                Some(Column::Number(order)) => Some(order.clone()),
                Some(Column::String(_)) => {
                    return Err(cannot_read(name, time_column, "strings, as a timeColumn"));
                }
            },
        };
        let values = match unrounded(segment, column)? {
            None => Values::Null,
            Some(Column::Number(column)) => Values::Numbers(column.clone()),
            Some(Column::String(column)) => {
                Values::Strings { texts: PerValue::new(column, budget), joins_lists: *joins_lists }
            }
        };
        Ok(Self::Rows { times: segment.times()?.clone(), order, values })
    }

    /// The picked rows are in ascending order.
    pub fn feed(
        &self,
        block: usize,
        pick: Pick<'_>,
        targets: Targets<'_>,
        into: &mut Choices,
    ) -> Result<(), Error> {
        let (times, order, values) = match self {
            Self::Nothing => return Ok(()),
            Self::Stored(column, kind) => {
                return feed_stored(column, *kind, block, pick, targets.slots, into);
            }
            Self::Rows { times, order, values } => (times, order, values),
        };
        let (mut buffer, mut ties) = ([0; BLOCK_ROWS], [0; BLOCK_ROWS]);
        let (mut places, mut nulls) = (0..pick.len(), None);
        let leads = order.as_ref().unwrap_or(times).read_longs(block, pick, &mut buffer);
        if let Some(order) = order {
            times.read_longs(block, pick, &mut ties).iter_mut().for_each(|time| *time = into.orient(*time));
            nulls = order.nulls(block);
        } else if let (true, [first, .., last]) = (targets.least == targets.greatest, &*leads) {
            // Rows are in time order, so in one group only those at one end can lead.
            places = match into.wants_last {
                true => leads.partition_point(|time| time < last)..leads.len(),
                false => 0..leads.partition_point(|time| time <= first),
            };
        }
        let row_at = |place: usize| match pick {
            Pick::Span(start, _) => start + place,
            Pick::Rows(rows) => rows[place].into(),
        };
        let places = places.filter(|&place| nulls.as_ref().is_none_or(|nulls| !nulls.has(row_at(place))));
        for place in places.clone() {
            into.raise(targets.slots[place], (into.orient(leads[place]), ties[place]));
        }
        let (mut rows, mut slots) = (Vec::new(), Vec::new());
        for place in places {
            if into.rank(targets.slots[place]) == (into.orient(leads[place]), ties[place]) {
                rows.push(row_at(place) as u16);
                slots.push(targets.slots[place]);
            }
        }
        if rows.is_empty() { Ok(()) } else { values.offer(block, Pick::Rows(&rows), &slots, into) }
    }
}

fn feed_stored(
    column: &StateColumn,
    kind: ColumnType,
    block: usize,
    pick: Pick<'_>,
    slots: &[u32],
    into: &mut Choices,
) -> Result<(), Error> {
    for (row, &slot) in pick.iter().zip(slots) {
        let Some(bytes) = column.get(block * BLOCK_ROWS + row) else { continue };
        let Timed { time, value } = Timed::from_bytes(bytes, kind).map_err(|cause| column.corrupt(cause))?;
        let rank = (into.orient(time), 0);
        into.raise(slot, rank);
        if into.rank(slot) == rank {
            into.offer(slot, value, kind)?;
        }
    }
    Ok(())
}

impl Values {
    fn offer(&self, block: usize, pick: Pick<'_>, slots: &[u32], into: &mut Choices) -> Result<(), Error> {
        match self {
            Self::Null => slots.iter().try_for_each(|&slot| into.offer(slot, Scalar::Null, into.kind)),
            Self::Numbers(column) => {
                let (mut words, nulls, kind) = ([0; BLOCK_ROWS], column.nulls(block), column.kind());
                let words = column.read_words(block, pick, &mut words);
                pick.iter().zip(words).zip(slots).try_for_each(|((row, word), &slot)| {
                    let value = match kind {
                        _ if nulls.as_ref().is_some_and(|nulls| nulls.has(row)) => Scalar::Null,
                        ColumnType::Long => Scalar::Long(*word),
                        _ => Scalar::Double(f64::from_bits(*word as u64)),
                    };
                    into.offer(slot, value, kind)
                })
            }
            Self::Strings { texts, joins_lists } => {
                let Lists { mut ids, ends } = picked_lists(&texts.column, block, pick);
                let add = |table: &mut Texts, text: Option<&str>| table.push(text.unwrap_or_default());
                texts.with(&mut ids, add, |table, ids| {
                    let text = |id: u32| (id != NULL_ID).then(|| table.get(id as usize));
                    let starts = [0].into_iter().chain(ends.iter().copied());
                    starts.zip(&ends).zip(slots).try_for_each(|((start, &end), &slot)| {
                        let (ids, joined) = (&ids[start as usize..end as usize], OnceCell::new());
                        let value = match ids {
                            [_, _, ..] if *joins_lists => {
                                Some(joined.get_or_init(|| join(ids.iter().map(|&id| text(id)))).as_str())
                            }
                            _ => ids.first().and_then(|&id| text(id)),
                        };
                        into.offer(slot, value.map_or(Scalar::Null, Scalar::Text), ColumnType::String)
                    })
                })
            }
        }
    }
}

/// Druid spells a multi-value row as Java does a list.
fn join<'a>(values: impl Iterator<Item = Option<&'a str>>) -> String {
    format!("[{}]", values.map(|value| value.unwrap_or("null")).collect::<Vec<_>>().join(", "))
}
