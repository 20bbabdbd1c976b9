//! Druid's coordinator routes. Every node answers them itself, from the catalog.

pub mod candidates;
mod changes;
mod data_sources;
mod doc;
mod loading;
pub mod lookups;
mod metadata;
mod params;
mod segments;
mod servers;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use axum::routing::{MethodRouter, delete, get, post};
use doc::Doc;
use dolmen_metadata::{Catalog, Rule};
use dolmen_model::Timestamp;
use dolmen_roles::Node;
use dolmen_roles::admin::rules;
pub use params::Params;
use serde_json::{Value, json};

use crate::error::ApiError;

/// What every route here starts with.
pub const PREFIX: &str = "/druid/coordinator/v1/";

type Answer<'a> = Result<Doc<'a>, ApiError>;
/// A route that only reads.
type View = for<'a> fn(&'a Catalog, &'a Params, Timestamp) -> Answer<'a>;

/// The routes, without their [`PREFIX`].
pub fn routes() -> Vec<(&'static str, MethodRouter<Arc<Node>>)> {
    use changes::{hide, kill, set_rules, show};
    vec![
        ("leader", get(leader)),
        ("isLeader", get(is_leader)),
        ("loadstatus", view(loading::status)),
        ("loadqueue", view(loading::queues)),
        ("servers", view(servers::list)),
        ("servers/{name}", view(servers::one)),
        ("servers/{name}/segments", view(servers::segments)),
        ("servers/{name}/segments/{id}", view(servers::segment)),
        ("tiers", view(servers::tiers)),
        ("tiers/{name}", view(servers::tier)),
        ("datasources", view(data_sources::list)),
        ("datasources/{name}", view(data_sources::one).post(show).delete(changes::hide_or_kill)),
        ("datasources/{name}/loadstatus", view(loading::data_source_status)),
        ("datasources/{name}/intervals", view(data_sources::intervals)),
        ("datasources/{name}/intervals/{interval}", view(data_sources::intervals).merge(delete(kill))),
        ("datasources/{name}/intervals/{interval}/serverview", view(data_sources::server_view)),
        ("datasources/{name}/segments", view(data_sources::segments)),
        ("datasources/{name}/segments/{id}", view(data_sources::segment).post(show).delete(hide)),
        ("datasources/{name}/tiers", view(data_sources::tiers)),
        ("datasources/{name}/markUsed", post(changes::mark_used)),
        ("datasources/{name}/markUnused", post(changes::mark_unused)),
        ("metadata/datasources", view(metadata::data_sources)),
        ("metadata/datasources/{name}", view(metadata::data_source)),
        ("metadata/datasources/{name}/segments", view(metadata::segments).post(metadata::segments_in)),
        ("metadata/datasources/{name}/segments/{id}", view(metadata::segment)),
        ("metadata/datasources/{name}/unusedSegments", view(metadata::unused_segments)),
        ("metadata/segments", view(metadata::all_segments)),
        ("rules", view(all_rules)),
        ("rules/{name}", view(own_rules).post(set_rules)),
    ]
}

pub fn view(view: View) -> MethodRouter<Arc<Node>> {
    get(move |State(node): State<Arc<Node>>, params: Params| async move { answer(&node, params, view).await })
}

async fn answer<F>(node: &Node, params: Params, view: F) -> Result<Response, ApiError>
where
    F: for<'a> FnOnce(&'a Catalog, &'a Params, Timestamp) -> Answer<'a> + Send + 'static,
{
    let ticket = node.requests.ticket();
    node.admin.inspect(move |catalog, now| Ok(view(catalog, &params, now)?.into_response(ticket)?)).await?
}

pub async fn leader(State(node): State<Arc<Node>>) -> Result<String, ApiError> {
    Ok(format!("http://{}", node.admin.leader().await?.0))
}

pub async fn is_leader(State(node): State<Arc<Node>>) -> Result<(StatusCode, Json<Value>), ApiError> {
    let (_, leads) = node.admin.leader().await?;
    Ok((if leads { StatusCode::OK } else { StatusCode::NOT_FOUND }, Json(json!({"leader": leads}))))
}

fn all_rules<'a>(catalog: &'a Catalog, _: &Params, _: Timestamp) -> Answer<'a> {
    let own = catalog.rules().map(|(name, rules)| (&**name, rules));
    let lists = [(rules::DEFAULT_NAME, catalog.default_rules())].into_iter().chain(own);
    Ok(Doc::object(lists.map(|(name, list)| (name, Doc::list(list.iter().map(rules::to_json))))))
}

fn own_rules<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let own = catalog.rules().find(|(name, _)| ***name == *params.name()).map(|(_, rules)| rules);
    let has_default = params.has("full") || params.name() == rules::DEFAULT_NAME;
    let default: &[Rule] = if has_default { catalog.default_rules() } else { &[] };
    Ok(Doc::list(own.into_iter().flatten().chain(default).map(rules::to_json)))
}
