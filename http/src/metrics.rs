//! What monitoring systems and load balancers ask for.

use std::collections::HashMap;
use std::sync::Arc;

use axum::Json;
use axum::extract::{Query, State};
use axum::http::{Uri, header};
use axum::response::IntoResponse;
use dolmen_model::invalid;
use dolmen_model::json::Json as Field;
use dolmen_roles::{Monitor, Node};

use crate::error::ApiError;

pub async fn scrape(State(node): State<Arc<Node>>) -> Result<impl IntoResponse, ApiError> {
    Ok(([(header::CONTENT_TYPE, Monitor::CONTENT_TYPE)], node.metrics().await?))
}

/// A node that can no longer do its part exits, so one that answers needs no restart.
pub async fn live() -> Json<bool> {
    Json(true)
}

pub async fn ready(State(node): State<Arc<Node>>, uri: Uri) -> Result<Json<bool>, ApiError> {
    let Query(mut options) = Query::<HashMap<String, String>>::try_from_uri(&uri)?;
    let allow_stale = options.remove("allowStale").map_or(Ok(true), |it| Field::root(&it.into()).boolean());
    node.check_ready(allow_stale.map_err(|cause| invalid!("allowStale: {cause}"))?).await?;
    Ok(Json(true))
}
