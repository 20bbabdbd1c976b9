//! Filtering groups by their results.

use std::convert::Infallible;

use super::columns::Source;
use crate::filter::{Predicate, RowSet};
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
        let Ok(verdicts) = having.rows_where(true, &mut |&output, predicate, null_passes| {
            Ok::<_, Infallible>(Verdicts {
                each: test(&columns.get(output), predicate, null_passes),
                rest: false,
            })
        });
        kept.extend(batch.iter().enumerate().filter(|&(group, _)| verdicts.get(group)).map(|(_, slot)| slot));
    }
    kept
}

fn test(column: &Vector, predicate: &Predicate, null_passes: bool) -> Vec<bool> {
    match column {
        Vector::Long(values) => {
            values.iter().map(|value| value.map_or(null_passes, |long| predicate.passes_long(long))).collect()
        }
        Vector::Double(kind, values) => values
            .iter()
            .map(|value| value.map_or(null_passes, |double| predicate.passes_double(double, *kind)))
            .collect(),
        Vector::Text { texts, lists } => lists
            .ids
            .iter()
            .map(|&id| text_of(texts, id).map_or(null_passes, |text| predicate.passes_text(text)))
            .collect(),
    }
}
