//! Druid's JSON to a [`Plan`]. Everything that can be wrong with a query is found here, before any
//! data is read, and every error names its field.

mod aggregator;
mod context;
mod derived;
mod dimension;
mod extraction;
mod filter;
mod grouping;
mod having;
mod metadata;
mod names;
mod predicate;
mod scan;
mod search;
mod source;
mod subtotals;

use std::rc::Rc;
use std::sync::Arc;

use context::Nest;
use dolmen_model::json::{Fields, Json};
use dolmen_model::{Interval, Invalid, invalid};
pub(crate) use filter::FilterReader;
use serde_json::Value;

use crate::filter::Filter;
use crate::fingerprint;
use crate::lookup::{Lookups, NamedLookups};
use crate::plan::{Body, Input, Limit, Plan};

const TYPES: [&str; 8] = [
    "timeseries",
    "topN",
    "groupBy",
    "scan",
    "search",
    "timeBoundary",
    "dataSourceMetadata",
    "segmentMetadata",
];

/// One query as it is being read.
struct Query<'a, 'f> {
    fields: &'f Fields<'a>,
    context: Fields<'a>,
    /// Nested queries share it, and so its limits.
    filters: Rc<FilterReader>,
    nest: Nest,
}

impl Plan {
    /// Checks and lowers a native query that names no registered lookup.
    pub fn from_json(query: &Value) -> Result<Self, Invalid> {
        Self::from_json_with(query, Arc::new(NamedLookups::default()))
    }

    /// Checks and lowers a native query. The plan keeps those of `lookups` that it names.
    pub fn from_json_with(query: &Value, lookups: Arc<dyn Lookups>) -> Result<Self, Invalid> {
        read_plan(&Json::root(query), &Rc::new(FilterReader::with_lookups(lookups)), Nest::default())
    }

    /// Makes the plan whose [`source`](Self::source) is `text`.
    pub fn from_source(text: &str) -> Result<Self, Invalid> {
        Self::from_source_with(text, &NamedLookups::default())
    }

    /// Also takes a [brief source](Self::brief_source), if `own` has the same version of its lookups.
    pub fn from_source_with(text: &str, own: &dyn Lookups) -> Result<Self, Invalid> {
        let mut values = serde_json::Deserializer::from_str(text).into_iter();
        let query = values.next().transpose().map_err(|cause| invalid!("the query is not JSON: {cause}"))?;
        Self::from_json_with(&query.unwrap_or_default(), Arc::new(NamedLookups::read(values, own)?))
    }

    /// The same query, to be run by spilling. The results of its segments would be too large to cache.
    pub(crate) fn to_spill(&self) -> Result<Self, Invalid> {
        let mut query: Value =
            serde_json::from_str(&self.source).map_err(|cause| invalid!("the query is not JSON: {cause}"))?;
        for (key, value) in [(context::SPILLS, true), ("useCache", false), ("populateCache", false)] {
            query["context"][key] = value.into();
        }
        Self::from_json_with(&query, Arc::new(self.lookups.clone()))
    }
}

fn read_plan(json: &Json<'_>, filters: &Rc<FilterReader>, mut nest: Nest) -> Result<Plan, Invalid> {
    let no_context = Value::Object(Default::default());
    json.object(|fields| {
        let kind = fields.required("queryType")?;
        if !TYPES.contains(&kind.text()?) {
            return Err(kind.unsupported("query type", &TYPES));
        }
        let context = fields.get("context").unwrap_or(Json::root(&no_context)).fields()?;
        nest.take_keys(&context)?;
        let query = Query { fields, context, filters: filters.clone(), nest };
        // A subquery is read first, so that it does not see this one's virtual columns.
        let (data_source, input) = source::read(&fields.required("dataSource")?, &query)?;
        filters.declare_virtual_columns(fields)?;
        let intervals = match (fields.get("intervals"), kind.text()?) {
            (None, "timeBoundary" | "dataSourceMetadata" | "segmentMetadata") => vec![Interval::ETERNITY],
            _ => read_intervals(&fields.required("intervals")?)?,
        };
        let filter = fields.optional("filter", |filter| filters.on_columns(filter))?.unwrap_or(Filter::TRUE);
        let body = read_body(kind.text()?, &query, &input)?;
        let context = match &input {
            Input::Query(subquery) => subquery.plan.context.clone(),
            _ => query.nest.context()?,
        };
        // Only a plan that reads tables goes to other nodes, and a text at every depth would take much memory.
        let is_sent = matches!(input, Input::Tables(_));
        let source =
            if is_sent || query.nest.depth == 0 { query.nest.source_of(json.value()) } else { String::new() };
        // These come last, when all that can name a lookup or have an expression has been read.
        let (lookups, virtual_columns) = (filters.named_lookups(), filters.virtual_columns(&filter));
        let digest = if is_sent { lookups.mix_into(fingerprint::digest(json.value())) } else { [0; 32] };
        let whole_source = Default::default();
        Ok(Plan {
            data_source,
            intervals,
            context,
            input,
            filter,
            virtual_columns,
            body,
            source,
            lookups,
            whole_source,
            digest,
            workspace: query.nest.workspace.clone(),
        })
    })
}

fn read_body(kind: &str, query: &Query<'_, '_>, input: &Input) -> Result<Body, Invalid> {
    let mut grouping = match kind {
        "scan" => return Ok(Body::Rows(scan::projection(query, input)?.into())),
        "segmentMetadata" => return Ok(Body::Segments(metadata::inspection(query, input)?.into())),
        "timeseries" => grouping::timeseries(query),
        "topN" => grouping::top_n(query),
        "groupBy" => grouping::group_by(query),
        "search" => search::search(query),
        "timeBoundary" => grouping::time_boundary(query),
        _ => grouping::data_source_metadata(query),
    }?;
    grouping.layout.has_long_times = query.context.flag("serializeDateTimeAsLong")?;
    Ok(Body::Groups(grouping.into()))
}

fn read_intervals(json: &Json<'_>) -> Result<Vec<Interval>, Invalid> {
    if !json.value().is_object() {
        return Interval::list_from_json(json);
    }
    json.object(|fields| {
        fields.required("type")?.choice("kind of intervals", &[("intervals", ())])?;
        Interval::list_from_json(&fields.required("intervals")?)
    })
}

fn read_count(json: &Json<'_>, least: i64) -> Result<usize, Invalid> {
    Ok(json.integer_in(least..=i64::MAX)?.try_into().unwrap_or(usize::MAX))
}

/// Reads `offset` and `limit`. Where `least` lets a limit be zero, that means none.
fn read_limit(fields: &Fields<'_>, least: i64) -> Result<Limit, Invalid> {
    Ok(Limit {
        offset: fields.optional("offset", |offset| read_count(offset, 0))?.unwrap_or(0),
        count: fields
            .optional("limit", |limit| read_count(limit, least))?
            .filter(|&count| count > 0)
            .unwrap_or(usize::MAX),
    })
}
