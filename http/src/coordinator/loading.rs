//! How far the historicals are from serving what the rules ask for.

use std::collections::BTreeMap;
use std::sync::Arc;

use dolmen_metadata::plan::{self, Shortfall};
use dolmen_metadata::{Catalog, Command, Duty, File};
use dolmen_model::{Interval, Timestamp};
use dolmen_roles::Error;
use serde_json::{Value, json};

use super::doc::Doc;
use super::{Answer, Params, segments, servers};

/// How far back the status of one data source looks, unless it is given an interval.
const RECENT_MILLIS: i64 = 14 * 86_400_000;

pub fn status<'a>(catalog: &'a Catalog, params: &Params, now: Timestamp) -> Answer<'a> {
    Ok(describe(plan::shortfall(catalog, now), params))
}

/// Druid needs `forceMetadataRefresh` here. The catalog is always fresh, so it changes nothing.
pub fn data_source_status<'a>(catalog: &'a Catalog, params: &Params, now: Timestamp) -> Answer<'a> {
    let interval = params.interval()?.unwrap_or(Interval::new(now - RECENT_MILLIS, now));
    let (inside, outside): (Vec<_>, Vec<_>) = segments::used(catalog, params.name())
        .into_iter()
        .partition(|file| file.segment.id.interval.overlap(interval).is_some());
    if inside.is_empty() {
        return Ok(Doc::NoContent);
    }
    // Only used segments can fall short, so the rest are left out of a private copy.
    let mut narrowed = catalog.clone();
    let keys = outside.iter().map(|file| file.segment.file.key.as_str().into()).collect();
    narrowed.apply(Command::MarkUnused { keys }).map_err(Error::from)?;
    let mut shortfalls = plan::shortfall(&narrowed, now);
    shortfalls.retain(|name, _| **name == *params.name());
    Ok(describe(shortfalls, params))
}

fn describe<'a>(mut shortfalls: BTreeMap<Arc<str>, Shortfall>, params: &Params) -> Doc<'a> {
    shortfalls.retain(|name, shortfall| shortfall.used > 0 && params.caller.sees(name));
    if params.has("simple") {
        return Doc::object(shortfalls.into_iter().map(|(name, it)| (name, json!(it.unserved))));
    }
    if !params.has("full") {
        let percent = |it: Shortfall| 100.0 * it.used.saturating_sub(it.unserved) as f64 / it.used as f64;
        return Doc::object(shortfalls.into_iter().map(move |(name, it)| (name, json!(percent(it)))));
    }
    let mut tiers = json!({});
    for (name, shortfall) in &shortfalls {
        for (tier, &missing) in &shortfall.missing_replicas {
            let possible = || shortfall.missing_possible_replicas.get(tier).copied().unwrap_or(0);
            let missing = if params.has("computeUsingClusterView") { possible() } else { missing };
            tiers[&**tier][&**name] = Value::from(missing);
        }
    }
    tiers.into()
}

/// What each server has been told to fetch and to delete.
pub fn queues<'a>(catalog: &'a Catalog, params: &'a Params, _: Timestamp) -> Answer<'a> {
    let mut queues = BTreeMap::<u64, (Vec<&File>, Vec<&File>)>::new();
    for (_, file) in catalog.files() {
        for (node, replica) in catalog.replicas(file) {
            if replica.duty.serve && !replica.held {
                queues.entry(node.id).or_default().0.push(file);
            } else if replica.duty == Duty::NONE {
                queues.entry(node.id).or_default().1.push(file);
            }
        }
    }
    Ok(Doc::object(servers::all(catalog).map(move |node| {
        let (to_load, to_drop) = queues.remove(&node.id).unwrap_or_default();
        let queue = if params.has("simple") {
            Doc::from(json!({
                "segmentsToLoad": to_load.len(),
                "segmentsToDrop": to_drop.len(),
                "segmentsToLoadSize": segments::bytes(&to_load),
                "segmentsToDropSize": segments::bytes(&to_drop),
            }))
        } else {
            let list = |files| segments::list(files, params.has("full"));
            Doc::object([("segmentsToLoad", list(to_load)), ("segmentsToDrop", list(to_drop))])
        };
        (&node.info.http_address, queue)
    })))
}
