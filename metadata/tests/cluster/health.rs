//! Nodes that are down, lost or leaving.

use dolmen_metadata::{Command, DEFAULT_TIER, FileKey, Health, Leaving, Order};

use crate::world::{AMPLE, World, hour};

fn settled(nodes: u64) -> (World, Vec<FileKey>) {
    let mut world = World::of(nodes);
    let keys = world.put_hours(40, &[1]);
    world.settle();
    (world, keys)
}

fn assert_whole(world: &World, keys: &[FileKey], without: u64, copies: usize) {
    for key in keys {
        let count = |nodes: Vec<u64>| nodes.into_iter().filter(|&node| node != without).count();
        assert_eq!((count(world.holders(key)), count(world.servers(key))), (copies, 2));
    }
}

#[test]
fn a_restart_moves_nothing_and_a_node_that_is_down_gets_no_work() {
    let (mut world, _) = settled(5);
    let before = world.catalog.load(2);
    for health in [Health::Down, Health::Up, Health::Down] {
        world.set_health(2, health);
        assert_eq!(world.plan(), []);
    }
    world.put_hours(20, &[1]);
    world.settle();
    assert_eq!(world.catalog.load(2), before);
}

#[test]
fn a_copy_on_a_node_that_is_down_is_no_reason_to_give_up_another() {
    let mut world = World::of(4);
    let key = world.put(hour(0), 100, &[1, 2, 3, 4]);
    world.set_health(4, Health::Down);
    world.settle();
    assert_eq!(world.keepers(&key), [1, 2, 3, 4]);
}

#[test]
fn a_lost_nodes_files_are_copied_again_and_the_surplus_goes_when_it_returns() {
    let (mut world, keys) = settled(5);
    world.set_health(2, Health::Lost);
    world.settle();
    assert_whole(&world, &keys, 2, 3);
    world.set_health(2, Health::Up);
    world.settle();
    assert_whole(&world, &keys, 0, 3);
}

#[test]
fn a_duty_that_is_stuck_on_a_lost_node_is_withdrawn() {
    let mut world = World::of(3);
    let key = world.put(hour(0), 100, &[1, 2]);
    world.order(world.plan());
    for (health, keepers) in [(Health::Down, &[1, 2, 3][..]), (Health::Lost, &[1, 2])] {
        world.set_health(3, health);
        world.settle();
        assert_eq!(world.keepers(&key), keepers);
    }
}

#[test]
fn a_late_withdrawal_spares_a_copy_that_has_turned_up() {
    let mut world = World::of(2);
    let keys = world.put_hours(1, &[2]);
    world.damage(2, &keys[0]);
    world.set_health(2, Health::Lost);
    let orders = world.plan();
    assert_eq!(orders.len(), 1);
    world.announce(2, [&keys, &[], &[], &[]]);
    world.order(orders);
    assert_eq!(world.keepers(&keys[0]), [2]);
}

#[test]
fn a_copy_is_not_given_up_for_one_that_was_found_damaged_since() {
    let mut world = World::of(4);
    let key = world.put(hour(0), 100, &[1, 2, 3, 4]);
    let orders = world.plan();
    let mut undamaged = world.clone();
    undamaged.order(orders.clone());
    assert_eq!(undamaged.keepers(&key).len(), 3);
    world.damage(undamaged.keepers(&key)[0], &key);
    world.order(orders);
    assert_eq!(world.keepers(&key).len(), 4);
}

#[test]
fn a_draining_node_goes_once_its_files_are_elsewhere() {
    for (nodes, health) in [(5, Health::Up), (5, Health::Down), (5, Health::Lost), (3, Health::Up)] {
        let (mut world, keys) = settled(nodes);
        world.drain(2);
        world.set_health(2, health);
        while world.plan().last() != Some(&Order::Remove(2)) {
            assert_ne!(world.plan(), []);
            world.order(world.plan());
            world.work(|| true);
        }
        assert_whole(&world, &keys, 2, 3.min(nodes as usize - 1));
    }
}

#[test]
fn a_draining_node_waits_for_its_task_for_room_and_for_nodes_that_are_down() {
    let mut world = World::of(1);
    world.join(2, DEFAULT_TIER, 99);
    world.put(hour(0), 100, &[1]);
    world.drain(1);
    let is_removed = |world: &mut World| {
        world.settle();
        world.catalog.is_removed(1)
    };
    assert!(!is_removed(&mut world));
    let task = world.start("t", 1);
    world.join(2, DEFAULT_TIER, AMPLE);
    assert!(!is_removed(&mut world));
    world.set_health(2, Health::Down);
    world.finish(task, Vec::new(), &[]);
    assert!(!is_removed(&mut world));
    world.set_health(2, Health::Up);
    assert!(is_removed(&mut world));
}

#[test]
fn a_lost_node_with_the_only_copy_goes_only_by_force() {
    let mut world = World::of(2);
    world.put(hour(0), 100, &[2]);
    world.set_health(2, Health::Lost);
    world.drain(2);
    assert_eq!(world.plan(), []);
    world.apply(Command::Retire { node: 2, leaving: Leaving::Forced });
    assert_eq!(world.plan(), [Order::Remove(2)]);
}
