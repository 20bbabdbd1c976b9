//! Columns as an outer query reads them.

use std::rc::Rc;

use dolmen_model::text::quote;
use dolmen_model::{ColumnType, invalid};
use dolmen_segment::sketch::{StateKind, Timed};

use super::Columns;
use super::post::{Computed, to_vector};
use super::sketches::sketches_of;
use crate::Error;
use crate::expr::Value;
use crate::group::{Aggregate, Held};
use crate::plan::{Aggregator, Measure, Output, Takes, Which};
use crate::vector::Vector;

pub enum Handed {
    Values(Rc<Vector>),
    /// In the form that segments store. No bytes are no state.
    States(StateKind, Rc<Vec<Vec<u8>>>),
}

impl Columns<'_> {
    /// A column has states only where an `outer` aggregator can merge them, so that all else can use
    /// the results. An aggregator that takes either gets states if the answer would show them, or with
    /// `keeps_states`.
    pub fn handed(
        &mut self,
        (name, output): (&str, Output),
        outer: &[Aggregator],
        keeps_states: bool,
    ) -> Result<Handed, Error> {
        let (groups, slots, computed) = (&self.source.groups, self.slots, self.computed(output)?);
        let is_state = keeps_states || matches!(computed, Computed::State(_) | Computed::Sketches(..));
        let state =
            if let Output::Aggregator(index) = output { Computed::State(index) } else { computed.clone() };
        let inner = match state {
            Computed::State(index) => {
                groups.grouping.aggregators[index].measure.as_ref().map(|it| (index, it))
            }
            _ => None,
        };
        for measure in outer.iter().filter_map(|it| it.measure.as_ref()) {
            match (measure, inner) {
                (Measure::Sketch(merging), _)
                    if merging.fields.iter().any(|field| field.column == name)
                        && (merging.takes == Takes::Sketches
                            || merging.takes == Takes::Either && is_state) =>
                {
                    let Ok(sketches) = sketches_of(self.source, slots, &state) else { continue };
                    let kind = sketches.first().map_or(merging.empty.kind(), |sketch| sketch.kind());
                    return Ok(Handed::States(
                        kind,
                        self.each(Vec::capacity, |group| Ok(sketches[group].to_bytes()))?,
                    ));
                }
                (Measure::Choice(merging), Some((index, Measure::Choice(inner))))
                    if is_state && merging.column == name && inner.which != Which::Any =>
                {
                    let Aggregate::Choices(choices) = groups.table.aggregate(index) else { continue };
                    let chosen = Vec::from_iter(choices.of(slots));
                    let states = self.each(Vec::capacity, |group| {
                        let (mut bytes, choice) = (Vec::new(), chosen[group]);
                        if !matches!(choice.value, Held::Nothing) {
                            Timed { time: choices.orient(choice.rank.0), value: choice.value.scalar() }
                                .write(&mut bytes);
                        }
                        Ok(bytes)
                    })?;
                    return Ok(Handed::States(StateKind::Timed(inner.kind), states));
                }
                (Measure::Mean { column, .. }, Some((_, Measure::Mean { .. })))
                    if is_state && column == name =>
                {
                    return Err(invalid!(
                        "a doubleMean cannot merge the subquery's doubleMean {}; divide a sum by a count, or for \
                         the mean of the means give the subquery the context key \"finalize\": true",
                        quote(name)
                    )
                    .into());
                }
                _ => {}
            }
        }
        match computed {
            Computed::Cells(cells, _) if cells.iter().any(|cell| matches!(cell, Value::Array(_))) => {
                Ok(Handed::Values(to_vector(&cells, ColumnType::String).into()))
            }
            other => self.values_of(other, name).map(Handed::Values),
        }
    }
}
