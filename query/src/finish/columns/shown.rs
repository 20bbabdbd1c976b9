//! Columns as the answer has them.

use std::rc::Rc;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use dolmen_model::ColumnType;

use super::Columns;
use super::post::Computed;
use super::sketches::sketches_of;
use crate::Error;
use crate::group::{Aggregate, Choices, Held};
use crate::json::{Cells, write_double, write_text, write_value};
use crate::plan::{Measure, Output, Which};
use crate::sketch::Sketch;
use crate::vector::Vector;

pub enum Shown {
    Values(Rc<Vector>),
    /// The JSON of each row.
    Written(Rc<Vec<Vec<u8>>>),
}

impl From<Rc<Vector>> for Shown {
    fn from(values: Rc<Vector>) -> Self {
        Self::Values(values)
    }
}

impl Cells for Shown {
    fn write(&self, out: &mut Vec<u8>, row: usize) {
        match self {
            Self::Values(values) => values.write(out, row),
            Self::Written(rows) => out.extend_from_slice(&rows[row]),
        }
    }
}

impl Columns<'_> {
    /// What the answer has for a column, which is not always what it is ordered and tested by.
    pub fn shown(&mut self, output: Output) -> Shown {
        let shown = self.computed(output).and_then(|computed| self.show(computed));
        shown.unwrap_or_else(|error| self.failed(error).into())
    }

    pub(super) fn computed(&mut self, output: Output) -> Result<Computed, Error> {
        match output {
            Output::Aggregator(index) if self.source.groups.grouping.aggregators[index].shows_state() => {
                Ok(Computed::State(index))
            }
            Output::Aggregator(index) => self.finalized(index),
            Output::Post(index) => self.post_aggregate(index),
            _ => Ok(Computed::Values(self.get(output))),
        }
    }

    fn show(&mut self, computed: Computed) -> Result<Shown, Error> {
        let (groups, slots) = (&self.source.groups, self.slots);
        let register_bits = match computed {
            Computed::Values(values) => return Ok(values.into()),
            Computed::Cells(cells, _) => return self.written(|out, group| write_value(out, &cells[group])),
            Computed::Bounded(bounded, deviations) => {
                return self.written(|out, group| write_bounded(out, bounded[group], deviations));
            }
            Computed::Sketches(_, register_bits) => register_bits,
            Computed::State(index) => {
                match (&groups.grouping.aggregators[index].measure, groups.table.aggregate(index)) {
                    (Some(Measure::Sketch(sketching)), _) => sketching.register_bits,
                    (Some(Measure::Choice(choosing)), Aggregate::Choices(choices))
                        if choosing.which != Which::Any =>
                    {
                        let values = self.get(Output::Aggregator(index));
                        return self
                            .written(|out, group| write_pair(out, choices, slots[group], &values, group));
                    }
                    (_, Aggregate::Means(means)) => {
                        let sums: Vec<_> = means.sums(slots, groups.table.row_counts()).collect();
                        return self.written(|out, group| {
                            write_base64(
                                out,
                                [sums[group].0.to_be_bytes(), sums[group].1.to_be_bytes()].as_flattened(),
                            )
                        });
                    }
                    _ => return Ok(self.get(Output::Aggregator(index)).into()),
                }
            }
        };
        let sketches = sketches_of(self.source, slots, &computed)?;
        self.written(|out, group| match sketches[group] {
            Sketch::Hll(hll) => write_base64(out, &hll.to_bytes_as(register_bits)),
            other => write_base64(out, &other.to_bytes()),
        })
    }

    fn written(&mut self, write: impl Fn(&mut Vec<u8>, usize)) -> Result<Shown, Error> {
        let json = |group| {
            let mut json = Vec::new();
            write(&mut json, group);
            Ok(json)
        };
        self.each(Vec::capacity, json).map(Shown::Written)
    }
}

fn write_base64(out: &mut Vec<u8>, bytes: &[u8]) {
    write_text(out, &BASE64_STANDARD.encode(bytes));
}

fn write_bounded(out: &mut Vec<u8>, numbers: [f64; 3], deviations: u8) {
    for (lead, number) in [r#"{"estimate":"#, r#","lowBound":"#, r#","highBound":"#].iter().zip(numbers) {
        out.extend(lead.bytes());
        write_double(out, number, ColumnType::Double);
    }
    out.extend(format!(r#","numStdDev":{deviations}}}"#).bytes());
}

/// Druid's form for a value and its time. Without a row the time is one that any row would beat.
fn write_pair(out: &mut Vec<u8>, choices: &Choices, slot: u32, values: &Vector, group: usize) {
    const EARLIEST: i64 = i64::MIN / 2;
    let slots = [slot];
    let chosen = choices.of(&slots).find(|choice| !matches!(choice.value, Held::Nothing));
    out.extend(
        format!(r#"{{"lhs":{},"rhs":"#, choices.orient(chosen.map_or(EARLIEST, |it| it.rank.0))).bytes(),
    );
    values.write(out, group);
    out.push(b'}');
}
