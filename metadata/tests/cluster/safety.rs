//! What no order may do, and what must hold once there are no more.

use std::collections::BTreeSet;

use dolmen_metadata::plan::copies_wanted;
use dolmen_metadata::{
    Action, Catalog, Command, Duty, File, Health, Leaving, NodeRecord, Order, Replica, Role,
};

use crate::world::World;

fn count(catalog: &Catalog, file: &File, test: impl Fn(&NodeRecord, Replica) -> bool) -> usize {
    catalog.replicas(file).filter(|&(node, replica)| test(node, replica)).count()
}

fn is_copy(replica: Replica) -> bool {
    replica.held && replica.duty != Duty::NONE
}

fn can_hold(node: &NodeRecord) -> bool {
    node.leaving.is_none() && node.health != Health::Lost && node.info.capacity > 0
}

/// How many replicas the rules want of a file in one tier as it is, and whether they want any at all.
fn wanted(world: &World, file: &File, tier: &str) -> (usize, bool) {
    let is_member =
        |node: &&NodeRecord| can_hold(node) && node.is(Role::Historical) && node.info.tier == tier;
    let (size, id) = (world.catalog.nodes().filter(is_member).count(), &file.segment.id);
    match world.catalog.rule_book(&id.data_source, world.now).action(id.interval) {
        Action::Load(tiers) if file.is_used() => {
            (size.min(tiers.get(tier).map_or(0, |&it| it as usize)), tiers.values().any(|&it| it > 0))
        }
        Action::Broadcast if file.is_used() => (size, true),
        _ => (0, false),
    }
}

fn serving(catalog: &Catalog, file: &File, tier: &str) -> usize {
    count(catalog, file, |node, it| node.is_active() && it.is_serving() && node.info.tier == tier)
}

/// Checks each order against the catalog that it was planned on.
pub fn check_plan(world: &World, orders: &[Order]) {
    let mut world = world.clone();
    for order in orders {
        let before = world.catalog.clone();
        world.order(vec![order.clone()]);
        assert_ne!(world.catalog, before, "{order:?} does nothing");
        match order {
            Order::Assign { key, node, .. } => {
                let (old, new) = (before.file(key).unwrap(), world.catalog.file(key).unwrap());
                let (record, part) = (before.node(*node).unwrap(), new.replica(*node));
                assert!(
                    old.replica(*node).is_some() || record.is_active(),
                    "{order:?} is for an absent node"
                );
                if let Some(old) = old.replica(*node).filter(|old| old.held) {
                    let now = part.unwrap();
                    let is_given_up = is_copy(old) && !is_copy(now);
                    check_loss(&world, new, record, is_given_up, old.duty.serve && !now.duty.serve);
                }
            }
            Order::Remove(node) if before.node(*node).unwrap().leaving == Some(Leaving::Draining) => {
                for (_, file) in world.catalog.files() {
                    if let Some(old) = file.replica(*node).filter(|old| old.held) {
                        check_loss(&world, file, before.node(*node).unwrap(), true, old.duty.serve);
                    }
                }
            }
            _ => {}
        }
    }
}

fn check_loss(world: &World, file: &File, node: &NodeRecord, is_copy_gone: bool, is_server_gone: bool) {
    let (catalog, (replicas, is_served)) = (&world.catalog, wanted(world, file, &node.info.tier));
    let mut copies = copies_wanted(catalog);
    let mut can_be_read = true;
    if catalog.is_removed(node.id) {
        copies = copies.min(catalog.nodes().filter(|node| can_hold(node)).count().max(1));
        can_be_read = catalog.nodes().any(|node| can_hold(node) && node.is(Role::Historical));
    }
    if is_copy_gone && !file.offloaded {
        let left = count(catalog, file, |node, it| node.is_active() && is_copy(it));
        assert!(left >= copies, "node {} gave up a needed copy of {file:?}", node.id);
    }
    if is_copy_gone && is_served && can_be_read && node.is(Role::Historical) {
        let left =
            count(catalog, file, |node, it| node.is_active() && node.is(Role::Historical) && is_copy(it));
        assert!(left > 0, "node {} gave up the last readable copy of {file:?}", node.id);
    }
    if is_server_gone && node.is(Role::Historical) {
        assert!(
            serving(catalog, file, &node.info.tier) >= replicas,
            "node {} stopped serving {file:?}",
            node.id
        );
    }
}

/// Carries out orders that were planned on an older catalog, and checks what must hold all the same.
pub fn carry_out_late(world: &mut World, planned_on: &Catalog, orders: Vec<Order>) {
    for order in orders {
        let (before, edits) = (world.catalog.clone(), planned_on.edits());
        world.apply(Command::Coordinate { term: 1, edits, orders: vec![order.clone()] });
        let Order::Assign { key, node, .. } = order else { continue };
        let (Some(old), Some(record)) = (before.file(&key), before.node(node)) else { continue };
        assert!(world.catalog.load(node).bytes <= before.load(node).bytes.max(record.info.capacity));
        let copies = |catalog: &Catalog| count(catalog, catalog.file(&key).unwrap(), |_, it| is_copy(it));
        let least = if old.offloaded { 0 } else { copies_wanted(planned_on).min(copies(&before)) };
        assert!(copies(&world.catalog) >= least, "node {node} gave up a needed copy of {old:?}");
    }
}

/// With every node up and nothing to do, a file lacks only what no node has room for.
pub fn check_settled(world: &World) {
    let catalog = &world.catalog;
    for (key, file) in catalog.files() {
        if !file.offloaded && world.holders(key).is_empty() {
            continue;
        }
        let has_room = |node: &&NodeRecord| {
            let fits = catalog.load(node.id).bytes + file.segment.file.bytes <= node.info.capacity;
            can_hold(node) && (fits || file.replica(node.id).is_some())
        };
        let duty = |node: &NodeRecord| file.replica(node.id).map_or(Duty::NONE, |it| it.duty);
        assert_eq!(count(catalog, file, |_, it| !is_copy(it)), 0, "{file:?}");

        let keepers = count(catalog, file, |node, it| node.is_active() && it.duty.keep);
        let copies = if file.offloaded { 0 } else { copies_wanted(catalog) };
        let could_keep = catalog.nodes().filter(has_room).any(|node| !duty(node).keep);
        assert!(keepers >= copies || !could_keep, "too few copies of {file:?}");
        assert!(keepers <= copies.max(usize::from(wanted(world, file, "").1)), "too many copies of {file:?}");

        let (mut served, mut total) = (0, 0);
        for tier in catalog.nodes().map(|node| &*node.info.tier).collect::<BTreeSet<_>>() {
            let (has, wants) = (serving(catalog, file, tier), wanted(world, file, tier).0);
            let mut members =
                catalog.nodes().filter(|node| node.is(Role::Historical) && node.info.tier == tier);
            assert!(
                has >= wants || !members.any(|node| has_room(&node) && !duty(node).serve),
                "{file:?} lacks {tier}"
            );
            (served, total) = (served + has, total + wants);
        }
        assert!(served <= total.max(usize::from(wanted(world, file, "").1)), "{file:?} is served too often");
    }
}
