//! Loading files that the client sends, with no spec.

use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, Request, State};
use dolmen_ingest::LoadSpec;
use dolmen_model::Invalid;
use dolmen_roles::Node;
use serde_json::{Value, json};

use crate::error::ApiError;
use crate::form::Form;
use crate::tasks;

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
