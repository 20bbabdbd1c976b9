//! Feeding sketches from one segment.

use std::sync::Arc;

use dolmen_model::number;
use dolmen_segment::sketch::Hash;
use dolmen_segment::{Aligned, BLOCK_ROWS, Column, Lists, NumberColumn, Pick, Segment, StateColumn};

use super::cannot_read;
use super::hashes::Hashes;
use super::per_value::{PerValue, picked_lists, value_slots};
use super::sketches::Sketches;
use crate::Error;
use crate::group::Keys;
use crate::group::accumulator::Targets;
use crate::group::pad::blank;
use crate::plan::{Sketching, Takes};
use crate::runtime::{Budget, check_awaited};
use crate::sketch::Sketch;

pub enum BoundSketch {
    Nothing,
    /// The sketches of a rollup metric.
    Stored(Arc<StateColumn>),
    /// Counts the values of all the fields together.
    Values(Vec<Hashes>),
    /// Counts the combinations that rows have.
    Rows(Vec<Hashes>),
    Numbers(Arc<NumberColumn>),
    /// The number that each string spells, or NaN.
    Spelt(PerValue<Vec<f64>>),
}

impl BoundSketch {
    pub fn new(
        name: &str,
        sketching: &Sketching,
        codes: Option<&Arc<Keys>>,
        segment: &Segment,
        budget: &Budget,
    ) -> Result<Self, Error> {
        let Sketching { empty, fields, takes, .. } = sketching;
        for field in fields {
            match (segment.states(&field.column)?, takes) {
                (Some(states), Takes::Sketches | Takes::Either) if states.kind() == empty.kind() => {
                    return Ok(Self::Stored(states.clone()));
                }
                (Some(states), _) => return Err(cannot_read(name, &field.column, states.kind().type_name())),
                (None, Takes::Sketches) if segment.column(&field.column)?.is_some() => {
                    let holds = "plain values; count those with cardinality or HLLSketchBuild";
                    return Err(cannot_read(name, &field.column, holds));
                }
                (None, Takes::Sketches) => return Ok(Self::Nothing),
                (None, _) => {}
            }
        }
        if let (Sketch::Quantiles(_), [field]) = (empty, &fields[..]) {
            return Ok(match segment.column(&field.column)? {
                None => Self::Nothing,
                Some(Column::Number(column)) => Self::Numbers(column.clone()),
                Some(Column::String(column)) => Self::Spelt(PerValue::new(column, budget)),
            });
        }
        let fields = fields.iter().map(|field| Hashes::new(field, sketching, codes, segment, budget));
        let fields: Vec<_> = fields.collect::<Result<_, _>>()?;
        let has_combinations = fields.len() > 1 || fields.iter().any(Hashes::is_multi_value);
        Ok(if sketching.by_row && has_combinations { Self::Rows(fields) } else { Self::Values(fields) })
    }

    pub fn feed(
        &self,
        block: usize,
        pick: Pick<'_>,
        targets: Targets<'_>,
        into: &mut Sketches,
    ) -> Result<(), Error> {
        match self {
            Self::Nothing => Ok(()),
            Self::Stored(column) => pick.iter().zip(targets.slots).try_for_each(|(row, &slot)| {
                let Some(bytes) = column.get(block * BLOCK_ROWS + row) else { return Ok(()) };
                // A block of large sketches takes far longer than a step of the pool should.
                if bytes.len() > 1 << 10 {
                    check_awaited()?;
                }
                Ok(into
                    .change(slot, |sketch| sketch.merge_bytes(bytes))?
                    .map_err(|cause| column.corrupt(cause))?)
            }),
            Self::Values(fields) => fields
                .iter()
                .enumerate()
                .try_for_each(|(position, field)| field.count_values(position, block, pick, targets, into)),
            Self::Rows(fields) => {
                let mut combined: Option<Vec<Hash>> = None;
                for field in fields {
                    let hashes = field.of_rows(block, pick)?;
                    combined = Some(match combined {
                        Some(before) => before.into_iter().zip(hashes).map(|(a, b)| a.then(b)).collect(),
                        None => hashes,
                    });
                }
                let counted = combined.into_iter().flatten().map(|hash| fields[0].counted(hash));
                into.add(targets, counted, Sketch::add_hash)
            }
            Self::Numbers(column) => {
                let mut numbers = Aligned([0.0; BLOCK_ROWS]);
                let numbers = column.read_doubles(block, pick, &mut numbers.0);
                if let Some(nulls) = column.nulls(block) {
                    blank(numbers, &nulls.places_in(pick), f64::NAN);
                }
                into.add_numbers(targets, numbers)
            }
            Self::Spelt(numbers) => {
                let Lists { mut ids, ends } = picked_lists(&numbers.column, block, pick);
                let slots = value_slots(&ends, targets.slots);
                let add = |table: &mut Vec<f64>, text: Option<&str>| {
                    table.push(text.and_then(number::parse_double).unwrap_or(f64::NAN))
                };
                numbers.with(&mut ids, add, |table, ids| {
                    let numbers = Vec::from_iter(ids.iter().map(|&id| table[id as usize]));
                    into.add_numbers(Targets { slots: &slots, ..targets }, &numbers)
                })
            }
        }
    }
}
