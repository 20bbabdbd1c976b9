//! Aggregators and post-aggregators.

use dolmen_model::json::{Fields, Json};
use dolmen_model::{Fold, Invalid};

use super::Query;
use super::filter::FilterReader;
use super::names::Names;
use crate::filter::Filter;
use crate::plan::{Aggregator, Formula, Measure, Operator, Output, PostAggregator};

const AGGREGATORS: [&str; 12] = [
    "count",
    "longSum",
    "longMin",
    "longMax",
    "doubleSum",
    "doubleMin",
    "doubleMax",
    "floatSum",
    "floatMin",
    "floatMax",
    "filtered",
    "grouping",
];

pub(super) fn read_aggregator(json: &Json<'_>, query: &Query<'_, '_>) -> Result<Aggregator, Invalid> {
    read_named_aggregator(json, &query.filters, None)
}

/// Reads a query's post-aggregators, and adds them to `names`.
pub(super) fn read_post_aggregators(
    query: &Query<'_, '_>,
    _aggregators: &[Aggregator],
    names: &mut Names,
) -> Result<Vec<PostAggregator>, Invalid> {
    let items = query.fields.list("postAggregations", |item| Ok(item.clone()))?;
    names.declare(&items, Output::Post, read_post_aggregator, |it| &it.name)
}

/// The name of a filtered aggregator, if it has one, replaces that of the one inside.
fn read_named_aggregator<'a>(
    json: &Json<'a>,
    filters: &FilterReader,
    outer_name: Option<&'a str>,
) -> Result<Aggregator, Invalid> {
    json.object(|fields| {
        let kind = fields.required("type")?;
        let own_name = fields.optional("name", Json::text)?;
        let name = outer_name.or(own_name);
        let measure = match (kind.text()?, Fold::of_aggregator(kind.text()?)) {
            ("filtered", _) => {
                let filter = filters.on_columns(&fields.required("filter")?)?;
                let inner = read_named_aggregator(
                    &fields.required("aggregator")?,
                    filters,
                    name.filter(|name| !name.is_empty()),
                )?;
                return Ok(Aggregator {
                    filter: Some(Filter::And([filter].into_iter().chain(inner.filter).collect())),
                    ..inner
                });
            }
            // The value of a `grouping` is put in when the groups are finished.
            ("count" | "grouping", _) => None,
            (_, Some((kind, fold))) => {
                fields.refuse(&["expression"])?;
                Some(Measure { column: fields.required("fieldName")?.text()?.into(), kind, fold })
            }
            _ => return Err(kind.unsupported("aggregator type", &AGGREGATORS)),
        };
        let name = name.map_or_else(|| fields.required("name")?.text(), Ok)?;
        Ok(Aggregator { name: name.into(), measure, filter: None })
    })
}

fn read_post_aggregator(json: &Json<'_>, names: &Names) -> Result<PostAggregator, Invalid> {
    json.object(|fields| {
        let formula = read_formula(fields, names)?;
        let numeric_first =
            fields.optional("ordering", |it| it.choice("ordering", &[("numericFirst", ())]))?.is_some();
        Ok(PostAggregator { name: fields.required("name")?.text()?.into(), formula, numeric_first })
    })
}

fn read_formula(fields: &Fields<'_>, names: &Names) -> Result<Formula, Invalid> {
    let kind = fields.required("type")?;
    match kind.text()? {
        "fieldAccess" | "finalizingFieldAccess" => {
            names.find(&fields.required("fieldName")?).map(Formula::Field)
        }
        "constant" => {
            let json = fields.required("value")?;
            let text = json.scalar_text()?;
            let long = text.parse().ok().map(Formula::Long);
            long.or_else(|| dolmen_model::number::parse_double(&text).map(Formula::Double))
                .ok_or_else(|| json.expected("a number"))
        }
        "arithmetic" => {
            let operators = [
                ("+", Operator::Add),
                ("-", Operator::Subtract),
                ("*", Operator::Multiply),
                ("/", Operator::Divide),
                ("quotient", Operator::Quotient),
                ("pow", Operator::Power),
            ];
            let (operator, list) =
                (fields.required("fn")?.choice("operator", &operators)?, fields.required("fields")?);
            match list.list(|operand| operand.object(|operand| read_formula(operand, names)))? {
                operands if operands.len() < 2 => Err(list.error("arithmetic needs at least two fields")),
                operands => Ok(Formula::Arithmetic(operator, operands)),
            }
        }
        _ => Err(kind.unsupported(
            "post-aggregator type",
            &["arithmetic", "fieldAccess", "finalizingFieldAccess", "constant"],
        )),
    }
}
