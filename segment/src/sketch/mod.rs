//! The states of metrics that are more than a number: sketches, and values with their times.
//!
//! Sketches hash and serialize as Apache DataSketches does, so they mix with those that Druid made.
//! The `datasketches` crate supplies estimates, bounds and set operations. What a sketch has
//! gathered is held here, because the crate's own holders depend on the order of their input, which
//! the threads of a query do not keep, and trust the bytes that they are given.

mod hash;
mod hll;
mod hll_bytes;
mod network;
mod quantiles;
mod rollup;
mod theta;
mod timed;

use datasketches::common::NumStdDev;
use dolmen_model::ColumnType;
pub use hash::Hash;
pub use hll::Hll;
pub use quantiles::Quantiles;
pub use rollup::StateType;
pub use theta::Theta;
pub use timed::{Scalar, Timed};

use crate::error::Malformed;

/// What the rows of a [`StateColumn`](crate::StateColumn) hold.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum StateKind {
    /// An [`Hll`] of the `hyperUnique` aggregator.
    Unique,
    /// An [`Hll`].
    Hll,
    /// A [`Theta`].
    Theta,
    /// A [`Quantiles`].
    Quantiles,
    /// A [`Timed`] value of this type.
    Timed(ColumnType),
}

impl StateKind {
    /// Druid's name for the type, which it also writes as `COMPLEX<name>`.
    pub fn type_name(self) -> &'static str {
        match self {
            Self::Unique => "hyperUnique",
            Self::Hll => "HLLSketch",
            Self::Theta => "thetaSketch",
            Self::Quantiles => "quantilesDoublesSketch",
            Self::Timed(ColumnType::Long) => "serializablePairLongLong",
            Self::Timed(ColumnType::Float) => "serializablePairLongFloat",
            Self::Timed(ColumnType::Double) => "serializablePairLongDouble",
            Self::Timed(ColumnType::String) => "serializablePairLongString",
        }
    }
}

/// Why some bytes are not a state of the kind expected.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct BadSketch(pub(crate) &'static str);

impl BadSketch {
    fn unless(holds: bool, cause: &'static str) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(Self(cause)) }
    }
}

impl From<Malformed> for BadSketch {
    fn from(_: Malformed) -> Self {
        Self("it is cut short")
    }
}

fn deviations(count: u8) -> NumStdDev {
    match count {
        ..=1 => NumStdDev::One,
        2 => NumStdDev::Two,
        _ => NumStdDev::Three,
    }
}

/// Spreads the bits of a value for a hash table, which wants them at both ends.
fn spread(value: u64) -> u64 {
    let product = value.wrapping_mul(0x9E37_79B9_7F4A_7C15);
    product ^ product >> 32
}
