//! Every route, and what it asks of its caller. A test holds `openapi.json` against this table.

use std::sync::Arc;

use axum::handler::Handler;
use axum::http::{Method, StatusCode, Uri, header};
use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::{MethodFilter, MethodRouter, any, on};
use axum::{Extension, Router};
use dolmen_metadata::Right::{Admin, Read, Write};
use dolmen_roles::Node;

use crate::access::Need::{self, All, Named, OfTask, Own, Public, SignedIn};
use crate::access::{self, Gate};
use crate::coordinator::{self, view};
use crate::error::ApiError;
use crate::{
    backup, cluster, console, data_sources, encoding, events, load, metrics, query, status, supervisors,
    tasks, users,
};

/// One method at one path.
pub struct Route {
    /// `GET` stands for `HEAD` too.
    pub method: Method,
    /// With its parameters in braces. It may also be asked for with a slash at its end.
    pub path: String,
    /// What it asks of its caller.
    pub need: Need,
    handler: MethodRouter<Arc<Node>>,
}

impl Route {
    pub(crate) fn under(self, prefix: &str) -> Self {
        Self { path: format!("{prefix}{}", self.path), ..self }
    }
}

macro_rules! methods {
    ($($name:ident: $method:ident),*) => {$(
        pub fn $name<T: 'static>(path: &str, need: Need, handler: impl Handler<T, Arc<Node>>) -> Route {
            Route { method: Method::$method, path: path.into(), need, handler: on(MethodFilter::$method, handler) }
        }
    )*};
}

methods!(get: GET, post: POST, put: PUT, delete: DELETE);

/// The routes of the API.
pub fn routes() -> Vec<Route> {
    let description = ([(header::CONTENT_TYPE, "application/json")], include_str!("../openapi.json"));
    let mut routes = vec![
        post("/druid/v2", SignedIn, query::run),
        delete("/druid/v2/{id}", SignedIn, query::cancel),
        get("/druid/v2/datasources", SignedIn, data_sources::list),
        get("/druid/v2/datasources/{name}", Named(Read), data_sources::columns),
        get("/druid/v2/datasources/{name}/dimensions", Named(Read), data_sources::dimensions),
        get("/druid/v2/datasources/{name}/metrics", Named(Read), data_sources::metrics),
        view("/druid/v2/datasources/{name}/candidates", Named(Read), coordinator::candidates::list),
        get("/druid/indexer/v1/leader", SignedIn, coordinator::leader),
        get("/druid/indexer/v1/isLeader", SignedIn, coordinator::is_leader),
        post("/druid/indexer/v1/task", SignedIn, tasks::submit),
        get("/druid/indexer/v1/tasks", SignedIn, tasks::list),
        get("/druid/indexer/v1/task/{id}/status", OfTask(Read), tasks::status),
        get("/druid/indexer/v1/task/{id}/reports", OfTask(Read), tasks::reports),
        post("/druid/indexer/v1/task/{id}/shutdown", OfTask(Write), tasks::shut_down),
        get("/dolmen/v1/backup/catalog", All(Admin), backup::catalog),
        get("/dolmen/v1/backup/segments/{name}", All(Admin), backup::segment),
        get("/dolmen/v1/node", All(Read), cluster::counters),
        get("/dolmen/v1/cluster", All(Read), cluster::describe),
        delete("/dolmen/v1/cluster/nodes/{name}", All(Admin), cluster::remove),
        post("/dolmen/v1/datasources/{name}/load", Named(Write), load::upload),
        post("/dolmen/v1/datasources/{name}/preview", Named(Write), load::preview),
        post("/dolmen/v1/datasources/{name}/events", Named(Write), events::push),
        get("/dolmen/v1/datasources/{name}/schema", Named(Read), events::get_schema),
        put("/dolmen/v1/datasources/{name}/schema", Named(Write), events::put_schema),
        delete("/dolmen/v1/datasources/{name}/schema", Named(Write), events::delete_schema),
        post("/dolmen/v1/datasources/{name}/handoff", Named(Write), events::hand_off),
        delete("/dolmen/v1/journal", All(Admin), events::give_up_journal),
        get("/metrics", All(Read), metrics::scrape),
        get("/status/live", Public, metrics::live),
        get("/status/ready", Public, metrics::ready),
        get("/dolmen/v1/me", SignedIn, users::me),
        get("/dolmen/v1/users", All(Admin), users::list),
        get("/dolmen/v1/users/{name}", Own, users::one),
        put("/dolmen/v1/users/{name}", Own, users::put),
        delete("/dolmen/v1/users/{name}", All(Admin), users::remove),
        post("/dolmen/v1/users/{name}/tokens", Own, users::add_token),
        delete("/dolmen/v1/users/{name}/tokens/{id}", Own, users::remove_token),
        get("/dolmen/v1/openapi.json", Public, description),
    ];
    routes.extend(status::routes());
    routes.extend(supervisors::routes());
    routes.extend(coordinator::routes());
    routes.extend(coordinator::lookups::routes());
    routes
}

pub fn router(gate: Arc<Gate>) -> Router {
    let guard = |need, handler: MethodRouter<Arc<Node>>| {
        handler.layer(from_fn_with_state((gate.clone(), need), access::check_rights))
    };
    let add = |router: Router<_>, Route { path, need, handler, .. }| {
        let handler: MethodRouter<_> = guard(need, handler);
        router.route(&format!("{path}/"), handler.clone()).route(&path, handler)
    };
    let refuse_sql = |router: Router<_>, rest| {
        router.route(&format!("/druid/v2/sql{rest}"), guard(SignedIn, any(query::refuse_sql)))
    };
    let router = routes().into_iter().fold(console::router(), add);
    ["", "/", "/{*rest}"]
        .into_iter()
        .fold(router, refuse_sql)
        .fallback(no_route)
        .method_not_allowed_fallback(wrong_method)
        .layer(Extension(gate.clone()))
        .layer(from_fn_with_state(gate.clone(), access::check_origin))
        .layer(from_fn(encoding::recode))
        .with_state(gate.node.clone())
}

async fn no_route(uri: Uri) -> ApiError {
    ApiError::not_found(format!("there is no route {}", uri.path()))
}

async fn wrong_method(method: Method, uri: Uri) -> ApiError {
    ApiError::new(StatusCode::METHOD_NOT_ALLOWED, format!("{} does not take {method}", uri.path()))
}
