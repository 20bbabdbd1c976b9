//! Druid's supervisor routes.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use dolmen_metadata::Right::{Admin, Read};
use dolmen_metadata::{BadRow, Partition};
use dolmen_model::text::quote;
use dolmen_model::time;
use dolmen_roles::{Condition, Incident, Node, SupervisorStatus};
use serde_json::{Value, json};

use crate::access::Need::{All, OfSupervisor, SignedIn};
use crate::body::read_json;
use crate::coordinator::Params;
use crate::error::ApiError;
use crate::routes::{Route, get, post};

const SPEC_MEBIBYTES_MAX: usize = 1;

type Own = State<Arc<Node>>;
type Answer = Result<Json<Value>, ApiError>;

pub fn routes() -> impl Iterator<Item = Route> {
    let routes = [
        get("", SignedIn, list),
        // A spec can name any host, and the node's files and variables.
        post("", All(Admin), submit),
        post("/suspendAll", All(Admin), |node| suspend_all(node, true)),
        post("/resumeAll", All(Admin), |node| suspend_all(node, false)),
        post("/terminateAll", All(Admin), terminate_all),
        get("/{name}", OfSupervisor(Read), spec),
        get("/{name}/status", OfSupervisor(Read), status),
        get("/{name}/health", OfSupervisor(Read), health),
        get("/{name}/stats", OfSupervisor(Read), stats),
        post("/{name}/suspend", OfSupervisor(Admin), |node, params| suspend(node, params, true)),
        post("/{name}/resume", OfSupervisor(Admin), |node, params| suspend(node, params, false)),
        post("/{name}/reset", OfSupervisor(Admin), reset),
        post("/{name}/resetOffsets", OfSupervisor(Admin), reset_offsets),
        post("/{name}/terminate", OfSupervisor(Admin), terminate),
        post("/{name}/shutdown", OfSupervisor(Admin), terminate),
    ];
    routes.into_iter().map(|route| route.under("/druid/indexer/v1/supervisor"))
}

pub async fn data_source(node: &Node, params: &Params) -> Result<Arc<str>, ApiError> {
    Ok(data_source_in(&found(params, node.supervisors.spec(params.name()).await?)?).into())
}

fn data_source_in(spec: &Value) -> &str {
    spec["spec"]["dataSchema"]["dataSource"].as_str().unwrap_or_default()
}

fn found<T>(params: &Params, answer: Option<T>) -> Result<T, ApiError> {
    answer.ok_or_else(|| {
        ApiError::not_found(format!("there is no supervisor with the id {}", quote(params.name())))
    })
}

fn changed(params: &Params, answer: Option<()>) -> Answer {
    found(params, answer).map(|()| Json(json!({"id": params.name()})))
}

async fn submit(State(node): Own, body: Body) -> Answer {
    let (json, _ticket) = read_json(&node, body, SPEC_MEBIBYTES_MAX, |json| Ok(json.clone())).await?;
    Ok(Json(json!({"id": node.supervisors.submit(json).await?})))
}

async fn list(State(node): Own, params: Params) -> Answer {
    let (is_full, has_state) = (params.has("full"), params.all("state").any(|it| it != "false"));
    let mut entries = BTreeMap::new();
    if has_state {
        for status in node.supervisors.statuses().await? {
            entries.insert(status.id.clone(), summarize(&status));
        }
    }
    let describe = |(id, spec): (Arc<str>, Value)| {
        if !is_full && !has_state {
            return json!(id);
        }
        let mut entry = entries.remove(&id).unwrap_or_else(|| json!({"id": id}));
        entry["dataSource"] = data_source_in(&spec).into();
        if is_full {
            entry["spec"] = spec;
        }
        entry
    };
    let specs = node.supervisors.specs().await?.into_iter();
    Ok(Json(specs.filter(|(_, spec)| params.caller.sees(data_source_in(spec))).map(describe).collect()))
}

async fn spec(State(node): Own, params: Params) -> Answer {
    found(&params, node.supervisors.spec(params.name()).await?).map(Json)
}

async fn suspend(State(node): Own, params: Params, suspended: bool) -> Answer {
    found(&params, node.supervisors.suspend(params.name(), suspended).await?).map(Json)
}

async fn reset(State(node): Own, params: Params) -> Answer {
    changed(&params, node.supervisors.reset(params.name()).await?)
}

async fn reset_offsets(State(node): Own, params: Params, body: Body) -> Answer {
    let (json, _ticket) = read_json(&node, body, SPEC_MEBIBYTES_MAX, |json| Ok(json.clone())).await?;
    changed(&params, node.supervisors.reset_offsets(params.name(), &json).await?)
}

async fn terminate(State(node): Own, params: Params) -> Answer {
    changed(&params, node.supervisors.terminate(params.name()).await?)
}

async fn suspend_all(State(node): Own, suspended: bool) -> Answer {
    node.supervisors.suspend_all(suspended).await?;
    Ok(Json(json!({"status": "success"})))
}

async fn terminate_all(State(node): Own) -> Answer {
    node.supervisors.terminate_all().await?;
    Ok(Json(json!({"status": "success"})))
}

async fn health(State(node): Own, params: Params) -> Result<(StatusCode, Json<Value>), ApiError> {
    let status = found(&params, node.supervisors.status(params.name()).await?)?;
    let (_, _, healthy) = states(status.condition);
    Ok((
        if healthy { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE },
        Json(json!({"healthy": healthy})),
    ))
}

/// Druid counts by group of tasks and by task. Here one of each stands for all that has been read.
async fn stats(State(node): Own, params: Params) -> Answer {
    let report = found(&params, node.supervisors.status(params.name()).await?)?.report;
    let bad_row = |BadRow { file, line, cause, input }: &BadRow| json!({"source": file, "offset": line, "cause": cause, "input": input});
    Ok(Json(json!({"0": {params.name(): {
        "totals": {"buildSegments": {
            "processed": report.processed,
            "processedBytes": report.processed_bytes,
            "processedWithError": report.processed_with_error,
            "thrownAway": report.thrown_away,
            "unparseable": report.unparseable,
        }},
        "badRows": report.bad_rows.iter().map(bad_row).collect::<Value>(),
    }}})))
}

async fn status(State(node): Own, params: Params) -> Answer {
    let status = found(&params, node.supervisors.status(params.name()).await?)?;
    let SupervisorStatus { partitions, latest, .. } = &status;
    let lag = |number: &u32, it: &Partition| Some(latest.get(number)?.0.saturating_sub(it.visible));
    // The partitions that a node owns, or all of them.
    let by_partition = |owner: Option<u64>, value: &dyn Fn(&u32, &Partition) -> Option<u64>| {
        let owned = partitions.iter().filter(|(_, it)| owner.is_none_or(|node| it.owners.contains(&node)));
        owned.filter_map(|(number, it)| Some((number.to_string(), value(number, it)?))).collect::<Value>()
    };
    let reader = |(&node, address): (&u64, &String)| {
        json!({
            "id": address,
            "type": "ACTIVE",
            "startingOffsets": by_partition(Some(node), &|_, it| Some(it.published)),
            "currentOffsets": by_partition(Some(node), &|_, it| Some(it.visible)),
            "lag": by_partition(Some(node), &lag),
        })
    };
    let error = |Incident { at, message }: &Incident| json!({"timestamp": at.map(time::format), "exceptionClass": null, "message": message});
    let (state, detailed_state, healthy) = states(status.condition);
    let payload = json!({
        "dataSource": status.data_source,
        "stream": status.topic,
        "partitions": partitions.len(),
        "replicas": status.replicas,
        "activeTasks": status.addresses.iter().map(reader).collect::<Value>(),
        "publishingTasks": [],
        "latestOffsets": by_partition(None, &|number, _| Some(latest.get(number)?.0)),
        "minimumLag": by_partition(None, &lag),
        "aggregateLag": status.lag(),
        "offsetsLastUpdated": latest.values().map(|&(_, at)| at).min().map(time::format),
        "suspended": status.is_suspended,
        "healthy": healthy,
        "state": state,
        "detailedState": detailed_state,
        "recentErrors": status.incidents.iter().map(error).collect::<Value>(),
    });
    Ok(Json(json!({"id": status.id, "generationTime": time::format(status.at), "payload": payload})))
}

fn summarize(status: &SupervisorStatus) -> Value {
    let (state, detailed_state, healthy) = states(status.condition);
    json!({
        "id": status.id,
        "state": state,
        "detailedState": detailed_state,
        "healthy": healthy,
        "suspended": status.is_suspended,
    })
}

/// Druid's `state`, `detailedState` and `healthy`.
fn states(condition: Condition) -> (&'static str, &'static str, bool) {
    const UNHEALTHY: &str = "UNHEALTHY_SUPERVISOR";
    match condition {
        Condition::Changing => ("STOPPING", "STOPPING", true),
        Condition::Halted => (UNHEALTHY, UNHEALTHY, false),
        Condition::Suspended => ("SUSPENDED", "SUSPENDED", true),
        Condition::CannotConnect => (UNHEALTHY, "UNABLE_TO_CONNECT_TO_STREAM", false),
        Condition::LostContact => (UNHEALTHY, "LOST_CONTACT_WITH_STREAM", false),
        Condition::Hindered => ("UNHEALTHY_TASKS", "UNHEALTHY_TASKS", false),
        Condition::Connecting => ("PENDING", "CONNECTING_TO_STREAM", true),
        Condition::Assigning => ("PENDING", "CREATING_TASKS", true),
        Condition::Reading => ("RUNNING", "RUNNING", true),
    }
}
