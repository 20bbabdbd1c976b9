//! What `dolmen backup` reads.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use dolmen_model::text::quote;
use dolmen_roles::Node;
use futures::{StreamExt, stream};

use crate::coordinator::Params;
use crate::error::ApiError;

const BINARY: &str = "application/octet-stream";

pub async fn catalog(State(node): State<Arc<Node>>, params: Params) -> Result<impl IntoResponse, ApiError> {
    let (cluster_id, bytes) = node.export.catalog(params.flag("allowStale")?).await?;
    Ok(([(CONTENT_TYPE, BINARY)], [("x-dolmen-cluster", cluster_id.to_string())], bytes))
}

pub async fn segment(State(node): State<Arc<Node>>, params: Params) -> Result<impl IntoResponse, ApiError> {
    let (key, skipped) = (params.name(), params.all("skip").collect::<Vec<_>>());
    let unknown = || ApiError::not_found(format!("there is no segment file {}", quote(key)));
    let (copy, pieces) = node.export.segment(key, &skipped).await?.ok_or_else(unknown)?;
    // The pause sends the headers, so that the client can skip a copy that fails at its first byte.
    let pause = stream::once(tokio::task::yield_now()).filter_map(async |()| None);
    Ok(([(CONTENT_TYPE, BINARY)], [("x-dolmen-copy", copy)], Body::from_stream(pause.chain(pieces))))
}
