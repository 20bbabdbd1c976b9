//! One aggregator's states in a batch of groups.

use dolmen_model::{ColumnType, Fold};

use super::parts::{Reader, ensure, write_column, write_integers};
use crate::Error;
use crate::group::{Choice, Folded, Held, States};
use crate::plan::{Aggregator, Measure};
use crate::runtime::Reservation;
use crate::vector::{Vector, text_of};

/// More rows or carries than any node has, and few enough that adding up partials cannot overflow.
pub const COUNT_MAX: i64 = 1 << 48;

/// The most integers that a group takes for an aggregator.
pub fn integers_per_group(aggregator: &Aggregator) -> usize {
    if let Some(Measure::Choice(_)) = aggregator.measure { 6 } else { 3 }
}

pub fn write_states(out: &mut Vec<u8>, aggregator: &Aggregator, states: States<'_>) {
    let write_all = |out: &mut Vec<u8>, sketches: &[&[u8]]| {
        write_integers(out, sketches.iter().map(|bytes| bytes.len() as i64));
        sketches.iter().for_each(|bytes| out.extend_from_slice(bytes));
    };
    match states {
        States::Folded(Folded { cells, tally, wraps }) => {
            [cells, tally, wraps].iter().for_each(|list| write_integers(out, list.iter().copied()));
        }
        States::Choices(choices) => {
            write_integers(out, choices.iter().map(|choice| matches!(choice.value, Held::Nothing).into()));
            write_integers(out, choices.iter().map(|choice| choice.rank.0));
            write_integers(out, choices.iter().map(|choice| choice.rank.1));
            let kind =
                if let Some(Measure::Choice(it)) = &aggregator.measure { it.kind } else { ColumnType::Long };
            write_column(out, &Held::column(kind, choices.iter().map(|choice| &choice.value)));
        }
        States::Sketches(sketches) => {
            let each =
                sketches.iter().map(|sketch| if sketch.is_empty() { Vec::new() } else { sketch.to_bytes() });
            write_all(out, &each.collect::<Vec<_>>().iter().map(Vec::as_slice).collect::<Vec<_>>());
        }
        States::Encoded(sketches) => {
            write_all(out, &sketches.iter().map(|bytes| &bytes[..]).collect::<Vec<_>>())
        }
    }
}

/// Reads the states of groups that have `rows` rows each. `add_up` is shown whatever merging sums.
pub fn read_states(
    frame: &mut Reader,
    aggregator: &Aggregator,
    rows: &[i64],
    memory: &mut Reservation,
    mut add_up: impl FnMut(&[i64]) -> Result<(), Error>,
) -> Result<States<'static>, Error> {
    let count = rows.len();
    match &aggregator.measure {
        Some(Measure::Choice(choosing)) => {
            read_choices(frame, choosing.kind, count, memory).map(States::Choices)
        }
        Some(Measure::Sketch(_)) => {
            let lengths = frame.integers_in(count, 0, u32::MAX.into())?.into_iter();
            lengths.map(|length| frame.take(length as usize)).collect::<Result<_, _>>().map(States::Encoded)
        }
        measure => {
            let (cells, tally) = (frame.integers(count)?, frame.integers_in(count, -COUNT_MAX, COUNT_MAX)?);
            // A mean counts values, of which a row may have several.
            let is_within = |(&tally, &rows): (&i64, &i64)| match (measure, &aggregator.filter) {
                (Some(Measure::Mean { .. }), Some(_)) => tally >= 0,
                (Some(Measure::Mean { .. }), None) => tally <= rows,
                _ => (0..=rows).contains(&tally),
            };
            ensure(
                tally.iter().zip(rows).all(is_within),
                "an aggregator counts more rows than its group has",
            )?;
            if let Some(Measure::Mean { .. }) = measure {
                add_up(&tally)?;
            }
            let can_wrap =
                matches!(measure, Some(Measure::Fold { kind: ColumnType::Long, fold: Fold::Sum, .. }));
            let wraps_max = if can_wrap { COUNT_MAX } else { 0 };
            let wraps = frame.integers_in(count, -wraps_max, wraps_max)?;
            add_up(&wraps).map(|()| States::Folded(Folded { cells, tally, wraps }))
        }
    }
}

fn read_choices(
    frame: &mut Reader,
    kind: ColumnType,
    count: usize,
    memory: &mut Reservation,
) -> Result<Vec<Choice>, Error> {
    let (unset, leads, ties) =
        (frame.integers_in(count, 0, 1)?, frame.integers(count)?, frame.integers(count)?);
    let values: Vec<Option<Held>> = match frame.column(kind, count, memory)? {
        Vector::Long(longs) => longs.into_iter().map(|long| long.map(Held::Long)).collect(),
        Vector::Double(_, doubles) => doubles.into_iter().map(|double| double.map(Held::Double)).collect(),
        Vector::Text { texts, lists } => {
            ensure(lists.ids.len() == count, "an aggregator has several values")?;
            let texts = lists.ids.iter().map(|&id| text_of(&texts, id));
            memory.grow(texts.clone().flatten().map(str::len).sum())?;
            texts.map(|text| text.map(|text| Held::Text(text.into()))).collect()
        }
    };
    let choices =
        values.into_iter().zip(unset).zip(leads.into_iter().zip(ties)).map(|((value, unset), rank)| Choice {
            rank,
            value: if unset == 1 { Held::Nothing } else { value.unwrap_or(Held::Null) },
        });
    Ok(choices.collect())
}
