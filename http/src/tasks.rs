//! Druid's routes for batch tasks.

use std::collections::HashMap;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::{Extension, Json};
use dolmen_ingest::{LoadSpec, Remote};
use dolmen_metadata::{BadRow, Right, Task, TaskState};
use dolmen_model::text::quote;
use dolmen_model::{Invalid, json, time};
use dolmen_roles::{CompactSpec, KillSpec, Node, Stage, TaskStatus};
use serde_json::{Value, json};

use crate::access::Caller;
use crate::body::read_json;
use crate::error::ApiError;

/// Inline data is part of a task.
const TASK_MEBIBYTES_MAX: usize = 64;

type Answer = Result<Json<Value>, ApiError>;
type Id = Result<Path<String>, PathRejection>;

enum Spec {
    Load(Box<LoadSpec>),
    Kill(KillSpec),
    Compact(Box<CompactSpec>),
}

impl Spec {
    fn from_task(task: &Value) -> Result<Self, Invalid> {
        let kinds = ["index_parallel", "index", KillSpec::TYPE, CompactSpec::TYPE].map(|kind| (kind, kind));
        match json::Json::root(task).fields()?.required("type")?.choice("task type", &kinds)? {
            KillSpec::TYPE => KillSpec::from_task(task).map(Self::Kill),
            CompactSpec::TYPE => CompactSpec::from_task(task).map(|spec| Self::Compact(spec.into())),
            _ => LoadSpec::from_task(task).map(|spec| Self::Load(spec.into())),
        }
    }

    fn check_rights(&self, node: &Node, caller: &Caller) -> Result<(), ApiError> {
        let spec = match self {
            Self::Kill(spec) => return caller.require(Right::Admin, Some(spec.data_source())),
            Self::Compact(spec) => return caller.require(Right::Write, Some(spec.data_source())),
            Self::Load(spec) => spec,
        };
        caller.require(Right::Write, Some(spec.data_source()))?;
        // What only the node can reach holds every data source, and the hashes of passwords.
        let borrowed = match spec.remote() {
            Some(Remote::Druid(source)) => return caller.require(Right::Read, Some(&source.data_source)),
            Some(Remote::S3(source)) if source.keys.is_none() => "an s3 source without keys of its own",
            _ if spec.reads_local_files() && node.indexer.reads_any_file() => {
                "a local file without --allow-dirs"
            }
            _ => return Ok(()),
        };
        let lacks = || caller.lacks(Right::Admin, &format!("all data sources, which {borrowed} needs"));
        caller.may(Right::Admin, None).then_some(()).ok_or_else(lacks)
    }
}

pub async fn submit(
    State(node): State<Arc<Node>>,
    Extension(caller): Extension<Caller>,
    body: Body,
) -> Answer {
    let (spec, ticket) = read_json(&node, body, TASK_MEBIBYTES_MAX, Spec::from_task).await?;
    spec.check_rights(&node, &caller)?;
    let id = match spec {
        Spec::Load(spec) => node.indexer.submit(*spec, ticket).await?,
        Spec::Kill(spec) => node.indexer.submit_kill(spec, ticket).await?,
        Spec::Compact(spec) => node.compactor.submit(*spec, ticket).await?,
    };
    Ok(Json(json!({"task": &*id})))
}

pub async fn list(
    State(node): State<Arc<Node>>,
    Extension(caller): Extension<Caller>,
    options: Result<Query<HashMap<String, String>>, QueryRejection>,
) -> Answer {
    let Query(options) = options?;
    if options.contains_key("createdTimeInterval") {
        return Err(ApiError::bad_request("createdTimeInterval is not supported; use max"));
    }
    let state = options.get("state").map(|state| state.to_lowercase());
    if let Some(state) =
        state.as_deref().filter(|state| !["running", "pending", "waiting", "complete"].contains(state))
    {
        return Err(ApiError::bad_request(format!(
            "state: {} is not running, pending, waiting or complete",
            quote(state)
        )));
    }
    let max = options.get("max").map(|max| {
        max.parse().map_err(|_| ApiError::bad_request(format!("max: {} is not a count", quote(max))))
    });
    let mut ended_left: usize = max.transpose()?.unwrap_or(usize::MAX);
    let matches = |option: &str, value: &str| options.get(option).is_none_or(|wanted| wanted == value);
    let is_wanted = |status: &TaskStatus| {
        let own_state = if status.stage.is_none() { "complete" } else { runner_state(status) };
        let is_wanted = caller.sees(&status.task.data_source)
            && matches("datasource", &status.task.data_source)
            && matches("type", &status.task.kind)
            && state.as_ref().is_none_or(|state| state.eq_ignore_ascii_case(own_state));
        // As in Druid, `max` counts ended tasks only.
        is_wanted
            && (status.stage.is_some() || ended_left.checked_sub(1).map(|left| ended_left = left).is_some())
    };
    Ok(Json(
        node.indexer.list().await?.into_iter().filter(is_wanted).map(|status| describe(&status)).collect(),
    ))
}

pub async fn status(State(node): State<Arc<Node>>, id: Id) -> Answer {
    let Path(id) = id?;
    Ok(Json(json!({"task": id, "status": describe(&find(&node, &id).await?)})))
}

pub async fn reports(State(node): State<Arc<Node>>, id: Id) -> Answer {
    let Path(id) = id?;
    let status = find(&node, &id).await?;
    let (kind, payload) = if status.task.kind == KillSpec::TYPE {
        let killed = segments_of(&status.task);
        let batches = usize::from(killed.is_some());
        (
            "killUnusedSegments",
            json!({"numSegmentsKilled": killed.unwrap_or(0), "numBatchesProcessed": batches}),
        )
    } else {
        ("ingestionStatsAndErrors", report(&status))
    };
    Ok(Json(json!({kind: {"type": kind, "taskId": id, "payload": payload}})))
}

pub async fn shut_down(State(node): State<Arc<Node>>, id: Id) -> Answer {
    let Path(id) = id?;
    if find(&node, &id).await?.stage.is_some() {
        node.indexer.shut_down(&id).await?;
    }
    Ok(Json(json!({"task": id})))
}

pub async fn find(node: &Node, id: &str) -> Result<TaskStatus, ApiError> {
    let unknown = || ApiError::not_found(format!("there is no task with the id {}", quote(id)));
    node.indexer.status(id).await?.ok_or_else(unknown)
}

fn runner_state(status: &TaskStatus) -> &'static str {
    match status.stage {
        None => "NONE",
        Some(Stage::Waiting) => "PENDING",
        Some(Stage::Reading | Stage::Merging) => "RUNNING",
    }
}

fn error_of(task: &Task) -> Option<&str> {
    if let TaskState::Failed { error } = &task.state { Some(error) } else { None }
}

fn segments_of(task: &Task) -> Option<usize> {
    if let TaskState::Succeeded { segments } = task.state { Some(segments) } else { None }
}

fn describe(status: &TaskStatus) -> Value {
    let task = &status.task;
    let code = match task.state {
        TaskState::Running => "RUNNING",
        TaskState::Succeeded { .. } => "SUCCESS",
        TaskState::Failed { .. } => "FAILED",
    };
    json!({
        "id": &*task.id,
        "groupId": &*task.id,
        "type": task.kind,
        "createdTime": time::format(task.created),
        "queueInsertionTime": time::format(task.created),
        "statusCode": code,
        "status": code,
        "runnerStatusCode": runner_state(status),
        "duration": task.ended.map_or(-1, |ended| (ended - task.created).max(0)),
        "location": {"host": null, "port": -1, "tlsPort": -1},
        "dataSource": &*task.data_source,
        "errorMsg": error_of(task),
    })
}

/// Druid's `ingestionStatsAndErrors`, with Dolmen's own keys after Druid's.
pub fn report(TaskStatus { task, stage }: &TaskStatus) -> Value {
    let report = &task.report;
    let bad_row = |BadRow { file, line, cause, input }: &BadRow| {
        let details = [format!("{file}, line {line}: {cause}")];
        json!({"input": input, "errorType": "unparseable", "details": details, "file": file, "line": line, "cause": cause})
    };
    let (state, stage) = match stage {
        None => ("COMPLETED", "ended"),
        Some(Stage::Waiting) => ("NOT_STARTED", "waiting"),
        Some(Stage::Reading) => ("BUILD_SEGMENTS", "reading"),
        Some(Stage::Merging) => ("BUILD_SEGMENTS", "merging"),
    };
    let published = segments_of(task);
    json!({
        "ingestionState": state,
        "unparseableEvents": {"buildSegments": report.bad_rows.iter().map(bad_row).collect::<Vec<_>>()},
        "rowStats": {"buildSegments": {
            "processed": report.processed,
            "processedBytes": report.processed_bytes,
            "processedWithError": report.processed_with_error,
            "thrownAway": report.thrown_away,
            "unparseable": report.unparseable,
        }},
        "errorMsg": error_of(task),
        "segmentAvailabilityConfirmed": published.is_some(),
        "segmentAvailabilityWaitTimeMs": 0,
        "segmentsPublished": published.unwrap_or(0),
        "stage": stage,
        "detected": report.detected,
        "columns": report.columns.iter().map(|(name, kind)| json!({"name": name, "type": kind.name()})).collect::<Vec<_>>(),
    })
}
