//! What the rules make the planner do.

use dolmen_metadata::plan::{Shortfall, first_servers, shortfall};
use dolmen_metadata::{Action, Command, DEFAULT_TIER, Health, Order, Role, Rule, Span, Use};
use dolmen_model::Interval;

use crate::world::{AMPLE, DAY, World, hour, load};

/// Nodes 1 and 2 are hot, and 3 to 5 cold.
fn two_tiers() -> World {
    let mut world = World::of(0);
    (1..=5).for_each(|node| world.join(node, if node <= 2 { "hot" } else { "cold" }, AMPLE));
    world
}

fn last(period: &str) -> Span {
    Span::Period { period: period.into(), include_future: true }
}

#[test]
fn the_default_is_two_replicas_or_as_many_as_there_are_historicals() {
    for (nodes, replicas) in [(1, 1), (2, 2), (5, 2)] {
        let mut world = World::of(nodes);
        world.join_as(9, &[Role::Broker], DEFAULT_TIER, AMPLE);
        let key = world.put(hour(0), 100, &[9]);
        world.settle();
        assert_eq!(world.servers(&key).len(), replicas);
        assert!(!world.servers(&key).contains(&9));
    }
}

#[test]
fn the_first_matching_rule_wins_and_segments_age_through_them() {
    let mut world = two_tiers();
    world.set_rules(vec![Rule { action: Action::Drop, span: Span::Forever }]);
    let rules = vec![load(&[("hot", 9)], last("P1D")), load(&[("cold", 3)], last("P7D"))];
    world.apply(Command::SetRules { data_source: Some("t".into()), rules });
    let key = world.put(Interval::new(world.now - 1, world.now), 100, &[3]);
    for (days, servers, usage) in
        [(0, &[1, 2][..], Use::Used), (2, &[3, 4, 5], Use::Used), (6, &[], Use::Unused)]
    {
        world.now += days * DAY;
        world.settle();
        assert_eq!((&*world.servers(&key), world.catalog.file(&key).unwrap().usage), (servers, usage));
        assert_eq!(world.holders(&key).len(), 3);
    }
}

#[test]
fn a_drop_rule_spares_a_segment_that_reaches_out_of_it() {
    let mut world = World::of(1);
    world.set_rules(vec![Rule { action: Action::Drop, span: Span::BeforePeriod("P1D".into()) }]);
    let edge = world.now - DAY;
    let keys = [edge, edge + 1].map(|end| world.put(Interval::new(0, end), 100, &[1]));
    world.settle();
    assert_eq!(keys.map(|key| world.catalog.file(&key).unwrap().usage), [Use::Unused, Use::Used]);
}

#[test]
fn a_broadcast_reaches_every_historical_and_each_new_one() {
    let mut world = two_tiers();
    world.join_as(6, &[Role::Broker], "hot", AMPLE);
    world.set_rules(vec![Rule { action: Action::Broadcast, span: Span::Forever }]);
    let key = world.put(hour(0), 100, &[1]);
    world.settle();
    world.join(7, "other", AMPLE);
    assert_eq!(world.settle(), 1);
    assert_eq!(world.servers(&key), [1, 2, 3, 4, 5, 7]);
}

#[test]
fn a_replaced_segment_is_kept_unserved_for_a_day_and_an_unused_one_for_ever() {
    let mut world = World::of(3);
    let keys = world.put_hours(2, &[1, 2, 3]);
    world.settle();
    let replacement = world.segment(hour(0), 100, &[1, 2, 3]);
    world.publish("t", vec![replacement], &[hour(0)]);
    world.apply(Command::MarkUnused { keys: vec![keys[1].clone()] });
    world.now += DAY - 1;
    world.settle();
    assert!(keys.iter().all(|key| world.servers(key).is_empty() && world.holders(key) == [1, 2, 3]));
    world.now += 1;
    assert_eq!(world.plan(), [Order::Delete(keys[0].clone())]);
}

#[test]
fn the_old_tier_serves_until_the_new_one_has_loaded() {
    let mut world = two_tiers();
    world.set_rules(vec![load(&[("hot", 2)], Span::Forever)]);
    let keys = world.put_hours(1, &[1]);
    world.offload(1, &keys);
    world.settle();
    world.set_rules(vec![load(&[("cold", 3)], Span::Forever)]);
    world.order(world.plan());
    assert_eq!((world.servers(&keys[0]), world.plan()), (vec![1, 2, 3, 4, 5], vec![]));
    world.settle();
    assert_eq!(world.holders(&keys[0]), [3, 4, 5]);
}

#[test]
fn the_last_readable_copy_stays_while_the_rules_name_an_empty_tier() {
    let mut world = World::of(3);
    let served = world.put(hour(0), 100, &[1, 2, 3]);
    world.settle();
    world.set_rules(vec![load(&[("nowhere", 2)], Span::Forever)]);
    let keys = [served, world.put(hour(1), 100, &[1, 2, 3])];
    world.offload(1, &keys);
    world.settle();
    assert_eq!(keys.clone().map(|key| world.holders(&key).len()), [1, 1]);
    for key in &keys {
        world.drain(world.holders(key)[0]);
        world.settle();
        assert_eq!(keys.clone().map(|key| world.holders(&key).len()), [1, 1]);
    }
    assert_eq!(world.catalog.nodes().count(), 1);
    world.set_rules(vec![load(&[], Span::Forever)]);
    world.settle();
    assert!(keys.iter().all(|key| world.holders(key).is_empty()));
}

#[test]
fn the_shortfall_counts_only_nodes_that_are_up() {
    let mut world = two_tiers();
    world.set_rules(vec![load(&[("hot", 3)], Span::Interval(hour(0))), load(&[], Span::Forever)]);
    let keys = world.put_hours(3, &[1, 2, 3]);
    world.apply(Command::MarkUnused { keys: vec![keys[2].clone()] });
    let expect = |world: &World, [unserved, unreadable, missing, possible, under_copied]: [u64; 5]| {
        let expected = Shortfall {
            used: 2,
            wanted_served: 1,
            unserved,
            unreadable,
            missing_replicas: [("hot".into(), missing)].into(),
            missing_possible_replicas: [("hot".into(), possible)].into(),
            under_copied,
        };
        assert_eq!(shortfall(&world.catalog, world.now), [("t".into(), expected)].into());
    };
    expect(&world, [1, 0, 3, 2, 0]);
    world.order(world.plan().into_iter().take(2).collect());
    expect(&world, [0, 0, 1, 0, 0]);
    world.set_health(1, Health::Down);
    expect(&world, [0, 0, 2, 0, 3]);
    [2, 3].into_iter().for_each(|node| world.set_health(node, Health::Down));
    expect(&world, [1, 2, 3, 0, 3]);
}

#[test]
fn a_stream_of_publications_never_lacks_a_replica_and_is_spread_evenly() {
    let mut world = World::of(3);
    let mut served = [0; 3];
    for number in 0..12 {
        let (task, segments) = (world.start("t", 1), vec![world.segment(hour(number), 100, &[1, 2, 3])]);
        let (key, at) = (segments[0].file.key.clone(), world.now);
        let mut servers = first_servers(&world.catalog, "t", &segments, at);
        servers.push((key.as_str().into(), 7));
        let then =
            Command::PublishCopies { task, segments, replaced: vec![], report: Default::default(), at };
        world.apply(Command::Served { servers, then: then.into() });
        assert_eq!(shortfall(&world.catalog, at)["t"].missing_replicas[DEFAULT_TIER], 0);
        assert_eq!(world.catalog.file(&key).unwrap().replica(7), None);
        world.servers(&key).iter().for_each(|&node| served[node as usize - 1] += 1);
    }
    assert_eq!(served, [8; 3]);
}

#[test]
fn the_first_servers_are_the_holders_that_the_rules_want_and_that_are_up() {
    let mut world = two_tiers();
    world.set_rules(vec![load(&[("hot", 1), ("cold", 2)], Span::Forever)]);
    world.set_health(3, Health::Down);
    let segments = [world.segment(hour(0), 100, &[1, 2, 3, 4])];
    let servers = first_servers(&world.catalog, "t", &segments, world.now);
    assert_eq!(servers.iter().map(|(_, node)| *node).collect::<Vec<_>>(), [1, 4]);
}
