//! Built-in deep storage, capacity, and the bounds on work.

use std::collections::BTreeMap;

use dolmen_metadata::plan::{candidates, copies_wanted};
use dolmen_metadata::{DEFAULT_TIER, Health, Role, Span};

use crate::world::{AMPLE, World, hour, load};

#[test]
fn copies_are_wanted_on_up_to_three_nodes_that_stay() {
    let mut world = World::of(0);
    let mut wanted = vec![copies_wanted(&world.catalog)];
    for (node, capacity) in [(1, 9), (2, 0), (3, 9), (4, 9), (5, 9)] {
        world.join(node, DEFAULT_TIER, capacity);
        world.set_health(node, Health::Lost);
        wanted.push(copies_wanted(&world.catalog));
    }
    [4, 5].into_iter().for_each(|node| world.drain(node));
    assert_eq!((wanted, copies_wanted(&world.catalog)), (vec![1, 1, 1, 2, 3, 3], 2));
}

#[test]
fn those_that_hold_a_file_serve_it_and_those_that_serve_it_keep_it() {
    let mut world = World::of(8);
    let held = world.put(hour(0), 100, &[3, 5, 7]);
    assert_eq!((world.settle(), world.holders(&held)), (0, vec![3, 5, 7]));
    let key = world.put(hour(1), 100, &[1]);
    assert_eq!((world.settle(), world.keepers(&key)), (2, world.holders(&key)));
}

#[test]
fn a_spare_copy_prefers_a_historical_of_another_tier() {
    let mut world = World::of(4);
    world.join_as(5, &[Role::Broker], "far", AMPLE);
    let key = world.put(hour(0), 100, &[5]);
    world.settle();
    assert!(world.holders(&key).len() == 3 && !world.holders(&key).contains(&5));
    world.join(6, "far", AMPLE);
    assert_eq!(world.settle(), 1);
    assert_eq!(world.holders(&key), [world.servers(&key), vec![6]].concat());
}

#[test]
fn spare_copies_leave_a_small_tier_room_to_serve() {
    let mut world = World::of(3);
    world.join(4, "hot", 1000);
    world.put_hours(40, &[1]);
    world.settle();
    assert_eq!(world.catalog.load(4).bytes, 800);
}

#[test]
fn an_offloaded_file_is_only_on_the_nodes_that_serve_it() {
    let mut world = World::of(4);
    let keys = world.put_hours(1, &[1, 2, 3]);
    world.offload(1, &keys);
    world.settle();
    assert_eq!((world.keepers(&keys[0]).len(), world.holders(&keys[0]).len()), (0, 2));
}

#[test]
fn short_room_goes_to_copies_and_then_to_the_newest_first_replicas() {
    let mut world = World::of(0);
    (1..=2).for_each(|node| world.join(node, DEFAULT_TIER, 300));
    let keys = world.put_hours(7, &[]);
    world.offload(1, &keys);
    let oldest = world.put(hour(-1), 100, &[1]);
    world.settle();
    assert_eq!(world.holders(&oldest), [1, 2]);
    assert_eq!(keys.iter().map(|key| world.servers(key).len()).collect::<Vec<_>>(), [0, 0, 0, 1, 1, 1, 1]);
}

#[test]
fn a_node_over_its_capacity_sheds_what_can_go_elsewhere() {
    let mut world = World::of(3);
    let keys = world.put_hours(30, &[1, 2, 3]);
    world.settle();
    world.join(1, DEFAULT_TIER, 500);
    world.settle();
    assert_eq!(world.catalog.load(1).bytes, 3000);
    world.join(4, DEFAULT_TIER, AMPLE);
    world.settle();
    assert!(world.catalog.load(1).bytes <= 500);
    assert!(keys.iter().all(|key| world.holders(key).len() == 3 && world.servers(key).len() == 2));
}

#[test]
fn a_queue_is_short_and_files_that_no_node_has_take_no_place_in_it() {
    let mut world = World::of(2);
    let gone = world.put_hours(200, &[1, 2]);
    world.settle();
    (1..=2).for_each(|node| world.announce(node, [&[], &gone, &[], &[]]));
    world.join(3, DEFAULT_TIER, AMPLE);
    assert_eq!(world.plan(), []);
    world.put_hours(200, &[3]);
    for _ in 0..2 {
        world.order(world.plan());
        assert_eq!(world.catalog.load(1).files, 200 + 64);
    }
    assert_eq!(world.settle(), 400);
}

#[test]
fn a_run_gives_about_twenty_thousand_orders_at_most() {
    let mut world = World::of(3);
    world.put_hours(12_000, &[1, 2, 3]);
    assert_eq!(world.plan().len(), 20_000);
}

#[test]
fn candidates_come_in_order_of_merit_and_have_room() {
    let mut world = World::of(0);
    world.set_rules(vec![load(&[("hot", 2)], Span::Forever)]);
    world.join_as(1, &[Role::Broker], "hot", 100);
    (2..=3).for_each(|node| world.join(node, "cold", 100));
    (4..=11).for_each(|node| world.join(node, "hot", 100));
    world.set_health(4, Health::Down);
    world.set_health(5, Health::Lost);
    world.drain(6);
    world.put(hour(0), 51, &[7]);
    let extra = [(8, 51)].into();
    assert_eq!(candidates(&world.catalog, "t", hour(1), 50, 0, &extra, 0), [9, 10, 2, 11, 3, 1, 4]);
    assert!(candidates(&world.catalog, "t", hour(1), 101, 0, &BTreeMap::new(), 0).is_empty());
}

#[test]
fn neighbours_are_uploaded_to_different_nodes_and_need_no_move() {
    for segments_per_task in [1, 4, 36] {
        let (mut world, mut keys) = (World::of(9), Vec::new());
        for first in (0..36).step_by(segments_per_task) {
            let segments = world.upload("t", (first..).take(segments_per_task).map(|it| (hour(it), 100)));
            keys.extend(world.publish("t", segments, &[]));
        }
        let holders: Vec<_> = keys.iter().map(|key| world.holders(key)).collect();
        assert!(holders.windows(2).all(|pair| pair[0].iter().all(|node| !pair[1].contains(node))));
        assert!((1..=9).all(|node| world.catalog.load(node).files == 12));
        assert_eq!(world.settle(), 0);
    }
}
