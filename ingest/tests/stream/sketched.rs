//! Makes segments of records by a `metricsSpec`, and sums up what their metrics hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use dolmen_ingest::events::{EventSchema, PushOptions, ReadError, read_push};
use dolmen_ingest::stream::{Events, Finished, Old};
use dolmen_ingest::{LoadSpec, load};
use dolmen_model::Fold;
use dolmen_segment::Segment;
use dolmen_segment::sketch::{Hll, Quantiles, Scalar, StateKind, Theta, Timed};
use serde_json::{Value, json};

use crate::table::{Cell, read, written};

/// A `dataSchema` with the time in `ts` and the dimension `d`, which rolls up to hours.
pub fn schema(metrics: Value) -> Value {
    json!({
        "dataSource": "events",
        "timestampSpec": {"column": "ts"},
        "dimensionsSpec": {"dimensions": ["d"]},
        "granularitySpec": {"queryGranularity": "hour"},
        "metricsSpec": metrics,
    })
}

fn lines(records: &[Value]) -> String {
    records.iter().map(|record| format!("{record}\n")).collect()
}

pub fn loaded(schema: &Value, records: &[Value]) -> Vec<Old> {
    let input =
        json!({"inputSource": {"type": "inline", "data": lines(records)}, "inputFormat": {"type": "json"}});
    let task = json!({"type": "index_parallel", "spec": {"dataSchema": schema, "ioConfig": input}});
    let spec = LoadSpec::from_task(&task).unwrap();
    written(|resources, progress| {
        let segments = load(&spec, spec.inputs().unwrap(), resources, progress)?.segments;
        Ok(segments.into_iter().map(|segment| Finished { segment, folds: None }).collect())
    })
    .unwrap()
}

pub fn pushed(schema: &Value, records: &[Value]) -> Result<Arc<Events>, ReadError> {
    let (schema, options) = (EventSchema::from_json(schema)?, PushOptions::default());
    let read = read_push(lines(records).as_bytes(), &schema, &options, 0, &|_| None, 64 << 20)?;
    Ok(Events::decode(&read.events.unwrap().encode()).unwrap().into())
}

pub fn segments(old: &[Old]) -> Vec<Arc<Segment>> {
    old.iter().map(|old| old.segment.clone()).collect()
}

pub fn notes(segment: &Segment) -> Value {
    serde_json::from_str(&segment.notes().unwrap().unwrap()).unwrap()
}

/// Each metric over all rows: a count of distinct values, the count and median of numbers, a time and a
/// value, the sum of longs, or the least text.
pub fn totals(segments: &[Arc<Segment>]) -> BTreeMap<String, Value> {
    let (aggregators, rows) = (notes(&segments[0])["aggregators"].take(), segments.iter().map(|it| read(it)));
    let rows: Vec<_> = rows.flatten().collect();
    let total = |aggregator: &Value| {
        let name = aggregator["name"].as_str().unwrap();
        let columns: Vec<_> =
            segments.iter().filter_map(|it| Some((it.states(name).unwrap()?, it.rows()))).collect();
        let Some(of) = columns.first().map(|(column, _)| column.state_type()) else {
            return (name.into(), plain_total(rows.iter().filter_map(|row| row.1.get(name))));
        };
        let states = columns.iter().flat_map(|(column, rows)| (0..*rows).filter_map(|row| column.get(row)));
        let fold = if aggregator["type"].as_str().unwrap().ends_with("Last") { Fold::Max } else { Fold::Min };
        (name.into(), summary(of.kind, &of.combine(fold, states).unwrap()))
    };
    aggregators.as_array().unwrap().iter().map(total).collect()
}

fn plain_total<'a>(cells: impl Iterator<Item = &'a Cell>) -> Value {
    let (mut sum, mut texts) = (0, Vec::new());
    for cell in cells {
        match cell {
            Cell::Long(number) => sum += number,
            Cell::Texts(values) => texts.extend(values.iter().flatten()),
            other => panic!("{other:?}"),
        }
    }
    texts.iter().min().map_or(json!(sum), |least| json!(least))
}

fn summary(kind: StateKind, bytes: &[u8]) -> Value {
    match kind {
        StateKind::Unique | StateKind::Hll => {
            json!(Hll::from_bytes(bytes).unwrap().estimate().round() as i64)
        }
        StateKind::Theta => json!(Theta::from_bytes(bytes).unwrap().estimate().round() as i64),
        StateKind::Quantiles => {
            let sketch = Quantiles::from_bytes(bytes).unwrap();
            json!([sketch.count(), sketch.quantiles(&[0.5])[0]])
        }
        StateKind::Timed(kind) => match Timed::from_bytes(bytes, kind).unwrap() {
            Timed { time, value: Scalar::Null } => json!([time, null]),
            Timed { time, value: Scalar::Long(value) } => json!([time, value]),
            Timed { time, value: Scalar::Double(value) } => json!([time, value]),
            Timed { time, value: Scalar::Text(value) } => json!([time, value]),
        },
    }
}
