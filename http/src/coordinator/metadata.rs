//! The segments as the catalog records them, whether or not they are served.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::response::Response;
use dolmen_metadata::{Action, Catalog, File, Use};
use dolmen_model::json::Json;
use dolmen_model::text::quote;
use dolmen_model::{Interval, Timestamp, time};
use dolmen_roles::Node;
use dolmen_roles::admin::{Selection, parse_segment_id};
use serde_json::{Value, json};

use super::doc::Doc;
use super::segments::{self, used};
use super::{Answer, Params, answer, servers};
use crate::body::read_json;
use crate::error::ApiError;

const INTERVALS_MEBIBYTES_MAX: usize = 1;

pub fn data_sources<'a>(catalog: &'a Catalog, params: &'a Params, _: Timestamp) -> Answer<'a> {
    let with_unused = params.has("includeUnused") || params.has("includeDisabled");
    let listed =
        catalog.timelines().filter(|(name, _)| params.caller.sees(name)).filter(move |(_, timeline)| {
            timeline.used().next().is_some() || (with_unused && timeline.unused().len() > 0)
        });
    Ok(match params.has("full") && !with_unused {
        true => Doc::list(listed.map(|(name, _)| segments::data_source(name, used(catalog, name)))),
        false => Doc::names(listed.map(|(name, _)| name)),
    })
}

pub fn data_source<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    Ok(segments::data_source(params.name(), some_used(catalog, params.name())?))
}

pub fn segments<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    Ok(segments::list(some_used(catalog, params.name())?, params.has("full")))
}

/// The used segments that touch any of the intervals in the body.
pub async fn segments_in(
    State(node): State<Arc<Node>>,
    params: Params,
    body: Body,
) -> Result<Response, ApiError> {
    let read = |body: &Value| Interval::list_from_json(&Json::root(body));
    let (intervals, _ticket) = read_json(&node, body, INTERVALS_MEBIBYTES_MAX, read).await?;
    answer(&node, params, move |catalog, params, _| {
        let mut files = used(catalog, params.name());
        files.retain(|file| {
            let own = file.segment.id.interval;
            let next = intervals.get(intervals.partition_point(|interval| interval.end <= own.start));
            next.is_some_and(|interval| interval.start < own.end)
        });
        Ok(segments::list(files, params.has("full")))
    })
    .await
}

pub fn segment<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let (id, with_unused) = (params.segment_id()?, params.flag("includeUnused")?);
    let all = catalog.timeline(params.name()).into_iter().flat_map(|it| it.used().chain(it.unused()));
    let file = all.filter(|segment| segment.id == id).find_map(|segment| catalog.file(&segment.file.key));
    match file {
        Some(file) if file.is_used() || with_unused => Ok(segments::describe(file).into()),
        Some(_) => Err(ApiError::not_found(format!("the segment {id} is unused; add includeUnused=true"))),
        None => Err(ApiError::not_found(format!("there is no segment {id}"))),
    }
}

pub fn unused_segments<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let selection = params.interval()?.map_or(Selection::All, |interval| Selection::Within(interval, None));
    // As in Druid, a limit of 0 is none.
    let limit = params.read("limit", |limit| limit.integer_in(0..=i32::MAX.into()))?;
    let limit = limit.filter(|limit| *limit > 0).map_or(usize::MAX, |limit| limit as usize);
    let order = |order: &Json<'_>| order.choice("order", &[("ASC", false), ("DESC", true)]);
    let is_descending = params.read("sortOrder", order)?.unwrap_or(false);
    let last = params.read("lastSegmentId", |id| id.parse(|id| parse_segment_id(params.name(), id)))?;

    let unused = catalog.timeline(params.name()).into_iter().flat_map(|timeline| timeline.unused());
    let unused = unused.filter(|segment| {
        let id = &segment.id;
        selection.has(segment)
            && last.as_ref().is_none_or(|last| if is_descending { id < last } else { id > last })
    });
    let mut files = segments::sorted(unused.filter_map(|segment| catalog.file(&segment.file.key)));
    if is_descending {
        files.reverse();
    }
    Ok(Doc::list(files.into_iter().take(limit).map(|file| {
        let since = if let Use::Replaced(at) = file.usage { Some(time::format(at)) } else { None };
        json!({
            "dataSegment": segments::describe(file),
            "createdDate": null,
            "usedStatusLastUpdatedDate": since,
            "used": false,
            "numRows": file.segment.file.rows,
        })
    })))
}

pub fn all_segments<'a>(catalog: &'a Catalog, params: &'a Params, now: Timestamp) -> Answer<'a> {
    let names = catalog.timelines().map(|(name, _)| &**name).filter(|name| params.caller.sees(name));
    let names =
        names.filter(|name| !params.has("datasources") || params.all("datasources").any(|it| it == *name));
    let (with_status, historicals) = (params.has("includeOvershadowedStatus"), servers::all(catalog).count());
    Ok(Doc::list(names.flat_map(move |name| {
        let rules = catalog.rule_book(name, now);
        used(catalog, name).into_iter().map(move |file| {
            let mut segment = segments::describe(file);
            if with_status {
                // A segment is unused from the moment that it is overshadowed.
                segment["overshadowed"] = false.into();
                segment["replicationFactor"] = match rules.action(file.segment.id.interval) {
                    Action::Load(replicas) => replicas.values().copied().map(u64::from).sum::<u64>().into(),
                    Action::Broadcast => historicals.into(),
                    Action::Drop => 0.into(),
                };
                segment["numRows"] = file.segment.file.rows.into();
                segment["realtime"] = false.into();
            }
            segment
        })
    })))
}

fn some_used<'a>(catalog: &'a Catalog, name: &str) -> Result<Vec<&'a File>, ApiError> {
    let none = || ApiError::not_found(format!("the data source {} has no used segments", quote(name)));
    Some(used(catalog, name)).filter(|files| !files.is_empty()).ok_or_else(none)
}
