//! The HTTP API: Druid's routes, and Dolmen's own under `/dolmen/v1/`. `docs/api.md` lists them.
//!
//! Handlers translate between HTTP and the roles, and decide nothing themselves.

mod backup;
mod body;
mod buffer;
mod cluster;
mod coordinator;
mod data_sources;
mod encoding;
mod error;
mod events;
mod form;
mod load;
mod pretty;
mod query;
mod status;
mod supervisors;
mod tasks;

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use axum::Router;
use axum::http::{Method, StatusCode, Uri, header};
use axum::routing::{MethodRouter, any, delete, get, post, put};
use axum::serve::ListenerExt;
use dolmen_roles::Node;
use error::ApiError;
use tokio::net::TcpListener;

/// Serves `node` until `shutdown` resolves and the requests under way have ended.
pub async fn serve(
    node: Arc<Node>,
    listener: TcpListener,
    shutdown: impl Future<Output = ()> + Send + 'static,
) -> io::Result<()> {
    // Without this the last packet of an answer may wait 40 ms for an acknowledgement.
    let listener = listener.tap_io(|connection| drop(connection.set_nodelay(true)));
    axum::serve(listener, routes().with_state(node)).with_graceful_shutdown(shutdown).await
}

/// Answers every request with 503, until it is dropped.
pub async fn refuse_while_starting(listener: &TcpListener) -> io::Result<()> {
    let close = || [(header::CONNECTION, "close")];
    let starting =
        || ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "the node is waiting for its peers; see its log");
    let routes = Router::new()
        .route(
            "/status/health",
            get(async move || (StatusCode::SERVICE_UNAVAILABLE, close(), axum::Json(false))),
        )
        .fallback(async move || (close(), starting()));
    axum::serve(TcpListener::from_std(listener.as_fd().try_clone_to_owned()?.into())?, routes).await
}

fn routes() -> Router<Arc<Node>> {
    let routes = [
        ("/druid/v2", post(query::run)),
        ("/druid/v2/{id}", delete(query::cancel)),
        ("/druid/v2/datasources", get(data_sources::list)),
        ("/druid/v2/datasources/{name}", get(data_sources::columns)),
        ("/druid/v2/datasources/{name}/dimensions", get(data_sources::dimensions)),
        ("/druid/v2/datasources/{name}/metrics", get(data_sources::metrics)),
        ("/druid/v2/datasources/{name}/candidates", coordinator::view(coordinator::candidates::list)),
        ("/druid/v2/sql", any(query::refuse_sql)),
        ("/druid/indexer/v1/leader", get(coordinator::leader)),
        ("/druid/indexer/v1/isLeader", get(coordinator::is_leader)),
        ("/druid/indexer/v1/task", post(tasks::submit)),
        ("/druid/indexer/v1/tasks", get(tasks::list)),
        ("/druid/indexer/v1/task/{id}/status", get(tasks::status)),
        ("/druid/indexer/v1/task/{id}/reports", get(tasks::reports)),
        ("/druid/indexer/v1/task/{id}/shutdown", post(tasks::shut_down)),
        ("/dolmen/v1/backup/catalog", get(backup::catalog)),
        ("/dolmen/v1/backup/segments/{name}", get(backup::segment)),
        ("/dolmen/v1/node", get(cluster::counters)),
        ("/dolmen/v1/cluster", get(cluster::describe)),
        ("/dolmen/v1/cluster/nodes/{name}", delete(cluster::remove)),
        ("/dolmen/v1/datasources/{name}/load", post(load::upload)),
        ("/dolmen/v1/datasources/{name}/events", post(events::push)),
        (
            "/dolmen/v1/datasources/{name}/schema",
            put(events::put_schema).get(events::get_schema).delete(events::delete_schema),
        ),
        ("/dolmen/v1/datasources/{name}/handoff", post(events::hand_off)),
        ("/dolmen/v1/journal", delete(events::give_up_journal)),
    ];
    let routes = routes.into_iter().chain(status::routes()).map(|(path, handler)| (path.to_owned(), handler));
    let routes = routes.chain(supervisors::routes()).chain(coordinator::lookups::routes());
    let coordinator = coordinator::routes().into_iter();
    let routes =
        routes.chain(coordinator.map(|(path, handler)| (format!("{}{path}", coordinator::PREFIX), handler)));
    let add = |router: Router<_>, (path, handler): (String, MethodRouter<_>)| {
        router.route(&format!("{path}/"), handler.clone()).route(&path, handler)
    };
    routes
        .fold(Router::new(), add)
        .route("/druid/v2/sql/{*rest}", any(query::refuse_sql))
        .fallback(no_route)
        .method_not_allowed_fallback(wrong_method)
        .layer(axum::middleware::from_fn(encoding::recode))
}

async fn no_route(uri: Uri) -> ApiError {
    ApiError::not_found(format!("there is no route {}", uri.path()))
}

async fn wrong_method(method: Method, uri: Uri) -> ApiError {
    ApiError::new(StatusCode::METHOD_NOT_ALLOWED, format!("{} does not take {method}", uri.path()))
}
