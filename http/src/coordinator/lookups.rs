//! The routes that manage lookups, and show what is in them.
//!
//! A query reads its lookups from a fresh catalog, so a stored one is loaded on every node.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use dolmen_metadata::Right::{Admin, Read};
use dolmen_metadata::{
    Catalog, Health, LOOKUP_TIER, LookupChange, LookupSpec, LookupTier, NodeRecord, Refusal,
};
use dolmen_model::Timestamp;
use dolmen_model::text::quote;
use dolmen_query::Lookup;
use dolmen_roles::admin::lookups::{all_from_json, one_from_json};
use dolmen_roles::{Error, Node};
use serde_json::{Value, json};

use super::doc::Doc;
use super::{Answer, PREFIX, Params, view};
use crate::access::Need::All;
use crate::body::read_json;
use crate::error::ApiError;
use crate::routes::{Route, delete, get, post};

/// Twice what can be stored, which leaves room for white space.
const BODY_MEBIBYTES_MAX: usize = 32;

pub fn routes() -> impl Iterator<Item = Route> {
    let managing = [
        view("config", All(Read), tier_names),
        post("config", All(Admin), put_all),
        view("config/all", All(Read), all_specs),
        view("config/{tier}", All(Read), tier_specs),
        delete("config/{tier}", All(Admin), remove),
        view("config/{tier}/{name}", All(Read), one_spec),
        post("config/{tier}/{name}", All(Admin), put_one),
        delete("config/{tier}/{name}", All(Admin), remove),
        view("status", All(Read), status),
        view("status/{tier}", All(Read), status),
        view("status/{tier}/{name}", All(Read), status),
        view("nodeStatus", All(Read), node_status),
        view("nodeStatus/{tier}", All(Read), node_status),
        view("nodeStatus/{tier}/{name}", All(Read), node_status),
    ];
    let showing = [
        introspect("", |lookup| Doc::object(lookup.entries().map(|(key, value)| (key, Value::from(value))))),
        introspect("/keys", |lookup| Doc::names(lookup.entries().map(|(key, _)| key))),
        introspect("/values", |lookup| Doc::names(lookup.entries().map(|(_, value)| value))),
    ];
    let managing = managing.into_iter().map(|route| route.under("lookups/").under(PREFIX));
    managing.chain(showing.map(|route| route.under("/druid/v1/lookups/introspect/{name}")))
}

/// As in Druid, the answer repeats the request.
async fn put_all(State(node): State<Arc<Node>>, body: Body) -> Result<Response, ApiError> {
    let (change, ticket) = read_json(&node, body, BODY_MEBIBYTES_MAX, all_from_json).await?;
    let tiers = if let LookupChange::Put(tiers) = &change { tiers.clone() } else { Default::default() };
    // It is written first, so that a change that was made never ends in an error.
    let echo = Doc::object(tiers.iter().map(|(name, tier)| (name, specs(tier))))
        .into_response(node.requests.ticket())?;
    let status = commit(&node, change).await?;
    drop(ticket);
    Ok((status, echo).into_response())
}

async fn put_one(State(node): State<Arc<Node>>, params: Params, body: Body) -> Result<StatusCode, ApiError> {
    let read = move |spec: &Value| one_from_json(tier_name(&params), params.name(), spec);
    let (change, _ticket) = read_json(&node, body, BODY_MEBIBYTES_MAX, read).await?;
    commit(&node, change).await
}

async fn remove(State(node): State<Arc<Node>>, params: Params) -> Result<StatusCode, ApiError> {
    let (tier, name) = (tier_name(&params).into(), params.part("name").map(Into::into));
    commit(&node, LookupChange::Remove { tier, name }).await
}

async fn commit(node: &Node, change: LookupChange) -> Result<StatusCode, ApiError> {
    node.admin.change_lookups(change).await?.map(|()| StatusCode::ACCEPTED).map_err(refused)
}

fn refused(refusal: Refusal) -> ApiError {
    match refusal {
        Refusal::UnknownLookup(_) | Refusal::UnknownLookupTier(_) => ApiError::not_found(refusal.to_string()),
        Refusal::TooManyLookups { .. } => Error::TooLarge(refusal.to_string()).into(),
        _ => Error::from(refusal).into(),
    }
}

fn tier_name(params: &Params) -> &str {
    params.part("tier").unwrap_or_default()
}

fn find_tier<'a>(catalog: &'a Catalog, params: &Params) -> Result<&'a LookupTier, ApiError> {
    let name = tier_name(params);
    catalog.lookups().get(name).ok_or_else(|| refused(Refusal::UnknownLookupTier(name.into())))
}

fn find<'a>(catalog: &'a Catalog, params: &Params) -> Result<&'a Arc<LookupSpec>, ApiError> {
    let name = params.name();
    find_tier(catalog, params)?.get(name).ok_or_else(|| refused(Refusal::UnknownLookup(name.into())))
}

fn spec(spec: &LookupSpec) -> Doc<'_> {
    Doc::extend(json!({"version": spec.version}), "lookupExtractorFactory", Doc::Written(&spec.factory))
}

fn specs(tier: &LookupTier) -> Doc<'_> {
    Doc::object(tier.iter().map(|(name, it)| (name, spec(it))))
}

fn tier_names<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let adds_own = params.flag("discover")? && !catalog.lookups().contains_key(LOOKUP_TIER);
    Ok(Doc::names(catalog.lookups().keys().map(|name| &**name).chain(adds_own.then_some(LOOKUP_TIER))))
}

fn all_specs<'a>(catalog: &'a Catalog, _: &Params, _: Timestamp) -> Answer<'a> {
    Ok(Doc::object(catalog.lookups().iter().map(|(name, tier)| (name, specs(tier)))))
}

fn tier_specs<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let tier = find_tier(catalog, params)?;
    Ok(if params.flag("detailed")? { specs(tier) } else { Doc::names(tier.keys()) })
}

fn one_spec<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    Ok(spec(find(catalog, params)?))
}

fn status<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let is_detailed = params.flag("detailed")?;
    let loaded = move || match is_detailed {
        true => json!({"loaded": true, "pendingNodes": []}),
        false => json!({"loaded": true}),
    };
    let of_tier = move |tier: &'a LookupTier| Doc::object(tier.keys().map(move |name| (name, loaded())));
    Ok(match (params.part("tier"), params.part("name")) {
        (None, _) => Doc::object(catalog.lookups().iter().map(move |(name, tier)| (name, of_tier(tier)))),
        (_, None) => of_tier(find_tier(catalog, params)?),
        _ => find(catalog, params).map(|_| loaded())?.into(),
    })
}

fn node_status<'a>(catalog: &'a Catalog, params: &'a Params, _: Timestamp) -> Answer<'a> {
    let members = move |tier: &'a str| {
        let is_member = move |node: &&NodeRecord| tier == LOOKUP_TIER && node.health == Health::Up;
        catalog.nodes().filter(is_member).map(|node| &node.info.http_address)
    };
    let state = move || {
        let current = catalog.lookups().get(LOOKUP_TIER).map_or_else(|| json!({}).into(), specs);
        Doc::extend(json!({"toLoad": {}, "toDrop": []}), "current", current)
    };
    let of_tier = move |tier: &'a str| Doc::object(members(tier).map(move |address| (address, state())));
    Ok(match (params.part("tier"), params.part("name")) {
        (None, _) => Doc::object(catalog.lookups().keys().map(move |tier| (tier, of_tier(tier)))),
        (Some(tier), None) => of_tier(tier),
        (Some(tier), Some(name)) if members(tier).any(|address| address == name) => state(),
        (_, Some(name)) => {
            return Err(ApiError::not_found(format!("the tier has no node at {}", quote(name))));
        }
    })
}

fn introspect(path: &str, show: for<'a> fn(&'a Lookup) -> Doc<'a>) -> Route {
    get(path, All(Read), move |State(node): State<Arc<Node>>, params: Params| async move {
        let (lookups, ticket) = (node.lookups.clone(), node.requests.ticket());
        let answer = move |catalog: &Catalog, _| -> Result<Response, ApiError> {
            let unknown = || refused(Refusal::UnknownLookup(params.name().into()));
            let lookup = lookups.of(catalog).find(params.name()).ok_or_else(unknown)?;
            Ok(show(&lookup).into_response(ticket)?)
        };
        node.admin.inspect(answer).await?
    })
}
