//! The broker's account of the data sources and their columns.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use dolmen_model::Interval;
use dolmen_query::Plan;
use dolmen_roles::{Error, Node};
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::{Map, Value, json};

use crate::coordinator::Params;
use crate::error::ApiError;
use crate::query::headers;

/// What a tree of values takes for each byte of its text, about.
const BYTES_PER_TEXT_BYTE: usize = 16;

type Answer = Result<Response, ApiError>;

pub async fn list(State(node): State<Arc<Node>>, params: Params) -> Answer {
    let (mut names, caveats) = node.broker.data_sources_with_caveats().await?;
    names.retain(|name| params.caller.sees(name));
    Ok((headers(&caveats), Json(names)).into_response())
}

pub async fn columns(State(node): State<Arc<Node>>, params: Params) -> Answer {
    let is_full = params.has("full");
    let show = |analyses: &[Value]| if is_full { by_interval(analyses) } else { describe(analyses) };
    analyse(&node, &params, !is_full, show).await
}

pub async fn dimensions(State(node): State<Arc<Node>>, params: Params) -> Answer {
    analyse(&node, &params, true, |analyses| describe(analyses)["dimensions"].take()).await
}

pub async fn metrics(State(node): State<Arc<Node>>, params: Params) -> Answer {
    analyse(&node, &params, true, |analyses| describe(analyses)["metrics"].take()).await
}

/// The catalog has no columns, so this asks the segments and the streams.
async fn analyse(node: &Node, params: &Params, merges: bool, show: impl Fn(&[Value]) -> Value) -> Answer {
    let plan = Plan::from_json(&json!({
        "queryType": "segmentMetadata",
        "dataSource": params.name(),
        "intervals": params.interval()?.unwrap_or(Interval::ETERNITY).to_string(),
        "analysisTypes": ["aggregators", "interval"],
        "aggregatorMergeStrategy": "lenient",
        "merge": merges,
    }))?;
    let id = format!("{:032x}", fastrand::u128(..));
    let (answer, caveats) = node.broker.answer(plan, &id, node.requests.ticket()).await?;
    let mut pieces = stream::iter([Ok(answer.head)]).chain(stream::iter(answer.rest).flatten());
    let (mut text, mut ticket) = (Vec::new(), node.requests.ticket());
    while let Some(piece) = pieces.try_next().await? {
        ticket.grow(BYTES_PER_TEXT_BYTE * piece.len())?;
        text.extend(piece);
    }
    let analyses: Vec<Value> =
        serde_json::from_slice(&text).map_err(|cause| Error::Fault(format!("internal error: {cause}")))?;
    Ok((headers(&caveats), Json(show(&analyses))).into_response())
}

/// A metric is a column that an aggregator made.
fn describe<'a>(analyses: impl IntoIterator<Item = &'a Value>) -> Value {
    let mut is_metric = BTreeMap::<&str, bool>::new();
    for analysis in analyses {
        let names = analysis["columns"].as_object().into_iter().flat_map(Map::keys);
        for name in names.filter(|name| *name != "__time") {
            *is_metric.entry(name).or_default() |= analysis["aggregators"].get(name).is_some();
        }
    }
    let names =
        |kind| Value::from_iter(is_metric.iter().filter(|(_, it)| **it == kind).map(|(name, _)| *name));
    json!({"dimensions": names(false), "metrics": names(true)})
}

/// Intervals that meet and have the same columns are joined.
fn by_interval(analyses: &[Value]) -> Value {
    let mut groups = BTreeMap::<_, Vec<&Value>>::new();
    for analysis in analyses {
        let intervals = analysis["intervals"].as_array().into_iter().flatten();
        for interval in intervals.filter_map(|it| Interval::parse(it.as_str()?).ok()) {
            groups.entry((interval.start, interval.end)).or_default().push(analysis);
        }
    }
    let mut runs: Vec<(Interval, Value)> = Vec::new();
    for ((start, end), group) in groups {
        let columns = describe(group);
        match runs.last_mut() {
            Some((last, same)) if last.end == start && *same == columns => last.end = end,
            _ => runs.push((Interval { start, end }, columns)),
        }
    }
    runs.into_iter().map(|(interval, columns)| (interval.to_string(), columns)).collect()
}
