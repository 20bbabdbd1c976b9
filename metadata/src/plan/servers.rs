//! Who serves a new segment from the moment that it is published.
//!
//! Left to the planner, each publication would lack its replicas until the next round of orders, and a
//! cluster that publishes all the time would seldom be healthy.

use dolmen_model::Timestamp;

use super::candidates::LATEST;
use super::cluster::Cluster;
use super::wants::Want;
use crate::{Catalog, FileKey, NewSegment};

/// More are left to the planner, which weighs sizes and neighbours, and so has less to move afterwards.
const SEGMENTS_MAX: usize = 64;

/// As many of each segment's holders as the rules want, for [`Command::Served`](crate::Command::Served).
///
/// Those that serve the fewest of the data source's latest segments come first.
pub fn first_servers(
    catalog: &Catalog,
    data_source: &str,
    segments: &[NewSegment],
    now: Timestamp,
) -> Vec<(FileKey, u64)> {
    if segments.len() > SEGMENTS_MAX {
        return Vec::new();
    }
    let (cluster, book) = (Cluster::new(catalog), catalog.rule_book(data_source, now));
    let mut served = vec![0_usize; cluster.nodes.len()];
    let latest = catalog.timeline(data_source).map(|timeline| timeline.latest(LATEST)).unwrap_or_default();
    let replicas = latest.iter().filter_map(|it| catalog.file(&it.file.key)).flat_map(|file| &file.replicas);
    for node in replicas.filter(|it| it.duty.serve).filter_map(|it| cluster.number(it.node)) {
        served[node] += 1;
    }
    let mut servers = Vec::new();
    for segment in segments {
        let mut lacking = Want::new(book.action(segment.interval), &cluster).by_tier;
        let mut holders: Vec<usize> = segment.holders.iter().filter_map(|&id| cluster.number(id)).collect();
        holders.sort_by_key(|&number| served[number]);
        for number in holders {
            let node = &cluster.nodes[number];
            if node.is_active && node.is_historical && lacking[node.tier] > 0 {
                lacking[node.tier] -= 1;
                served[number] += 1;
                servers.push((segment.file.key.as_str().into(), node.record.id));
            }
        }
    }
    servers
}
