//! The catalog against a plain model of which rows are visible.

use dolmen_metadata::{Catalog, Command, Refusal, Report, SegmentFile, TaskState};
use dolmen_model::Interval;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn start(id: &str) -> Command {
    Command::StartTask { id: id.into(), kind: "index".into(), data_source: "t".into(), node: 1, at: 0 }
}

fn publish(id: &str, span: Interval, replaces: bool) -> Command {
    let segments = vec![(span, SegmentFile { key: id.into(), bytes: 1, checksum: 0, rows: 1, span })];
    Command::Publish {
        task: id.into(),
        segments,
        replaced: Vec::from_iter(replaces.then_some(span)),
        report: Report::default(),
        at: 0,
    }
}

fn fail(id: &str) -> Command {
    Command::FailTask { task: id.into(), error: "stopped".into(), report: Report::default(), at: 0 }
}

#[test]
fn a_task_ends_once() {
    let (mut catalog, span) = (Catalog::default(), Interval::new(0, 1));
    for command in [start("a"), start("b"), publish("a", span, false), fail("b")] {
        catalog.apply(command).unwrap();
    }
    let before = catalog.clone();
    assert_eq!(catalog.apply(start("a")), Err(Refusal::TaskExists("a".into())));
    for command in
        [publish("a", span, false), fail("a"), publish("b", span, true), publish("never", span, false)]
    {
        assert!(matches!(catalog.apply(command), Err(Refusal::TaskNotRunning(_))));
    }
    assert_eq!(catalog, before);
}

#[test]
fn old_tasks_are_forgotten_but_running_ones_are_not() {
    let mut catalog = Catalog::default();
    catalog.apply(start("slow")).unwrap();
    for id in (0..1001).map(|number| number.to_string()) {
        catalog.apply(start(&id)).unwrap();
        catalog.apply(fail(&id)).unwrap();
    }
    assert!(catalog.task("0").is_none() && catalog.task("1").is_some());
    assert_eq!(catalog.task("slow").unwrap().state, TaskState::Running);
}

#[derive(Debug, Clone)]
struct Load {
    span: Interval,
    replaces: bool,
    began: usize,
    ended: usize,
}

fn loads() -> impl Strategy<Value = Vec<Load>> {
    let span = prop_oneof![9 => (0..30_i64, 1..12_i64).prop_map(|(start, length)| Interval::new(start, start + length)), 1 => Just(Interval::ETERNITY)];
    prop::collection::vec((span, any::<bool>(), 0..20_usize, 1..8_usize), 1..12).prop_map(|loads| {
        let load = |(number, (span, replaces, began, took))| Load {
            span,
            replaces,
            began: began * 20 + number,
            ended: (began + took) * 20 + number,
        };
        loads.into_iter().enumerate().map(load).collect()
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn a_replacement_hides_exactly_what_came_before_it_began(loads in loads(), cut in 0..40_i64) {
        let mut events: Vec<_> = loads.iter().enumerate().flat_map(|(id, load)| {
            [(load.began, start(&id.to_string())), (load.ended, publish(&id.to_string(), load.span, load.replaces))]
        }).collect();
        events.sort_by_key(|event| event.0);
        let mut catalog = Catalog::default();
        for (_, command) in events {
            catalog.apply(command).unwrap();
        }
        prop_assert_eq!(&rmp_serde::from_slice::<Catalog>(&rmp_serde::to_vec_named(&catalog).unwrap()).unwrap(), &catalog);

        let (timeline, asked) = (catalog.timeline("t").unwrap(), [Interval::new(-2, cut), Interval::new(cut + 3, 50)]);
        let visible = timeline.visible(&asked);
        let everything = timeline.visible(&[Interval::ETERNITY]).into_iter().flat_map(|visible| visible.intervals);
        prop_assert_eq!(timeline.extent(), everything.reduce(Interval::hull));
        for (id, load) in loads.iter().enumerate() {
            let counts_from = if load.replaces { load.began } else { load.ended };
            let shows = |time| load.span.contains(time) && !loads.iter().any(|other| other.replaces && other.span.contains(time) && other.began > counts_from);
            let found = visible.iter().filter(|visible| visible.segment.file.key == id.to_string()).flat_map(|visible| &visible.intervals);
            let expected: Vec<i64> = asked.iter().flat_map(|asked| asked.start..asked.end).filter(|&time| shows(time)).collect();
            prop_assert_eq!(found.flat_map(|found| found.start..found.end).collect::<Vec<_>>(), expected);
            prop_assert_eq!(timeline.unused().any(|segment| segment.file.key == id.to_string()), !(-2..50).any(shows));
        }
    }
}
