//! Random queries agree with the model, however the rows are stored and the work is shared.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use crate::compare::check;
use crate::nodes::{Nodes, ROUTES, Route};
use crate::random::{self, Dice, KINDS, LARGE, MEDIUM, SMALL, Table};

pub fn for_all(cases: u32, property: impl Fn(&mut Dice) -> Result<(), String>) {
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(cases.into()),
        failure_persistence: None,
        max_shrink_iters: 4 * cases,
        ..Config::default()
    };
    let run = |tape| property(&mut Dice::from_tape(tape)).map_err(TestCaseError::fail);
    match TestRunner::new(config).run(&vec(any::<u32>(), 400), run) {
        Ok(()) => {}
        Err(proptest::test_runner::TestError::Fail(cause, _)) => panic!("{cause}"),
        Err(aborted) => panic!("{aborted}"),
    }
}

fn nodes(dice: &mut Dice) -> Nodes {
    Nodes::new(1 + dice.below(3), 1 + dice.below(3)).by(ROUTES[dice.below(3)])
}

/// The second run finds the keys and results that the first one cached, and the third has other segments.
fn agrees(table: &Table, kind: &str, cases: u32) {
    for_all(cases, |dice| {
        let (nodes, others, layout) = (nodes(dice), nodes(dice), dice.below(3));
        let (slices, other_slices) = (&table.layouts[layout], &table.layouts[(layout + 1) % 3]);
        let query = random::query(dice, table, kind);
        check(table, &query, &[(&nodes, slices), (&nodes, slices), (&others, other_slices)])
    });
}

macro_rules! agreement {
    ($($name:ident: $kind:literal, $small:literal, $medium:literal, $large:literal;)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn on_a_few_rows() {
                agrees(&SMALL, $kind, $small);
            }

            #[test]
            fn on_several_blocks() {
                agrees(&MEDIUM, $kind, $medium);
            }

            #[test]
            fn on_several_morsels() {
                agrees(&LARGE, $kind, $large);
            }
        }
    )*};
}

agreement! {
    timeseries: "timeseries", 300, 100, 14;
    top_n: "topN", 301, 51, 6;
    group_by: "groupBy", 402, 42, 4;
    scan: "scan", 203, 33, 3;
    time_boundary: "timeBoundary", 304, 204, 24;
}

#[test]
fn what_earlier_queries_cached_changes_no_answer() {
    let nodes = ROUTES.map(|route| Nodes::new(2, 2).by(route));
    for_all(150, |dice| {
        let table: &Table = if dice.below(5) == 4 { &MEDIUM } else { &SMALL };
        let (kind, layout) = (KINDS[1 + dice.below(2)], dice.below(3));
        check(
            table,
            &random::query(dice, table, kind),
            &nodes.each_ref().map(|it| (it, &table.layouts[layout][..])),
        )
    });
}

/// Each query is followed by others that differ from it in one field.
#[test]
fn queries_share_cached_results_only_where_they_may() {
    let (nodes, slices) = (Nodes::new(2, 2).by(Route::Cache), &SMALL.layouts[1][..]);
    for_all(60, |dice| {
        let kind = KINDS[dice.below(3)];
        let (query, other) = (random::query(dice, &SMALL, kind), random::query(dice, &SMALL, kind));
        check(&SMALL, &query, &[(&nodes, slices)])?;
        for field in ["filter", "intervals", "granularity", "context", "threshold", "limit", "descending"] {
            let mut variant = query.clone();
            variant[field] = other[field].clone();
            check(&SMALL, &variant, &[(&nodes, slices)])?;
        }
        Ok(())
    });
    assert!(nodes.hits.get() > 100);
}
