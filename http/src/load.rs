//! Loading files that the client sends, with no spec.

use std::sync::Arc;

use axum::Json;
use axum::extract::multipart::MultipartRejection;
use axum::extract::{Multipart, Path, Query, State};
use dolmen_ingest::LoadSpec;
use dolmen_roles::{Node, Upload};
use serde_json::{Value, json};

use crate::body::receive;
use crate::error::ApiError;
use crate::tasks;

/// Answers when the task has ended, which for a failure may be before the upload has.
pub async fn upload(
    State(node): State<Arc<Node>>,
    Path(name): Path<String>,
    Query(mut options): Query<Vec<(String, String)>>,
    files: Result<Multipart, MultipartRejection>,
) -> Result<Json<Value>, ApiError> {
    let files = files.map_err(|_| ApiError::bad_request("send the files as multipart/form-data"))?;
    let id = options.extract_if(.., |(key, _)| key == "taskId").last().map(|(_, id)| id);
    let spec = LoadSpec::detecting(&name, options)?;
    let (id, upload) = node.indexer.submit_upload(id, spec, node.requests.ticket()).await?;

    let feeding = async {
        if let Err(error) = feed(files, &upload).await {
            node.indexer.shut_down(&id, &error.message).await?;
        }
        node.indexer.ended(&id).await
    };
    tokio::select! {
        ended = feeding => ended?,
        ended = node.indexer.ended(&id) => ended?,
    }
    let status = tasks::find(&node, &id).await?;
    match tasks::error_of(&status.task) {
        Some(error) => Err(ApiError::bad_request(error)),
        None => Ok(Json(json!({"task": &*id, "report": tasks::report(&status)}))),
    }
}

async fn feed(mut files: Multipart, upload: &Upload) -> Result<(), ApiError> {
    while let Some(mut file) = receive(files.next_field()).await? {
        upload.start_file(file.file_name().or(file.name()).unwrap_or("upload").into()).await;
        while let Some(data) = receive(file.chunk()).await? {
            upload.write(data).await;
        }
        upload.end_file().await;
    }
    upload.finish().await;
    Ok(())
}
