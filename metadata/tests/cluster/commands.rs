//! The commands about nodes, orders and storage.

use dolmen_metadata::{
    Catalog, Command, DEFAULT_TIER, Duty, Health, Leaving, Load, NodeInfo, Order, Refusal, Role, Span,
    TaskState,
};

use crate::world::{AMPLE, DAY, World, hour, load};

const SERVE: Duty = Duty { keep: false, serve: true };

fn refusal(world: &mut World, command: Command) -> Refusal {
    let before = world.catalog.clone();
    let refusal = world.catalog.apply(command).unwrap_err();
    assert_eq!(world.catalog, before);
    refusal
}

#[test]
fn a_deposed_coordinator_changes_nothing() {
    let mut world = World::of(1);
    let down = |term| Command::Coordinate {
        term,
        edits: 0,
        orders: vec![Order::SetHealth { node: 1, health: Health::Down }],
    };
    world.apply(Command::Coordinate { term: 5, edits: 0, orders: Vec::new() });
    assert_eq!(refusal(&mut world, down(4)), Refusal::Deposed(4));
    world.apply(down(5));
    assert!(!world.is_up(1) && world.catalog.term() == 5);
}

#[test]
fn orders_from_before_an_edit_take_nothing_away() {
    let mut world = World::of(2);
    let keys = world.put_hours(3, &[1]);
    world.publish("t", Vec::new(), &[hour(1)]);
    let assign = |node, duty| Order::Assign { key: keys[2].clone(), node, duty, others: 0 };
    let orders = vec![
        Order::Drop(keys[0].clone()),
        Order::Delete(keys[1].clone()),
        assign(1, Duty::NONE),
        assign(2, SERVE),
    ];
    let state =
        |World { catalog, .. }: &World| (catalog.file(&keys[0]).unwrap().is_used(), catalog.files().len());
    let edits = world.catalog.edits();
    world.set_rules(Vec::new());
    world.apply(Command::Coordinate { term: 1, edits, orders: orders.clone() });
    assert_eq!(
        (state(&world), world.keepers(&keys[2]), world.servers(&keys[2])),
        ((true, 3), vec![1], vec![2])
    );
    world.order(orders);
    assert_eq!((state(&world), world.keepers(&keys[2])), ((false, 2), vec![]));
}

#[test]
fn orders_that_no_longer_fit_are_passed_over() {
    let mut world = World::of(2);
    world.join(3, DEFAULT_TIER, 99);
    let key = world.put(hour(0), 100, &[1]);
    world.start("t", 2);
    world.drain(2);
    world.order(Vec::new());
    let before = world.catalog.clone();
    let assign = |key: &str, node, others| Order::Assign { key: key.into(), node, duty: SERVE, others };
    world.order(vec![assign("none", 1, 0), assign(&key, 9, 0), assign(&key, 3, 0), assign(&key, 1, 1)]);
    world.order(vec![Order::Delete(key), Order::Remove(1), Order::Remove(2)]);
    assert_eq!(world.catalog, before);
}

#[test]
fn a_node_is_believed_about_its_files() {
    let mut world = World::of(2);
    let keys = world.put_hours(1, &[1]);
    let state = |world: &World| (world.holders(&keys[0]), world.keepers(&keys[0]));
    world.announce(2, [&[keys[0].clone(), "deleted".into()], &[], &[], &[]]);
    world.announce(2, [&[], &[], &keys, &[]]);
    world.damage(1, &keys[0]);
    assert_eq!(state(&world), (vec![2], vec![1, 2]));
    world.order(vec![Order::Assign { key: keys[0].clone(), node: 2, duty: Duty::NONE, others: 0 }]);
    world.announce(2, [&keys, &[], &[], &[]]);
    assert_eq!((state(&world), world.catalog.load(2)), ((vec![2], vec![1]), Load { files: 1, bytes: 100 }));
    world.announce(2, [&[], &[], &keys, &[]]);
    assert_eq!((state(&world), world.catalog.load(2)), ((vec![], vec![1]), Load::default()));
}

#[test]
fn a_wiped_host_takes_its_predecessors_place_for_good() {
    let mut world = World::of(2);
    let info = world.catalog.node(2).unwrap().info.clone();
    world.apply(Command::Register { node: 3, info: info.clone() });
    world.settle();
    assert_eq!(world.catalog.nodes().map(|node| node.id).collect::<Vec<_>>(), [1, 3]);
    assert_eq!(refusal(&mut world, Command::Register { node: 2, info }), Refusal::Removed(2));
    let announce =
        Command::Announce { node: 2, held: vec![], lost: vec![], released: vec![], offloaded: vec![] };
    assert_eq!(refusal(&mut world, announce), Refusal::UnknownNode(2));
}

#[test]
fn the_last_of_a_role_cannot_leave() {
    let mut world = World::of(1);
    world.join_as(2, &[Role::Coordinator, Role::Broker], DEFAULT_TIER, AMPLE);
    let retire = |node, leaving| Command::Retire { node, leaving };
    assert_eq!(refusal(&mut world, retire(9, Leaving::Forced)), Refusal::UnknownNode(9));
    assert_eq!(
        refusal(&mut world, retire(1, Leaving::Draining)),
        Refusal::LastOfRole { node: 1, role: Role::Historical }
    );
    world.apply(retire(1, Leaving::Forced));
    assert_eq!(
        refusal(&mut world, retire(2, Leaving::Forced)),
        Refusal::LastOfRole { node: 2, role: Role::Coordinator }
    );
    world.join(1, DEFAULT_TIER, AMPLE);
    assert_eq!(world.catalog.node(1).unwrap().leaving, Some(Leaving::Forced));
}

#[test]
fn the_level_is_that_of_the_oldest_release() {
    let mut world = World::of(1);
    let register = Command::Register { node: 2, info: NodeInfo { level: 1, ..NodeInfo::default() } };
    assert_eq!((register.level(), world.catalog.level()), (2, Command::LEVEL));
    world.apply(register);
    assert_eq!(world.catalog.level(), 1);
    world.join(2, DEFAULT_TIER, AMPLE);
    assert_eq!(world.catalog.level(), Command::LEVEL);
}

#[test]
fn deep_storage_is_named_once() {
    let mut world = World::of(1);
    let storage = |location: &str| Command::UseStorage { location: location.into() };
    (0..2).for_each(|_| world.apply(storage("file:///a")));
    assert_eq!(refusal(&mut world, storage("file:///b")), Refusal::OtherStorage("file:///a".into()));
    assert_eq!((world.catalog.storage(), world.catalog.revision()), (Some("file:///a"), 1));
    world.order(vec![Order::Archived(1), Order::Archived(0)]);
    assert_eq!(world.catalog.archived(), 1);
}

#[test]
fn only_changed_files_are_reported_as_changed() {
    let mut world = World::of(2);
    let keys = world.put_hours(5000, &[1]);
    world.publish("t", Vec::new(), &[hour(7)]);
    let earlier = world.catalog.clone();
    world.damage(1, &keys[100]);
    world.damage(2, &keys[200]);
    world.order(vec![Order::Delete(keys[7].clone())]);
    let mut expected = [keys[100].clone(), keys[7].clone(), world.put(hour(-1), 1, &[])];
    expected.sort();
    assert_eq!(world.catalog.files_changed_since(&earlier).cloned().collect::<Vec<_>>(), expected);
}

#[test]
fn a_new_cluster_has_the_segments_and_rules_and_no_nodes() {
    let mut world = World::of(3);
    world.set_rules(vec![load(&[(DEFAULT_TIER, 1)], Span::Forever)]);
    let keys = world.put_hours(2, &[1, 2, 3]);
    let task = world.start("t", 1);
    world.settle();
    let old = world.catalog.clone();
    let new: Catalog = old.clone().for_new_cluster(Some("file:///a"), |key| key == &*keys[0], (50, 70), DAY);
    assert_eq!((new.timeline("t"), new.default_rules()), (old.timeline("t"), old.default_rules()));
    assert_eq!((new.version(), new.revision(), new.term(), new.storage()), (50, 71, 0, Some("file:///a")));
    assert_eq!((new.nodes().count(), new.load(1)), (0, Load::default()));
    assert!(matches!(new.task(&task).unwrap().state, TaskState::Failed { .. }));
    world.catalog = new;
    world.join(1, DEFAULT_TIER, AMPLE);
    world.settle();
    assert_eq!((world.holders(&keys[0]), world.holders(&keys[1])), (vec![1], vec![]));
}
