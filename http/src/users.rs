//! Users and their tokens.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use dolmen_metadata::{Refusal, Right, User, Users};
use dolmen_model::{Timestamp, time};
use dolmen_roles::accounts::{TokenForm, UserForm, rights_to_json};
use dolmen_roles::{Error, Node};
use serde_json::{Value, json};

use crate::access::Caller;
use crate::body::read_json;
use crate::coordinator::Params;
use crate::error::ApiError;

const FORM_MEBIBYTES_MAX: usize = 1;

type Own = State<Arc<Node>>;
type Answer = Result<Json<Value>, ApiError>;

pub async fn me(Params { caller, .. }: Params) -> Json<Value> {
    Json(json!({"user": caller.name(), "rights": rights_to_json(&caller.rights())}))
}

pub async fn list(State(node): Own) -> Answer {
    let (users, now) = node.accounts.users().await?;
    Ok(Json(users.iter().map(|(name, user)| describe(&users, name, user, now)).collect()))
}

pub async fn one(State(node): Own, params: Params) -> Answer {
    let ((users, now), name) = (node.accounts.users().await?, params.name());
    let user = users.get(name).ok_or_else(|| refused(Refusal::UnknownUser(name.into())))?;
    Ok(Json(describe(&users, name, user, now)))
}

pub async fn put(State(node): Own, params: Params, headers: HeaderMap, body: Body) -> Answer {
    let (form, _ticket) = read_json(&node, body, FORM_MEBIBYTES_MAX, UserForm::from_json).await?;
    let caller = confirm(&node, &params, &headers).await?;
    if form.rights.is_some() {
        caller.require(Right::Admin, None)?;
    }
    node.accounts.put(params.name(), form).await?.map_err(refused)?;
    Ok(Json(json!({"name": params.name()})))
}

pub async fn remove(State(node): Own, params: Params) -> Answer {
    node.accounts.remove(params.name()).await?.map_err(refused)?;
    Ok(Json(json!({"name": params.name()})))
}

pub async fn add_token(State(node): Own, params: Params, headers: HeaderMap, body: Body) -> Answer {
    let (form, _ticket) = read_json(&node, body, FORM_MEBIBYTES_MAX, TokenForm::from_json).await?;
    confirm(&node, &params, &headers).await?;
    let token = node.accounts.add_token(params.name(), form).await?.map_err(refused)?;
    Ok(Json(json!({"id": token.id, "token": token.text, "expires": token.expires.map(time::format)})))
}

pub async fn remove_token(State(node): Own, params: Params) -> Answer {
    let id = params.part("id").unwrap_or_default();
    node.accounts.remove_token(params.name(), id).await?.map_err(refused)?;
    Ok(Json(json!({"id": id})))
}

/// The caller as it is now that the body has come, if it may give the user a new secret. A request that was
/// kept open, like a token that made tokens, would otherwise outlive the end of its credentials.
async fn confirm(node: &Node, params: &Params, headers: &HeaderMap) -> Result<Caller, ApiError> {
    let caller = Caller::of(node, headers, false).await?;
    match &caller {
        _ if caller.may(Right::Admin, None) => Ok(caller),
        Caller::User(identity) if *identity.name == *params.name() && identity.is_by_token => {
            let why = "a token cannot make tokens or set a password; give the user's password";
            Err(ApiError::new(StatusCode::FORBIDDEN, why))
        }
        Caller::User(identity) if *identity.name == *params.name() => Ok(caller),
        _ => Err(caller.lacks(Right::Admin, "all data sources")),
    }
}

fn describe(users: &Users, name: &str, user: &User, now: Timestamp) -> Value {
    let tokens = users.tokens().filter(|(_, token)| *token.user == *name && token.is_valid(now));
    let tokens =
        tokens.map(|(id, it)| json!({"id": id, "label": it.label, "expires": it.expires.map(time::format)}));
    json!({
        "name": name,
        "hasPassword": user.password.is_some(),
        "rights": rights_to_json(&user.rights),
        "tokens": Value::from_iter(tokens),
    })
}

fn refused(refusal: Refusal) -> ApiError {
    match refusal {
        Refusal::UnknownUser(_) | Refusal::UnknownToken(_) => ApiError::not_found(refusal.to_string()),
        _ => Error::from(refusal).into(),
    }
}
