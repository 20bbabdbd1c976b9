//! The historicals that are up, and their tiers.

use std::collections::BTreeMap;

use dolmen_metadata::{Catalog, File, NodeRecord};
use dolmen_model::Timestamp;
use dolmen_model::text::quote;
use serde_json::{Value, json};

use super::doc::Doc;
use super::{Answer, Params, segments};
use crate::error::ApiError;

pub fn list<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let is_full = params.has("full");
    if !is_full && !params.has("simple") {
        return Ok(Doc::names(all(catalog).map(|node| &node.info.http_address)));
    }
    Ok(Doc::list(with_files(catalog).map(move |(node, files)| describe(node, files, is_full))))
}

pub fn one<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let (node, files) = find(catalog, params)?;
    Ok(describe(node, files, !params.has("simple")))
}

/// A server as a place where a segment is.
pub fn location(node: &NodeRecord) -> Value {
    let mut server = summary(node);
    server["name"] = server["host"].clone();
    server["hostAndTlsPort"] = Value::Null;
    server
}

pub fn segments<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    Ok(segments::list(find(catalog, params)?.1, params.has("full")))
}

pub fn segment<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let id = params.part("id").unwrap_or_default();
    let file = find(catalog, params)?.1.into_iter().find(|file| file.segment.id.to_string() == id);
    let absent =
        || ApiError::not_found(format!("{} does not serve the segment {}", params.name(), quote(id)));
    Ok(segments::describe(file.ok_or_else(absent)?).into())
}

pub fn tiers<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let mut tiers = BTreeMap::<&str, (u64, u64)>::new();
    for (node, files) in with_files(catalog) {
        let (size, capacity) = tiers.entry(&node.info.tier).or_default();
        *size += segments::bytes(&files);
        *capacity = capacity.saturating_add(node.info.capacity);
    }
    if !params.has("simple") {
        return Ok(Doc::names(tiers.into_keys()));
    }
    let sizes = |(tier, (size, capacity))| (tier, json!({"currSize": size, "maxSize": capacity}));
    Ok(Doc::object(tiers.into_iter().map(sizes)))
}

/// As in Druid, a segment counts once for each of its replicas in the tier.
pub fn tier<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let mut data_sources = BTreeMap::<&str, Vec<&File>>::new();
    let members = with_files(catalog).filter(|(node, _)| node.info.tier == params.name());
    for file in members.flat_map(|(_, files)| files) {
        data_sources.entry(&file.segment.id.data_source).or_default().push(file);
    }
    if !params.has("simple") {
        return Ok(Doc::names(data_sources.into_keys()));
    }
    Ok(Doc::object(data_sources.into_iter().map(|(name, files)| (name, segments::interval_totals(files)))))
}

pub fn all(catalog: &Catalog) -> impl Iterator<Item = &NodeRecord> {
    catalog.nodes().filter(|node| segments::is_server(node))
}

/// The fields that all of Druid's shapes for a server have.
pub fn summary(NodeRecord { info, .. }: &NodeRecord) -> Value {
    json!({
        "host": info.http_address,
        "tier": info.tier,
        "type": "historical",
        "priority": info.priority,
        "maxSize": info.capacity,
    })
}

/// Each server with what it serves, from one pass over the files.
fn with_files(catalog: &Catalog) -> impl Iterator<Item = (&NodeRecord, Vec<&File>)> {
    let mut served = BTreeMap::<u64, Vec<&File>>::new();
    for (_, file) in catalog.files() {
        segments::servers_of(catalog, file).for_each(|node| served.entry(node.id).or_default().push(file));
    }
    all(catalog).map(move |node| (node, served.remove(&node.id).unwrap_or_default()))
}

fn find<'a>(catalog: &'a Catalog, params: &Params) -> Result<(&'a NodeRecord, Vec<&'a File>), ApiError> {
    let host = params.name();
    let found = with_files(catalog).find(|(node, _)| node.info.http_address == host);
    let (node, files) =
        found.ok_or_else(|| ApiError::not_found(format!("no historical is up at {}", quote(host))))?;
    Ok((node, segments::sorted(files.into_iter())))
}

fn describe<'a>(node: &NodeRecord, files: Vec<&'a File>, is_full: bool) -> Doc<'a> {
    let mut server = summary(node);
    server["currSize"] = segments::bytes(&files).into();
    if !is_full {
        return server.into();
    }
    let files = files.into_iter().map(|file| (&file.segment.id, segments::describe(file)));
    Doc::extend(server, "segments", Doc::object(files))
}
