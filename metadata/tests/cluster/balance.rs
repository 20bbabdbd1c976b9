//! Moves that even out bytes and part neighbours.

use dolmen_metadata::{DEFAULT_TIER, Duty, FileKey, Order, Span};
use dolmen_model::Interval;

use crate::world::{AMPLE, HOUR, World, hour, load};

fn served_by(world: &World, keys: &[FileKey], node: u64) -> usize {
    keys.iter().filter(|key| world.servers(key).contains(&node)).count()
}

/// Offloaded segments of one replica, each served by the node given.
fn served(world: &mut World, segments: &[(&str, Interval, u64)]) -> Vec<FileKey> {
    world.set_rules(vec![load(&[(DEFAULT_TIER, 1)], Span::Forever)]);
    let put = |&(data_source, interval, node): &(&str, Interval, u64)| {
        let segment = world.segment(interval, 100, &[node]);
        let keys = world.publish(data_source, vec![segment], &[]);
        world.offload(node, &keys);
        let duty = Duty { keep: false, serve: true };
        world.order(vec![Order::Assign { key: keys[0].clone(), node, duty, others: 0 }]);
        keys[0].clone()
    };
    segments.iter().map(put).collect()
}

#[test]
fn new_nodes_get_their_share_by_capacity_with_few_fetches_wasted() {
    let mut world = World::of(4);
    let keys = world.put_hours(700, &[1]);
    world.settle();
    world.join(5, DEFAULT_TIER, AMPLE);
    world.join(6, DEFAULT_TIER, 2 * AMPLE);
    let fetches = world.settle() as u64;
    for (node, shares) in [(1, 1), (2, 1), (3, 1), (4, 1), (5, 1), (6, 2)] {
        let (served, held) =
            (served_by(&world, &keys, node) / shares, world.catalog.load(node).files as usize / shares);
        assert!((180..=220).contains(&served) && (280..=320).contains(&held), "{node}: {served}, {held}");
    }
    let needed = world.catalog.load(5).files + world.catalog.load(6).files;
    assert!(fetches < needed * 3 / 2, "{fetches} for {needed}");
}

#[test]
fn a_move_loads_first_and_then_its_source_gives_up() {
    let mut world = World::of(2);
    let keys = served(&mut world, &(0..20).map(|number| ("t", hour(number), 1)).collect::<Vec<_>>());
    let counts = |world: &World| [1, 2].map(|node| served_by(world, &keys, node));
    world.order(world.plan());
    assert_eq!((counts(&world), world.plan()), ([20, 2], vec![]));
    world.work(|| true);
    world.order(world.plan());
    assert_eq!(counts(&world), [18, 4]);
    assert_eq!((world.settle(), counts(&world)), (8, [10, 10]));
}

#[test]
fn neighbours_in_time_are_parted() {
    let mut world = World::of(4);
    let keys =
        served(&mut world, &(0..400).map(|it| ("t", hour(it), 1 + it as u64 / 100)).collect::<Vec<_>>());
    assert_eq!(world.pairs_together(&keys), 396);
    world.settle();
    assert!(world.pairs_together(&keys) < 40, "{}", world.pairs_together(&keys));
}

#[test]
fn few_segments_are_parted_as_nodes_join() {
    for count in [12, 24, 60] {
        for (replicas, at_once) in [(1, true), (1, false), (2, true), (2, false)] {
            let mut world = World::of(1);
            world.set_rules(vec![load(&[(DEFAULT_TIER, replicas)], Span::Forever)]);
            let keys = world.put_hours(count, &[1]);
            for node in 2..=4 {
                if node == 2 || !at_once {
                    world.settle();
                }
                world.join(node, DEFAULT_TIER, AMPLE);
            }
            world.settle();
            let shared = |pair| (1..=4).filter(|&node| served_by(&world, pair, node) == 2).count();
            let shared: usize = keys.windows(2).map(shared).sum();
            let at_random = (keys.len() - 1) as f64 * f64::from(replicas * replicas) / 4.0;
            assert!((shared as f64) < 0.6 * at_random, "{count}, {replicas}, {at_once}: {shared}");
        }
    }
}

#[test]
fn a_small_gain_is_worth_a_move_only_for_recent_segments() {
    for (hours_ago, fetches) in [(10_000, 0), (0, 1)] {
        let mut world = World::of(16);
        let first = world.now / HOUR - hours_ago;
        let mut segments: Vec<_> = (0..2400).map(|it| ("t", hour(first + it), 1 + it as u64 % 16)).collect();
        // Node 1 gets one more, four places after one of its own.
        segments[1204].2 = 1;
        served(&mut world, &segments);
        assert_eq!(world.settle(), fetches);
    }
}

#[test]
fn a_segment_avoids_its_own_data_source_before_another() {
    for (own, other) in [(1, 2), (2, 1)] {
        let mut world = World::of(2);
        served(&mut world, &[("t", hour(0), own), ("u", hour(1), other)]);
        let keys = [world.put(hour(1), 100, &[])];
        world.offload(1, &keys);
        world.settle();
        assert_eq!(world.servers(&keys[0]), [other]);
    }
}
