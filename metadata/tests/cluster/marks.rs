//! Marking segments used and unused, rolling back, and killing.

use std::collections::BTreeMap;

use dolmen_metadata::{Catalog, Command, FileKey, Refusal, Rule, TaskState, Timeline, Use};
use dolmen_model::Interval;
use fastrand::Rng;

use crate::world::World;

fn replace(world: &mut World, interval: Interval, span: Interval, replaced: &[Interval]) -> FileKey {
    let mut segment = world.segment(interval, 1, &[]);
    segment.file.span = span;
    world.publish("t", vec![segment], replaced).remove(0)
}

fn mark(world: &mut World, keys: &[&FileKey], is_used: bool) {
    let keys = keys.iter().copied().cloned().collect();
    world.apply(if is_used {
        Command::MarkUsed { keys, at: world.now }
    } else {
        Command::MarkUnused { keys }
    });
}

fn shown_at(world: &World, time: i64) -> Vec<FileKey> {
    let visible = world.catalog.timeline("t").unwrap().visible(&[Interval::new(time, time + 1)]);
    visible.iter().map(|visible| visible.segment.file.key.as_str().into()).collect()
}

/// The catalog as a release without clusters would have stored it.
fn from_old_release(catalog: &Catalog) -> Catalog {
    #[derive(serde::Serialize, serde::Deserialize)]
    struct Old {
        version: u64,
        timelines: BTreeMap<String, Timeline>,
        tasks: BTreeMap<String, dolmen_metadata::Task>,
        ended: Vec<String>,
    }
    let old: Old = rmp_serde::from_slice(&rmp_serde::to_vec_named(catalog).unwrap()).unwrap();
    rmp_serde::from_slice(&rmp_serde::to_vec_named(&old).unwrap()).unwrap()
}

#[test]
fn a_replacement_is_rolled_back_and_forward() {
    let (mut world, all) = (World::of(0), Interval::new(0, 10));
    let (old, new) = (world.put(all, 1, &[]), replace(&mut world, all, all, &[all]));
    for (key, is_used, shown) in
        [(&old, true, Some(&new)), (&new, false, None), (&old, true, Some(&old)), (&new, true, Some(&new))]
    {
        mark(&mut world, &[key], is_used);
        assert_eq!(shown_at(&world, 5), Vec::from_iter(shown.cloned()));
    }
    assert_eq!(world.catalog.file(&old).unwrap().usage, Use::Replaced(world.now));
}

#[test]
fn a_replacement_that_is_used_again_hides_no_more_than_it_did() {
    for is_upgraded in [false, true] {
        let (mut world, part) = (World::of(0), Interval::new(6, 8));
        let old = world.put(Interval::new(0, 5), 1, &[]);
        let new = replace(&mut world, Interval::new(0, 10), part, &[part]);
        if is_upgraded {
            world.catalog = from_old_release(&world.catalog);
        }
        mark(&mut world, &[&new], false);
        mark(&mut world, &[&new], true);
        assert_eq!((shown_at(&world, 2), shown_at(&world, 7)), (vec![old], vec![new]));
    }
}

#[test]
fn a_catalog_from_before_clusters_opens() {
    let (mut world, all) = (World::of(0), Interval::new(0, 10));
    let keys = [world.put(all, 1, &[]), replace(&mut world, all, all, &[all])];
    let opened = from_old_release(&world.catalog);
    assert_eq!(
        (opened.timeline("t"), opened.version()),
        (world.catalog.timeline("t"), world.catalog.version())
    );
    assert_eq!(keys.map(|key| opened.file(&key).unwrap().usage), [Use::Unused, Use::Used]);
    assert_eq!((opened.default_rules(), opened.tasks().count()), (&[Rule::last_resort()][..], 2));
}

#[test]
fn a_kill_deletes_only_what_is_unused_and_only_once() {
    let mut world = World::of(1);
    let keys = world.put_hours(2, &[1]);
    mark(&mut world, &[&keys[0]], false);
    let task = world.start("t", 1);
    let kill =
        Command::Kill { task: task.clone(), keys: [&keys[..], &keys, &["none".into()]].concat(), at: 0 };
    world.apply(kill.clone());
    assert_eq!(world.catalog.task(&task).unwrap().state, TaskState::Succeeded { segments: 1 });
    mark(&mut world, &[&keys[1]], false);
    assert_eq!(world.catalog.apply(kill), Err(Refusal::TaskNotRunning(task)));
    assert_eq!(world.catalog.files().map(|(key, _)| key).collect::<Vec<_>>(), [&keys[1]]);
    assert_eq!((world.catalog.timeline("t").unwrap().unused().len(), world.catalog.load(1).files), (1, 1));
}

/// A replacement is taken to hold the rows of all that came before it, where it replaces.
#[test]
fn no_marks_show_a_row_twice() {
    for seed in 0..1000 {
        let (mut world, mut random) = (World::of(0), Rng::with_seed(seed));
        let mut loads: Vec<(FileKey, Option<Interval>)> = Vec::new();
        for step in 0..30 {
            if step < 4 || random.u8(..4) == 0 {
                let start = random.i64(0..12);
                let span = Interval::new(start, start + random.i64(1..8));
                let interval = Interval::new(start - random.i64(0..3), span.end + random.i64(0..3));
                let replaced = [None, Some(span), Some(interval)][random.usize(..3)];
                loads.push((replace(&mut world, interval, span, replaced.as_slice()), replaced));
            } else {
                let keys: Vec<_> = loads.iter().map(|(key, _)| key).filter(|_| random.u8(..3) == 0).collect();
                mark(&mut world, &keys, random.bool());
            }
            if step == 3 && seed % 2 == 0 {
                world.catalog = from_old_release(&world.catalog);
            }
            let mut ever_shown = Vec::new();
            for time in 0..20 {
                let shown = shown_at(&world, time);
                let mut later = loads.iter().filter(|(key, _)| shown.contains(key)).skip(1);
                assert!(
                    !later.any(|(_, it)| it.is_some_and(|it| it.contains(time))),
                    "seed {seed}, step {step}"
                );
                ever_shown.extend(shown);
            }
            assert!(
                world.catalog.files().all(|(key, file)| file.is_used() == ever_shown.contains(key)),
                "seed {seed}"
            );
        }
    }
}
