//! Views, parts and final segments all hold the rows that came.

use std::collections::BTreeSet;
use std::sync::Arc;

use dolmen_ingest::LoadError;
use dolmen_ingest::stream::{Part, PartNote, Sizing, finish, persist, view};
use dolmen_model::{Fold, Interval};
use dolmen_segment::Column;

use crate::table::*;

#[test]
fn every_stage_keeps_the_rows_in_order_of_time_and_arrival() {
    for seed in 0..30 {
        let mut random = Random(seed);
        let (rows, packing) = (random.batches(false), packing(random.pick(&["hour", "day", "all"]), false));
        let batches: Vec<_> = rows.iter().map(|rows| events(rows, &packing)).collect();
        let expected = by_time(rows.concat());
        assert!(read_all(&view("events", &batches).unwrap()) == expected, "seed {seed}");
        assert!(
            by_time(read_all(parts(&batches).iter().map(|part| part.segment()))) == expected,
            "seed {seed}"
        );

        let rows_max = random.pick(&[150, 2_500, 5_000_000]);
        let old = finished(&batches, Sizing { segment_rows_max: rows_max as u32 });
        assert!(by_time(rows_of(&old)) == expected, "seed {seed}");
        for same in old.chunk_by(|a, b| a.interval == b.interval) {
            assert_eq!(same[0].interval, packing.segment_granularity.bucket(same[0].interval.start));
            let (last, full) = same.split_last().unwrap();
            assert!(last.segment.rows() <= rows_max && last.folds.is_none());
            assert!(full.iter().all(|old| old.segment.rows() == rows_max));
        }
    }
}

#[test]
fn no_value_changes_when_types_and_packings_do() {
    for seed in 100..120 {
        let mut random = Random(seed);
        let rows = random.batches(true);
        let batches: Vec<_> =
            rows.iter().map(|rows| events(rows, &packing(random.pick(&["day", "year"]), false))).collect();
        let expected = sorted(rows.concat());
        assert!(sorted(read_all(&view("events", &batches).unwrap())) == expected, "seed {seed}");
        assert!(sorted(rows_of(&finished(&batches, Sizing::default()))) == expected, "seed {seed}");
    }
}

#[test]
fn only_final_segments_are_rolled_up() {
    for seed in 200..230 {
        let rows = Random(seed).batches(false);
        let batches: Vec<_> = rows.iter().map(|rows| events(rows, &packing("day", true))).collect();
        let count = parts(&batches).iter().map(|part| part.rows()).sum::<u64>();
        assert_eq!(count, rows.concat().len() as u64);
        let old = finished(&batches, Sizing::default());
        assert!(sorted(rows_of(&old)) == rolled_up(rows.concat()), "seed {seed}");
        assert!(old.iter().all(|old| old.folds.is_some()));
    }
}

#[test]
fn alternating_types_and_packings_make_few_segments() {
    let batch = |number: i64| {
        let cell = [Cell::Long(1), double(1.5), text("one")][number as usize % 3].clone();
        events(&[row(number, [("value", cell)])], &packing("day", number % 2 == 0))
    };
    let (batches, dir) = (Vec::from_iter((0..300).map(batch)), tempfile::tempdir().unwrap());
    assert_eq!(view("events", &batches).unwrap().len(), 3);
    assert_eq!(persist(&batches, dir.path(), "all").unwrap().len(), 6);
    assert_eq!(finished(&batches, Sizing::default()).len(), 6);
}

#[test]
fn a_segment_never_has_more_columns_than_a_load_allows() {
    let batch = |number| {
        let cells = (0..1_500).map(|column| (format!("{number}.{column}"), Cell::Long(1)));
        events(&[(0, cells.collect())], &packing("day", false))
    };
    let segments = view("events", &Vec::from_iter((0..3).map(batch))).unwrap();
    assert_eq!(Vec::from_iter(segments.iter().map(|segment| segment.schema().count())), [3_001, 1_501]);
}

#[test]
fn final_segments_have_dimensions_first_and_an_index_and_only_their_own_strings() {
    let daily = packing("day", false);
    let first = events(&[row(-1, [("page", text("yesterday")), ("sum", Cell::Long(1))])], &daily);
    let rows = (0..4_000).map(|time| row(time, [("page", text(time % 40)), ("user", Cell::Long(time))]));
    let old = finished(&[first, events(&Vec::from_iter(rows), &daily)], Sizing::default());
    let segment = &old[1].segment;
    assert_eq!(Vec::from_iter(segment.schema().map(|(name, _)| &**name)), ["__time", "page", "user", "sum"]);
    let Some(Column::String(page)) = segment.column("page").unwrap() else { panic!("no strings") };
    assert_eq!(page.dictionary().id_count(), 41);
    assert!(page.rows_with([1].into_iter()).unwrap().is_some());
}

#[test]
fn scattered_times_share_segments() {
    let rows: Vec<_> =
        (0..1_250).map(|number| row(number * 7 % 1_250 * 2 * DAY + 5, [("id", text(number))])).collect();
    let batches: Vec<_> = rows.chunks(100).map(|rows| events(rows, &packing("day", false))).collect();
    let old = finished(&batches, Sizing::default());
    assert_eq!((old.len(), rows_of(&old)), (500, by_time(rows)));
    assert!(old.windows(2).all(|pair| pair[0].interval.end <= pair[1].interval.start));
    let lengths: BTreeSet<_> = old.iter().map(|old| old.interval.end - old.interval.start).collect();
    assert_eq!(lengths, [3 * DAY, 5 * DAY].into());
}

#[test]
fn the_ends_of_time_have_segments() {
    let rows = [row(Interval::ETERNITY.start, []), row(Interval::ETERNITY.end - 1, [])];
    assert_eq!(rows_of(&finished(&[events(&rows, &packing("day", true))], Sizing::default())), rows);
}

#[test]
fn a_sum_that_overflows_leaves_its_segment_not_rolled_up() {
    let sum = |time, value| row(time, [("sum", Cell::Long(value))]);
    let rows = [sum(0, i64::MAX), sum(0, 1), sum(DAY, 2), sum(DAY, 3)];
    let old = finished(&[events(&rows, &packing("day", true))], Sizing::default());
    assert_eq!(rows_of(&old), [sum(0, i64::MAX), sum(0, 1), sum(DAY, 5)]);
    assert_eq!((&old[0].folds, &old[1].folds), (&None, &Some(vec![("sum".into(), Fold::Sum)])));
}

#[test]
fn a_part_opens_again_only_if_it_is_intact() {
    let (dir, rows) = (tempfile::tempdir().unwrap(), [0, 0].map(|time| row(time, [("sum", Cell::Long(2))])));
    let part = persist(&[events(&rows, &packing("week", true))], dir.path(), "7").unwrap().remove(0);
    let note: PartNote = serde_json::from_value(serde_json::to_value(part.note()).unwrap()).unwrap();
    let (path, bytes) = (part.path().to_owned(), std::fs::read(part.path()).unwrap());
    assert_eq!((&path, bytes.len() as u64), (&dir.path().join("7-0.part"), part.bytes()));
    drop(part);

    let open = || Part::open(dir.path(), note.clone());
    let old =
        written(|resources, progress| finish(&[open()?.into()], Sizing::default(), resources, progress));
    assert_eq!(rows_of(&old.unwrap()), [row(0, [("sum", Cell::Long(4))])]);
    for position in 0..bytes.len() {
        let mut flipped = bytes.clone();
        flipped[position] ^= 4;
        for damaged in [&flipped, &bytes[..position]] {
            std::fs::write(&path, damaged).unwrap();
            assert!(open().unwrap_err().to_string().contains("7-0.part"));
        }
    }
    persist(&[events(&[row(1, [])], &packing("week", true))], dir.path(), "7").unwrap();
    assert!(open().unwrap_err().to_string().contains("not the part that was written"));
}

#[test]
fn a_failure_to_persist_leaves_no_part() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::create_dir(dir.path().join("7-1.part")).unwrap();
    let batches = [false, true].map(|rollup| events(&[row(0, [])], &packing("day", rollup)));
    assert!(matches!(persist(&batches, dir.path(), "7"), Err(LoadError::Scratch(_))));
    assert!(!dir.path().join("7-0.part").exists());
}

#[test]
fn finishing_can_be_cancelled() {
    let parts: Vec<Arc<Part>> = parts(&[events(&[row(0, [])], &packing("day", false))]);
    let result = written(|resources, progress| {
        progress.cancel();
        finish(&parts, Sizing::default(), resources, progress)
    });
    assert!(matches!(result, Err(LoadError::Cancelled)));
}
