//! The state of the node and its cluster.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use dolmen_roles::{Member, Node};
use serde_json::{Value, json};

/// Requests are taken only once the node has started, and a node that fails exits.
pub async fn health() -> Json<bool> {
    Json(true)
}

pub async fn describe(State(node): State<Arc<Node>>) -> Json<Value> {
    let members = node.members();
    let describe = |member: &Member| {
        let roles: Vec<&str> = member.roles.iter().map(|role| role.name()).collect();
        json!({"id": member.id, "address": member.http_address, "peerAddress": member.peer_address, "roles": roles})
    };
    Json(json!({
        "leader": members.iter().find(|member| member.is_leader).map(|leader| &leader.http_address),
        "nodes": members.iter().map(describe).collect::<Vec<_>>(),
    }))
}
