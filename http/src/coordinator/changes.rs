//! The routes that change rules, mark segments and delete them.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use dolmen_model::invalid;
use dolmen_roles::admin::{Selection, rules};
use dolmen_roles::{KillSpec, Node};
use serde_json::{Value, json};

use super::Params;
use crate::body::read_json;
use crate::error::ApiError;

const RULES_MEBIBYTES_MAX: usize = 1;
/// Room for some 200,000 ids.
const MARK_MEBIBYTES_MAX: usize = 16;

type Marked = Result<Json<Value>, ApiError>;

pub async fn set_rules(State(node): State<Arc<Node>>, params: Params, body: Body) -> Result<(), ApiError> {
    let (rules, _ticket) = read_json(&node, body, RULES_MEBIBYTES_MAX, rules::from_json).await?;
    Ok(node.admin.set_rules(params.name(), rules).await?)
}

pub async fn mark_used(State(node): State<Arc<Node>>, params: Params, body: Body) -> Marked {
    mark_by_body(&node, &params, body, true).await
}

pub async fn mark_unused(State(node): State<Arc<Node>>, params: Params, body: Body) -> Marked {
    mark_by_body(&node, &params, body, false).await
}

pub async fn show(State(node): State<Arc<Node>>, params: Params) -> Marked {
    mark_by_path(&node, &params, true).await
}

pub async fn hide(State(node): State<Arc<Node>>, params: Params) -> Marked {
    mark_by_path(&node, &params, false).await
}

/// `kill=true` is Druid's older way to ask for [`kill`].
pub async fn hide_or_kill(node: State<Arc<Node>>, params: Params) -> Result<Response, ApiError> {
    match params.flag("kill")? {
        true => Ok(kill(node, params).await.into_response()),
        false => Ok(hide(node, params).await.into_response()),
    }
}

pub async fn kill(State(node): State<Arc<Node>>, params: Params) -> Result<(), ApiError> {
    let interval = params.interval()?.ok_or_else(|| invalid!("give the interval to kill"))?;
    node.indexer.submit_kill(KillSpec::new(params.name(), interval)?, node.requests.ticket()).await?;
    Ok(())
}

async fn mark_by_body(node: &Node, params: &Params, body: Body, used: bool) -> Marked {
    let name = params.name().to_owned();
    let read = move |body: &Value| Selection::from_json(&name, body);
    let (selection, _ticket) = read_json(node, body, MARK_MEBIBYTES_MAX, read).await?;
    mark(node, params, selection, used).await
}

async fn mark_by_path(node: &Node, params: &Params, used: bool) -> Marked {
    // Druid ignores it, and marks the whole data source.
    if params.has("interval") {
        return Err(ApiError::bad_request(
            "interval: to mark an interval, post it to markUsed or markUnused",
        ));
    }
    let selection = match params.part("id") {
        Some(_) => Selection::Ids([params.segment_id()?].into()),
        None => Selection::All,
    };
    mark(node, params, selection, used).await
}

async fn mark(node: &Node, params: &Params, selection: Selection, used: bool) -> Marked {
    let changed = node.admin.mark(params.name().into(), selection, used).await?;
    Ok(Json(json!({"numChangedSegments": changed, "segmentStateChanged": changed > 0})))
}
