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

use axum::Extension;
use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::Response;
use doc::Doc;
use dolmen_metadata::Right::{Admin, Read};
use dolmen_metadata::{Catalog, Rule};
use dolmen_model::Timestamp;
use dolmen_roles::Node;
use dolmen_roles::admin::rules;
pub use params::Params;
use serde_json::{Value, json};

use crate::access::Gate;
use crate::access::Need::{self, All, Named, SignedIn};
use crate::error::ApiError;
use crate::routes::{Route, delete, get, post};

/// What every route here starts with.
const PREFIX: &str = "/druid/coordinator/v1/";

type Answer<'a> = Result<Doc<'a>, ApiError>;
/// A route that only reads.
type View = for<'a> fn(&'a Catalog, &'a Params, Timestamp) -> Answer<'a>;

pub fn routes() -> impl Iterator<Item = Route> {
    use changes::{hide, hide_or_kill, kill, mark_unused, mark_used, set_rules, show};
    let routes = [
        get("leader", SignedIn, leader),
        get("isLeader", SignedIn, is_leader),
        view("loadstatus", SignedIn, loading::status),
        view("loadqueue", All(Read), loading::queues),
        view("servers", All(Read), servers::list),
        view("servers/{name}", All(Read), servers::one),
        view("servers/{name}/segments", All(Read), servers::segments),
        view("servers/{name}/segments/{id}", All(Read), servers::segment),
        view("tiers", All(Read), servers::tiers),
        view("tiers/{name}", All(Read), servers::tier),
        view("datasources", SignedIn, data_sources::list),
        view("datasources/{name}", Named(Read), data_sources::one),
        post("datasources/{name}", Named(Admin), show),
        delete("datasources/{name}", Named(Admin), hide_or_kill),
        view("datasources/{name}/loadstatus", Named(Read), loading::data_source_status),
        view("datasources/{name}/intervals", Named(Read), data_sources::intervals),
        view("datasources/{name}/intervals/{interval}", Named(Read), data_sources::intervals),
        delete("datasources/{name}/intervals/{interval}", Named(Admin), kill),
        view("datasources/{name}/intervals/{interval}/serverview", Named(Read), data_sources::server_view),
        view("datasources/{name}/segments", Named(Read), data_sources::segments),
        view("datasources/{name}/segments/{id}", Named(Read), data_sources::segment),
        post("datasources/{name}/segments/{id}", Named(Admin), show),
        delete("datasources/{name}/segments/{id}", Named(Admin), hide),
        view("datasources/{name}/tiers", Named(Read), data_sources::tiers),
        post("datasources/{name}/markUsed", Named(Admin), mark_used),
        post("datasources/{name}/markUnused", Named(Admin), mark_unused),
        view("metadata/datasources", SignedIn, metadata::data_sources),
        view("metadata/datasources/{name}", Named(Read), metadata::data_source),
        view("metadata/datasources/{name}/segments", Named(Read), metadata::segments),
        post("metadata/datasources/{name}/segments", Named(Read), metadata::segments_in),
        view("metadata/datasources/{name}/segments/{id}", Named(Read), metadata::segment),
        view("metadata/datasources/{name}/unusedSegments", Named(Read), metadata::unused_segments),
        view("metadata/segments", SignedIn, metadata::all_segments),
        view("rules", SignedIn, all_rules),
        view("rules/{name}", Named(Read), own_rules),
        post("rules/{name}", Named(Admin), set_rules),
    ];
    routes.into_iter().map(|route| route.under(PREFIX))
}

pub fn view(path: &str, need: Need, view: View) -> Route {
    get(path, need, move |State(node): State<Arc<Node>>, params: Params| async move {
        answer(&node, params, view).await
    })
}

async fn answer<F>(node: &Node, params: Params, view: F) -> Result<Response, ApiError>
where
    F: for<'a> FnOnce(&'a Catalog, &'a Params, Timestamp) -> Answer<'a> + Send + 'static,
{
    let ticket = node.requests.ticket();
    node.admin.inspect(move |catalog, now| Ok(view(catalog, &params, now)?.into_response(ticket)?)).await?
}

pub async fn leader(Extension(gate): Extension<Arc<Gate>>) -> Result<String, ApiError> {
    Ok(format!("{}://{}", gate.options.scheme(), gate.node.admin.leader().await?.0))
}

pub async fn is_leader(State(node): State<Arc<Node>>) -> Result<(StatusCode, Json<Value>), ApiError> {
    let (_, leads) = node.admin.leader().await?;
    Ok((if leads { StatusCode::OK } else { StatusCode::NOT_FOUND }, Json(json!({"leader": leads}))))
}

fn all_rules<'a>(catalog: &'a Catalog, params: &'a Params, _: Timestamp) -> Answer<'a> {
    let own =
        catalog.rules().map(|(name, rules)| (&**name, rules)).filter(|(name, _)| params.caller.sees(name));
    let lists = [(rules::DEFAULT_NAME, catalog.default_rules())].into_iter().chain(own);
    Ok(Doc::object(lists.map(|(name, list)| (name, Doc::list(list.iter().map(rules::to_json))))))
}

fn own_rules<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let own = catalog.rules().find(|(name, _)| ***name == *params.name()).map(|(_, rules)| rules);
    let has_default = params.has("full") || params.name() == rules::DEFAULT_NAME;
    let default: &[Rule] = if has_default { catalog.default_rules() } else { &[] };
    Ok(Doc::list(own.into_iter().flatten().chain(default).map(rules::to_json)))
}
