//! Druid's routes by which clients and load balancers tell what a node is, and whether it has started.
//!
//! Requests are taken only once it has, and a node that fails exits. So their answers never change.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::IntoResponse;
use dolmen_roles::{Node, Role};
use serde_json::json;

use crate::access::Need::{Public, SignedIn};
use crate::error::ApiError;
use crate::routes::{Route, get};

/// Clients choose the features that they use by this, so it is the release of Druid whose API this is.
const DRUID_VERSION: &str = "33.0.0";

pub fn routes() -> Vec<Route> {
    let module = json!({"name": "dolmen", "artifact": "dolmen", "version": env!("CARGO_PKG_VERSION")});
    let properties = json!({
        "druid.service": "dolmen",
        "druid.generic.useDefaultValueForNull": "false",
        "druid.javascript.enabled": "false",
        "druid.sql.enable": "false",
    });
    vec![
        get("/status", SignedIn, Json(json!({"version": DRUID_VERSION, "modules": [module]}))),
        get("/status/health", Public, Json(true)),
        get("/status/properties", SignedIn, Json(properties)),
        get("/status/selfDiscovered", Public, ()),
        get("/status/selfDiscovered/status", Public, Json(json!({"selfDiscovered": true}))),
        of_role(Role::Broker, "loadstatus", Json(json!({"inventoryInitialized": true}))),
        of_role(Role::Broker, "readiness", ()),
        of_role(Role::Historical, "loadstatus", Json(json!({"cacheInitialized": true}))),
        of_role(Role::Historical, "readiness", ()),
    ]
}

/// A load balancer must not take a node for what it is not.
fn of_role(role: Role, name: &str, answer: impl IntoResponse + Clone + Send + Sync + 'static) -> Route {
    get(
        &format!("/druid/{}/v1/{name}", role.name()),
        Public,
        move |State(node): State<Arc<Node>>| async move {
            let lacks = || ApiError::not_found(format!("this node does not have the {} role", role.name()));
            node.admin.has_role(role).then_some(answer).ok_or_else(lacks)
        },
    )
}
