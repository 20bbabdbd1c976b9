//! Druid's `metricsSpec`: what each record adds to the columns that rollup combines.
//!
//! A record becomes a row that is complete in itself: a sketch of one value, say, or a last value
//! with its time. Rollup only ever combines such rows, so it can happen at any stage, or not at all.

mod feed;
mod notes;
mod read;
mod values;

use std::sync::Arc;

use dolmen_model::{ColumnType, Fold};
use dolmen_query::expr::{Expr, RowFilter, Slot};
use dolmen_segment::Field;
use dolmen_segment::sketch::StateType;
pub use feed::Feed;
pub use notes::Notes;
pub use read::read_metric;
pub use values::spell_state;

#[derive(Debug, Clone)]
pub struct Metric {
    pub name: String,
    pub kind: ColumnType,
    pub fold: Fold,
    /// The field that it copies, if it has no formula. A count reads none.
    pub input: Option<String>,
    pub formula: Option<Arc<Formula>>,
    /// The aggregator that combines its stored values, as Druid's JSON.
    pub combiner: serde_json::Value,
}

impl Metric {
    pub fn field(&self) -> Field {
        Field { name: self.name.clone(), kind: self.kind, fold: Some(self.fold) }
    }

    /// The fields that it reads.
    pub fn inputs(&self) -> impl Iterator<Item = &String> {
        self.input.iter().chain(self.formula.iter().flat_map(|formula| &formula.names))
    }

    /// The field that it reads as a number.
    pub fn number_input(&self) -> Option<&str> {
        let Some(formula) = &self.formula else { return self.input.as_deref() };
        match formula.make {
            Make::Timed { kind: ColumnType::String, .. } => None,
            Make::Number(slot) | Make::Quantiles(slot) | Make::Timed { value: slot, .. } => {
                Some(&formula.names[slot])
            }
            _ => None,
        }
    }

    /// Whether it is more than a count or a copy of one number.
    pub fn is_computed(&self) -> bool {
        self.formula.is_some()
    }

    pub fn state(&self) -> Option<StateType> {
        self.formula.as_ref()?.state
    }

    pub fn is_count(&self) -> bool {
        self.formula.as_ref().map_or(self.input.is_none(), |formula| matches!(formula.make, Make::Count))
    }
}

/// How a metric is worked out that is more than a copy of one number.
#[derive(Debug)]
pub struct Formula {
    /// The field of each slot.
    names: Vec<String>,
    /// A record adds nothing unless all of them keep it.
    filters: Vec<RowFilter>,
    make: Make,
    state: Option<StateType>,
}

#[derive(Debug)]
enum Make {
    Count,
    Number(Slot),
    Computed(Expr),
    /// Text of at most so many bytes.
    Text(Slot, usize),
    /// A sketch of the values of some fields.
    Distinct(Vec<Slot>, Hashing),
    /// The field holds a sketch, in base64.
    Sketch(Slot),
    Quantiles(Slot),
    Timed {
        kind: ColumnType,
        value: Slot,
        time: Slot,
        bytes_max: usize,
    },
}

/// What makes two values the same.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Hashing {
    /// Their spelling.
    Spelling,
    /// The spelling of all fields together.
    ByRow,
    /// Their type and value, with text in UTF-8. Empty text is no value.
    Utf8,
    /// The same with text in UTF-16.
    Utf16,
}

impl Formula {
    /// The most that a row takes if its fields have one value each, of up to `text_bytes`. What it copies
    /// of a stored state comes on top.
    pub fn row_bytes(&self, text_bytes: usize) -> usize {
        /// A sketch's header with one value, or a number in any spelling with its time.
        const SINGLE_BYTES: usize = 40;
        match &self.make {
            Make::Count | Make::Number(_) | Make::Computed(_) => size_of::<i64>(),
            Make::Distinct(slots, _) => SINGLE_BYTES + slots.len() * size_of::<u32>(),
            Make::Sketch(_) | Make::Quantiles(_) => SINGLE_BYTES + text_bytes,
            Make::Text(_, bytes_max) | Make::Timed { bytes_max, .. } => {
                SINGLE_BYTES + text_bytes.min(*bytes_max)
            }
        }
    }
}
