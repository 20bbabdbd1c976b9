//! Finding segments in the catalog, and Druid's shapes for them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use dolmen_metadata::{Catalog, File, Health, NodeRecord, Role, SegmentRecord};
use dolmen_model::Interval;
use serde_json::{Value, json};

use super::doc::Doc;

/// Whether Druid's routes list a node as a server.
pub fn is_server(node: &NodeRecord) -> bool {
    node.is(Role::Historical) && node.health == Health::Up
}

/// The servers that a segment is on.
pub fn servers_of<'a>(catalog: &'a Catalog, file: &'a File) -> impl Iterator<Item = &'a NodeRecord> {
    catalog
        .replicas(file)
        .filter(|(node, replica)| is_server(node) && replica.is_serving())
        .map(|(node, _)| node)
}

/// The used segments of a data source, in the order of their ids.
pub fn used<'a>(catalog: &'a Catalog, data_source: &str) -> Vec<&'a File> {
    let segments = catalog.timeline(data_source).into_iter().flat_map(|timeline| timeline.used());
    sorted(segments.filter_map(|segment| catalog.file(&segment.file.key)))
}

/// Those of the [`used`] segments that are on a server.
pub fn served<'a>(catalog: &'a Catalog, data_source: &str) -> Vec<&'a File> {
    let mut files = used(catalog, data_source);
    files.retain(|file| servers_of(catalog, file).next().is_some());
    files
}

pub fn sorted<'a>(files: impl Iterator<Item = &'a File>) -> Vec<&'a File> {
    let mut files: Vec<_> = files.collect();
    files.sort_unstable_by_key(|file| &file.segment.id);
    files
}

pub fn bytes(files: &[&File]) -> u64 {
    files.iter().map(|file| file.segment.file.bytes).sum()
}

/// Druid's `DataSegment`. The catalog does not know a segment's columns.
pub fn describe(file: &File) -> Value {
    let SegmentRecord { id, file } = &*file.segment;
    json!({
        "dataSource": &*id.data_source,
        "interval": id.interval.to_string(),
        "version": format!("v{}", id.version),
        "loadSpec": {"type": "dolmen", "key": file.key},
        "dimensions": "",
        "metrics": "",
        "shardSpec": {"type": "numbered", "partitionNum": id.partition, "partitions": 0},
        "size": file.bytes,
        "identifier": id.to_string(),
    })
}

/// The segments' ids, or all that is known of them.
pub fn list<'a>(files: Vec<&'a File>, is_full: bool) -> Doc<'a> {
    let entry = move |file: &File| if is_full { describe(file) } else { file.segment.id.to_string().into() };
    Doc::list(files.into_iter().map(entry))
}

/// A data source with its segments.
pub fn data_source<'a>(name: &str, files: Vec<&'a File>) -> Doc<'a> {
    Doc::extend(json!({"name": name, "properties": {}}), "segments", list(files, true))
}

/// The segments of each interval, latest first.
pub fn by_interval(files: Vec<&File>) -> impl Iterator<Item = (Interval, Vec<&File>)> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    files
        .into_iter()
        .for_each(|file| groups.entry(Reverse(file.segment.id.interval)).or_default().push(file));
    groups.into_iter().map(|(Reverse(interval), files)| (interval, files))
}

/// The size and the number of the segments of each interval.
pub fn interval_totals(files: Vec<&File>) -> Doc<'_> {
    let total = |files: &[&File]| json!({"size": bytes(files), "count": files.len()});
    Doc::object(by_interval(files).map(move |(interval, files)| (interval, total(&files))))
}
