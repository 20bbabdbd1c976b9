//! Which rows can share a segment.

use std::collections::HashMap;
use std::sync::Arc;

use dolmen_model::{ColumnType, Fold, Folds};
use dolmen_segment::sketch::StateKind;
use dolmen_segment::{Batch, Field, Segment};

use super::{Events, Packing};
use crate::format::COLUMNS_MAX;

/// A column's name, type and fold, and the kind of its states.
pub type Described<'a> = (&'a str, ColumnType, Option<Fold>, Option<StateKind>);

/// Sets of rows that have one key, and whose columns agree wherever they share a name.
pub struct Group<K, T> {
    pub key: K,
    pub members: Vec<T>,
    /// In order of appearance.
    columns: Vec<(Field, Option<StateKind>)>,
    positions: HashMap<String, usize>,
}

impl<K: PartialEq, T> Group<K, T> {
    /// The position of the first group that can take these columns, which it gains. Any group will
    /// do, not only the last, so types that alternate make no more groups than types that change once.
    pub fn find<'a>(
        groups: &mut Vec<Self>,
        key: K,
        rollup: bool,
        columns: impl Iterator<Item = Described<'a>> + Clone,
    ) -> usize {
        let found = groups.iter().position(|group| group.key == key && group.admits(columns.clone(), rollup));
        let position = found.unwrap_or_else(|| {
            groups.push(Self { key, members: Vec::new(), columns: Vec::new(), positions: HashMap::new() });
            groups.len() - 1
        });
        let group = &mut groups[position];
        for (name, kind, fold, state) in columns {
            if !group.positions.contains_key(name) {
                group.positions.insert(name.into(), group.columns.len());
                group.columns.push((Field { name: name.into(), kind, fold }, state));
            }
        }
        position
    }

    fn admits<'a>(&self, mut columns: impl Iterator<Item = Described<'a>>, rollup: bool) -> bool {
        let mut width = self.columns.len();
        columns.all(|(name, kind, fold, state)| {
            match self.positions.get(name).map(|&known| &self.columns[known]) {
                Some((known, known_state)) => {
                    (known.kind, *known_state) == (kind, state)
                        && (known.fold == fold || !rollup && state.is_none())
                }
                None => {
                    width += 1;
                    width <= COLUMNS_MAX
                }
            }
        })
    }

    /// The columns as a load orders them: dimensions, then metrics.
    pub fn fields(&self) -> Vec<Field> {
        let mut fields = Vec::from_iter(self.columns.iter().map(|(field, _)| field.clone()));
        fields.sort_by_key(|field| field.fold.is_some());
        fields
    }
}

/// The packing of some batches, and their notes.
type Origin<'a> = (Option<&'a Packing>, Option<&'a str>);

/// Groups batches by their notes, and by their packing too if `is_packed`.
pub fn of_events(batches: &[Arc<Events>], is_packed: bool) -> Vec<Group<Origin<'_>, Arc<Batch>>> {
    // Thousands of small batches mostly have the same columns, which are then looked at only once.
    let (mut groups, mut known) = (Vec::<Group<_, _>>::new(), HashMap::new());
    let mut previous = None;
    for events in batches {
        let (key, signature) =
            ((is_packed.then(|| events.packing()), events.batch.notes()), events.batch.signature());
        let seen = match previous {
            Some((other, position)) if other == signature => Some(position),
            _ => known.get(&signature).copied(),
        };
        let position = seen.filter(|&position: &usize| groups[position].key == key).unwrap_or_else(|| {
            let rollup = key.0.is_some_and(|packing| packing.rollup);
            let columns = events.batch.columns().map(|(name, kind, fold)| {
                (name, kind, fold, fold.and_then(|_| events.batch.state_kind(name)))
            });
            let position = Group::find(&mut groups, key, rollup, columns);
            known.insert(signature, position);
            position
        });
        groups[position].members.push(events.batch.clone());
        previous = Some((signature, position));
    }
    groups
}

/// A segment's columns other than time. `folds` names its metrics, and `likely` those of other segments,
/// which its numeric columns are taken to be too.
pub fn describe<'a>(
    segment: &'a Segment,
    folds: &[(String, Fold)],
    likely: &[(String, Fold)],
) -> Vec<Described<'a>> {
    let describe = |(name, kind): (&'a Arc<str>, ColumnType)| {
        let mut known = folds.iter().chain(likely.iter().filter(|_| kind != ColumnType::String));
        let fold = known.find(|(metric, _)| **metric == **name).map(|&(_, fold)| fold);
        (&**name, kind, fold, segment.state_kind(name))
    };
    segment.schema().skip(1).map(describe).collect()
}

pub fn folds_of(fields: &[Field]) -> Folds {
    fields.iter().filter_map(|field| Some((field.name.clone(), field.fold?))).collect()
}
