//! Aggregators and post-aggregators.

mod post;
mod sketch;
mod sketch_post;

use dolmen_model::json::{Fields, Json};
use dolmen_model::{ColumnType, Fold, Invalid};
pub(super) use post::read_post_aggregators;

use super::Query;
use super::filter::FilterReader;
use crate::filter::Filter;
use crate::plan::{Aggregator, Choosing, Measure, Which};

const TYPES: [&str; 14] = [
    "count",
    "{long,float,double}{Sum,Min,Max}",
    "min",
    "max",
    "doubleMean",
    "{long,float,double,string}{First,Last,Any}",
    "cardinality",
    "hyperUnique",
    "HLLSketchBuild",
    "HLLSketchMerge",
    "thetaSketch",
    "quantilesDoublesSketch",
    "grouping",
    "filtered",
];

/// Druid's default.
const TEXT_BYTES: i64 = 1024;

pub(super) fn read_aggregator(json: &Json<'_>, query: &Query<'_, '_>) -> Result<Aggregator, Invalid> {
    let shows_state = query.context.optional("finalize", Json::boolean)? == Some(false);
    read_named_aggregator(json, &query.filters, shows_state, None)
}

/// The name of a filtered aggregator, if it has one, replaces that of the one inside.
fn read_named_aggregator<'a>(
    json: &Json<'a>,
    filters: &FilterReader,
    shows_state: bool,
    outer_name: Option<&'a str>,
) -> Result<Aggregator, Invalid> {
    json.object(|fields| {
        let kind = fields.required("type")?;
        let own_name = fields.optional("name", Json::text)?;
        let name = outer_name.or(own_name);
        let measure = match kind.text()? {
            "filtered" => {
                let filter = filters.on_columns(&fields.required("filter")?)?;
                let inner = read_named_aggregator(
                    &fields.required("aggregator")?,
                    filters,
                    shows_state,
                    name.filter(|name| !name.is_empty()),
                )?;
                return Ok(Aggregator {
                    filter: Some(Filter::And([filter].into_iter().chain(inner.filter).collect())),
                    ..inner
                });
            }
            // The value of a `grouping` is put in when the groups are finished.
            "count" | "grouping" => None,
            _ => Some(read_measure(&kind, fields, filters, shows_state)?),
        };
        let name = name.map_or_else(|| fields.required("name")?.text(), Ok)?;
        Ok(Aggregator { name: name.into(), measure, filter: None })
    })
}

fn read_measure(
    kind: &Json<'_>,
    fields: &Fields<'_>,
    filters: &FilterReader,
    shows_state: bool,
) -> Result<Measure, Invalid> {
    let name = match kind.text()? {
        // Druid has dropped these names, but clients still send them.
        "min" => "doubleMin",
        "max" => "doubleMax",
        name => name,
    };
    if let Some((kind, fold)) = Fold::of_aggregator(name) {
        return Ok(Measure::Fold { column: read_input(fields, filters, Some(kind))?, kind, fold });
    }
    if name == "doubleMean" {
        return Ok(Measure::Mean {
            column: read_input(fields, filters, Some(ColumnType::Double))?,
            shows_state,
        });
    }
    if let Some((kind, which)) = choice_of(name) {
        let text_bytes = fields.optional("maxStringBytes", |it| it.integer_in(0..=i32::MAX.into()))?;
        return Ok(Measure::Choice(Choosing {
            column: read_input(fields, filters, None)?,
            which,
            time_column: fields.optional("timeColumn", Json::text)?.map(String::from),
            kind,
            text_bytes_max: text_bytes.unwrap_or(TEXT_BYTES) as usize,
            joins_lists: fields.optional("aggregateMultipleValues", Json::boolean)?.unwrap_or(true),
            shows_state,
        }));
    }
    let sketching = sketch::read(name, fields, filters, shows_state)?;
    sketching.map(Measure::Sketch).ok_or_else(|| kind.unsupported("aggregator type", &TYPES))
}

/// The column that an aggregator reads, which may be that of an expression. If that gives
/// text, it is read as a `kind` of number.
fn read_input(
    fields: &Fields<'_>,
    filters: &FilterReader,
    kind: Option<ColumnType>,
) -> Result<String, Invalid> {
    match (fields.get("fieldName"), fields.get("expression")) {
        (Some(_), Some(expression)) => Err(expression.error("give either this or \"fieldName\", not both")),
        (None, Some(expression)) => filters.derived(&expression, kind),
        _ => Ok(fields.required("fieldName")?.text()?.into()),
    }
}

fn choice_of(name: &str) -> Option<(ColumnType, Which)> {
    let (kind, which) = name.split_at(name.find(|letter: char| letter.is_ascii_uppercase())?);
    let kind = match kind {
        "long" => ColumnType::Long,
        "float" => ColumnType::Float,
        "double" => ColumnType::Double,
        "string" => ColumnType::String,
        _ => return None,
    };
    match which {
        "First" => Some((kind, Which::First)),
        "Last" => Some((kind, Which::Last)),
        "Any" => Some((kind, Which::Any)),
        _ => None,
    }
}
