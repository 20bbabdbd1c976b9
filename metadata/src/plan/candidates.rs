//! Where the copies of a new segment go.

use std::collections::BTreeMap;

use dolmen_model::{Interval, Timestamp};

use super::cluster::Cluster;
use super::cost::CROWDED;
use super::wants::Want;
use crate::Catalog;

/// The nodes with this many of the data source's latest segments get their turn last.
pub const LATEST: usize = 8;
/// A node that is this much fuller than its tier misses its turn.
const AHEAD: f64 = 1.02;

/// The nodes that should get a copy of a new segment, best first, all with room for it.
///
/// Nodes that are up come before those that are down, and lost or leaving ones are left out. First are
/// as many historicals of each tier as the rules want, then one of each other tier, as that is where the
/// planner would put the copies. The other historicals follow, and then the other nodes.
///
/// `sequence` counts the task's segments, which go to the nodes in turn, and `extra` is how many bytes
/// it has sent to each node so far.
pub fn candidates(
    catalog: &Catalog,
    data_source: &str,
    interval: Interval,
    bytes: u64,
    sequence: usize,
    extra: &BTreeMap<u64, u64>,
    now: Timestamp,
) -> Vec<u64> {
    let cluster = Cluster::new(catalog);
    let want = Want::new(catalog.rule_book(data_source, now).action(interval), &cluster);
    let nodes = &cluster.nodes;
    let sent = |node: usize| extra.get(&nodes[node].record.id).copied().unwrap_or(0);
    let load = |node: usize| nodes[node].load.saturating_add(sent(node)) as f64;
    let fill = |node: usize| nodes[node].load as f64 / nodes[node].capacity as f64;
    let lateness = lateness(catalog, &cluster, data_source);

    let mut groups = BTreeMap::<_, Vec<usize>>::new();
    for (number, node) in nodes.iter().enumerate() {
        if node.counts && node.has_room(bytes.saturating_add(sent(number))) {
            groups
                .entry((!node.is_active, node.is_historical.then_some(node.tier)))
                .or_default()
                .push(number);
        }
    }
    let is_one_tier = cluster.tiers.iter().filter(|tier| !tier.servers.is_empty()).count() == 1;
    let mut ranked = Vec::new();
    for ((is_down, tier), mut ring) in groups {
        let wanted = tier.map_or(0, |tier| want.by_tier[tier]);
        // The order of the ring stays the same all through a task, unless the catalog changes.
        ring.sort_by(|&a, &b| lateness[a].cmp(&lateness[b]).then(fill(a).total_cmp(&fill(b))));
        let (taken, length) = (if is_one_tier { cluster.copies } else { wanted.max(1) }, ring.len());
        ring.rotate_left(sequence % length * if taken < length { taken } else { 1 } % length);
        let capacity = |node: usize| nodes[node].capacity as f64;
        let (loads, capacities) =
            ring.iter().fold((0.0, 0.0), |sum, &node| (sum.0 + load(node), sum.1 + capacity(node)));
        ring.sort_by_key(|&node| {
            load(node) - 2.0 * bytes as f64 > AHEAD * loads / capacities * capacity(node)
        });
        for (place, node) in ring.into_iter().enumerate() {
            let class = match tier {
                Some(_) if place < wanted => 0,
                Some(_) if place == 0 && load(node) + bytes as f64 <= CROWDED * capacity(node) => 1,
                Some(_) if wanted > 0 => 2,
                Some(_) => 3,
                None => 4,
            };
            ranked.push((is_down, class, place, nodes[node].record.id));
        }
    }
    ranked.sort_unstable();
    ranked.into_iter().map(|(.., id)| id).collect()
}

/// By node: zero if it has none of the latest segments, and more the later the one that it has.
fn lateness(catalog: &Catalog, cluster: &Cluster, data_source: &str) -> Vec<usize> {
    let mut lateness = vec![0; cluster.nodes.len()];
    let latest = catalog.timeline(data_source).map(|timeline| timeline.latest(LATEST)).unwrap_or_default();
    for (place, file) in (1..).zip(latest.iter().rev().filter_map(|segment| catalog.file(&segment.file.key)))
    {
        for node in file.replicas.iter().filter_map(|replica| cluster.number(replica.node)) {
            lateness[node] = place;
        }
    }
    lateness
}
