//! Druid's having specs, as filters on the result. Unlike filters they have two values: a
//! comparison with null is false, so its `not` is true.

use std::cell::RefCell;
use std::ops::Bound::{Excluded, Included, Unbounded};

use dolmen_model::json::Json;
use dolmen_model::{Invalid, number};

use super::filter::{FilterReader, Resolve, numbers_between};
use super::names::{COLUMNS_MAX, Names};
use crate::filter::{Filter, Predicate};
use crate::plan::{Formula, Output};

const TYPES: [&str; 10] =
    ["greaterThan", "lessThan", "equalTo", "dimSelector", "filter", "and", "or", "not", "always", "never"];

/// Also gives the formula of each expression that it tests.
pub fn read(
    json: &Json<'_>,
    names: &Names,
    filters: &FilterReader,
) -> Result<(Filter<Output>, Vec<Formula>), Invalid> {
    let conditions = RefCell::new(Vec::new());
    let truth_of = |source: &Json<'_>| {
        let (expression, mut conditions) =
            (filters.expression(source)?.into_truth(), conditions.borrow_mut());
        if conditions.len() == COLUMNS_MAX {
            return Err(source.error(format_args!("a having may have {COLUMNS_MAX} expressions at most")));
        }
        let columns = expression.columns().iter().map(|name| names.find_in(source, name).map(Formula::Field));
        let columns = columns.collect::<Result<_, _>>()?;
        conditions.push(Formula::Expression(expression, None, columns));
        Ok(Output::Condition(conditions.len() - 1))
    };
    let filter = read_spec(json, names, filters, &truth_of)?;
    Ok((filter, conditions.into_inner()))
}

fn read_spec(
    json: &Json<'_>,
    names: &Names,
    filters: &FilterReader,
    truth_of: Resolve<'_, Output>,
) -> Result<Filter<Output>, Invalid> {
    json.object(|fields| {
        let kind = fields.required("type")?;
        let parts = || fields.list("havingSpecs", |part| read_spec(part, names, filters, truth_of));
        let filter = match kind.text()? {
            "and" => Filter::And(parts()?),
            "or" => Filter::Or(parts()?),
            "not" => read_spec(&fields.required("havingSpec")?, names, filters, truth_of)?.not(),
            "always" => Filter::TRUE,
            "never" => Filter::FALSE,
            "filter" => filters.read(&fields.required("filter")?, &|name| names.find(name), truth_of)?,
            "dimSelector" => {
                // Here alone, Druid takes the empty string for null, and extracts nothing from a null.
                let column = names.find(&fields.required("dimension")?)?;
                let is_null = Filter::leaf(column, Predicate::one_of(vec![None]));
                let extraction = filters.extraction(fields)?;
                let is_among = |values| Filter::leaf(column, Predicate::one_of(values).after(extraction));
                match fields.optional("value", Json::scalar_text)?.filter(|value| !value.is_empty()) {
                    None => Filter::Or(vec![is_null, is_among(vec![None, Some(String::new())])]),
                    value => Filter::And(vec![is_null.not(), is_among(vec![value])]),
                }
            }
            comparison @ ("greaterThan" | "lessThan" | "equalTo") => {
                let predicate = match (comparison, fields.optional("value", read_number)?) {
                    ("equalTo", None) => Predicate::one_of(vec![None]),
                    (_, None) => return Err(fields.error("the field \"value\" is missing")),
                    ("greaterThan", Some(value)) => numbers_between(Excluded(value), Unbounded),
                    ("lessThan", Some(value)) => numbers_between(Unbounded, Excluded(value)),
                    (_, Some(value)) => numbers_between(Included(value.clone()), Included(value)),
                };
                Filter::leaf(names.find(&fields.required("aggregation")?)?, predicate)
            }
            _ => return Err(kind.unsupported("having type", &TYPES)),
        };
        Ok(filter.two_valued())
    })
}

fn read_number(json: &Json<'_>) -> Result<String, Invalid> {
    json.scalar_text()
        .ok()
        .filter(|text| number::parse_double(text).is_some())
        .ok_or_else(|| json.expected("a number"))
}
