//! The order of a segment's rows, and which of them roll up.
//!
//! Rows are sorted by time and then by each dimension in turn, as in Druid. A dimension is read
//! only for the rows that are still tied, so distinct timestamps cost no further work.

use std::ops::Range;

use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Fold};

use super::buffer::sort_ids;
use super::flat::{Flat, double_word};
use super::{Field, Source, Style};
use crate::column::States;
use crate::{Error, Lists, NULL_ID, Texts};

pub struct Arrangement {
    rows: Vec<u32>,
    /// The stretches of `rows`, each of two or more, that become one row.
    groups: Vec<Range<u32>>,
}

impl Arrangement {
    pub fn new(
        source: &dyn Source,
        fields: &[Field],
        mut rows: Vec<u32>,
        style: Style,
    ) -> Result<Self, Error> {
        let mut keyed: Vec<_> = rows.iter().map(|&row| (true, source.times()[row as usize], row)).collect();
        let everything = 0..rows.len() as u32;
        let mut ties = refine(&mut rows, &[everything], &mut keyed);
        for (position, field) in fields.iter().enumerate().filter(|(_, field)| field.fold.is_none()) {
            if ties.is_empty() || !style.sorts_ties {
                break;
            }
            let tied: Vec<u32> =
                ties.iter().flat_map(|tie| tie.clone().map(|place| rows[place as usize])).collect();
            let keys = source.gather(position, &tied)?.sort_keys(field.kind);
            keyed.clear();
            keyed.extend(keys.zip(tied).map(|((has_value, key), row)| (has_value, key, row)));
            ties = refine(&mut rows, &ties, &mut keyed);
        }
        Ok(Self { rows, groups: if style.rollup { ties } else { Vec::new() } })
    }

    /// Every row of the source, in order.
    pub fn rows(&self) -> &[u32] {
        &self.rows
    }

    /// The first source row of each row to write.
    pub fn leaders(&self) -> Vec<u32> {
        self.stretches().map(|stretch| self.rows[stretch.start]).collect()
    }

    /// Rolls up a metric that was gathered for [`rows`](Self::rows).
    pub fn fold(&self, metric: Flat, field: &Field, fold: Fold) -> Result<Flat, Error> {
        let (words, is_null) = match &metric {
            _ if self.groups.is_empty() => return Ok(metric),
            Flat::Numbers { words, is_null } => (words, is_null),
            Flat::Strings { sorted, lists } => return Ok(self.fold_strings(sorted, lists)),
            Flat::States(states) => return self.fold_states(states, field, fold),
        };
        let mut has_overflowed = false;
        let folded = Flat::numbers(self.stretches().map(|stretch| {
            let values = stretch.filter(|&place| !is_null[place]).map(|place| words[place]);
            match (field.kind, fold) {
                (ColumnType::Long, Fold::Sum) => {
                    let sum = values.map(i128::from).reduce(|a, b| a + b)?;
                    i64::try_from(sum).inspect_err(|_| has_overflowed = true).ok()
                }
                (ColumnType::Long, Fold::Min) => values.min(),
                (ColumnType::Long, Fold::Max) => values.max(),
                (kind, _) => {
                    let doubles = values.map(|word| f64::from_bits(word as u64));
                    doubles.reduce(|a, b| fold.doubles(a, b)).map(|value| double_word(value, kind))
                }
            }
        }));
        if has_overflowed { Err(Error::Overflow { column: field.name.clone() }) } else { Ok(folded) }
    }

    fn fold_strings(&self, sorted: &Texts, all: &Lists) -> Flat {
        let mut lists = Lists::default();
        for stretch in self.stretches() {
            let ids = stretch.flat_map(|place| all.row(place)).copied();
            lists.push([ids.filter(|&id| id != NULL_ID).min().unwrap_or(NULL_ID)]);
        }
        Flat::Strings { sorted: sort_ids(&mut lists.ids, sorted), lists }
    }

    fn fold_states(&self, states: &States, field: &Field, fold: Fold) -> Result<Flat, Error> {
        let mut folded = States::new(states.of);
        let damaged = |cause| Error::Unfit(format!("a value of {} is damaged: {cause}", quote(&field.name)));
        for stretch in self.stretches() {
            let mut present = stretch.map(|place| states.get(place)).filter(|state| !state.is_empty());
            match present.clone().nth(1) {
                Some(_) => folded.push(&states.of.combine(fold, present).map_err(damaged)?),
                None => folded.push(present.next().unwrap_or_default()),
            }
        }
        Ok(Flat::States(folded))
    }

    /// The places in `rows` of each row to write.
    fn stretches(&self) -> impl Iterator<Item = Range<usize>> {
        let (mut groups, mut end) = (self.groups.iter().peekable(), 0);
        std::iter::from_fn(move || {
            let start = end;
            end = groups
                .next_if(|group| group.start as usize == start)
                .map_or(start + 1, |group| group.end as usize);
            (start < self.rows.len()).then_some(start..end)
        })
    }
}

/// Sorts each tie by its share of `keyed`, and returns the ties that remain.
fn refine(rows: &mut [u32], ties: &[Range<u32>], mut keyed: &mut [(bool, i64, u32)]) -> Vec<Range<u32>> {
    let mut remaining = Vec::new();
    for tie in ties {
        let share;
        (share, keyed) = keyed.split_at_mut(tie.len());
        share.sort_unstable();
        rows[tie.start as usize..].iter_mut().zip(&*share).for_each(|(row, keyed)| *row = keyed.2);
        let mut start = tie.start;
        for equal in share.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            let end = start + equal.len() as u32;
            remaining.extend((equal.len() > 1).then_some(start..end));
            start = end;
        }
    }
    remaining
}
