//! A column between decoding and encoding.

use dolmen_model::text::quote;
use dolmen_model::{ColumnType, number};

use crate::column::States;
use crate::{Error, Field, Lists, NULL_ID, Texts};

pub enum Flat {
    /// Longs, or the bits of doubles, which for a float column are exact as floats.
    Numbers { words: Vec<i64>, is_null: Vec<bool> },
    /// Ids count from one in `sorted`, and zero is null.
    Strings { sorted: Texts, lists: Lists },
    /// Sketches, or values with their times.
    States(States),
}

/// The word that stands for `value` in a float or double column.
pub fn double_word(value: f64, kind: ColumnType) -> i64 {
    kind.round(value).to_bits() as i64
}

/// The word that `text` spells in a numeric column.
pub fn parse_word(text: &str, field: &Field) -> Result<i64, Error> {
    let word = match field.kind {
        ColumnType::Long => number::parse_long(text),
        kind => number::parse_double(text).map(|value| double_word(value, kind)),
    };
    word.ok_or_else(|| wrong_type(field))
}

pub fn wrong_type(field: &Field) -> Error {
    Error::Unfit(format!(
        "the column {} is given values that are not of type {}",
        quote(&field.name),
        field.kind
    ))
}

impl Flat {
    /// Rows whose ids count from one in `texts`, which may be in any order and have repeats.
    pub fn strings(texts: &Texts, mut lists: Lists) -> Self {
        let (sorted, positions) = texts.sorted();
        let map: Vec<u32> = [NULL_ID].into_iter().chain(positions.into_iter().map(|it| it + 1)).collect();
        lists.ids.iter_mut().for_each(|id| *id = map[*id as usize]);
        Self::Strings { sorted, lists }
    }

    /// The values of `rows`, in that order.
    pub fn pick(self, rows: &[u32]) -> Self {
        fn pick<T: Copy>(values: Vec<T>, rows: &[u32]) -> Vec<T> {
            rows.iter().map(|&row| values[row as usize]).collect()
        }
        let count = match &self {
            Self::Numbers { words, .. } => words.len(),
            Self::Strings { lists, .. } => lists.ends.len(),
            Self::States(states) => states.ends.len(),
        };
        if rows.len() == count && rows.is_sorted() {
            return self;
        }
        match self {
            Self::Numbers { words, is_null } => Self::Numbers {
                words: pick(words, rows),
                is_null: if is_null.contains(&true) { pick(is_null, rows) } else { vec![false; rows.len()] },
            },
            Self::States(states) => Self::States(states.pick(rows)),
            Self::Strings { sorted, lists: all } if all.is_multi_value() => {
                let mut lists =
                    Lists { ids: Vec::with_capacity(all.ids.len()), ends: Vec::with_capacity(rows.len()) };
                rows.iter().for_each(|&row| lists.push(all.row(row as usize).iter().copied()));
                Self::Strings { sorted, lists }
            }
            Self::Strings { sorted, lists: Lists { ids, mut ends } } => {
                ends.truncate(rows.len());
                Self::Strings { sorted, lists: Lists { ids: pick(ids, rows), ends } }
            }
        }
    }

    pub fn numbers(values: impl Iterator<Item = Option<i64>>) -> Self {
        let (words, is_null) = values.map(|value| (value.unwrap_or(0), value.is_none())).unzip();
        Self::Numbers { words, is_null }
    }

    /// For each row, whether it has a value and a number that orders and tells apart the values.
    pub fn sort_keys(self, kind: ColumnType) -> impl Iterator<Item = (bool, i64)> {
        let (words, is_null) = match self {
            Self::Numbers { words, is_null } => (words, is_null),
            Self::Strings { lists, .. } => (list_ranks(&lists), vec![false; lists.ends.len()]),
            Self::States(States { ends, .. }) => (vec![0; ends.len()], vec![true; ends.len()]),
        };
        let is_floating = matches!(kind, ColumnType::Float | ColumnType::Double);
        words.into_iter().zip(is_null).map(move |(word, is_null)| match is_null {
            true => (false, 0),
            // The bits of negative doubles grow as their values fall.
            false => (true, if is_floating && word < 0 { word ^ i64::MAX } else { word }),
        })
    }
}

fn list_ranks(lists: &Lists) -> Vec<i64> {
    if !lists.is_multi_value() {
        return lists.ids.iter().map(|&id| id.into()).collect();
    }
    let mut order: Vec<usize> = (0..lists.ends.len()).collect();
    order.sort_unstable_by_key(|&row| lists.row(row));
    let mut ranks = vec![0; order.len()];
    for (rank, equal) in order.chunk_by(|&a, &b| lists.row(a) == lists.row(b)).enumerate() {
        equal.iter().for_each(|&row| ranks[row] = rank as i64);
    }
    ranks
}
