//! What the filters on one column ask of its values.

use std::ops::Bound;

use dolmen_model::json::{Fields, Json};
use dolmen_model::{ColumnType, Invalid, number};

use super::filter::{FilterReader, numbers_between, read_type};
use crate::collation::Collation;
use crate::filter::{Between, Pattern, Predicate, Test};
use crate::vector::spell_double;

impl FilterReader {
    pub(super) fn read_like(&self, fields: &Fields<'_>) -> Result<Predicate, Invalid> {
        let escape = fields.optional("escape", |escape| {
            escape.text()?.parse().map_err(|_| escape.expected("one character"))
        })?;
        self.matching(&[fields.required("pattern")?], |pattern| Pattern::like(pattern, escape))
    }

    /// Reads a search query, such as `{"type": "contains", "value": "a"}`.
    pub fn search(&self, json: &Json<'_>) -> Result<Predicate, Invalid> {
        json.object(|fields| {
            let (kind, case_sensitive) = (fields.required("type")?, fields.flag("caseSensitive")?);
            let (needles, case_sensitive) = match kind.text()? {
                "contains" => (fields.get("value").map(|value| vec![value]), case_sensitive),
                "insensitive_contains" => (fields.get("value").map(|value| vec![value]), false),
                "fragment" => (fields.optional("values", Json::items)?, case_sensitive),
                "regex" => return self.matching(&[fields.required("pattern")?], Pattern::java_regex),
                "all" => (Some(Vec::new()), false),
                _ => {
                    let types = ["contains", "insensitive_contains", "fragment", "regex", "all"];
                    return Err(kind.unsupported("search type", &types));
                }
            };
            match needles {
                Some(needles) => self.matching(&needles, |needle| Pattern::contains(needle, case_sensitive)),
                // As in Druid, no text contains a null.
                None => Ok(Predicate::one_of(Vec::new())),
            }
        })
    }

    pub(super) fn matching(
        &self,
        texts: &[Json<'_>],
        compile: impl Fn(&str) -> Result<Pattern, Invalid>,
    ) -> Result<Predicate, Invalid> {
        let patterns = texts.iter().map(|text| self.pattern(text, &compile));
        Ok(Predicate::new(Test::MatchesAll(patterns.collect::<Result<_, _>>()?)))
    }

    pub(super) fn pattern(
        &self,
        text: &Json<'_>,
        compile: impl Fn(&str) -> Result<Pattern, Invalid>,
    ) -> Result<Pattern, Invalid> {
        let pattern = compile(&text.scalar_text()?).and_then(|pattern| self.patterns.admit(pattern));
        pattern.map_err(|cause| text.error(cause))
    }
}

pub fn unless_null<'a, T>(
    json: &Json<'a>,
    read: impl FnOnce(&Json<'a>) -> Result<T, Invalid>,
) -> Result<Option<T>, Invalid> {
    (!json.value().is_null()).then(|| read(json)).transpose()
}

/// Reads a value of the type `kind`, and spells it as a cast to text would.
fn read_typed(json: &Json<'_>, kind: ColumnType) -> Result<String, Invalid> {
    let text = match json.value().as_bool() {
        Some(boolean) if kind != ColumnType::String => u8::from(boolean).to_string(),
        _ => json.scalar_text()?,
    };
    let typed = match kind {
        ColumnType::String => Some(text),
        ColumnType::Long => number::parse_long(&text).map(|long| long.to_string()),
        _ => number::parse_double(&text).map(|double| spell_double(double, ColumnType::Double)),
    };
    typed.ok_or_else(|| json.expected(format_args!("a {kind}")))
}

pub fn read_equals(fields: &Fields<'_>) -> Result<Predicate, Invalid> {
    equal_to(&fields.required("matchValue")?, read_type(&fields.required("matchValueType")?)?)
}

/// A value that is no array counts as an array of itself, and a null as a null array.
pub fn read_contains_element(fields: &Fields<'_>) -> Result<Predicate, Invalid> {
    let kind = read_type(&fields.required("elementMatchValueType")?)?;
    let predicate = fields.optional("elementMatchValue", |value| equal_to(value, kind))?;
    Ok(predicate.unwrap_or_else(|| Predicate::one_of(Vec::new())))
}

fn equal_to(value: &Json<'_>, kind: ColumnType) -> Result<Predicate, Invalid> {
    let value = read_typed(value, kind)?;
    Ok(match kind {
        ColumnType::String => Predicate::one_of_strings(vec![Some(value)]),
        _ => numbers_between(Bound::Included(value.clone()), Bound::Included(value)),
    })
}

/// `None` if the list is empty, which makes the filter false even of a null.
pub fn read_in(fields: &Fields<'_>) -> Result<Option<Predicate>, Invalid> {
    let values = fields.required("values")?.list(|value| unless_null(value, Json::scalar_text))?;
    Ok((!values.is_empty()).then(|| Predicate::one_of(values)))
}

/// Like [`read_in`].
pub fn read_typed_in(fields: &Fields<'_>) -> Result<Option<Predicate>, Invalid> {
    let kind = read_type(&fields.required("matchValueType")?)?;
    let ((Some(list), None) | (None, Some(list))) = (fields.get("values"), fields.get("sortedValues")) else {
        return Err(fields.error("exactly one of \"values\" and \"sortedValues\" is needed"));
    };
    let values = list.list(|value| unless_null(value, |value| read_typed(value, kind)))?;
    let make = if kind == ColumnType::String { Predicate::one_of_strings } else { Predicate::one_of_numbers };
    Ok((!values.is_empty()).then(|| make(values)))
}

pub fn read_bound(fields: &Fields<'_>) -> Result<Predicate, Invalid> {
    fields.refuse(&["lowerOpen", "upperOpen"])?;
    let default =
        if fields.flag("alphaNumeric")? { Collation::Alphanumeric } else { Collation::Lexicographic };
    let collation = fields.optional("ordering", Collation::from_json)?.unwrap_or(default);
    let (lower, upper) = read_ends(fields, ["lowerStrict", "upperStrict"], Json::scalar_text)?;
    Ok(Predicate::new(Test::Between(Between { lower, upper, collation })))
}

pub fn read_range(fields: &Fields<'_>) -> Result<Predicate, Invalid> {
    fields.refuse(&["lowerStrict", "upperStrict"])?;
    let kind = read_type(&fields.required("matchValueType")?)?;
    let collation = if kind == ColumnType::String { Collation::Lexicographic } else { Collation::Numeric };
    let (lower, upper) = read_ends(fields, ["lowerOpen", "upperOpen"], |end| read_typed(end, kind))?;
    Ok(Predicate::new(Test::Between(Between { lower, upper, collation })))
}

fn read_ends<'a>(
    fields: &Fields<'a>,
    [lower_is_open, upper_is_open]: [&'static str; 2],
    read: impl Fn(&Json<'a>) -> Result<String, Invalid>,
) -> Result<(Bound<String>, Bound<String>), Invalid> {
    let end = |name, is_open| {
        let bound = if fields.flag(is_open)? { Bound::Excluded } else { Bound::Included };
        Ok(fields.optional(name, &read)?.map_or(Bound::Unbounded, bound))
    };
    match (end("lower", lower_is_open)?, end("upper", upper_is_open)?) {
        (Bound::Unbounded, Bound::Unbounded) => Err(fields.error("one of \"lower\" and \"upper\" is needed")),
        ends => Ok(ends),
    }
}
