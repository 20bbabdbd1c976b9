//! What stands between a request and its handler. `docs/security.md` has the rules.

mod caller;
mod origin;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
pub use caller::Caller;
use dolmen_metadata::Right;
use dolmen_model::text::quote;
use dolmen_roles::Node;

use crate::body::discard;
use crate::coordinator::Params;
use crate::error::{ApiError, Outcome};
use crate::{Options, supervisors, tasks};

/// How long the body of a refused request is read for, so that its sender sees the refusal.
const DISCARD_TIME_MAX: Duration = Duration::from_secs(2);

/// What a route asks of its caller, once the cluster has users.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Need {
    /// Nothing.
    Public,
    /// Any user's credentials. The handler checks or filters what the request names.
    SignedIn,
    /// A right on all data sources.
    All(Right),
    /// A right on the data source that is `{name}` in the path.
    Named(Right),
    /// A right on the data source of the task that is `{id}`.
    OfTask(Right),
    /// A right on the data source of the supervisor that is `{name}`.
    OfSupervisor(Right),
    /// Being the user that is `{name}`, or an administrator.
    Own,
}

pub struct Gate {
    pub node: Arc<Node>,
    pub options: Options,
    pub is_loopback: bool,
}

/// Goes around every request.
pub async fn check_origin(State(gate): State<Arc<Gate>>, request: Request, next: Next) -> Response {
    let is_open = gate.is_loopback && !gate.node.accounts.has_users();
    match origin::refusal(request.method(), request.headers(), &gate.options.trusted_origins, is_open) {
        Some(why) => refuse(request, ApiError::new(StatusCode::FORBIDDEN, why)).await,
        None => next.run(request).await,
    }
}

/// Goes around each handler, and gives it the [`Caller`].
pub async fn check_rights(
    State((gate, need)): State<(Arc<Gate>, Need)>,
    request: Request,
    next: Next,
) -> Response {
    if need == Need::Public {
        return next.run(request).await;
    }
    let (mut parts, body) = request.into_parts();
    let admitted = admit(&gate, need, &mut parts).await;
    let request = Request::from_parts(parts, body);
    match admitted {
        Ok(()) => next.run(request).await,
        Err(error) => refuse(request, error).await,
    }
}

async fn admit(Gate { node, options, .. }: &Gate, need: Need, parts: &mut Parts) -> Result<(), ApiError> {
    let caller = Caller::of(node, &parts.headers, options.needs_users).await?;
    parts.extensions.insert(caller.clone());
    let right = match need {
        Need::Public | Need::SignedIn => return Ok(()),
        Need::All(right) => return caller.require(right, None),
        Need::Named(right) | Need::OfTask(right) | Need::OfSupervisor(right) => right,
        Need::Own => Right::Admin,
    };
    if caller.may(right, None) {
        return Ok(());
    }
    let params = Params::from_request_parts(parts, &()).await?;
    // The name of a data source that the caller may not see is not told.
    let (data_source, owner) = match need {
        Need::OfTask(_) => {
            let id = params.part("id").unwrap_or_default();
            (tasks::find(node, id).await?.task.data_source.clone(), format!("task {}", quote(id)))
        }
        Need::OfSupervisor(_) => {
            (supervisors::data_source(node, &params).await?, format!("supervisor {}", quote(params.name())))
        }
        Need::Own if caller.name() == Some(params.name()) => return Ok(()),
        Need::Own => return caller.require(right, None),
        _ => return caller.require(right, Some(params.name())),
    };
    let lacks = || caller.lacks(right, &format!("the data source of the {owner}"));
    caller.may(right, Some(&data_source)).then_some(()).ok_or_else(lacks)
}

async fn refuse(request: Request, error: ApiError) -> Response {
    // Such a client has sent no body yet, and reading would ask for it.
    if !request.headers().contains_key(header::EXPECT) {
        let _ = tokio::time::timeout(DISCARD_TIME_MAX, discard(request.into_body().into_data_stream())).await;
    }
    error.of_push(Outcome::Absent).into_response()
}
