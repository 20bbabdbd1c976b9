//! What a filter asks of one value, for each type that the value's column may have.

use std::cmp::Ordering;
use std::ops::{Bound, RangeInclusive};
use std::sync::{Arc, OnceLock};

use dolmen_model::number::{self, Decimal};
use dolmen_model::{ColumnType, Interval};
use foldhash::HashSet;

use super::Pattern;
use super::ranges::Ranges;
use crate::collation::Collation;
use crate::extraction::{Extracted, Extraction, Scalar};
use crate::rank::double_key;

#[derive(Debug)]
pub struct Predicate {
    pub test: Test,
    /// Otherwise a null is unknown. After an extraction, this is about the nulls that it gives.
    pub null_is_true: bool,
    /// Whether a column of numbers takes the values `true` and `false` for 1 and 0, as a cast does.
    casts_words: bool,
    /// The test as it applies to longs, floats and doubles.
    on_numbers: [OnceLock<NumberTest>; 3],
}

#[derive(Debug)]
pub enum Test {
    OneOf(HashSet<String>),
    /// Text is compared by its value. They are in the numeric order.
    OneOfNumbers(Vec<String>),
    Between(Between),
    /// The value is a time in milliseconds, within one of these.
    During(Vec<Interval>),
    MatchesAll(Vec<Pattern>),
    /// What the extraction gives passes the inner predicate.
    Extracted(Arc<Extraction>, Box<Predicate>),
}

#[derive(Debug)]
pub struct Between {
    pub lower: Bound<String>,
    pub upper: Bound<String>,
    /// In any but the numeric one, numbers too are compared as text.
    pub collation: Collation,
}

#[derive(Debug)]
pub enum NumberTest {
    /// Of longs, or of the [`double_key`]s of floats and doubles.
    In(Ranges),
    /// The number is spelt out and tested as text.
    AsText,
}

impl Predicate {
    pub fn new(test: Test) -> Self {
        Self { test, null_is_true: false, casts_words: false, on_numbers: Default::default() }
    }

    pub fn one_of(values: Vec<Option<String>>) -> Self {
        let null_is_true = values.contains(&None);
        Self { null_is_true, ..Self::new(Test::OneOf(values.into_iter().flatten().collect())) }
    }

    /// For the filters whose values have a type, and are cast to that of the column.
    pub fn one_of_strings(values: Vec<Option<String>>) -> Self {
        Self { casts_words: true, ..Self::one_of(values) }
    }

    pub fn one_of_numbers(values: Vec<Option<String>>) -> Self {
        let (null_is_true, mut values) =
            (values.contains(&None), Vec::from_iter(values.into_iter().flatten()));
        values.sort_unstable_by(|a, b| Collation::Numeric.compare(a, b));
        Self { null_is_true, ..Self::new(Test::OneOfNumbers(values)) }
    }

    /// Tests what `extraction` gives, if there is one.
    pub fn after(self, extraction: Option<Extraction>) -> Self {
        let Some(extraction) = extraction else { return self };
        Self { null_is_true: self.null_is_true, ..Self::new(Test::Extracted(extraction.into(), self.into())) }
    }

    /// `null_passes` is the answer for a null, or after an extraction for the nulls that it gives.
    #[inline]
    pub fn passes(&self, value: Scalar<'_>, null_passes: bool) -> bool {
        match (&self.test, value) {
            (Test::Extracted(extraction, _), _) => {
                self.passes_extracted(&extraction.apply(value), null_passes)
            }
            (_, Scalar::Null) => null_passes,
            (_, Scalar::Long(long)) => self.passes_long(long),
            (_, Scalar::Double(double, kind)) => self.passes_double(double, kind),
            (_, Scalar::Text(text)) => self.passes_text(text),
        }
    }

    pub(super) fn passes_extracted(&self, value: &Extracted<'_>, null_passes: bool) -> bool {
        match (&self.test, value) {
            (Test::Extracted(_, inner), Extracted::Text(text)) => inner.passes_text(text),
            _ => null_passes,
        }
    }

    pub fn passes_text(&self, text: &str) -> bool {
        match &self.test {
            Test::OneOf(values) => values.contains(text),
            Test::OneOfNumbers(values) => {
                values.binary_search_by(|it| Collation::Numeric.compare(it, text)).is_ok()
            }
            Test::Extracted(..) => self.passes(Scalar::Text(text), self.null_is_true),
            Test::Between(between) => !between.is_below(text) && !between.is_above(text),
            Test::During(_) => Decimal::parse(text)
                .and_then(|time| time.floor().try_into().ok())
                .is_some_and(|time| self.passes_long(time)),
            Test::MatchesAll(patterns) => patterns.iter().all(|pattern| pattern.matches(text)),
        }
    }

    pub(super) fn passes_long(&self, value: i64) -> bool {
        match self.on_numbers(ColumnType::Long) {
            NumberTest::In(ranges) => ranges.contains(value),
            NumberTest::AsText => self.passes_text(itoa::Buffer::new().format(value)),
        }
    }

    pub(super) fn passes_double(&self, value: f64, kind: ColumnType) -> bool {
        match self.on_numbers(kind) {
            NumberTest::In(ranges) => ranges.contains(double_key(value)),
            NumberTest::AsText => self.passes_text(&crate::vector::spell_double(value, kind)),
        }
    }

    pub fn on_numbers(&self, kind: ColumnType) -> &NumberTest {
        let slot = usize::from(kind != ColumnType::Long) + usize::from(kind == ColumnType::Double);
        self.on_numbers[slot].get_or_init(|| match &self.test {
            Test::OneOf(values) if self.casts_words => keys_of(values.iter().map(|it| as_digit(it)), kind),
            Test::OneOf(values) => keys_of(values.iter().map(String::as_str), kind),
            Test::OneOfNumbers(values) => keys_of(values.iter().map(String::as_str), kind),
            Test::Between(between) if between.collation == Collation::Numeric => {
                let (lower, upper) =
                    (between.lower.as_ref().map(String::as_str), between.upper.as_ref().map(String::as_str));
                // Text that is no number sorts before all numbers.
                let lower = if least_key(lower, kind).is_some() { lower } else { Bound::Unbounded };
                NumberTest::In(Ranges::new(keys_between(lower, upper, kind)))
            }
            Test::During(intervals) => NumberTest::In(Ranges::new(intervals.iter().filter_map(|interval| {
                keys_between(
                    Bound::Included(&interval.start.to_string()),
                    Bound::Excluded(&interval.end.to_string()),
                    kind,
                )
            }))),
            Test::Between(_) | Test::MatchesAll(_) | Test::Extracted(..) => NumberTest::AsText,
        })
    }
}

impl Between {
    pub fn is_below(&self, text: &str) -> bool {
        self.is_beyond(text, &self.lower, Ordering::Less)
    }

    pub fn is_above(&self, text: &str) -> bool {
        self.is_beyond(text, &self.upper, Ordering::Greater)
    }

    fn is_beyond(&self, text: &str, bound: &Bound<String>, side: Ordering) -> bool {
        match bound {
            Bound::Included(bound) => self.collation.compare(text, bound) == side,
            Bound::Excluded(bound) => self.collation.compare(text, bound) != side.reverse(),
            Bound::Unbounded => false,
        }
    }
}

fn as_digit(text: &str) -> &str {
    let mut words = [("true", "1"), ("false", "0")].into_iter();
    words.find(|(word, _)| word.eq_ignore_ascii_case(text)).map_or(text, |(_, digit)| digit)
}

fn keys_of<'a>(values: impl Iterator<Item = &'a str>, kind: ColumnType) -> NumberTest {
    let bounds = values.map(Bound::Included);
    NumberTest::In(Ranges::new(bounds.filter_map(|bound| keys_between(bound, bound, kind))))
}

/// `None` if a bound is no number.
fn keys_between(lower: Bound<&str>, upper: Bound<&str>, kind: ColumnType) -> Option<RangeInclusive<i64>> {
    // The greatest key within an upper bound is just below the least key beyond it.
    let greatest = match upper {
        Bound::Included(bound) => least_key(Bound::Excluded(bound), kind)? - 1,
        Bound::Excluded(bound) => least_key(Bound::Included(bound), kind)? - 1,
        Bound::Unbounded => i64::MAX.into(),
    };
    let least = least_key(lower, kind)?;
    Some(least.max(i64::MIN.into()).try_into().ok()?..=greatest.min(i64::MAX.into()).try_into().ok()?)
}

/// The least key that satisfies a lower bound. Longs are compared exactly, and a float column sees
/// the bound as a float, so that `0.1` finds the rows that were loaded as `0.1`.
fn least_key(lower: Bound<&str>, kind: ColumnType) -> Option<i128> {
    let (bound, is_strict) = match lower {
        Bound::Included(bound) => (bound, false),
        Bound::Excluded(bound) => (bound, true),
        Bound::Unbounded => return Some(i64::MIN.into()),
    };
    if kind == ColumnType::Long {
        let Some(bound) = Decimal::parse(bound) else {
            // What is left is an infinity or NaN, which is the greatest of all.
            return number::parse_double(bound)
                .map(|beyond| if beyond < 0.0 { i128::MIN / 2 } else { i128::MAX / 2 });
        };
        return Some(if is_strict { bound.floor() + 1 } else { bound.ceil() });
    }
    let bound = kind.round(number::parse_double(bound)?);
    Some(i128::from(double_key(bound)) + i128::from(is_strict))
}
