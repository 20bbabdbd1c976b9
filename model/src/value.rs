//! The types that a column can have.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The name under which queries read each row's timestamp.
pub const TIME_COLUMN: &str = "__time";

/// What a column holds. Any value may be null, and a row of a string column may hold several.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ColumnType {
    /// 64-bit signed integers.
    Long,
    /// 32-bit floating point.
    Float,
    /// 64-bit floating point.
    Double,
    /// UTF-8 text.
    String,
}

impl ColumnType {
    /// Finds a type by its name in any letter case.
    pub fn named(name: &str) -> Option<Self> {
        [Self::Long, Self::Float, Self::Double, Self::String]
            .into_iter()
            .find(|kind| kind.name().eq_ignore_ascii_case(name))
    }

    /// `value` as a column of this type holds it: a float has less precision than a double.
    #[inline(always)]
    pub fn round(self, value: f64) -> f64 {
        if self == Self::Float { f64::from(value as f32) } else { value }
    }

    /// Druid's name for the type, such as `LONG`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Long => "LONG",
            Self::Float => "FLOAT",
            Self::Double => "DOUBLE",
            Self::String => "STRING",
        }
    }
}

impl fmt::Display for ColumnType {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

/// How many numbers become one, in an aggregator or in rollup. Nulls are skipped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Fold {
    /// Their sum.
    Sum,
    /// The least.
    Min,
    /// The greatest.
    Max,
}

/// How a segment was rolled up: its metrics, each with the way in which rows were combined.
pub type Folds = Vec<(String, Fold)>;

impl Fold {
    /// Reads the type of a numeric aggregator, such as `longSum` or `floatMax`.
    pub fn of_aggregator(kind: &str) -> Option<(ColumnType, Self)> {
        let (number, fold) = kind.split_at_checked(kind.len().checked_sub(3)?)?;
        let number = match number {
            "long" => ColumnType::Long,
            "float" => ColumnType::Float,
            "double" => ColumnType::Double,
            _ => return None,
        };
        let fold = match fold {
            "Sum" => Self::Sum,
            "Min" => Self::Min,
            "Max" => Self::Max,
            _ => return None,
        };
        Some((number, fold))
    }

    /// Folds two doubles. As in Druid, NaN wins in every fold.
    #[inline]
    pub fn doubles(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Sum => a + b,
            Self::Min if b < a || b.is_nan() => b,
            Self::Max if b > a || b.is_nan() => b,
            Self::Min | Self::Max => a,
        }
    }
}
