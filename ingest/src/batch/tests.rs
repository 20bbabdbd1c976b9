//! However the work is divided, a load gives the same rows and the same report.

#[path = "../../tests/load/rows.rs"]
mod rows;

use std::collections::BTreeMap;
use std::io::Cursor;

use dolmen_model::time;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use super::*;
use crate::Input;

const HOUR: i64 = 3_600_000;
const START: i64 = 1_600_000_000_000 / HOUR * HOUR;

#[derive(Debug, Clone)]
struct Event {
    /// A row without one is bad.
    hour: Option<i64>,
    note: String,
    amount: Option<i64>,
}

#[derive(Debug, Clone, Copy)]
enum Style {
    Csv,
    JsonLines,
    JsonArray,
}

fn events() -> impl Strategy<Value = Vec<Event>> {
    let fields =
        (prop::option::weighted(0.95, 0..100_i64), "x[é,\"\n\\\\}\\]]{0,3}", prop::option::of(-9..9_i64));
    let event = fields.prop_map(|(hour, note, amount)| Event { hour, note, amount });
    let first = Event { hour: Some(0), note: "x".into(), amount: Some(1) };
    prop::collection::vec(event, 0..150).prop_map(move |rest| [vec![first.clone()], rest].concat())
}

fn limits() -> impl Strategy<Value = Limits> {
    (1..4_usize, 1..600_usize, 0..12_000_usize, 0..40_000_u64).prop_map(
        |(threads, chunk_bytes, buffer_bytes, merge_bytes)| Limits {
            threads,
            chunk_bytes,
            record_bytes_max: 1 << 16,
            buffer_bytes,
            merge_bytes,
            segments_max: 1_000,
            input_bytes_max: u64::MAX,
        },
    )
}

fn styles() -> impl Strategy<Value = Style> {
    prop::sample::select(&[Style::Csv, Style::JsonLines, Style::JsonArray][..])
}

/// The text of a file, and the line of each bad row.
fn write(events: &[Event], style: Style) -> (String, Vec<u64>) {
    let (start, between, end) = match style {
        Style::Csv => ("time,note,amount\n", "\r\n", ""),
        Style::JsonLines => ("", "\n", "\n"),
        Style::JsonArray => ("[\n", ",\n", "]"),
    };
    let (mut text, mut bad_lines) = (String::from(start), Vec::new());
    for (index, Event { hour, note, amount }) in events.iter().enumerate() {
        text += if index > 0 { between } else { "" };
        bad_lines.extend(hour.is_none().then(|| 1 + text.matches('\n').count() as u64));
        let time = hour.map_or("never".into(), |hour| time::format(START + hour * HOUR));
        let object = json!({"time": time, "note": note, "amount": amount});
        text += &match style {
            Style::Csv => {
                format!(
                    "{time},\"{}\",{}",
                    note.replace('"', "\"\""),
                    amount.map_or(String::new(), |n| n.to_string())
                )
            }
            Style::JsonLines => object.to_string(),
            Style::JsonArray => format!("{object:#}"),
        };
    }
    (text + end, bad_lines)
}

fn run(spec: &LoadSpec, bytes: Vec<u8>, limits: Limits) -> (Result<Vec<Value>, String>, Report) {
    let (scratch, progress) = (tempfile::tempdir().unwrap(), Progress::default());
    let inputs = vec![Input { name: "file".into(), reader: Box::new(Cursor::new(bytes)) }];
    let loaded = load_within(spec, Box::new(inputs.into_iter()), scratch.path(), limits, &progress);
    let read = |segment: &BuiltSegment| {
        let rows = rows::read_rows(&segment.path);
        let is_inside =
            |row: &Value| segment.interval.contains(time::parse(row["__time"].as_str().unwrap()).unwrap());
        assert!(rows.len() == segment.rows as usize && rows.iter().all(is_inside));
        rows
    };
    let rows = loaded.map(|loaded| sorted(loaded.segments.iter().flat_map(read).collect()));
    (rows.map_err(|error| error.to_string()), progress.report())
}

fn sorted(mut rows: Vec<Value>) -> Vec<Value> {
    rows.sort_by_cached_key(Value::to_string);
    rows
}

fn detecting(skips: bool) -> LoadSpec {
    let options = [("skipBadRows", skips.to_string()), ("segmentGranularity", "day".into())];
    LoadSpec::detecting("events", options.map(|(name, value)| (name.into(), value))).unwrap()
}

proptest! {
    #![proptest_config(Config { cases: 96, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn every_good_row_is_loaded_and_every_bad_one_is_placed(events in events(), style in styles(), limits in limits()) {
        let (text, bad_lines) = write(&events, style);
        let expected = events.iter().filter_map(|event| {
            let mut row = json!({"__time": time::format(START + event.hour? * HOUR), "note": event.note});
            event.amount.inspect(|&amount| row["amount"] = amount.into());
            Some(row)
        });
        let (rows, report) = run(&detecting(true), text.clone().into(), limits);
        prop_assert_eq!(rows, Ok(sorted(expected.collect())));
        prop_assert_eq!(&report.bad_rows.iter().map(|row| row.line).collect::<Vec<_>>(), &bad_lines);
        if let Some(line) = bad_lines.first() {
            let error = run(&detecting(false), text.into(), limits).0.unwrap_err();
            prop_assert!(error.starts_with(&format!("file, line {line}: ")), "{}", error);
        }
    }

    #[test]
    fn rollup_keeps_every_count_and_sum(events in events(), limits in limits()) {
        let spec = LoadSpec::from_task(&json!({"type": "index", "spec": {
            "dataSchema": {
                "dataSource": "events",
                "timestampSpec": {"column": "time"},
                "metricsSpec": [{"type": "count", "name": "n"}, {"type": "longSum", "name": "sum", "fieldName": "amount"}],
                "granularitySpec": {"queryGranularity": "day"},
            },
            "ioConfig": {"inputSource": {"type": "inline", "data": ""}, "inputFormat": {"type": "json"}},
        }})).unwrap();
        let mut balances = BTreeMap::<(String, String), (i64, i64)>::new();
        let mut add = |day: String, note: &str, count: i64, sum: i64| {
            let balance = balances.entry((day[..10].into(), note.into())).or_default();
            *balance = (balance.0 + count, balance.1 + sum);
        };
        for (event, hour) in events.iter().filter_map(|event| Some((event, event.hour?))) {
            add(time::format(START + hour * HOUR), &event.note, 1, event.amount.unwrap_or(0));
        }
        for row in run(&spec, write(&events, Style::JsonLines).0.into(), limits).0.unwrap() {
            let number = |name: &str| row[name].as_i64().unwrap_or(0);
            add(row["__time"].as_str().unwrap().into(), row["note"].as_str().unwrap(), -number("n"), -number("sum"));
        }
        prop_assert!(balances.values().all(|&balance| balance == (0, 0)), "{:?}", balances);
    }

    #[test]
    fn a_damaged_file_gives_what_it_gives_one_thread(
        events in events(),
        style in styles(),
        limits in limits(),
        damage in prop::collection::vec((any::<prop::sample::Index>(), prop::sample::select(&b"\"\n\r,{}[]\\\xFF\0.e "[..])), 1..6),
    ) {
        let mut bytes = write(&events, style).0.into_bytes();
        damage.iter().for_each(|(index, byte)| *index.get_mut(&mut bytes) = *byte);
        let plain = Limits { threads: 1, chunk_bytes: 1 << 16, buffer_bytes: 1 << 24, merge_bytes: 1 << 24, ..limits };
        let (expected, found) = (run(&detecting(true), bytes.clone(), plain), run(&detecting(true), bytes, limits));
        prop_assert_eq!(&found.0, &expected.0);
        prop_assert!(expected.0.is_err() || found.1 == expected.1, "{:?} {:?}", found.1, expected.1);
    }
}
