//! A column of results.

use std::borrow::Cow;

use dolmen_model::{ColumnType, number};
use dolmen_segment::{Lists, NULL_ID, Texts};

#[derive(Debug)]
pub enum Vector {
    Long(Vec<Option<i64>>),
    /// Floats or doubles, as the type says.
    Double(ColumnType, Vec<Option<f64>>),
    /// Ids count from one in `texts`, and zero is null. Only scans have several in a row.
    Text {
        texts: Texts,
        lists: Lists,
    },
}

impl Vector {
    /// Replaces `ids` with numbers from one, and returns the distinct ids that they stand for, in
    /// ascending order. Null keeps its id.
    pub fn renumber(ids: &mut [u32]) -> Vec<u32> {
        let mut order: Vec<(u32, u32)> =
            ids.iter().copied().zip(0..).filter(|&(id, _)| id != NULL_ID).collect();
        order.sort_unstable();
        let mut distinct = Vec::new();
        for (id, position) in order {
            if distinct.last() != Some(&id) {
                distinct.push(id);
            }
            ids[position as usize] = distinct.len() as u32;
        }
        distinct
    }

    pub fn kind(&self) -> ColumnType {
        match self {
            Self::Long(_) => ColumnType::Long,
            Self::Double(kind, _) => *kind,
            Self::Text { .. } => ColumnType::String,
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Long(values) => size_of_val(&values[..]),
            Self::Double(_, values) => size_of_val(&values[..]),
            Self::Text { texts, lists } => texts.heap_bytes() + 4 * (lists.ids.len() + lists.ends.len()),
        }
    }

    /// The values of a single-valued column as doubles. Text that is no number is null.
    pub fn to_doubles(&self) -> Vec<Option<f64>> {
        match self {
            Self::Long(values) => values.iter().map(|value| value.map(|long| long as f64)).collect(),
            Self::Double(_, values) => values.clone(),
            Self::Text { texts, lists } => {
                lists.ids.iter().map(|&id| number::parse_double(text_of(texts, id)?)).collect()
            }
        }
    }

    /// The values of a single-valued column as text.
    pub fn to_texts(&self) -> Vec<Option<Cow<'_, str>>> {
        match self {
            Self::Long(values) => {
                values.iter().map(|value| value.map(|long| long.to_string().into())).collect()
            }
            Self::Double(kind, values) => {
                values.iter().map(|value| value.map(|double| spell_double(double, *kind).into())).collect()
            }
            Self::Text { texts, lists } => {
                lists.ids.iter().map(|&id| text_of(texts, id).map(Cow::from)).collect()
            }
        }
    }
}

pub fn text_of(texts: &Texts, id: u32) -> Option<&str> {
    id.checked_sub(1).map(|index| texts.get(index as usize))
}

/// The text that a value of a float or double column is cast to.
pub fn spell_double(value: f64, kind: ColumnType) -> String {
    if kind == ColumnType::Float { number::format_float(value as f32) } else { number::format_double(value) }
}
