//! The data sources as the historicals serve them.

use std::collections::{BTreeMap, BTreeSet};

use dolmen_metadata::{Catalog, File};
use dolmen_model::{Interval, Timestamp, time};
use dolmen_roles::admin::Selection;
use serde_json::{Map, Value, json};

use super::doc::Doc;
use super::segments::{self, served, servers_of};
use super::{Answer, Params, servers};

pub fn list<'a>(catalog: &'a Catalog, params: &'a Params, _: Timestamp) -> Answer<'a> {
    let all = catalog.timelines().filter(|(name, _)| params.caller.sees(name));
    let all = all.map(|(name, _)| (&**name, served(catalog, name)));
    Ok(Doc::list(all.filter(|(_, files)| !files.is_empty()).map(|(name, files)| {
        if params.has("full") {
            segments::data_source(name, files)
        } else if params.has("simple") {
            json!({"name": name, "properties": properties(catalog, &files)}).into()
        } else {
            json!(name).into()
        }
    })))
}

pub fn one<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    if_served(catalog, params, |files| match params.has("full") {
        true => segments::data_source(params.name(), files),
        false => properties(catalog, &files).into(),
    })
}

/// With an interval in the path it tells of the segments wholly inside it.
pub fn intervals<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let selection = params.interval()?.map_or(Selection::All, |interval| Selection::Within(interval, None));
    if_served(catalog, params, |mut files| {
        files.retain(|file| selection.has(&file.segment));
        if params.has("full") {
            let entry = move |file: &'a File| (&file.segment.id, with_hosts(catalog, file));
            let group =
                move |(interval, files): (_, Vec<_>)| (interval, Doc::object(files.into_iter().map(entry)));
            Doc::object(segments::by_interval(files).map(group))
        } else if params.has("simple") {
            segments::interval_totals(files)
        } else if params.part("interval").is_some() {
            segments::list(files, false)
        } else {
            Doc::names(segments::by_interval(files).map(|(interval, _)| interval))
        }
    })
}

pub fn server_view<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let interval = params.interval()?.unwrap_or(Interval::ETERNITY);
    let entry = move |file| json!({"segment": segments::describe(file), "servers": Value::from_iter(servers_of(catalog, file).map(servers::location))});
    let files = served(catalog, params.name()).into_iter();
    Ok(Doc::list(files.filter(move |file| file.segment.id.interval.overlap(interval).is_some()).map(entry)))
}

pub fn segments<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    if_served(catalog, params, |files| segments::list(files, params.has("full")))
}

pub fn segment<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let id = params.segment_id().ok();
    let file = served(catalog, params.name()).into_iter().find(|file| Some(&file.segment.id) == id.as_ref());
    Ok(file.map_or(Doc::NoContent, |file| with_hosts(catalog, file).into()))
}

pub fn tiers<'a>(catalog: &'a Catalog, params: &Params, _: Timestamp) -> Answer<'a> {
    let servers = served(catalog, params.name()).into_iter().flat_map(|file| servers_of(catalog, file));
    Ok(Doc::names(servers.map(|node| &node.info.tier).collect::<BTreeSet<_>>()))
}

fn if_served<'a>(
    catalog: &'a Catalog,
    params: &Params,
    describe: impl FnOnce(Vec<&'a File>) -> Doc<'a>,
) -> Answer<'a> {
    let files = served(catalog, params.name());
    Ok(if files.is_empty() { Doc::NoContent } else { describe(files) })
}

fn with_hosts(catalog: &Catalog, file: &File) -> Value {
    let hosts: Vec<_> = servers_of(catalog, file).map(|node| &node.info.http_address).collect();
    json!({"metadata": segments::describe(file), "servers": hosts})
}

fn properties(catalog: &Catalog, files: &[&File]) -> Value {
    let mut replicas = BTreeMap::<&str, Vec<&File>>::new();
    for file in files {
        servers_of(catalog, file).for_each(|node| replicas.entry(&node.info.tier).or_default().push(file));
    }
    let replicated: u64 = replicas.values().map(|files| segments::bytes(files)).sum();
    let tier = |(tier, mut files): (&str, Vec<&File>)| {
        let replicated = segments::bytes(&files);
        files.dedup_by(|a, b| std::ptr::eq(*a, *b));
        let size = segments::bytes(&files);
        (tier.to_owned(), json!({"size": size, "replicatedSize": replicated, "segmentCount": files.len()}))
    };
    let extent = files.iter().map(|file| file.segment.id.interval).reduce(Interval::hull);
    json!({
        "tiers": replicas.into_iter().map(tier).collect::<Map<_, _>>(),
        "segments": {
            "maxTime": extent.map(|extent| time::format(extent.end)),
            "size": segments::bytes(files),
            "minTime": extent.map(|extent| time::format(extent.start)),
            "count": files.len(),
            "replicatedSize": replicated,
        },
    })
}
