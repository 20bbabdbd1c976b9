//! Native queries.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderValue, header};
use axum::response::{IntoResponse, Response};
use dolmen_query::Plan;
use dolmen_roles::Node;
use futures::{StreamExt, TryStreamExt, stream};

use crate::body::read_json;
use crate::error::ApiError;

const QUERY_MEBIBYTES_MAX: usize = 16;

pub async fn run(State(node): State<Arc<Node>>, body: Body) -> Result<Response, ApiError> {
    let (plan, ticket) = read_json(&node, body, QUERY_MEBIBYTES_MAX, Plan::from_json).await?;
    let id = plan.context.query_id.clone().unwrap_or_else(|| format!("{:032x}", fastrand::u128(..)));
    let answer = node.broker.query(plan, ticket).await?;
    let body = match answer.rest {
        None => Body::from(answer.head),
        // An error drops the connection before the last chunk, so no client takes the part for the whole.
        Some(rest) => {
            let id = id.clone();
            let rest =
                rest.inspect_err(move |error| tracing::warn!(query = id, %error, "an answer broke off"));
            Body::from_stream(stream::iter([Ok(answer.head)]).chain(rest))
        }
    };
    let mut response = ([(header::CONTENT_TYPE, "application/json")], body).into_response();
    // An id with a line break or the like cannot be a header, and is left out.
    if let Ok(id) = HeaderValue::try_from(id) {
        response.headers_mut().insert("x-druid-query-id", id);
    }
    Ok(response)
}

pub async fn data_sources(State(node): State<Arc<Node>>) -> Result<Json<Vec<String>>, ApiError> {
    Ok(Json(node.broker.data_sources().await?.iter().map(ToString::to_string).collect()))
}
