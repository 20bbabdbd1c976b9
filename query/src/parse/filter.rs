//! Druid's filters.

use std::cell::RefCell;
use std::ops::Bound;
use std::sync::Arc;

use dolmen_model::json::Json;
use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Interval, Invalid, invalid};

use super::derived::Registry;
use super::dimension::read_spec;
use super::predicate::{read_bound, read_contains_element, read_equals, read_in, read_range, read_typed_in};
use crate::collation::Collation;
use crate::filter::{Between, Filter, Operand, Pattern, PatternAllowance, Predicate, Test};
use crate::lookup::{Lookup, Lookups, NamedLookups};

const TYPES: [&str; 22] = [
    "selector",
    "equals",
    "null",
    "in",
    "inType",
    "arrayContainsElement",
    "extraction",
    "columnComparison",
    "bound",
    "range",
    "like",
    "regex",
    "search",
    "interval",
    "expression",
    "and",
    "or",
    "not",
    "istrue",
    "isfalse",
    "true",
    "false",
];
/// Those that take an `extractionFn`.
const EXTRACTING: [&str; 8] =
    ["selector", "extraction", "in", "bound", "interval", "like", "regex", "search"];
/// Each two are compared.
const OPERANDS_MAX: usize = 32;

/// Turns a string of a filter into what the filter tests.
pub type Resolve<'r, C> = &'r dyn Fn(&Json<'_>) -> Result<C, Invalid>;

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
    pub fn lookup(&self, name: &str) -> Result<Arc<Lookup>, Invalid> {
        let Some(registered) = &self.registered else {
            return Err(invalid!("the registered lookup {} can be used in queries only", quote(name)));
        };
        let mut named = self.named.borrow_mut();
        let found = named.find(name).or_else(|| registered.find(name));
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
        self.read(json, &|name| name.text().map(String::from), &|source| self.truth(source))
    }

    /// Reads a filter whose column names `resolve` looks up. `truth_of` turns an expression into a column
    /// of 1, 0 and null.
    pub fn read<C>(
        &self,
        json: &Json<'_>,
        resolve: Resolve<'_, C>,
        truth_of: Resolve<'_, C>,
    ) -> Result<Filter<C>, Invalid> {
        json.object(|fields| {
            let kind = fields.required("type")?;
            if !EXTRACTING.contains(&kind.text()?) {
                fields.refuse(&["extractionFn"])?;
            }
            let inner = || self.read(&fields.required("field")?, resolve, truth_of);
            let parts = || match fields.required("fields")? {
                list if list.items()?.is_empty() => Err(list.error("there must be at least one filter")),
                list => list.list(|part| self.read(part, resolve, truth_of)),
            };
            let (column, predicate) = match kind.text()? {
                "and" => return parts().map(Filter::And),
                "or" => return parts().map(Filter::Or),
                "not" => return inner().map(Filter::not),
                "istrue" => return inner().map(Filter::two_valued),
                "isfalse" => return inner().map(|inner| inner.not().two_valued()),
                "true" => return Ok(Filter::TRUE),
                "false" => return Ok(Filter::FALSE),
                "columnComparison" => return self.read_comparison(&fields.required("dimensions")?, resolve),
                "selector" | "extraction" => {
                    ("dimension", Predicate::one_of(vec![fields.optional("value", Json::scalar_text)?]))
                }
                "null" => ("column", Predicate::one_of(vec![None])),
                "in" => match read_in(fields)? {
                    Some(predicate) => ("dimension", predicate),
                    None => return Ok(Filter::FALSE),
                },
                "inType" => match read_typed_in(fields)? {
                    Some(predicate) => ("column", predicate),
                    None => return Ok(Filter::FALSE),
                },
                "arrayContainsElement" => ("column", read_contains_element(fields)?),
                "equals" => ("column", read_equals(fields)?),
                "bound" => ("dimension", read_bound(fields)?),
                "range" => ("column", read_range(fields)?),
                "interval" => (
                    "dimension",
                    Predicate::new(Test::During(Interval::list_from_json(&fields.required("intervals")?)?)),
                ),
                "like" => ("dimension", self.read_like(fields)?),
                "regex" => ("dimension", self.matching(&[fields.required("pattern")?], Pattern::java_regex)?),
                "search" => ("dimension", self.search(&fields.required("query")?)?),
                "expression" => {
                    let is_true = Predicate::one_of(vec![Some("1".into())]);
                    return Ok(Filter::leaf(truth_of(&fields.required("expression")?)?, is_true));
                }
                _ => return Err(kind.unsupported("filter type", &TYPES)),
            };
            Ok(Filter::leaf(resolve(&fields.required(column)?)?, predicate.after(self.extraction(fields)?)))
        })
    }

    /// As in Druid, the values are compared before any cast to an `outputType`.
    fn read_comparison<C>(&self, list: &Json<'_>, resolve: Resolve<'_, C>) -> Result<Filter<C>, Invalid> {
        if !(2..=OPERANDS_MAX).contains(&list.items()?.len()) {
            return Err(list.error(format_args!("there must be 2 to {OPERANDS_MAX} dimensions")));
        }
        let operands = list.list(|json| {
            let spec = read_spec(json, self)?;
            Ok(Operand { column: resolve(&spec.column)?, extraction: spec.extraction.into() })
        });
        operands.map(Filter::Same)
    }
}

pub fn read_type(json: &Json<'_>) -> Result<ColumnType, Invalid> {
    ColumnType::named(json.text()?)
        .ok_or_else(|| json.unsupported("type", &["STRING", "LONG", "FLOAT", "DOUBLE"]))
}

pub fn numbers_between(lower: Bound<String>, upper: Bound<String>) -> Predicate {
    Predicate::new(Test::Between(Between { lower, upper, collation: Collation::Numeric }))
}
