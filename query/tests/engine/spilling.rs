//! A query that spills has the answer that it would have with plenty of memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use dolmen_query::{Engine, Error, Slice};
use futures::executor::block_on;
use serde_json::{Value, json};

use crate::compare::same;
use crate::nodes::{Nodes, ROUTES, Route, ask, items, plan, query, rows_of, with};
use crate::properties::for_all;
use crate::random::{self, Dice, LARGE, MEDIUM};
use crate::table::{Cell, list, row, slice, text};

/// Counts what is written to it.
#[derive(Clone, Default)]
struct Disk {
    written: Arc<AtomicU64>,
    capacity: Option<u64>,
}

impl Disk {
    fn engine(&self, threads: usize, memory: usize) -> Engine {
        let Self { written, capacity } = self.clone();
        let has_room = move |bytes| {
            let total = written.fetch_add(bytes, Ordering::Relaxed) + bytes;
            capacity.is_none_or(|capacity| total <= capacity)
        };
        Engine::new(threads, memory).unwrap().with_disk(env!("CARGO_TARGET_TMPDIR").into(), has_room)
    }

    fn nodes(&self, count: usize, memory: usize) -> Nodes {
        Nodes::of((0..count).map(|_| self.engine(2, memory)).collect()).spilling()
    }

    fn written(&self) -> u64 {
        self.written.load(Ordering::Relaxed)
    }
}

fn compare(nodes: &Nodes, slices: &[Slice], query: &Value) -> Result<(), String> {
    match (nodes.ask(slices, query), ask(slices, query)) {
        (Ok(found), Ok(expected)) => same(&found, &expected, ""),
        (Err(Error::Overflow { .. }), Err(Error::Overflow { .. })) => Ok(()),
        (found, expected) => Err(format!("{:?}, not {:?}", found.map(drop), expected.map(drop))),
    }
    .map_err(|cause| format!("{cause}\nof {query}"))
}

/// Checks that the query does not fit in `memory`, and is answered by spilling.
#[track_caller]
fn assert_spills(memory: usize, slices: &[Slice], query: &Value) {
    let refusal = Nodes::with_memory(memory).ask(slices, query).map(drop);
    assert!(matches!(refusal, Err(Error::TooLarge(_))), "{refusal:?}");
    let disk = Disk::default();
    compare(&disk.nodes(2, memory).by(Route::Wire), slices, query).unwrap();
    assert!(disk.written() > 0);
}

fn count_by(dimensions: Value) -> Value {
    query("groupBy", json!({"dimensions": dimensions, "aggregations": [{"type": "count", "name": "n"}]}))
}

/// A random query with many groups, and with what the model has no answer for.
fn large_query(dice: &mut Dice) -> Value {
    let kind = ["groupBy", "groupBy", "topN"][dice.below(3)];
    // These filters take more than the tiny memory of the test, however few the groups.
    let is_light = |query: &Value| !query.to_string().contains("columnComparison");
    let mut query = std::iter::repeat_with(|| random::query(dice, &MEDIUM, kind)).find(is_light).unwrap();
    let (column, cast) = [("user", "STRING"), ("serial", "LONG"), ("fine", "DOUBLE")][dice.below(3)];
    let many = |name| json!({"type": "default", "dimension": column, "outputName": name, "outputType": cast});
    if dice.below(3) > 0 {
        query["filter"] = Value::Null;
    }
    if let Some(dimensions) = query.get_mut("dimensions").and_then(Value::as_array_mut) {
        dimensions.insert(dice.below(dimensions.len() + 1), many("many"));
        if dice.below(5) == 4 {
            query["subtotalsSpec"] = json!([[], ["many"], []]);
        }
    } else if !query["metric"].to_string().contains("previousStop") {
        query["dimension"] = many("d");
    }
    let states = [
        json!({"type": "stringLast", "name": "last", "fieldName": "user"}),
        json!({"type": "longFirst", "name": "first", "fieldName": "small"}),
        json!({"type": "doubleMean", "name": "mean", "fieldName": "small"}),
        json!({"type": "cardinality", "name": "distinct", "fields": ["tags"]}),
        json!({"type": "HLLSketchBuild", "name": "hll", "fieldName": "city"}),
        json!({"type": "thetaSketch", "name": "theta", "fieldName": "color"}),
    ];
    query["aggregations"].as_array_mut().unwrap().extend(states.into_iter().filter(|_| dice.below(5) == 4));
    query
}

#[test]
fn random_queries_have_the_same_answer() {
    const CASES: u32 = 40;
    const MEMORY: usize = 1 << 20;
    let too_large = std::cell::Cell::new(0);
    for_all(CASES, |dice| {
        let (disk, slices, query) = (Disk::default(), &MEDIUM.layouts[dice.below(3)], large_query(dice));
        compare(&disk.nodes(1 + dice.below(3), MEMORY).by(ROUTES[dice.below(3)]), slices, &query)?;
        if let Err(Error::TooLarge(_)) = Nodes::with_memory(MEMORY).ask(slices, &query) {
            assert!(disk.written() > 0);
            too_large.update(|count| count + 1);
        }
        Ok(())
    });
    assert!(too_large.get() > CASES / 3, "{too_large:?}");
}

#[test]
fn runs_are_merged_in_several_rounds() {
    let by_count = json!({"type": "default", "columns": [{"dimension": "n", "direction": "descending"}]});
    let page = json!({"limitSpec": with(by_count, json!({"offset": 777, "limit": 50_000}))});
    assert_spills(1 << 20, &LARGE.layouts[1], &with(count_by(json!(["user"])), page));
}

#[test]
fn several_threads_share_the_work() {
    let (disk, query) = (Disk::default(), count_by(json!(["user", "tags"])));
    compare(&disk.nodes(1, 32 << 20), &LARGE.layouts[0], &query).unwrap();
    assert!(disk.written() > 0);
}

#[test]
fn a_block_of_rows_may_make_more_groups_than_fit() {
    let values = |row: usize| list((0..20).map(|item| format!("{row}.{item}")));
    let rows = Vec::from_iter((0..60).map(|number| row("2020-01-01", [values(number), values(number / 2)])));
    assert_spills(1 << 20, &[slice(&["a", "b"], &rows)], &count_by(json!(["a", "b"])));
}

#[test]
fn a_virtual_column_may_be_too_large_for_a_whole_segment() {
    let both = json!({"type": "expression", "name": "both", "expression": "concat(color, ' ', serial)"});
    let fields = json!({"virtualColumns": [both], "limitSpec": {"type": "default", "offset": 60_000}});
    assert_spills(4 << 20, &LARGE.layouts[0], &with(count_by(json!(["both"])), fields));
}

#[test]
fn subtotals_keep_their_order_and_their_indicator() {
    let subtotals = json!({
        "subtotalsSpec": [["color"], ["user", "color"], [], ["user"]],
        "aggregations": [{"type": "count", "name": "n"}, {"type": "grouping", "name": "g", "groupings": ["user"]}],
    });
    assert_spills(1 << 20, &MEDIUM.layouts[1], &with(count_by(json!(["user", "color"])), subtotals));
}

#[test]
fn a_timeseries_spills_unless_it_has_rows_that_are_no_groups() {
    let series = |context| {
        let sums = Vec::from_iter(
            (0..8).map(|n| json!({"type": "longSum", "name": format!("s{n}"), "fieldName": "small"})),
        );
        query(
            "timeseries",
            json!({"granularity": "none", "descending": true, "aggregations": sums, "context": context}),
        )
    };
    assert_spills(1 << 20, &MEDIUM.layouts[0], &series(json!({"skipEmptyBuckets": true})));
    assert!(!plan(&series(json!({}))).can_spill());
    assert!(!plan(&series(json!({"skipEmptyBuckets": true, "grandTotal": true}))).can_spill());
}

#[test]
fn a_subquery_may_have_more_rows_than_fit() {
    let of =
        |inner: &Value| json!({"dataSource": {"type": "query", "query": inner}, "intervals": ["1000/3000"]});
    let users = count_by(json!(["user"]));
    let total = query("timeseries", json!({"aggregations": [{"type": "count", "name": "users"}]}));
    let histogram = count_by(json!([{"dimension": "n", "outputName": "visits", "outputType": "LONG"}]));
    let first = with(users.clone(), json!({"limitSpec": {"type": "default", "limit": 100}}));
    let rows = query("scan", json!({"columns": ["user", "serial"]}));
    for outer in [
        with(total, of(&users)),
        with(histogram, of(&users)),
        with(query("scan", json!({})), of(&first)),
        with(first.clone(), of(&rows)),
    ] {
        assert_spills(6 << 20, &LARGE.layouts[0], &outer);
    }
}

#[test]
fn a_node_that_cannot_spill_sends_what_it_has() {
    let disk = Disk::default();
    let nodes = Nodes::of(vec![disk.engine(1, 8 << 20), Engine::new(1, 1 << 30).unwrap()]);
    compare(&nodes.spilling().by(Route::Wire), &MEDIUM.layouts[1], &count_by(json!(["user", "city"])))
        .unwrap();
    assert!(disk.written() > 0);
}

#[test]
fn a_full_disk_is_named_at_any_stage() {
    let (disk, slices, query) = (Disk::default(), &MEDIUM.layouts[0], count_by(json!(["user"])));
    disk.nodes(1, 1 << 20).ask(slices, &query).unwrap();
    for fifths in 0..4 {
        let small = Disk { capacity: Some(disk.written() * fifths / 5), ..Disk::default() };
        let error = small.nodes(1, 1 << 20).ask(slices, &query).unwrap_err();
        assert!(matches!(&error, Error::TooLarge(it) if it.contains("--disk-reserve")), "{error}");
    }
}

#[test]
fn a_single_group_must_fit() {
    let slices =
        [slice(&["d"], &[row("2020-01-01", [text("x".repeat(300_000))]), row("2020-01-01", [Cell::Null])])];
    let error = Disk::default().nodes(1, 1 << 20).ask(&slices, &count_by(json!(["d"]))).unwrap_err();
    assert!(matches!(&error, Error::TooLarge(it) if it.contains("a single group")), "{error}");
    let answer = Disk::default().nodes(1, 64 << 20).ask(&slices, &count_by(json!(["d"]))).unwrap();
    assert_eq!(items(&rows_of(&answer)).len(), 2);
}

#[test]
fn only_so_many_queries_spill_at_once() {
    let (engine, plan) = (Disk::default().engine(1, 1 << 20), plan(&count_by(json!(["user"]))));
    let mut three = Vec::from_iter((0..3).map(|_| block_on(engine.spilling(&plan)).unwrap()));
    assert!(matches!(block_on(engine.spilling(&plan)), Err(Error::Busy)));
    three.pop();
    assert!(block_on(engine.spilling(&plan)).is_ok());
}
