//! A supervisor's offsets, and the changes that wait for them.

use dolmen_metadata::StreamCommand::{Advance, Assign, Cut, Discover, Force, Halt, Handoff, Skip, Supervise};
use dolmen_metadata::{
    Catalog, Change, Command, Move, Origin, Refusal, Report, Run, Secrets, StreamCommand, Supervisor,
    SupervisorSpec, Task, Topic,
};

const OVERTAKEN: Result<(), Refusal> = Err(Refusal::Overtaken);

fn spec(data_source: &str) -> Change {
    let secrets = Secrets([("sasl.password".into(), "sesame".into())].into());
    Change::Spec(SupervisorSpec {
        data_source: data_source.into(),
        json: "{}".into(),
        secrets,
        replicas: 2,
        suspended: false,
    })
}

fn topic(id: &str) -> Topic {
    Topic { name: "edits".into(), cluster: "c".into(), id: id.into() }
}

/// The supervisor `s`, whose one partition begins at 10 and belongs to nodes 1 and 2.
struct Fixture(Catalog);

impl Fixture {
    /// With the offsets before 20 visible.
    fn new() -> Self {
        let mut it = Self(Catalog::default());
        it.change(spec("t")).unwrap();
        it.apply(Discover(it.run(), topic("a"), [(0, 10)].into())).unwrap();
        it.apply(Assign(it.run(), [(0, vec![1, 2])].into())).unwrap();
        it.advance(1, 10, 20).unwrap();
        it
    }

    fn apply(&mut self, command: StreamCommand) -> Result<(), Refusal> {
        let earlier = self.0.clone();
        self.0.apply(Command::Stream(command)).inspect_err(|_| assert_eq!(self.0, earlier))
    }

    fn own(&self) -> &Supervisor {
        self.0.supervisor("s").unwrap()
    }

    fn run(&self) -> Run {
        Run { id: "s".into(), generation: self.own().generation }
    }

    fn offsets(&self) -> (u64, u64) {
        (self.own().partitions[&0].published, self.own().partitions[&0].visible)
    }

    fn change(&mut self, change: Change) -> Result<(), Refusal> {
        self.apply(Supervise("s".into(), change))
    }

    fn advance(&mut self, node: u64, from: u64, to: u64) -> Result<(), Refusal> {
        self.apply(Advance(self.run(), node, vec![(Move { partition: 0, from, to }, 3)]))
    }

    /// Cuts, unless there is a cut, and publishes a slice with one bad row.
    fn hand_off(&mut self, from: u64, to: u64) -> Result<(), Refusal> {
        self.apply(Cut(self.run(), vec![0])).unwrap();
        let (id, kind) = (format!("task {}", self.0.version()), Task::HANDOFF.into());
        self.0
            .apply(Command::StartTask {
                id: id.as_str().into(),
                kind,
                data_source: "t".into(),
                node: 1,
                at: 0,
            })
            .unwrap();
        let (moves, report) =
            (vec![Move { partition: 0, from, to }], Report { unparseable: 1, ..Report::default() });
        let origin = Origin::Kafka(self.run());
        self.apply(Handoff { task: id.into(), origin, moves, segments: Vec::new(), report, at: 0 })
    }
}

#[test]
fn only_the_first_owner_advances_and_only_from_where_the_partition_stands() {
    let mut it = Fixture::new();
    for (node, from, to) in [(2, 20, 30), (1, 10, 20), (1, 21, 30), (1, 20, 20), (1, 20, 15)] {
        assert_eq!(it.advance(node, from, to), OVERTAKEN);
    }
    let moves = [0, 1].map(|partition| (Move { partition, from: 20, to: 30 }, 1));
    assert_eq!(it.apply(Advance(it.run(), 1, moves.into())), OVERTAKEN);
    it.apply(Halt(it.run(), "why".into())).unwrap();
    assert_eq!(it.advance(1, 20, 30), OVERTAKEN);
}

#[test]
fn a_slice_is_published_once_and_only_up_to_its_cut() {
    let mut it = Fixture::new();
    assert_eq!(it.hand_off(10, 15), OVERTAKEN);
    it.advance(1, 20, 30).unwrap();
    assert_eq!(it.hand_off(10, 30), OVERTAKEN);
    it.hand_off(10, 20).unwrap();
    assert_eq!((it.hand_off(10, 20), it.hand_off(10, 30)), (OVERTAKEN, OVERTAKEN));
    assert_eq!((it.offsets(), it.own().report.unparseable), ((20, 30), 1));
    assert_eq!((it.own().vanished, it.own().partitions[&0].records), (2, 3));
}

#[test]
fn a_change_waits_for_what_is_visible_and_ends_the_run() {
    let mut it = Fixture::new();
    let run = it.run();
    it.apply(Halt(it.run(), "why".into())).unwrap();
    it.change(Change::Suspend(true)).unwrap();
    assert!(!it.own().spec.suspended && it.own().as_asked().spec.suspended);
    it.hand_off(10, 20).unwrap();
    assert!(it.own().spec.suspended && it.own().halted.is_none() && it.own().earlier_bad_rows == 1);
    assert_eq!(it.apply(Halt(run, "late".into())), OVERTAKEN);
    assert_eq!(it.advance(1, 20, 30), OVERTAKEN);
}

#[test]
fn force_takes_back_what_is_visible_only_for_a_pending_change() {
    let mut it = Fixture::new();
    it.apply(Force(it.run())).unwrap();
    assert_eq!(it.offsets(), (10, 20));
    let refusal = std::iter::repeat_with(|| it.change(Change::Suspend(false))).take(100).find(Result::is_err);
    assert_eq!(refusal, Some(Err(Refusal::TooManyChanges("s".into()))));
    it.apply(Force(it.run())).unwrap();
    assert!(it.offsets() == (10, 10) && it.own().is_reading());
}

#[test]
fn a_skip_is_recorded_and_never_goes_back() {
    for (to, published, skipped) in [(15, 20, None), (25, 25, Some(Move { partition: 0, from: 20, to: 25 }))]
    {
        let mut it = Fixture::new();
        it.apply(Skip(it.run(), [(0, to)].into())).unwrap();
        assert_eq!(it.apply(Skip(it.run(), [(0, to)].into())), OVERTAKEN);
        it.hand_off(10, 20).unwrap();
        assert_eq!((it.offsets(), it.own().skipped.first().copied()), ((published, published), skipped));
    }
}

#[test]
fn offsets_belong_to_one_topic_and_one_data_source() {
    let mut it = Fixture::new();
    it.hand_off(10, 20).unwrap();
    assert_eq!(it.apply(Discover(it.run(), topic("b"), [(1, 0)].into())), OVERTAKEN);
    it.apply(Discover(it.run(), topic("a"), [(0, 0), (1, 0)].into())).unwrap();
    assert!(matches!(it.change(spec("u")), Err(Refusal::OtherDataSource(..))));

    it.change(Change::Terminate).unwrap();
    assert_eq!(it.change(Change::Reset), Err(Refusal::UnknownSupervisor("s".into())));
    it.change(spec("t")).unwrap();
    assert_eq!((it.offsets(), it.own().partitions.len()), ((20, 20), 2));
    it.change(Change::Terminate).unwrap();
    assert!(matches!(it.change(spec("u")), Err(Refusal::OtherDataSource(..))));

    it.apply(Supervise("twin".into(), spec("t"))).unwrap();
    let (twin, _) = it.0.supervisors().next().unwrap();
    it.apply(Discover(twin, topic("a"), [(0, 0)].into())).unwrap();
    let twin = it.0.supervisor("twin").unwrap();
    assert!(twin.partitions.is_empty() && twin.halted.as_ref().unwrap().contains("count twice"));
}

#[test]
fn offsets_cannot_be_set_behind_a_reset_and_supervisors_are_limited() {
    let mut it = Fixture::new();
    it.change(Change::Reset).unwrap();
    assert_eq!(it.change(Change::Offsets([(0, 5)].into())), Err(Refusal::UnknownPartition("s".into(), 0)));
    let refusal =
        (0..1000).find_map(|number| it.apply(Supervise(number.to_string().into(), spec("t"))).err());
    assert_eq!(refusal, Some(Refusal::TooManySupervisors(128)));
    it.change(spec("t")).unwrap();
}

#[test]
fn secrets_stay_out_of_copies_and_go_with_the_supervisor() {
    let has_secret =
        |catalog: &Catalog| rmp_serde::to_vec_named(catalog).unwrap().windows(6).any(|it| it == b"sesame");
    let mut it = Fixture::new();
    it.change(spec("t")).and_then(|()| it.change(Change::Terminate)).unwrap();
    assert!(has_secret(&it.0) && !has_secret(&it.0.clone().without_secrets()));
    assert!(!format!("{:?}", it.0).contains("sesame"));
    assert_eq!(rmp_serde::from_slice::<Catalog>(&rmp_serde::to_vec_named(&it.0).unwrap()).unwrap(), it.0);
    it.hand_off(10, 20).unwrap();
    assert!(!has_secret(&it.0));
}
