//! The state of the node and its cluster, and taking a node out of it.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use dolmen_metadata::{Health, Leaving, NodeRecord};
use dolmen_model::text::quote;
use dolmen_roles::Node;
use dolmen_roles::admin::NodeState;
use serde_json::{Value, json};

use crate::coordinator::Params;
use crate::error::ApiError;

pub async fn counters(State(node): State<Arc<Node>>) -> Json<Value> {
    let counters = node.counters();
    let (cache, by_priority) = (counters.cache, counters.historical_queries);
    Json(json!({
        "cache": {"hits": cache.hits, "misses": cache.misses, "errors": cache.errors, "bytes": cache.bytes},
        "broker": {"running": counters.broker_queries},
        "historical": {
            "running": by_priority.values().sum::<usize>(),
            "runningByPriority": by_priority,
            "segmentsRead": counters.segments_read,
        },
        "files": {"fetched": counters.files_fetched, "repaired": counters.files_repaired},
        "realtime": {
            "unpublishedRows": counters.unpublished_rows,
            "parts": counters.parts,
            "bufferedBytes": counters.buffered_bytes,
            "persists": counters.persists,
            "handoffs": counters.handoffs,
        },
        "journal": counters.journal.map(|it| json!({"leader": it.leader, "bytes": it.bytes, "keys": it.keys, "syncs": it.syncs})),
    }))
}

pub async fn describe(State(node): State<Arc<Node>>) -> Result<Json<Value>, ApiError> {
    let (overview, full_disks) = tokio::join!(node.admin.overview(), node.streams.full_disks());
    let overview = overview?;
    let (segments, journal) = (overview.segments, node.streams.journal());
    Ok(Json(json!({
        "leader": overview.leader,
        "leaderId": overview.leader_id,
        "nodes": overview.nodes.iter().map(describe_node).collect::<Vec<_>>(),
        "awaited": overview.awaited,
        "fullDisks": full_disks,
        "changingVoters": overview.is_changing_voters,
        "node": overview.node_id,
        "quorum": overview.has_quorum,
        "healthy": overview.is_healthy() && journal.as_ref().is_none_or(|journal| journal.is_whole),
        "deepStorage": overview.storage,
        "deepStorageError": overview.storage_error,
        "journal": journal.map(|it| json!({"voters": it.voters, "learners": it.learners, "lost": it.is_lost})),
        "segments": {
            "used": segments.used,
            "unreadable": segments.unreadable,
            "underReplicated": segments.under_replicated,
            "underCopied": segments.under_copied,
            "fetching": segments.fetching,
            "releasing": segments.releasing,
        },
    })))
}

fn describe_node(node: &NodeState) -> Value {
    let NodeRecord { id, info, health, leaving } = &node.record;
    let health = match health {
        Health::Up => "up",
        Health::Down => "down",
        Health::Lost => "lost",
    };
    let state = match leaving {
        None => health,
        Some(Leaving::Draining) => "draining",
        Some(Leaving::Forced) => "removing",
    };
    json!({
        "id": id,
        "address": info.http_address,
        "peerAddress": info.peer_address,
        "roles": info.roles.iter().map(|role| role.name()).collect::<Vec<_>>(),
        "state": state,
        "health": health,
        "voter": node.is_voter,
        "tier": info.tier,
        "priority": info.priority,
        "capacity": info.capacity,
        "bytes": node.load.bytes,
        "files": node.load.files,
        "served": node.served,
        "release": info.release,
    })
}

/// Answers once the removal has begun or, with `wait`, once it has ended.
pub async fn remove(State(node): State<Arc<Node>>, params: Params) -> Result<Json<Value>, ApiError> {
    let unknown = || ApiError::not_found(format!("there is no node with the id {}", quote(params.name())));
    let id: u64 = params.name().parse().map_err(|_| unknown())?;
    let leaving = if params.flag("force")? { Leaving::Forced } else { Leaving::Draining };
    let (waits, cancels) = (params.flag("wait")?, params.flag("cancel")?);
    let is_known = if cancels { node.admin.keep(id).await? } else { node.admin.retire(id, leaving).await? };
    is_known.then_some(()).ok_or_else(unknown)?;
    if waits && !cancels {
        node.admin.removed(id).await?;
    }
    Ok(Json(json!({"id": id})))
}
