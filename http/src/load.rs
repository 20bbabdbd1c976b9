//! Loading files that the client sends, with no spec.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, Request, State};
use dolmen_ingest::{BadRow, LoadSpec, Preview};
use dolmen_model::Invalid;
use dolmen_roles::Node;
use serde_json::{Value, json};

use crate::body::read_bytes;
use crate::error::ApiError;
use crate::form::Form;
use crate::tasks;

/// Parquet and zip files are read from their ends, so they have to come whole.
const PREVIEW_MEBIBYTES_MAX: usize = 16;

/// Answers when the task has ended, which for a failure may be before the upload has.
pub async fn upload(
    State(node): State<Arc<Node>>,
    name: Result<Path<String>, PathRejection>,
    options: Result<Query<Vec<(String, String)>>, QueryRejection>,
    request: Request,
) -> Result<Json<Value>, ApiError> {
    let (Path(name), Query(mut options), form) = (name?, options?, Form::new(request)?);
    let id = options.extract_if(.., |(key, _)| key == "taskId").last().map(|(_, id)| id);
    let spec = LoadSpec::detecting(&name, options)?;
    let upload = node.indexer.submit_upload(id, spec, node.requests.ticket()).await?;
    tokio::select! {
        outcome = upload.outcome() => outcome?,
        Err(error) = form.copy_to(&upload) => {
            upload.fail(Invalid(error.message.clone())).await?;
            return Err(error);
        }
    }
    let status = tasks::find(&node, upload.task()).await?;
    Ok(Json(json!({"task": upload.task(), "report": tasks::report(&status)})))
}

/// Tells what a load with the same options would make of the start of a file.
pub async fn preview(
    State(node): State<Arc<Node>>,
    name: Result<Path<String>, PathRejection>,
    options: Result<Query<Vec<(String, String)>>, QueryRejection>,
    body: Body,
) -> Result<Json<Value>, ApiError> {
    // It is read first, as a client that is refused while it sends sees only a reset.
    let (start, ticket) = read_bytes(&node, body, PREVIEW_MEBIBYTES_MAX).await?;
    let (Path(name), Query(mut options)) = (name?, options?);
    let file = options.extract_if(.., |(key, _)| key == "file").last().map(|(_, file)| file);
    let (spec, file) = (LoadSpec::detecting(&name, options)?, file.unwrap_or("the file".into()));
    let Preview { report, rows, .. } = node.indexer.preview(spec, (file, start), ticket).await?;
    let columns = report.columns.iter().map(|(name, kind)| json!({"name": name, "type": kind.name()}));
    let bad_row = |BadRow { line, cause, input, .. }| json!({"line": line, "cause": cause, "input": input});
    Ok(Json(json!({
        "detected": report.detected,
        "columns": Value::from_iter(columns),
        "rowCount": report.processed + report.processed_with_error,
        "rows": rows,
        "badRowCount": report.unparseable,
        "badRows": Value::from_iter(report.bad_rows.into_iter().map(bad_row)),
    })))
}
