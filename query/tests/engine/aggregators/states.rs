//! Merging states that a rollup has stored or that a subquery has made.

use dolmen_model::{ColumnType, Fold};
use dolmen_query::{Error, Slice};
use dolmen_segment::sketch::{Hash, Scalar, StateKind, StateType, Timed};
use dolmen_segment::{RowBuffer, Segment, WriteOptions};
use serde_json::{Value, json};

use crate::nodes::{ask, ask_everywhere, query, rows_of, with};
use crate::table::{Cell, Row, at, slice, slice_of, text};

fn of(kind: &str, column: &str) -> Value {
    json!({"type": kind, "name": "a", "fieldName": column, "round": true})
}

/// Row `n` stands for the numbers `n` and `n + 1`, and its event is the earlier the greater `n` is.
fn stored(numbers: std::ops::Range<i64>) -> Slice {
    let kinds = [
        ("unique", StateKind::Unique, 12),
        ("hll", StateKind::Hll, 12),
        ("theta", StateKind::Theta, 16_384),
        ("quantiles", StateKind::Quantiles, 128),
        ("timed", StateKind::Timed(ColumnType::Long), 0),
    ];
    let mut buffer = RowBuffer::default();
    let columns = kinds.map(|(name, kind, size)| {
        (buffer.add_states(name, StateType { kind, size }, Fold::Max), StateType { kind, size })
    });
    for number in numbers {
        for (column, of) in columns {
            let mut state = of.of_hashes(&[Hash::long(number), Hash::long(number + 1)]);
            match of.kind {
                StateKind::Timed(_) => Timed { time: -number, value: Scalar::Long(number) }.write(&mut state),
                StateKind::Quantiles => {
                    let mut sketch = of.quantiles();
                    sketch.add_all(&[number as f64, number as f64 + 1.0]);
                    state = sketch.to_bytes();
                }
                _ => {}
            }
            buffer.set_state(column, &state);
        }
        buffer.commit_row(at("2020") + number);
    }
    // A row without any state.
    buffer.commit_row(at("2021"));
    let (all, mut bytes) = (Vec::from_iter(0..buffer.rows() as u32), Vec::new());
    buffer.write(&all, WriteOptions::default(), &mut bytes).unwrap();
    slice_of(Segment::from_bytes("rollup.seg", bytes).unwrap())
}

#[test]
fn stored_states_are_merged() {
    let slices = [stored(0..20), stored(20..50)];
    let total = |aggregator: &Value| query("timeseries", json!({"aggregations": [aggregator]}));
    for (aggregator, expected) in [
        (of("hyperUnique", "unique"), json!(51)),
        (of("HLLSketchMerge", "hll"), json!(51)),
        (of("thetaSketch", "theta"), json!(51.0)),
        (of("quantilesDoublesSketch", "quantiles"), json!(100)),
        (of("longFirst", "timed"), json!(49)),
        (of("stringLast", "timed"), json!("0")),
    ] {
        assert_eq!(rows_of(&ask_everywhere(&slices, &total(&aggregator)))[0]["a"], expected, "{aggregator}");
    }
    for (aggregator, holds) in [
        (of("longSum", "timed"), "serializablePairLongLong"),
        (of("longLast", "hll"), "HLLSketch"),
        (of("HLLSketchBuild", "hll"), "HLLSketch"),
        (of("thetaSketch", "unique"), "hyperUnique"),
    ] {
        let Err(Error::Invalid(error)) = ask(&slices, &total(&aggregator)) else {
            panic!("{aggregator} is answered")
        };
        assert!(error.to_string().ends_with(holds), "{error}");
    }
}

#[test]
fn an_outer_query_merges_states_or_reads_results() {
    // The groups are a (1 and 4), b (1, 2 and 3) and c (2), and b has the last row.
    let rows = Vec::from_iter((0..).zip([("a", 1), ("b", 1), ("c", 2), ("a", 4), ("b", 2), ("b", 3)]).map(
        |(time, (group, number))| Row {
            time: at("2020") + time,
            cells: vec![text(group), Cell::Long(number)],
        },
    ));
    let slices = [slice(&["group", "number"], &rows)];
    let nested = |inner: &str, context: Value, outer: Value| {
        let post = json!({"type": "expression", "name": "pair", "expression": "array(1, 2)"});
        let fields = json!({
            "dimensions": ["group"], "aggregations": [of(inner, "number")], "postAggregations": [post], "context": context,
        });
        let source = json!({"type": "query", "query": query("groupBy", fields)});
        let answer = ask(
            &slices,
            &with(query("groupBy", json!({"aggregations": [outer]})), json!({"dataSource": source})),
        );
        answer.map(|answer| rows_of(&answer)[0]["a"].clone())
    };
    let finalized = json!({"finalize": true});
    for (inner, context, outer, expected) in [
        ("HLLSketchBuild", json!({}), of("HLLSketchMerge", "a"), json!(4)),
        ("HLLSketchBuild", json!({}), of("longSum", "a"), json!(6)),
        ("thetaSketch", json!({}), of("thetaSketch", "a"), json!(4.0)),
        ("thetaSketch", finalized.clone(), of("thetaSketch", "a"), json!(3.0)),
        ("quantilesDoublesSketch", json!({}), of("quantilesDoublesSketch", "a"), json!(6)),
        ("longLast", json!({}), of("longLast", "a"), json!(3)),
        ("longLast", json!({}), of("longMax", "a"), json!(4)),
        ("doubleMean", finalized, of("doubleMean", "a"), json!(6.5 / 3.0)),
        ("longSum", json!({}), of("longSum", "pair"), json!(9)),
    ] {
        assert_eq!(nested(inner, context, outer.clone()).unwrap(), expected, "{outer} of {inner}");
    }
    let error = nested("doubleMean", json!({}), of("doubleMean", "a")).unwrap_err().to_string();
    assert!(error.contains("divide a sum by a count"), "{error}");
}
