//! Druid's filters.

use std::cell::RefCell;
use std::ops::Bound;
use std::sync::Arc;

use dolmen_model::json::{Fields, Json};
use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Interval, Invalid, invalid, number};

use super::derived::Registry;
use crate::collation::Collation;
use crate::filter::{Between, Filter, Pattern, PatternAllowance, Predicate, Test};
use crate::lookup::{Lookup, Lookups, NamedLookups};
use crate::vector::spell_double;

const TYPES: [&str; 17] = [
    "selector", "equals", "null", "in", "bound", "range", "like", "regex", "search", "interval", "and", "or",
    "not", "istrue", "isfalse", "true", "false",
];

/// Turns a string of a filter into what the filter tests.
type Resolve<'r, C> = &'r dyn Fn(&Json<'_>) -> Result<C, Invalid>;

/// Reads all the filters of one query.
#[derive(Default)]
pub struct FilterReader {
    pub patterns: PatternAllowance,
    pub(super) registry: Registry,
    registered: Option<Arc<dyn Lookups>>,
    named: RefCell<NamedLookups>,
}

impl FilterReader {
    pub fn with_lookups(registered: Arc<dyn Lookups>) -> Self {
        Self { registered: Some(registered), ..Self::default() }
    }

    /// A registered lookup. A name gives the same version each time, even if that is replaced meanwhile.
    #[allow(dead_code)]
    pub fn lookup(&self, name: &str) -> Result<Arc<Lookup>, Invalid> {
        let mut named = self.named.borrow_mut();
        let found = named.find(name).or_else(|| self.registered.as_ref()?.find(name));
        let found = found.ok_or_else(|| invalid!("there is no lookup named {}", quote(name)))?;
        named.0.insert(name.into(), found.clone());
        Ok(found)
    }

    /// All that [`lookup`](Self::lookup) has given.
    pub fn named_lookups(&self) -> NamedLookups {
        self.named.borrow().clone()
    }

    /// Reads a filter on stored and virtual columns.
    pub fn on_columns(&self, json: &Json<'_>) -> Result<Filter<String>, Invalid> {
        self.read_with(json, &|name| name.text().map(String::from), Some(&|source| self.truth(source)))
    }

    /// Reads a filter whose column names `resolve` looks up.
    pub fn read<C>(&self, json: &Json<'_>, resolve: Resolve<'_, C>) -> Result<Filter<C>, Invalid> {
        self.read_with(json, resolve, None)
    }

    /// Also reads `expression` filters if there is `truth_of`, which turns an expression into a column
    /// of 1, 0 and null.
    pub fn read_with<C>(
        &self,
        json: &Json<'_>,
        resolve: Resolve<'_, C>,
        truth_of: Option<Resolve<'_, C>>,
    ) -> Result<Filter<C>, Invalid> {
        json.object(|fields| {
            fields.refuse(&["extractionFn"])?;
            let kind = fields.required("type")?;
            let inner = || self.read_with(&fields.required("field")?, resolve, truth_of);
            let parts = || match fields.required("fields")? {
                list if list.items()?.is_empty() => Err(list.error("there must be at least one filter")),
                list => list.list(|part| self.read_with(part, resolve, truth_of)),
            };
            let (column, predicate) = match kind.text()? {
                "and" => return parts().map(Filter::And),
                "or" => return parts().map(Filter::Or),
                "not" => return inner().map(Filter::not),
                "istrue" => return inner().map(Filter::two_valued),
                "isfalse" => return inner().map(|inner| inner.not().two_valued()),
                "true" => return Ok(Filter::TRUE),
                "false" => return Ok(Filter::FALSE),
                "selector" => {
                    ("dimension", Predicate::one_of(vec![fields.optional("value", Json::scalar_text)?]))
                }
                "null" => ("column", Predicate::one_of(vec![None])),
                "in" => {
                    match fields.required("values")?.list(|value| unless_null(value, Json::scalar_text))? {
                        values if values.is_empty() => return Ok(Filter::FALSE),
                        values => ("dimension", Predicate::one_of(values)),
                    }
                }
                "equals" => ("column", read_equals(fields)?),
                "bound" => ("dimension", read_bound(fields)?),
                "range" => ("column", read_range(fields)?),
                "interval" => (
                    "dimension",
                    Predicate::new(Test::During(Interval::list_from_json(&fields.required("intervals")?)?)),
                ),
                "like" => ("dimension", self.read_like(fields)?),
                "regex" => ("dimension", self.patterns(&[fields.required("pattern")?], Pattern::java_regex)?),
                "search" => ("dimension", fields.required("query")?.object(|query| self.read_search(query))?),
                "expression" if let Some(truth_of) = truth_of => {
                    let is_true = Predicate::one_of(vec![Some("1".into())]);
                    return Ok(Filter::leaf(truth_of(&fields.required("expression")?)?, is_true));
                }
                _ => {
                    let types: Vec<_> = TYPES.into_iter().chain(truth_of.and(Some("expression"))).collect();
                    return Err(kind.unsupported("filter type", &types));
                }
            };
            Ok(Filter::leaf(resolve(&fields.required(column)?)?, predicate))
        })
    }

    fn read_like(&self, fields: &Fields<'_>) -> Result<Predicate, Invalid> {
        let escape = fields.optional("escape", |escape| {
            escape.text()?.parse().map_err(|_| escape.expected("one character"))
        })?;
        self.patterns(&[fields.required("pattern")?], |pattern| Pattern::like(pattern, escape))
    }

    fn read_search(&self, fields: &Fields<'_>) -> Result<Predicate, Invalid> {
        let (kind, case_sensitive) = (fields.required("type")?, fields.flag("caseSensitive")?);
        let contains = |needle: &str| Pattern::contains(needle, case_sensitive);
        match kind.text()? {
            "contains" => self.patterns(&[fields.required("value")?], contains),
            "insensitive_contains" => {
                self.patterns(&[fields.required("value")?], |needle| Pattern::contains(needle, false))
            }
            "fragment" => self.patterns(&fields.required("values")?.items()?, contains),
            "regex" => self.patterns(&[fields.required("pattern")?], Pattern::java_regex),
            "all" => self.patterns(&[], contains),
            _ => Err(kind.unsupported(
                "search type",
                &["contains", "insensitive_contains", "fragment", "regex", "all"],
            )),
        }
    }

    fn patterns(
        &self,
        texts: &[Json<'_>],
        compile: impl Fn(&str) -> Result<Pattern, Invalid>,
    ) -> Result<Predicate, Invalid> {
        let compile = |text: &Json<'_>| {
            let pattern = compile(&text.scalar_text()?).and_then(|pattern| self.patterns.admit(pattern));
            pattern.map_err(|cause| text.error(cause))
        };
        Ok(Predicate::new(Test::MatchesAll(texts.iter().map(compile).collect::<Result<_, _>>()?)))
    }
}

fn unless_null<'a, T>(
    json: &Json<'a>,
    read: impl FnOnce(&Json<'a>) -> Result<T, Invalid>,
) -> Result<Option<T>, Invalid> {
    (!json.value().is_null()).then(|| read(json)).transpose()
}

pub fn read_type(json: &Json<'_>) -> Result<ColumnType, Invalid> {
    ColumnType::named(json.text()?)
        .ok_or_else(|| json.unsupported("type", &["STRING", "LONG", "FLOAT", "DOUBLE"]))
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

fn read_equals(fields: &Fields<'_>) -> Result<Predicate, Invalid> {
    let kind = read_type(&fields.required("matchValueType")?)?;
    let value = read_typed(&fields.required("matchValue")?, kind)?;
    Ok(match kind {
        ColumnType::String => Predicate::one_of(vec![Some(value)]),
        _ => numbers_between(Bound::Included(value.clone()), Bound::Included(value)),
    })
}

pub fn numbers_between(lower: Bound<String>, upper: Bound<String>) -> Predicate {
    Predicate::new(Test::Between(Between { lower, upper, collation: Collation::Numeric }))
}

fn read_bound(fields: &Fields<'_>) -> Result<Predicate, Invalid> {
    fields.refuse(&["lowerOpen", "upperOpen"])?;
    let default =
        if fields.flag("alphaNumeric")? { Collation::Alphanumeric } else { Collation::Lexicographic };
    let collation = fields.optional("ordering", Collation::from_json)?.unwrap_or(default);
    let (lower, upper) = read_ends(fields, ["lowerStrict", "upperStrict"], Json::scalar_text)?;
    Ok(Predicate::new(Test::Between(Between { lower, upper, collation })))
}

fn read_range(fields: &Fields<'_>) -> Result<Predicate, Invalid> {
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
