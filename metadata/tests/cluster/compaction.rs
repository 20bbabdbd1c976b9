//! Compaction beside loads, against a plain model of which rows are visible; and what its planner picks.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use dolmen_metadata::plan::{Aim, Merge, merges};
use dolmen_metadata::{Catalog, Command, FileKey, Folded, Refusal, Report, Task};
use dolmen_model::Interval;

use crate::world::*;

type Inputs = Vec<(FileKey, Vec<Interval>)>;

impl World {
    fn start_compaction(&mut self, kind: &str) -> Arc<str> {
        let id: Arc<str> = format!("compaction {}", self.catalog.version()).into();
        let (kind, data_source) = (kind.into(), "t".into());
        self.apply(Command::StartTask { id: id.clone(), kind, data_source, node: 1, at: self.now });
        id
    }

    fn inputs<'a>(&self, keys: impl IntoIterator<Item = &'a str>) -> Inputs {
        keys.into_iter()
            .map(|key| (key.into(), self.catalog.showing(self.catalog.file(key).unwrap())))
            .collect()
    }

    /// Ends a compaction, well or badly, and returns the new file of each interval.
    fn compact(
        &mut self,
        task: Arc<str>,
        inputs: Inputs,
        outputs: &[(Interval, u64)],
    ) -> Result<Vec<String>, Refusal> {
        let new = |&(interval, rows): &(Interval, u64)| Folded {
            segment: self.segment(interval, 100 * rows, &[1]),
            folds: None,
        };
        let segments: Vec<Folded> = outputs.iter().map(new).collect();
        let keys = segments.iter().map(|new| new.segment.file.key.clone()).collect();
        let (earlier, report) = (self.catalog.clone(), Report::default());
        let outcome =
            self.catalog.apply(Command::Compact { task: task.clone(), inputs, segments, report, at: 0 });
        if outcome.is_err() {
            assert_eq!(self.catalog, earlier);
            self.apply(Command::FailTask { task, error: "refused".into(), report: Report::default(), at: 0 });
        }
        outcome.map(|()| keys)
    }

    fn due(&self, quiet_version: u64) -> Vec<Merge> {
        merges(&self.catalog, "t", self.now, Aim { rows_max: 1_000_000, quiet_version })
    }

    /// Does all the merges that are due, and returns how many rows they read.
    fn merge_all(&mut self, quiet_version: u64) -> u64 {
        let mut rows = 0;
        while let Some(merge) = self.due(quiet_version).pop() {
            let task = self.start_compaction(Task::AUTO_COMPACT);
            let inputs = self.inputs(merge.inputs.iter().map(|input| &*input.file.key));
            self.compact(task, inputs, &[(merge.inputs[0].id.interval, merge.rows())]).unwrap();
            rows += merge.rows();
        }
        rows
    }

    fn sizes(&self) -> Vec<u64> {
        self.catalog.timeline("t").unwrap().used().map(|segment| segment.file.rows).collect()
    }
}

/// Its time, and the step from which it counts: when its append ended, or its replacement began.
type Row = (i64, usize);

enum Running {
    Load { task: Arc<str>, span: Interval, replaces_from: Option<usize> },
    Compaction { task: Arc<str>, inputs: Inputs, rows: Vec<Row>, width: i64 },
}

#[derive(Default)]
struct Model {
    files: HashMap<String, Vec<Row>>,
    /// What queries should see.
    visible: BTreeSet<Row>,
    replacements: Vec<(Interval, usize)>,
    compactions: usize,
}

impl Model {
    fn rows_within(&self, key: &str, intervals: &[Interval]) -> Vec<Row> {
        let is_within = |row: &&Row| intervals.iter().any(|interval| interval.contains(row.0));
        self.files[key].iter().filter(is_within).copied().collect()
    }

    fn begin(&self, world: &mut World, random: &mut fastrand::Rng, step: usize) -> Running {
        let used = world.catalog.timeline("t").into_iter().flat_map(|timeline| timeline.used());
        let keys: Vec<String> = used.filter(|_| random.bool()).map(|it| it.file.key.clone()).collect();
        if keys.is_empty() || random.u8(..3) > 0 {
            let start = random.i64(0..12);
            let span = Interval::new(start, start + random.i64(1..6));
            let replaces_from = (random.u8(..3) == 0).then_some(step);
            return Running::Load { task: world.start("t", 1), span, replaces_from };
        }
        let inputs = world.inputs(keys.iter().map(String::as_str));
        let rows = inputs.iter().flat_map(|(key, showing)| self.rows_within(key, showing)).collect();
        Running::Compaction {
            task: world.start_compaction(Task::COMPACT),
            inputs,
            rows,
            width: random.i64(1..20),
        }
    }

    fn end(&mut self, world: &mut World, running: Running, step: usize) {
        match running {
            Running::Load { task, span, replaces_from } => {
                let rows: Vec<Row> =
                    (span.start..span.end).map(|time| (time, replaces_from.unwrap_or(step))).collect();
                let (segment, replaced) = (world.segment(span, 100, &[1]), replaces_from.map(|_| span));
                self.files.insert(segment.file.key.clone(), rows.clone());
                world.finish(task, vec![segment], replaced.as_slice());
                self.visible.extend(rows);
                self.replacements.extend(replaced.zip(replaces_from));
                let hides =
                    |row: &Row, &(span, began): &(Interval, usize)| span.contains(row.0) && row.1 < began;
                self.visible.retain(|row| !self.replacements.iter().any(|it| hides(row, it)));
            }
            Running::Compaction { task, inputs, rows, width } => {
                let mut cells = BTreeMap::<i64, Vec<Row>>::new();
                rows.into_iter().for_each(|row| cells.entry(row.0 / width * width).or_default().push(row));
                let outputs: Vec<_> =
                    cells.keys().map(|&start| (Interval::new(start, start + width), 1)).collect();
                if let Ok(keys) = world.compact(task, inputs, &outputs) {
                    self.files.extend(keys.into_iter().zip(cells.into_values()));
                    self.compactions += 1;
                }
            }
        }
    }

    fn seen_in(&self, catalog: &Catalog) -> Vec<Row> {
        let visible = catalog.timeline("t").into_iter().flat_map(|it| it.visible(&[Interval::ETERNITY]));
        let mut rows: Vec<Row> =
            visible.flat_map(|it| self.rows_within(&it.segment.file.key, &it.intervals)).collect();
        rows.sort_unstable();
        rows
    }
}

#[test]
fn no_compaction_changes_what_queries_see_then_or_later() {
    let mut compactions = 0;
    for seed in 0..1000 {
        let (mut world, mut random) = (World::of(1), fastrand::Rng::with_seed(seed));
        let (mut model, mut running) = (Model::default(), Vec::new());
        for step in 0..50 {
            if running.len() <= random.usize(..3) {
                running.push(model.begin(&mut world, &mut random, step));
            } else {
                model.end(&mut world, running.swap_remove(random.usize(..running.len())), step);
            }
            let expected = Vec::from_iter(model.visible.iter().copied());
            assert_eq!(model.seen_in(&world.catalog), expected, "seed {seed}, step {step}");
        }
        let stored = rmp_serde::to_vec_named(&world.catalog).unwrap();
        assert_eq!(rmp_serde::from_slice::<Catalog>(&stored).unwrap(), world.catalog);
        compactions += model.compactions;
    }
    assert!(compactions > 2000, "{compactions}");
}

#[test]
fn an_append_meanwhile_is_no_conflict_but_a_second_compaction_or_a_mark_is() {
    let mut world = World::of(1);
    let keys = [(); 2].map(|()| world.put(hour(0), 100, &[1]));
    let inputs = world.inputs(keys.iter().map(|key| &**key));
    let [first, second] = [(); 2].map(|()| world.start_compaction(Task::AUTO_COMPACT));
    world.put(hour(0), 500, &[1]);
    let new = world.compact(first, inputs.clone(), &[(hour(0), 2)]).unwrap();
    assert_eq!(world.compact(second, inputs, &[(hour(0), 2)]), Err(Refusal::InputsChanged));
    assert_eq!(world.catalog.apply(Command::Hide { keys: keys.to_vec() }), Err(Refusal::InputsChanged));
    // They would count twice.
    let _ = world.catalog.apply(Command::MarkUsed { keys: keys.into(), at: 0 });
    assert_eq!(world.sizes().iter().sum::<u64>(), 7);

    let (task, inputs) = (world.start_compaction(Task::COMPACT), world.inputs([&*new[0]]));
    world.apply(Command::Hide { keys: vec![new[0].as_str().into()] });
    assert_eq!(world.compact(task, inputs, &[(hour(0), 2)]), Err(Refusal::InputsChanged));
    assert_eq!(world.sizes(), [5]);
}

#[test]
fn a_busy_interval_keeps_few_segments_and_rewrites_each_row_a_few_times() {
    const HANDOFFS: u64 = 500;
    const ROWS: u64 = 1024;
    let (mut world, mut rewritten) = (World::of(1), 0);
    for _ in 0..HANDOFFS {
        world.put(hour(0), 100 * ROWS, &[1]);
        rewritten += world.merge_all(0);
        assert!(world.sizes().len() <= 21, "{:?}", world.sizes());
    }
    rewritten += world.merge_all(u64::MAX);
    assert_eq!(world.sizes(), [HANDOFFS * ROWS]);
    assert!(rewritten <= 3 * HANDOFFS * ROWS, "{rewritten}");

    // One late event is not worth rewriting all the rest for.
    world.put(hour(0), 100, &[1]);
    assert_eq!(world.merge_all(u64::MAX), 0);
}

#[test]
fn nothing_is_planned_across_a_running_load_or_beside_a_task() {
    let mut world = World::of(1);
    world.put(hour(0), 100, &[1]);
    let load = world.start("t", 1);
    world.put(hour(0), 100, &[1]);
    assert_eq!(world.due(u64::MAX), []);
    world.finish(load, Vec::new(), &[]);
    assert_eq!(world.due(u64::MAX).len(), 1);
    world.start_compaction(Task::COMPACT);
    assert_eq!(world.due(u64::MAX), []);
}

#[test]
fn hulls_that_overlap_only_a_month_are_cut_too() {
    let (mut world, days) = (World::of(1), |from: i64, to: i64| Interval::new(from * DAY, to * DAY));
    let cut = |world: &World| -> Vec<_> {
        let due = merges(&world.catalog, "t", 0, Aim { rows_max: 1000, quiet_version: u64::MAX });
        due.iter().map(|merge| (merge.inputs.len(), merge.recut.is_some())).collect()
    };
    for hull in [days(1, 4), days(8, 13), days(40, 43), days(50, 53)] {
        world.put(hull, 100, &[1]);
    }
    assert_eq!(cut(&world), []);
    world.put(days(0, 31), 100, &[1]);
    assert_eq!(cut(&world), [(2, true)]);
}
