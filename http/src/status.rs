//! The routes by which clients and load balancers tell what a node is, and whether it is ready.
//!
//! Requests are taken only once the node has started, and a node that fails exits. So it is always ready.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::IntoResponse;
use axum::routing::{MethodRouter, get};
use dolmen_roles::{Node, Role};
use serde_json::json;

use crate::error::ApiError;

/// Clients choose the features that they use by this, so it is the release of Druid whose API this is.
const DRUID_VERSION: &str = "33.0.0";

pub fn routes() -> [(&'static str, MethodRouter<Arc<Node>>); 9] {
    let module = json!({"name": "dolmen", "artifact": "dolmen", "version": env!("CARGO_PKG_VERSION")});
    let properties = json!({
        "druid.service": "dolmen",
        "druid.generic.useDefaultValueForNull": "false",
        "druid.javascript.enabled": "false",
        "druid.sql.enable": "false",
    });
    [
        ("/status", get(Json(json!({"version": DRUID_VERSION, "modules": [module]})))),
        ("/status/health", get(Json(true))),
        ("/status/properties", get(Json(properties))),
        ("/status/selfDiscovered", get(())),
        ("/status/selfDiscovered/status", get(Json(json!({"selfDiscovered": true})))),
        ("/druid/broker/v1/loadstatus", of_role(Role::Broker, Json(json!({"inventoryInitialized": true})))),
        ("/druid/broker/v1/readiness", of_role(Role::Broker, ())),
        (
            "/druid/historical/v1/loadstatus",
            of_role(Role::Historical, Json(json!({"cacheInitialized": true}))),
        ),
        ("/druid/historical/v1/readiness", of_role(Role::Historical, ())),
    ]
}

/// A load balancer must not take a node for what it is not.
fn of_role(role: Role, answer: impl IntoResponse + Clone + Send + Sync + 'static) -> MethodRouter<Arc<Node>> {
    get(move |State(node): State<Arc<Node>>| async move {
        let lacks = || ApiError::not_found(format!("this node does not have the {} role", role.name()));
        node.admin.has_role(role).then_some(answer).ok_or_else(lacks)
    })
}
