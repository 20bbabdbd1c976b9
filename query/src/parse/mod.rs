//! Druid's JSON to a [`Plan`]. Everything that can be wrong with a query is found here, before any
//! data is read, and every error names its field.

mod aggregator;
mod derived;
mod dimension;
mod extraction;
mod filter;
mod grouping;
mod having;
mod names;
mod predicate;
mod scan;

use std::sync::Arc;
use std::time::Duration;

use dolmen_model::json::{Fields, Json};
use dolmen_model::{Interval, Invalid, invalid};
pub(crate) use filter::FilterReader;
use serde_json::Value;

use crate::filter::Filter;
use crate::fingerprint;
use crate::lookup::{Lookups, NamedLookups};
use crate::plan::{Body, Context, Limit, Plan};

/// Druid's default.
const TIMEOUT_MILLIS: i64 = 300_000;

/// One query as it is being read.
struct Query<'a, 'f> {
    fields: &'f Fields<'a>,
    context: Fields<'a>,
    filters: FilterReader,
}

impl Plan {
    /// Checks and lowers a native query that names no registered lookup.
    pub fn from_json(query: &Value) -> Result<Self, Invalid> {
        Self::from_json_with(query, Arc::new(NamedLookups::default()))
    }

    /// Checks and lowers a native query. The plan keeps those of `lookups` that it names.
    pub fn from_json_with(query: &Value, lookups: Arc<dyn Lookups>) -> Result<Self, Invalid> {
        let (source, digest) = (query.to_string(), fingerprint::digest(query));
        let no_context = Value::Object(Default::default());
        Json::root(query).object(|fields| {
            let kind = fields.required("queryType")?;
            let context = fields.get("context").unwrap_or(Json::root(&no_context)).fields()?;
            let query = Query { fields, context, filters: FilterReader::with_lookups(lookups) };
            let lower = match kind.text()? {
                "timeseries" => {
                    |query: &Query<'_, '_>| grouping::timeseries(query).map(|it| Body::Groups(it.into()))
                }
                "topN" => |query: &Query<'_, '_>| grouping::top_n(query).map(|it| Body::Groups(it.into())),
                "groupBy" => {
                    |query: &Query<'_, '_>| grouping::group_by(query).map(|it| Body::Groups(it.into()))
                }
                "timeBoundary" => {
                    |query: &Query<'_, '_>| grouping::time_boundary(query).map(|it| Body::Groups(it.into()))
                }
                "scan" => |query: &Query<'_, '_>| scan::projection(query).map(|it| Body::Rows(it.into())),
                _ => {
                    return Err(kind.unsupported(
                        "query type",
                        &["timeseries", "topN", "groupBy", "scan", "timeBoundary"],
                    ));
                }
            };
            query.filters.declare_virtual_columns(fields)?;
            let mut plan = Self {
                data_source: read_data_source(&fields.required("dataSource")?)?,
                intervals: match fields.get("intervals") {
                    None if kind.text()? == "timeBoundary" => vec![Interval::ETERNITY],
                    _ => read_intervals(&fields.required("intervals")?)?,
                },
                context: read_context(&query.context)?,
                filter: fields
                    .optional("filter", |filter| query.filters.on_columns(filter))?
                    .unwrap_or(Filter::TRUE),
                body: lower(&query)?,
                virtual_columns: Default::default(),
                // These come last, when all that can name a lookup has been read.
                lookups: query.filters.named_lookups(),
                digest: query.filters.named_lookups().mix_into(digest),
                source,
                whole_source: Default::default(),
            };
            plan.virtual_columns = query.filters.virtual_columns(&plan.filter);
            Ok(plan)
        })
    }

    /// Makes the plan whose [`source`](Self::source) is `text`.
    pub fn from_source(text: &str) -> Result<Self, Invalid> {
        let mut values = serde_json::Deserializer::from_str(text).into_iter();
        let query = values.next().transpose().map_err(|cause| invalid!("the query is not JSON: {cause}"))?;
        Self::from_json_with(&query.unwrap_or_default(), Arc::new(NamedLookups::read(values)?))
    }
}

fn read_data_source(json: &Json<'_>) -> Result<String, Invalid> {
    if let Value::String(name) = json.value() {
        return Ok(name.clone());
    }
    json.object(|fields| match fields.get("type") {
        Some(kind) if kind.text()? != "table" => Err(kind.unsupported("data source type", &["table"])),
        _ => Ok(fields.required("name")?.text()?.into()),
    })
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

fn read_context(context: &Fields<'_>) -> Result<Context, Invalid> {
    context.refuse(&[
        "bySegment",
        "grandTotal",
        "resultAsArray",
        "serializeDateTimeAsLong",
        "timestampResultField",
    ])?;
    let priority =
        context.optional("priority", |priority| priority.integer_in(i32::MIN.into()..=i32::MAX.into()))?;
    let timeout =
        context.optional("timeout", |timeout| timeout.integer_in(0..=i64::MAX))?.unwrap_or(TIMEOUT_MILLIS);
    let unless_off = |key| context.optional(key, Json::boolean).map(|flag| flag.unwrap_or(true));
    Ok(Context {
        query_id: context.optional("queryId", Json::scalar_text)?,
        priority: priority.unwrap_or(0) as i32,
        timeout: (timeout > 0).then(|| Duration::from_millis(timeout as u64)),
        use_block_statistics: unless_off("useBlockStatistics")?,
        use_cache: unless_off("useCache")?,
        populate_cache: unless_off("populateCache")?,
        allow_stale: unless_off("allowStale")?,
        allow_partial: context.flag("returnPartialResults")?,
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
