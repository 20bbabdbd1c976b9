//! Pushed events, and their schemas.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use dolmen_ingest::events::PushOptions;
use dolmen_metadata::BadRow;
use dolmen_model::text::quote;
use dolmen_roles::{Error, Node, Push, PushError, PushSchema, Receipt};
use serde_json::{Value, json};

use crate::body::{read_json, read_push};
use crate::coordinator::Params;
use crate::error::{ApiError, Outcome};

const SCHEMA_MEBIBYTES_MAX: usize = 1;

type Answer = Result<Json<Value>, ApiError>;

pub async fn push(
    State(node): State<Arc<Node>>,
    params: Result<Params, ApiError>,
    headers: HeaderMap,
    body: Body,
) -> Answer {
    let outcome = store(&node, params, headers, body).await;
    node.monitor
        .count_push(outcome.as_ref().map(|(receipt, bytes)| (receipt, *bytes)).map_err(ApiError::ending));
    Ok(Json(describe(&outcome?.0)))
}

/// Also returns the length of the body.
async fn store(
    node: &Node,
    params: Result<Params, ApiError>,
    headers: HeaderMap,
    body: Body,
) -> Result<(Receipt, usize), ApiError> {
    let receive = async {
        // The body is read first, or a client that is still sending it would never see the refusal.
        let (body, ticket) = read_push(node, body).await?;
        let params = params?;
        check_encoding(&headers)?;
        let content_type = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let options = PushOptions::new(content_type, params.options())?;
        Ok((body.len(), Push::new(params.name(), key(&headers)?, options, body)?, ticket))
    };
    let (bytes, push, ticket) = receive.await.map_err(|error: ApiError| error.of_push(Outcome::Absent))?;
    let receipt = node.streams.push(push, ticket).await.map_err(|error| match error {
        PushError::Absent(error) => ApiError::from(error).of_push(Outcome::Absent),
        PushError::KeyReused => {
            ApiError::new(StatusCode::CONFLICT, error.to_string()).of_push(Outcome::Absent)
        }
        PushError::Unknown(_) => {
            ApiError::from(Error::Unavailable(error.to_string())).of_push(Outcome::Unknown)
        }
    })?;
    Ok((receipt, bytes))
}

/// A compressed body is known by its first bytes, so the header only has to be one that could be true.
fn check_encoding(headers: &HeaderMap) -> Result<(), ApiError> {
    let mut given =
        headers.get_all(header::CONTENT_ENCODING).iter().map(|it| String::from_utf8_lossy(it.as_bytes()));
    let is_known = |name: &str| ["gzip", "x-gzip", "identity"].iter().any(|it| it.eq_ignore_ascii_case(name));
    given.find(|name| !is_known(name)).map_or(Ok(()), |name| {
        let message = format!("Content-Encoding {} is not supported; use gzip", quote(&name));
        Err(ApiError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, message))
    })
}

fn key(headers: &HeaderMap) -> Result<Option<&[u8]>, ApiError> {
    let mut keys = headers.get_all("idempotency-key").iter();
    match (keys.next(), keys.next()) {
        (key, None) => Ok(key.map(|key| key.as_bytes())),
        _ => Err(ApiError::bad_request("Idempotency-Key is given twice")),
    }
}

fn describe(receipt: &Receipt) -> Value {
    let bad_row =
        |BadRow { line, cause, input, .. }: &BadRow| json!({"line": line, "cause": cause, "input": input});
    let mut answer = json!({
        "accepted": receipt.accepted,
        "thrownAway": receipt.thrown_away,
        "skipped": receipt.skipped,
        "skippedLines": receipt.skipped_lines,
        "badRows": receipt.bad_rows.iter().map(bad_row).collect::<Vec<_>>(),
        "newColumns": Value::from_iter(receipt.new_columns.iter().map(|(name, kind)| (&**name, kind.name()))),
        "duplicate": receipt.is_duplicate,
    });
    if !receipt.notes.is_empty() {
        answer["notes"] = json!(receipt.notes);
    }
    answer
}

pub async fn put_schema(State(node): State<Arc<Node>>, params: Params, body: Body) -> Answer {
    let name = params.name().to_owned();
    let read = move |json: &Value| PushSchema::from_json(&name, json);
    let (schema, _ticket) = read_json(&node, body, SCHEMA_MEBIBYTES_MAX, read).await?;
    node.streams.set_schema(schema).await?;
    Ok(Json(json!({"dataSource": params.name()})))
}

pub async fn get_schema(
    State(node): State<Arc<Node>>,
    params: Params,
) -> Result<impl IntoResponse, ApiError> {
    let none = || ApiError::not_found(format!("{} has no stored schema", quote(params.name())));
    let schema = node.streams.schema(params.name()).await?.ok_or_else(none)?;
    Ok(([(header::CONTENT_TYPE, "application/json")], schema.to_string()))
}

pub async fn delete_schema(State(node): State<Arc<Node>>, params: Params) -> Answer {
    node.streams.remove_schema(params.name()).await?;
    Ok(Json(json!({"dataSource": params.name()})))
}

pub async fn hand_off(State(node): State<Arc<Node>>, params: Params) -> Answer {
    node.streams.hand_off(params.name()).await?;
    Ok(Json(json!({"dataSource": params.name()})))
}

pub async fn give_up_journal(State(node): State<Arc<Node>>) -> Answer {
    node.streams.give_up_journal().await?;
    Ok(Json(json!({})))
}
