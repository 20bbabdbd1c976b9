//! Filtering groups by their results.

use std::convert::Infallible;

use super::columns::Source;
use crate::extraction::Scalar;
use crate::filter::{Question, RowSet, all_overlap};
use crate::vector::{Vector, text_of};

/// Whether each group passes. Groups past the end of `each` take the verdict `rest`.
struct Verdicts {
    each: Vec<bool>,
    rest: bool,
}

impl Verdicts {
    fn get(&self, group: usize) -> bool {
        self.each.get(group).copied().unwrap_or(self.rest)
    }
}

impl RowSet for Verdicts {
    fn all_of(sets: Vec<Self>) -> Self {
        let length = sets.iter().map(|set| set.each.len()).max().unwrap_or(0);
        let each = (0..length).map(|group| sets.iter().all(|set| set.get(group))).collect();
        Self { each, rest: sets.iter().all(|set| set.rest) }
    }

    fn complement(self) -> Self {
        Self { each: self.each.into_iter().map(|verdict| !verdict).collect(), rest: !self.rest }
    }
}

pub fn keep(source: &Source, slots: Vec<u32>) -> Vec<u32> {
    let having = &source.groups.grouping.having;
    if having.keeps_all() {
        return slots;
    }
    let mut kept = Vec::new();
    for batch in slots.chunks(source.batch_size().min(1024)) {
        let mut columns = source.columns(batch);
        let Ok(verdicts) = having.rows_where(true, &mut |question| {
            let groups = 0..batch.len();
            let each = match question {
                Question::Passes(&output, predicate, null_passes) => {
                    let column = columns.get(output);
                    groups.map(|group| predicate.passes(value(&column, group), null_passes)).collect()
                }
                Question::Same(operands) => {
                    let read = Vec::from_iter(operands.iter().map(|operand| columns.get(operand.column)));
                    let texts = |group| {
                        operands.iter().zip(&read).map(move |(it, column)| it.texts([value(column, group)]))
                    };
                    groups.map(|group| all_overlap(&mut Vec::from_iter(texts(group)))).collect()
                }
            };
            Ok::<_, Infallible>(Verdicts { each, rest: false })
        });
        kept.extend(batch.iter().enumerate().filter(|&(group, _)| verdicts.get(group)).map(|(_, slot)| slot));
    }
    kept
}

fn value(column: &Vector, group: usize) -> Scalar<'_> {
    match column {
        Vector::Long(values) => values[group].map_or(Scalar::Null, Scalar::Long),
        Vector::Double(kind, values) => {
            values[group].map_or(Scalar::Null, |double| Scalar::Double(double, *kind))
        }
        Vector::Text { texts, lists } => text_of(texts, lists.ids[group]).into(),
    }
}
