//! A batch of events, and its stored form.

use std::sync::Arc;

use dolmen_model::{ColumnType, Granularity, Interval, Invalid, invalid};
use dolmen_segment::{Batch, Field, RowBuffer};
use serde::{Deserialize, Serialize};

use crate::LoadError;

/// How events become segments. It travels with each batch, so a change of schema needs no coordination.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Packing {
    /// Where one segment ends and the next begins.
    pub segment_granularity: Granularity,
    /// Whether rows that agree in time and in every dimension become one.
    pub rollup: bool,
}

impl Packing {
    fn to_label(&self) -> Vec<u8> {
        [&[self.rollup.into()], self.segment_granularity.to_stored().as_bytes()].concat()
    }

    fn from_label(label: &[u8]) -> Result<Self, Invalid> {
        let [rollup @ (0 | 1), granularity @ ..] = label else {
            return Err(invalid!("a stored batch of events is damaged: its packing is unknown"));
        };
        let segment_granularity = Granularity::from_stored(&String::from_utf8_lossy(granularity))?;
        Ok(Self { segment_granularity, rollup: *rollup == 1 })
    }
}

/// Immutable, typed rows in the order in which they came. There is at least one.
#[derive(Debug)]
pub struct Events {
    pub(super) batch: Arc<Batch>,
    packing: Packing,
}

impl Events {
    /// Copies the committed rows of `buffer`, whose column `i` becomes `fields[i]` or is left out.
    /// Text is parsed where the field is numeric.
    pub fn new(buffer: &RowBuffer, fields: &[Option<Field>], packing: Packing) -> Result<Self, LoadError> {
        Ok(Self { batch: Batch::new(buffer, fields)?.into(), packing })
    }

    /// How many rows there are.
    pub fn rows(&self) -> usize {
        self.batch.rows()
    }

    /// The memory held.
    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.batch.heap_bytes()
    }

    /// The shortest interval that holds every row.
    pub fn span(&self) -> Interval {
        self.batch.span()
    }

    /// The name and type of each column other than time.
    pub fn columns(&self) -> impl Iterator<Item = (&str, ColumnType)> {
        self.batch.columns().map(|(name, kind, _)| (name, kind))
    }

    /// How they become segments.
    pub fn packing(&self) -> &Packing {
        &self.packing
    }

    /// The stored form, which every later release reads.
    pub fn encode(&self) -> Vec<u8> {
        self.batch.encode(&self.packing.to_label())
    }

    /// Reads what [`encode`](Self::encode) wrote. Any other bytes are an error.
    pub fn decode(bytes: &[u8]) -> Result<Self, LoadError> {
        let (batch, label) = Batch::decode(bytes)?;
        Ok(Self { batch: batch.into(), packing: Packing::from_label(label)? })
    }
}
