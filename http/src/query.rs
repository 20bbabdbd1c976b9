//! Native queries.

use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use dolmen_metadata::Right;
use dolmen_model::{Invalid, SegmentId};
use dolmen_roles::{Caveats, Draft, Ending, Error, Node, QueryText, QueryWatch};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use serde_json::{Value, json};

use crate::access::Caller;
use crate::body::read_json;
use crate::coordinator::Params;
use crate::error::ApiError;

const QUERY_MEBIBYTES_MAX: usize = 16;
const NO_SQL: &str = "SQL is not supported; post a native JSON query to /druid/v2";
const RESPONSE_CONTEXT: HeaderName = HeaderName::from_static("x-druid-response-context");
/// Proxies refuse headers of more than a few kibibytes.
const MISSING_LISTED_MAX: usize = 30;

pub async fn run(
    State(node): State<Arc<Node>>,
    Extension(caller): Extension<Caller>,
    body: Body,
) -> Result<Response, ApiError> {
    let mut watch = node.monitor.watch_query(caller.name());
    let (id, answer, caveats) = match start(&node, &caller, body, &mut watch).await {
        Ok(started) => started,
        Err(error) => {
            watch.end(error.ending());
            return Err(error);
        }
    };
    watch.answered(&caveats);
    watch.sent(answer.head.len());
    let body = match answer.rest {
        None => {
            watch.end(Ending::Ok);
            Body::from(answer.head)
        }
        Some(rest) => {
            Body::from_stream(stream::iter([Ok(answer.head)]).chain(follow(rest, id.clone(), watch)))
        }
    };
    let mut response =
        ([(header::CONTENT_TYPE, "application/json")], headers(&caveats), body).into_response();
    // An id with a line break or the like cannot be a header, and is left out.
    if let Ok(id) = HeaderValue::try_from(id) {
        response.headers_mut().insert("x-druid-query-id", id);
    }
    Ok(response)
}

/// Returns the query's id, and the start of its answer.
async fn start(
    node: &Node,
    caller: &Caller,
    body: Body,
    watch: &mut QueryWatch,
) -> Result<(String, dolmen_roles::Response, Caveats), ApiError> {
    let parse = |query: &Value| Ok((QueryText::of(query), read(query)));
    let ((text, draft), ticket) = read_json(node, body, QUERY_MEBIBYTES_MAX, parse).await?;
    watch.read(text);
    let (plan, is_stale) = node.lookups.plan(draft?).await?;
    let id = plan.context.query_id.clone().unwrap_or_else(|| format!("{:032x}", fastrand::u128(..)));
    watch.planned(&id, &plan);
    plan.all_tables().iter().try_for_each(|table| caller.require(Right::Read, Some(table)))?;
    let (answer, mut caveats) =
        node.broker.answer(plan, &own_id(caller.name(), &id), ticket).await.map_err(ApiError::of_query)?;
    caveats.is_stale |= is_stale;
    Ok((id, answer, caveats))
}

/// An error drops the connection before the last chunk, so no client takes the part for the whole.
fn follow(
    rest: BoxStream<'static, Result<Vec<u8>, Error>>,
    id: String,
    watch: QueryWatch,
) -> impl Stream<Item = Result<Vec<u8>, Error>> {
    stream::try_unfold((rest, id, watch), |(mut rest, id, mut watch)| async move {
        match rest.try_next().await {
            Ok(Some(piece)) => {
                watch.sent(piece.len());
                Ok(Some((piece, (rest, id, watch))))
            }
            Ok(None) => {
                watch.end(Ending::Ok);
                Ok(None)
            }
            Err(error) => {
                tracing::warn!(query = id, %error, "an answer broke off");
                watch.end(ApiError::of_query(error.clone()).ending());
                Err(error)
            }
        }
    })
}

fn read(query: &Value) -> Result<Draft, Invalid> {
    match query["query"].is_string() && query["queryType"].is_null() {
        true => Err(Invalid(NO_SQL.into())),
        false => Draft::from_json(query),
    }
}

pub async fn refuse_sql(State(node): State<Arc<Node>>, body: Body) -> ApiError {
    // A client that is still sending would not see the refusal.
    drop(read_json(&node, body, QUERY_MEBIBYTES_MAX, |_| Ok(())).await);
    ApiError::unsupported(NO_SQL)
}

/// As in Druid, it is accepted whether or not such a query runs.
pub async fn cancel(State(node): State<Arc<Node>>, params: Params) -> Result<StatusCode, ApiError> {
    let user = params.all("user").next().or(params.caller.name());
    if user != params.caller.name() {
        params.caller.require(Right::Admin, None)?;
    }
    node.broker.cancel(&own_id(user, params.part("id").unwrap_or_default())).await;
    Ok(StatusCode::ACCEPTED)
}

/// Users choose ids, so each has its own, and cannot cancel another's query.
fn own_id(user: Option<&str>, id: &str) -> String {
    user.map_or_else(|| id.into(), |user| format!("{user}:{id}"))
}

pub fn headers(caveats: &Caveats) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if caveats.is_stale {
        headers.insert("x-dolmen-stale", HeaderValue::from_static("true"));
    }
    if caveats.is_own_data {
        headers.insert("x-dolmen-scope", HeaderValue::from_static("node"));
    }
    if !caveats.missing.is_empty() {
        headers.insert("x-dolmen-missing-segments", caveats.missing.len().into());
        // Druid's header. It names no data source, so no user's text gets into it.
        let describe = |id: &SegmentId| json!({"itvl": id.interval.to_string(), "ver": format!("v{}", id.version), "part": id.partition});
        let listed: Vec<_> = caveats.missing.iter().take(MISSING_LISTED_MAX).map(describe).collect();
        let context =
            json!({"missingSegments": listed, "truncated": caveats.missing.len() > MISSING_LISTED_MAX});
        headers.extend(HeaderValue::try_from(context.to_string()).map(|value| (RESPONSE_CONTEXT, value)));
    }
    headers
}
