//! Compaction.

use dolmen_ingest::LoadError;
use dolmen_ingest::stream::{Old, Reshape, Sizing, rewrite};
use dolmen_model::json::Json;
use dolmen_model::{Fold, Interval};
use serde_json::{Value, json};

use crate::table::Cell::Long;
use crate::table::*;

pub fn compact(old: &[Old], task: Value) -> Result<Vec<Old>, LoadError> {
    let reshape = Json::root(&task).object(Reshape::from_task)?;
    written(|resources, progress| rewrite(old, &reshape, Sizing::default(), resources, progress))
}

/// Each batch is published by itself.
fn published(batches: &[Vec<Row>], granularity: &str, rollup: bool) -> Vec<Old> {
    let publish =
        |rows: &Vec<Row>| finished(&[events(rows, &packing(granularity, rollup))], Sizing::default());
    batches.iter().flat_map(publish).collect()
}

fn intervals(old: &[Old]) -> Vec<Interval> {
    old.iter().map(|old| old.interval).collect()
}

#[test]
fn the_default_keeps_the_visible_rows_and_their_intervals() {
    for seed in 0..30 {
        let (mut random, mixes_types) = (Random(seed), seed % 2 == 0);
        let (mut old, mut expected) = (published(&random.batches(mixes_types), "day", false), Vec::new());
        for old in &mut old {
            let Interval { start, end } = old.interval;
            let hidden = start + random.below(2) * random.below(20) * HOUR;
            old.intervals =
                vec![Interval::new(start, hidden), Interval::new(hidden + random.below(4) * HOUR, end)];
            let is_visible = |row: &Row| old.intervals.iter().any(|visible| visible.contains(row.0));
            expected.extend(read(&old.segment).into_iter().filter(is_visible));
        }
        let new = compact(&old, json!({})).unwrap();
        assert!(new.iter().all(|new| new.folds.is_none() && intervals(&old).contains(&new.interval)));
        if mixes_types {
            assert!(sorted(rows_of(&new)) == sorted(expected), "seed {seed}");
        } else {
            assert!(rows_of(&new) == by_time(expected), "seed {seed}");
            assert!(intervals(&new).is_sorted_by(|a, b| a < b));
        }
    }
}

#[test]
fn new_granularities_cut_truncate_and_roll_up() {
    for seed in 100..130 {
        let mut random = Random(seed);
        let (batches, was_rolled_up) = (random.batches(false), random.below(2) == 0);
        let old = published(&batches, random.pick(&["six_hour", "month"]), was_rolled_up);
        let (cut, query) = (random.pick(&["hour", "day", "year"]), random.pick(&["none", "day", "all"]));
        let spec = json!({"segmentGranularity": cut, "queryGranularity": query, "rollup": was_rolled_up});
        let new = compact(&old, json!({"granularitySpec": spec})).unwrap();

        let [cut, query] = [cut, query].map(|name| packing(name, false).segment_granularity);
        let mut expected = batches.concat();
        expected
            .iter_mut()
            .for_each(|(time, _)| *time = query.bucket(*time).start.max(cut.bucket(*time).start));
        let expected = if was_rolled_up { rolled_up(expected) } else { sorted(expected) };
        assert!(sorted(rows_of(&new)) == expected, "seed {seed}");
        assert!(new.iter().all(|new| new.interval == cut.bucket(new.interval.start)));
    }
}

#[test]
fn the_default_rolls_up_only_if_all_folds_are_equal() {
    let sum = |value| row(0, [("page", text("a")), ("sum", Long(value))]);
    let mut old = published(&[vec![sum(2)], vec![sum(2)]], "day", true);
    let new = compact(&old, json!({})).unwrap();
    assert_eq!((rows_of(&new), &new[0].folds), (vec![sum(4)], &old[0].folds));
    for folds in [Some(vec![("sum".into(), Fold::Max)]), None] {
        old[1].folds = folds;
        let new = compact(&old, json!({})).unwrap();
        assert_eq!((rows_of(&new), new.len(), &new[0].folds), (vec![sum(2), sum(2)], 1, &None));
    }

    let rolling = || json!({"granularitySpec": {"rollup": true}});
    assert_eq!(rows_of(&compact(&old, rolling()).unwrap()), [sum(4)]);
    old[1].folds = Some(vec![("sum".into(), Fold::Max)]);
    assert_eq!(compact(&old, rolling()).unwrap().len(), 2);
    old.iter_mut().for_each(|old| old.folds = None);
    assert_eq!(rows_of(&compact(&old, rolling()).unwrap()), [sum(2)]);
}

#[test]
fn a_coarser_query_granularity_leaves_rows_in_their_interval() {
    let old = published(&[vec![row(5, []), row(DAY + 5, [])]], "day", false);
    let new = compact(&old, json!({"granularitySpec": {"queryGranularity": "month"}})).unwrap();
    assert_eq!((rows_of(&new), intervals(&new)), (vec![row(0, []), row(DAY, [])], intervals(&old)));
}

#[test]
fn metrics_are_made_once_and_then_combined() {
    let raw = |user: &str, size| row(0, [("page", text("a")), ("user", text(user)), ("size", size)]);
    let batches =
        [vec![raw("x", Long(1)), raw("y", Long(2))], vec![raw("z", double(4.5))], vec![raw("x", text(8))]];
    let task = json!({
        "granularitySpec": {"rollup": true},
        "dimensionsSpec": {"dimensions": ["page"]},
        "metricsSpec": [
            {"type": "count", "name": "events"},
            {"type": "doubleSum", "name": "total", "fieldName": "size"},
            {"type": "longMin", "name": "least", "fieldName": "size"},
        ],
    });
    let totals = |events, total| {
        [row(
            0,
            [("page", text("a")), ("events", Long(events)), ("total", double(total)), ("least", Long(1))],
        )]
    };
    let mut new = compact(&published(&batches, "day", false), task.clone()).unwrap();
    assert_eq!(rows_of(&new), totals(4, 15.5));
    new.extend(published(&batches[..1], "day", false));
    assert_eq!(rows_of(&compact(&new, task.clone()).unwrap()), totals(6, 18.5));

    let error = compact(&published(&[vec![raw("x", text("big"))]], "day", false), task).unwrap_err();
    assert!(error.is_bad_input() && error.to_string().contains("\"total\""), "{error}");
}

#[test]
fn a_metric_that_would_lose_the_stored_ones_for_nothing_is_refused() {
    let old = published(&[vec![row(0, [("sum", Long(1))]), row(0, [("sum", Long(2))])]], "day", true);
    for (metric, cause) in [
        (json!({"type": "longSum", "name": "total", "fieldName": "smu"}), "has either column"),
        (json!({"type": "count", "name": "events"}), "rolled up already"),
    ] {
        let error = compact(&old, json!({"metricsSpec": [metric]})).unwrap_err();
        assert!(error.is_bad_input() && error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn dimensions_are_dropped_and_ordered_but_stored_metrics_stay() {
    let cells = |a| [("a", text(a)), ("b", Long(7)), ("c", text("c")), ("sum", Long(1))];
    let old = published(&[vec![row(0, cells(1)), row(0, cells(2))]], "day", true);
    for (spec, names) in [
        (json!({"dimensions": [{"type": "string", "name": "c"}, "b"]}), ["__time", "c", "b", "sum"]),
        (json!({"dimensionExclusions": ["a"]}), ["__time", "b", "c", "sum"]),
    ] {
        let new = compact(&old, json!({"dimensionsSpec": spec})).unwrap();
        assert_eq!(Vec::from_iter(new[0].segment.schema().map(|(name, _)| &**name)), names);
        assert_eq!(rows_of(&new), [row(0, [("b", Long(7)), ("c", text("c")), ("sum", Long(2))])]);
    }
}

#[test]
fn hidden_rows_alone_make_no_segment() {
    let mut old = published(&[vec![row(0, [])]], "day", false);
    old[0].intervals = vec![Interval::new(1, DAY)];
    assert!(compact(&old, json!({})).unwrap().is_empty());
}

#[test]
fn what_would_be_ignored_or_lost_is_refused() {
    let old = published(&[vec![row(0, [("page", text("a")), ("added", Long(1))])]], "day", false);
    let dimensions = |list: Value| json!({"dimensionsSpec": {"dimensions": list}});
    for (task, cause) in [
        (json!({"transformSpec": {"filter": {"type": "true"}}}), "transformSpec.filter"),
        (json!({"granularitySpec": {"intervals": ["2020/2021"]}}), "granularitySpec.intervals"),
        (json!({"segmentGranularity": "day", "granularitySpec": {"segmentGranularity": "hour"}}), "differs"),
        (json!({"metricsSpec": [{"type": "javascript", "name": "n", "fieldName": "page"}]}), "javascript"),
        (dimensions(json!(["page"])), "\"added\", which may be a metric"),
        (dimensions(json!([{"type": "long", "name": "page"}, "added"])), "stored as STRING"),
        (dimensions(json!([{"name": "page", "multiValueHandling": "SORTED_SET"}])), "SORTED_SET"),
    ] {
        let error = compact(&old, task).unwrap_err();
        assert!(error.is_bad_input() && error.to_string().contains(cause), "{error}");
    }
}
