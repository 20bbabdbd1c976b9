//! The values of expressions, and how one type becomes another.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::sync::Arc;
use std::{fmt, slice};

use dolmen_model::{ColumnType, Invalid, invalid, number, text};

use super::budget::check_array;

use crate::rank::double_rank;

/// What an expression reads and gives. True and false are the longs 1 and 0.
#[derive(Debug, Clone, Default, PartialEq)]
pub enum Value<'a> {
    /// No value, of any type.
    #[default]
    Null,
    /// A 64-bit integer.
    Long(i64),
    /// A 64-bit floating-point number.
    Double(f64),
    /// A string.
    Text(Cow<'a, str>),
    /// Values of one type, and nulls. None is an array.
    Array(Arc<[Value<'a>]>),
}

impl<'a> Value<'a> {
    /// An array of the narrowest type that holds all of `items`, which must not be arrays.
    pub fn array(items: Vec<Self>) -> Self {
        let kind = common_type(&items);
        Self::Array(items.into_iter().map(|item| item.cast(kind)).collect())
    }

    /// The memory that it holds or borrows.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Text(text) => text.len(),
            Self::Array(items) => items.iter().map(|item| size_of::<Self>() + item.heap_bytes()).sum(),
            _ => 0,
        }
    }

    /// The value as a long, without any fraction, if it is a number or spells one.
    pub fn to_long(&self) -> Option<i64> {
        match self {
            Self::Long(long) => Some(*long),
            Self::Double(double) => Some(*double as i64),
            Self::Text(text) => text.parse().ok().or_else(|| Some(self.to_double()? as i64)),
            Self::Null | Self::Array(_) => None,
        }
    }

    pub(crate) fn to_double(&self) -> Option<f64> {
        match self {
            Self::Long(long) => Some(*long as f64),
            Self::Double(double) => Some(*double),
            Self::Text(text) if text.eq_ignore_ascii_case("true") => Some(1.0),
            Self::Text(text) if text.eq_ignore_ascii_case("false") => Some(0.0),
            Self::Text(text) => number::parse_double(text.trim_ascii()),
            Self::Null | Self::Array(_) => None,
        }
    }

    pub(crate) fn into_text(self) -> Option<Cow<'a, str>> {
        match self {
            Self::Long(long) => Some(long.to_string().into()),
            Self::Double(double) => Some(number::format_double(double).into()),
            Self::Text(text) => Some(text),
            Self::Null | Self::Array(_) => None,
        }
    }

    /// A single value as another type, or null if it is none of that type. No type leaves it as it is.
    pub(crate) fn cast(self, kind: Option<ColumnType>) -> Self {
        match kind {
            None => self,
            Some(ColumnType::Long) => self.to_long().into(),
            Some(ColumnType::Float | ColumnType::Double) => self.to_double().into(),
            Some(ColumnType::String) => self.into_text().into(),
        }
    }

    /// The number that `word` stands for in a column of the type `kind`.
    #[inline]
    pub(crate) fn of_word(word: i64, kind: ColumnType) -> Self {
        if kind == ColumnType::Long { Self::Long(word) } else { Self::Double(f64::from_bits(word as u64)) }
    }

    /// What stands for it in a column of numbers of the type `kind`, unless that is null.
    #[inline]
    pub(crate) fn to_word(&self, kind: ColumnType) -> Option<i64> {
        match (self.items(), kind) {
            ([only], ColumnType::Long) => only.to_long(),
            ([only], _) => Some(kind.round(only.to_double()?).to_bits() as i64),
            _ => None,
        }
    }

    /// The type of a single value that is not null.
    pub(super) fn kind(&self) -> Option<ColumnType> {
        match self {
            Self::Long(_) => Some(ColumnType::Long),
            Self::Double(_) => Some(ColumnType::Double),
            Self::Text(_) => Some(ColumnType::String),
            Self::Null | Self::Array(_) => None,
        }
    }

    pub(crate) fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// Whether it is a positive number or the word `true`. A null is unknown.
    pub(crate) fn truth(&self) -> Option<bool> {
        match self {
            Self::Null => None,
            Self::Long(long) => Some(*long > 0),
            Self::Double(double) => Some(*double > 0.0),
            Self::Text(text) => Some(text.eq_ignore_ascii_case("true")),
            Self::Array(items) => Some(matches!(&**items, [only] if only.truth() == Some(true))),
        }
    }

    /// Whether any of the values is true. If none is, a null or no value at all makes it unknown.
    pub(crate) fn truth_of_any(values: &[Self]) -> Option<bool> {
        let truths = || values.iter().map(Self::truth);
        let is_known = !values.is_empty() && truths().all(|truth| truth.is_some());
        truths().find(|&truth| truth == Some(true)).unwrap_or(is_known.then_some(false))
    }

    /// Its values, of which any but an array has one.
    pub(crate) fn items(&self) -> &[Self] {
        match self {
            Self::Array(items) => items,
            single => slice::from_ref(single),
        }
    }

    /// It as a single value. An array of one value stands for that value, and an empty one for null.
    #[inline]
    pub(super) fn into_single(self) -> Result<Self, Invalid> {
        let Self::Array(items) = &self else { return Ok(self) };
        match &**items {
            [] => Ok(Self::Null),
            [only] => Ok(only.clone()),
            _ => Err(invalid!("expected one value, found {self}")),
        }
    }

    /// [`array`](Self::array), within the limit on its length.
    pub(super) fn checked_array(items: Vec<Self>) -> Result<Self, Invalid> {
        check_array(items.len())?;
        Ok(Self::array(items))
    }

    /// A copy that borrows its text.
    #[inline]
    pub fn borrowed(&self) -> Value<'_> {
        match self {
            Self::Text(text) => Value::Text(Cow::Borrowed(text)),
            other => other.clone(),
        }
    }

    pub(crate) fn into_owned(self) -> Value<'static> {
        match self {
            Self::Null => Value::Null,
            Self::Long(long) => Value::Long(long),
            Self::Double(double) => Value::Double(double),
            Self::Text(text) => Value::Text(text.into_owned().into()),
            Self::Array(items) => Value::Array(items.iter().cloned().map(Self::into_owned).collect()),
        }
    }
}

/// Text if any of the values is text, else double if any is a double. Nulls have no type.
pub fn common_type<'v>(values: impl IntoIterator<Item = &'v Value<'v>>) -> Option<ColumnType> {
    widest(values.into_iter().filter_map(Value::kind))
}

pub fn widest(kinds: impl Iterator<Item = ColumnType>) -> Option<ColumnType> {
    kinds.max_by_key(|kind| match kind {
        ColumnType::Long => 0,
        ColumnType::Float | ColumnType::Double => 1,
        ColumnType::String => 2,
    })
}

/// How two single values compare, unless one is null. Text and a number compare as numbers.
pub fn compare(a: &Value<'_>, b: &Value<'_>) -> Option<Ordering> {
    Some(match (a, b) {
        (Value::Long(a), Value::Long(b)) => a.cmp(b),
        (Value::Text(a), Value::Text(b)) => text::compare(a.as_bytes(), b.as_bytes()),
        _ => double_rank(a.to_double()?).cmp(&double_rank(b.to_double()?)),
    })
}

/// Whether two single values are equal, unless one is null. Unlike in their order, the two zeros
/// are, and NaN equals nothing.
pub fn equals(a: &Value<'_>, b: &Value<'_>) -> Option<bool> {
    Some(match (a, b) {
        (Value::Long(a), Value::Long(b)) => a == b,
        (Value::Text(a), Value::Text(b)) => a == b,
        _ => a.to_double()? == b.to_double()?,
    })
}

/// The order of values of one type, with nulls first.
pub fn order(a: &Value<'_>, b: &Value<'_>) -> Ordering {
    compare(a, b).unwrap_or_else(|| b.is_null().cmp(&a.is_null()))
}

/// The value as a message shows it.
impl fmt::Display for Value<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => formatter.write_str("null"),
            Self::Long(long) => long.fmt(formatter),
            Self::Double(double) => formatter.write_str(&number::format_double(*double)),
            Self::Text(text) => formatter.write_str(&text::quote(text)),
            Self::Array(items) => write!(formatter, "an array of length {}", items.len()),
        }
    }
}

impl From<i64> for Value<'_> {
    fn from(long: i64) -> Self {
        Self::Long(long)
    }
}

impl From<f64> for Value<'_> {
    fn from(double: f64) -> Self {
        Self::Double(double)
    }
}

impl From<bool> for Value<'_> {
    fn from(flag: bool) -> Self {
        Self::Long(flag.into())
    }
}

impl From<String> for Value<'_> {
    fn from(text: String) -> Self {
        Self::Text(text.into())
    }
}

impl<'a> From<Cow<'a, str>> for Value<'a> {
    fn from(text: Cow<'a, str>) -> Self {
        Self::Text(text)
    }
}

impl<T: Into<Self>> From<Option<T>> for Value<'_> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
