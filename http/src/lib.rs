//! The HTTP API: Druid's routes, and Dolmen's own under `/dolmen/v1/`. `docs/api.md` lists them.
//!
//! `routes` is the table of routes, and `access` checks who may use each. Handlers translate between
//! HTTP and the roles, and decide nothing themselves.

mod access;
mod backup;
mod body;
mod buffer;
mod cluster;
mod connections;
mod console;
mod coordinator;
mod data_sources;
mod encoding;
mod error;
mod events;
mod form;
mod load;
mod metrics;
mod pretty;
mod query;
mod routes;
mod status;
mod supervisors;
mod tasks;
mod tls;
mod users;

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use access::Gate;
pub use access::Need;
use axum::Router;
use axum::http::{StatusCode, header};
use axum::routing::get;
pub use dolmen_metadata::Right;
use dolmen_roles::Node;
use error::ApiError;
pub use routes::{Route, routes};
pub use tls::Certificate;
use tokio::net::TcpListener;

/// How a node meets its clients.
#[derive(Clone, Default)]
#[non_exhaustive]
pub struct Options {
    /// With one, the node takes only HTTPS.
    pub certificate: Option<Certificate>,
    /// Whether to refuse everyone, and not to allow everything, if the cluster has no users.
    pub needs_users: bool,
    /// The other origins whose pages may send requests, such as `https://example.com`.
    pub trusted_origins: Vec<String>,
}

impl Options {
    /// `http` or `https`.
    pub fn scheme(&self) -> &'static str {
        if self.certificate.is_some() { "https" } else { "http" }
    }

    /// Serves `node` until `shutdown` resolves and the requests under way have ended.
    pub async fn serve(
        self,
        node: Arc<Node>,
        listener: TcpListener,
        shutdown: impl Future<Output = ()> + Send + 'static,
    ) -> io::Result<()> {
        let is_loopback = listener.local_addr()?.ip().is_loopback();
        let certificate = self.certificate.clone();
        let router = routes::router(Gate { node, options: self, is_loopback }.into());
        connections::serve(listener, certificate, router, shutdown).await;
        Ok(())
    }

    /// Answers every request but the liveness probe with 503, until it is dropped.
    pub async fn refuse_while_starting(&self, listener: &TcpListener) -> io::Result<()> {
        let close = || [(header::CONNECTION, "close")];
        let starting = || {
            ApiError::new(StatusCode::SERVICE_UNAVAILABLE, "the node is waiting for its peers; see its log")
        };
        let routes = Router::new()
            .route(
                "/status/health",
                get(async move || (StatusCode::SERVICE_UNAVAILABLE, close(), axum::Json(false))),
            )
            .route("/status/live", get(async move || (close(), metrics::live().await)))
            .fallback(async move || (close(), starting()));
        let listener = TcpListener::from_std(listener.as_fd().try_clone_to_owned()?.into())?;
        connections::serve(listener, self.certificate.clone(), routes, std::future::pending()).await;
        Ok(())
    }
}

/// [`Options::serve`] with the defaults.
pub async fn serve(
    node: Arc<Node>,
    listener: TcpListener,
    shutdown: impl Future<Output = ()> + Send + 'static,
) -> io::Result<()> {
    Options::default().serve(node, listener, shutdown).await
}

/// [`Options::refuse_while_starting`] with the defaults.
pub async fn refuse_while_starting(listener: &TcpListener) -> io::Result<()> {
    Options::default().refuse_while_starting(listener).await
}
