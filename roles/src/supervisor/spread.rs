//! Which nodes should read which partitions. It is pure, and remembers nothing.

use std::collections::{BTreeMap, HashMap};

use dolmen_metadata::{Catalog, Health, Partition, Role, Run, Supervisor};
use xxhash_rust::xxh3::xxh3_64;

/// The owners that each partition should end up with. There are none while no node can read.
///
/// Partitions are dealt round all the realtime nodes that stay, and then those of the nodes that are down
/// go to the least busy of the rest. So a failure and a return move only that node's share.
pub fn targets(catalog: &Catalog, run: &Run, supervisor: &Supervisor) -> BTreeMap<u32, Vec<u64>> {
    let staying = catalog.nodes().filter(|node| node.is(Role::Realtime) && node.leaving.is_none());
    let mut ring: Vec<_> = staying.map(|node| (node.id, node.is_active())).collect();
    // Topics of one partition must not all go to one node.
    let start = xxh3_64(run.id.as_bytes()) as usize % ring.len().max(1);
    ring.rotate_left(start);
    deal(&ring, supervisor.partitions.keys().copied(), supervisor.spec.replicas as usize)
}

/// `ring` has each node, and whether it is up.
fn deal(
    ring: &[(u64, bool)],
    partitions: impl Iterator<Item = u32>,
    replicas: usize,
) -> BTreeMap<u32, Vec<u64>> {
    let able: Vec<u64> = ring.iter().filter(|(_, is_up)| *is_up).map(|(node, _)| *node).collect();
    let (mut seats, dealt) = (ring.iter().cycle(), replicas.min(ring.len()));
    let hand = |number| (number, seats.by_ref().take(dealt).filter(|it| it.1).map(|it| it.0).collect());
    let mut targets: BTreeMap<u32, Vec<u64>> = partitions.filter(|_| !able.is_empty()).map(hand).collect();
    let (mut loads, mut leads) = (HashMap::<u64, usize>::new(), HashMap::<u64, usize>::new());
    targets.values().flatten().for_each(|&node| *loads.entry(node).or_default() += 1);
    for owners in targets.values_mut() {
        while owners.len() < replicas
            && let Some(&node) = able.iter().filter(|it| !owners.contains(it)).min_by_key(|it| loads.get(*it))
        {
            *loads.entry(node).or_default() += 1;
            owners.push(node);
        }
        owners.sort_by_key(|node| leads.get(node).copied());
        owners.iter().take(1).for_each(|&node| *leads.entry(node).or_default() += 1);
    }
    targets
}

/// A partition's next owners on the way to `target`. One that is up stays until those that replace it
/// have caught up, so that queries never wait for a move.
pub fn step(
    catalog: &Catalog,
    partition: &Partition,
    target: &[u64],
    has_caught_up: impl Fn(u64) -> bool,
) -> Vec<u64> {
    if partition.published == partition.visible || target.iter().all(|&node| has_caught_up(node)) {
        return target.into();
    }
    let is_up =
        |node: &u64| catalog.node(*node).is_some_and(|it| it.health == Health::Up && it.is(Role::Realtime));
    let mut owners: Vec<u64> = partition.owners.iter().copied().filter(is_up).collect();
    owners.extend(target.iter().filter(|node| !partition.owners.contains(node)));
    owners
}

#[cfg(test)]
mod tests {
    use dolmen_metadata::{Command, NodeInfo};

    use super::*;

    #[test]
    fn partitions_are_spread_evenly_and_a_failure_moves_only_its_own() {
        for (nodes, partitions, replicas) in
            (1..6).flat_map(|n| (1..14).flat_map(move |p| (1..5).map(move |r| (n, p, r))))
        {
            let mut ring: Vec<_> = (0..nodes).map(|node| (node, true)).collect();
            let whole = deal(&ring, 0..partitions, replicas);
            let loads = (0..nodes).map(|node| whole.values().filter(|it| it.contains(&node)).count());
            assert!(loads.clone().max().unwrap() - loads.clone().min().unwrap() <= 1, "{whole:?}");
            assert_eq!(loads.sum::<usize>(), partitions as usize * replicas.min(nodes as usize));

            ring[0].1 = false;
            let rest = deal(&ring, 0..partitions, replicas);
            assert_eq!(rest.is_empty(), nodes == 1);
            for (number, owners) in rest {
                assert_eq!(owners.len(), replicas.min(nodes as usize - 1));
                assert!(whole[&number].iter().all(|node| owners.contains(node) == (*node != 0)));
            }
        }
    }

    #[test]
    fn full_replicas_take_turns_to_be_first() {
        let targets = deal(&[(1, true), (2, true), (3, true)], 0..6, 3);
        assert_eq!(targets.values().map(|owners| owners[0]).collect::<Vec<_>>(), [1, 2, 3, 1, 2, 3]);
    }

    #[test]
    fn a_live_owner_stays_until_its_successor_has_caught_up() {
        let mut catalog = Catalog::default();
        for node in [1, 2] {
            let info = NodeInfo {
                peer_address: format!("{node}:1"),
                roles: Role::ALL.into(),
                ..NodeInfo::default()
            };
            catalog.apply(Command::Register { node, info }).unwrap();
        }
        let next = |owners: &[u64], published, has_caught_up| {
            let partition =
                Partition { published, visible: 9, owners: owners.into(), ..Partition::default() };
            step(&catalog, &partition, &[2], |_| has_caught_up)
        };
        assert_eq!([next(&[1], 0, false), next(&[1, 2], 0, false)], [[1, 2], [1, 2]]);
        assert_eq!([next(&[1, 2], 0, true), next(&[1], 9, false), next(&[7], 0, false)], [[2], [2], [2]]);
    }
}
