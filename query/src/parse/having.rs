//! Druid's having specs, as filters on the result. Unlike filters they have two values: a
//! comparison with null is false, so its `not` is true.

use std::ops::Bound::{Excluded, Included, Unbounded};

use dolmen_model::json::Json;
use dolmen_model::{Invalid, number};

use super::filter::{FilterReader, numbers_between};
use super::names::Names;
use crate::filter::{Filter, Predicate};
use crate::plan::Output;

const TYPES: [&str; 10] =
    ["greaterThan", "lessThan", "equalTo", "dimSelector", "filter", "and", "or", "not", "always", "never"];

pub fn read(json: &Json<'_>, names: &Names, filters: &FilterReader) -> Result<Filter<Output>, Invalid> {
    json.object(|fields| {
        let kind = fields.required("type")?;
        let parts = || fields.list("havingSpecs", |part| read(part, names, filters));
        let filter = match kind.text()? {
            "and" => Filter::And(parts()?),
            "or" => Filter::Or(parts()?),
            "not" => read(&fields.required("havingSpec")?, names, filters)?.not(),
            "always" => Filter::TRUE,
            "never" => Filter::FALSE,
            "filter" => filters.read(&fields.required("filter")?, &|name| names.find(name))?,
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
