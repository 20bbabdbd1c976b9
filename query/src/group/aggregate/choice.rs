//! The states of first, last and any: one row's value for each group.
//!
//! Rows of one time are told apart by their values, not by their place. So the answer is the same
//! however the rows are split among segments, threads and nodes.

use std::cmp::Ordering;

use dolmen_model::{ColumnType, number, text};
use dolmen_segment::sketch::Scalar;
use dolmen_segment::{Interner, Lists, NULL_ID};

use super::meter::Meter;
use crate::Error;
use crate::plan::{Choosing, Which};
use crate::rank::double_key;
use crate::runtime::Budget;
use crate::vector::{Vector, spell_double};

/// A value of the aggregator's type.
#[derive(Debug, Clone, Default)]
pub enum Held {
    /// No row has given one.
    #[default]
    Nothing,
    Null,
    Long(i64),
    Double(f64),
    Text(String),
}

impl Held {
    pub fn heap_bytes(&self) -> usize {
        if let Self::Text(text) = self { text.capacity() } else { 0 }
    }

    pub fn scalar(&self) -> Scalar<'_> {
        match self {
            Self::Nothing | Self::Null => Scalar::Null,
            Self::Long(long) => Scalar::Long(*long),
            Self::Double(double) => Scalar::Double(*double),
            Self::Text(text) => Scalar::Text(text),
        }
    }

    pub fn column<'a>(kind: ColumnType, values: impl Iterator<Item = &'a Self>) -> Vector {
        let long = |value: &Self| if let Self::Long(long) = value { Some(*long) } else { None };
        let double = |value: &Self| if let Self::Double(double) = value { Some(*double) } else { None };
        match kind {
            ColumnType::Long => Vector::Long(values.map(long).collect()),
            ColumnType::String => {
                let (mut interner, mut lists) = (Interner::default(), Lists::default());
                for value in values {
                    lists.push([if let Self::Text(text) = value {
                        interner.intern(text) + 1
                    } else {
                        NULL_ID
                    }]);
                }
                Vector::Text { texts: interner.texts().clone(), lists }
            }
            _ => Vector::Double(kind, values.map(double).collect()),
        }
    }
}

/// A row's value in the time column and, where that is not `__time`, its `__time`. Both are inverted
/// unless the last row is wanted, so that the greatest rank always wins.
pub type Rank = (i64, i64);

#[derive(Debug, Clone)]
pub struct Choice {
    pub rank: Rank,
    pub value: Held,
}

pub struct Choices {
    choices: Vec<Choice>,
    /// Whether a row has raised the slot's rank and not yet given its value. The old value stays
    /// till then, so that its room is used again.
    is_outranked: Vec<bool>,
    pub kind: ColumnType,
    pub wants_last: bool,
    text_bytes_max: usize,
    meter: Meter,
}

impl Choices {
    pub fn new(choosing: &Choosing, budget: &Budget) -> Self {
        Self {
            choices: Vec::new(),
            is_outranked: Vec::new(),
            kind: choosing.kind,
            wants_last: choosing.which == Which::Last,
            text_bytes_max: choosing.text_bytes_max,
            meter: Meter::new(budget),
        }
    }

    pub fn grow(&mut self, slots: usize) {
        self.choices.resize(slots, Choice { rank: (i64::MIN, i64::MIN), value: Held::Nothing });
        self.is_outranked.resize(slots, true);
    }

    pub fn of(&self, slots: &[u32]) -> impl Iterator<Item = &Choice> {
        slots.iter().map(|&slot| &self.choices[slot as usize])
    }

    pub fn values(&self, slots: &[u32]) -> Vector {
        Held::column(self.kind, self.of(slots).map(|choice| &choice.value))
    }

    /// Turns a time into a part of a rank, or back.
    #[inline]
    pub fn orient(&self, time: i64) -> i64 {
        if self.wants_last { time } else { !time }
    }

    #[inline]
    pub fn rank(&self, slot: u32) -> Rank {
        self.choices[slot as usize].rank
    }

    /// Announces a row. If its rank is then the slot's, its value must be [offered](Self::offer).
    #[inline]
    pub fn raise(&mut self, slot: u32, rank: Rank) {
        let choice = &mut self.choices[slot as usize];
        if rank > choice.rank {
            (choice.rank, self.is_outranked[slot as usize]) = (rank, true);
        }
    }

    pub fn merge(&mut self, slot: u32, other: &Choice) -> Result<(), Error> {
        if matches!(other.value, Held::Nothing) || other.rank < self.rank(slot) {
            return Ok(());
        }
        self.raise(slot, other.rank);
        self.offer(slot, other.value.scalar(), self.kind)
    }

    /// Takes the value, from a column of type `from`, of a row whose rank is the slot's.
    pub fn offer(&mut self, slot: u32, value: Scalar<'_>, from: ColumnType) -> Result<(), Error> {
        let spelt;
        let mut value = match (self.kind, value) {
            (_, Scalar::Null) => Scalar::Null,
            (ColumnType::String, Scalar::Long(long)) => {
                spelt = long.to_string();
                Scalar::Text(&spelt)
            }
            (ColumnType::String, Scalar::Double(double)) => {
                spelt = spell_double(double, from);
                Scalar::Text(&spelt)
            }
            (ColumnType::Long, Scalar::Double(double)) => Scalar::Long(double as i64),
            (ColumnType::Long, Scalar::Text(text)) => {
                number::parse_long(text).map_or(Scalar::Null, Scalar::Long)
            }
            (ColumnType::String | ColumnType::Long, same) => same,
            (kind, Scalar::Long(long)) => Scalar::Double(kind.round(long as f64)),
            (kind, Scalar::Double(double)) => Scalar::Double(kind.round(double)),
            (kind, Scalar::Text(text)) => {
                number::parse_double(text).map_or(Scalar::Null, |double| Scalar::Double(kind.round(double)))
            }
        };
        if let Scalar::Text(text) = &mut value {
            *text = &text[..text.floor_char_boundary(self.text_bytes_max)];
        }
        let held = &mut self.choices[slot as usize].value;
        if !std::mem::take(&mut self.is_outranked[slot as usize]) && !wins_tie(value, held, self.wants_last) {
            return Ok(());
        }
        let before = held.heap_bytes();
        match (&mut *held, value) {
            (Held::Text(room), Scalar::Text(text)) => text.clone_into(room),
            (_, Scalar::Text(text)) => *held = Held::Text(text.into()),
            (_, Scalar::Long(long)) => *held = Held::Long(long),
            (_, Scalar::Double(double)) => *held = Held::Double(double),
            (_, Scalar::Null) => *held = Held::Null,
        }
        self.meter.note(before, held.heap_bytes())
    }
}

/// The first of equal rows is the least and the last the greatest. Null loses either way.
fn wins_tie(value: Scalar<'_>, held: &Held, wants_last: bool) -> bool {
    let order = match (value, held) {
        (Scalar::Null, _) => return false,
        (Scalar::Long(ours), Held::Long(theirs)) => ours.cmp(theirs),
        (Scalar::Double(ours), Held::Double(theirs)) => {
            double_key(ours).cmp(&double_key(*theirs)).then(ours.total_cmp(theirs))
        }
        (Scalar::Text(ours), Held::Text(theirs)) => text::compare(ours.as_bytes(), theirs.as_bytes()),
        _ => return true,
    };
    order == if wants_last { Ordering::Greater } else { Ordering::Less }
}
