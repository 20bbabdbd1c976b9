//! A column between decoding and encoding.

use dolmen_model::ColumnType;

use crate::{Lists, Texts};

pub enum Flat {
    /// Longs, or the bits of doubles, which for a float column are exact as floats.
    Numbers { words: Vec<i64>, is_null: Vec<bool> },
    /// Ids count from one in `sorted`, and zero is null.
    Strings { sorted: Texts, lists: Lists },
}

/// The word that stands for `value` in a float or double column.
pub fn double_word(value: f64, kind: ColumnType) -> i64 {
    kind.round(value).to_bits() as i64
}

impl Flat {
    pub fn numbers(values: impl Iterator<Item = Option<i64>>) -> Self {
        let (words, is_null) = values.map(|value| (value.unwrap_or(0), value.is_none())).unzip();
        Self::Numbers { words, is_null }
    }

    /// For each row, whether it has a value and a number that orders and tells apart the values.
    pub fn sort_keys(self, kind: ColumnType) -> impl Iterator<Item = (bool, i64)> {
        let (words, is_null) = match self {
            Self::Numbers { words, is_null } => (words, is_null),
            Self::Strings { lists, .. } => (list_ranks(&lists), vec![false; lists.ends.len()]),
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
