//! An input is a segment file or a stored batch of events. One that opens is queried, and taken through
//! all else that reads stored rows: a handoff, a compaction and a reindexing task.

mod checksums;

use std::io::{self, Read};
use std::sync::Arc;

use dolmen_ingest::Progress;
use dolmen_ingest::events::{EventSchema, PushOptions, read_push};
use dolmen_ingest::stream::{Events, Old, Reshape, Sizing, finish, persist, rewrite, view};
use dolmen_model::json::Json;
use dolmen_model::{ColumnType, Interval};
use dolmen_segment::Segment;
use dolmen_segment::sketch::StateKind;
use fastrand::Rng;
use serde_json::{Value, json};

use crate::ask::{self, query};
use crate::{Refusal, table};

const BATCH_MAGIC: &[u8] = b"DLMB";

/// Each has one column besides the time, so that no change is wasted and few queries are needed.
pub fn seeds() -> Vec<Vec<u8>> {
    let each = |list: Value| list.as_array().unwrap().clone().into_iter().map(|column| json!([column]));
    let mut schemas: Vec<_> = each(table::dimensions()).map(|it| table::schema(it, json!([]))).collect();
    let is_wanted_large = |schema: &&Value| {
        let column = &schema["dimensionsSpec"]["dimensions"][0];
        ["s", "tags", "n", "price"].iter().any(|name| column == name || column["name"] == *name)
    };
    let mut seeds: Vec<_> =
        schemas.iter().filter(is_wanted_large).map(|it| table::write(it, 2_100)).collect();
    schemas.extend(each(table::metrics()).map(|metric| table::schema(json!(["one"]), metric)));
    for (number, mut schema) in schemas.into_iter().enumerate() {
        seeds.push(table::write(&schema, 6));
        let zoned = json!({"type": "period", "period": "P1D", "timeZone": "America/Los_Angeles"});
        schema["granularitySpec"]["segmentGranularity"] =
            [zoned, json!("hour"), json!("all")][number % 3].clone();
        let (body, schema) = (table::records(&schema, 3), EventSchema::from_json(&schema).unwrap());
        let read = read_push(&body, &schema, &PushOptions::default(), 0, &|_| None, 16 << 20).unwrap();
        seeds.push(read.events.unwrap().encode());
    }
    seeds
}

pub fn mutate(input: &[u8], rng: &mut Rng) -> Option<Vec<u8>> {
    match input.starts_with(BATCH_MAGIC) {
        true => checksums::mutate_batch(input, rng),
        false => checksums::mutate_segment(input, rng),
    }
}

pub fn run(input: &[u8]) -> Result<(), Refusal> {
    ask::forget();
    // Each run does only some of the work, as most changes fail alike in all of it.
    let rng = &mut Rng::with_seed(crc32fast::hash(input).into());
    if input.starts_with(BATCH_MAGIC) {
        let events = Arc::new(Events::decode(input)?);
        let batches = [events.clone(), events];
        return match rng.bool() {
            true => view("fuzzed", &batches)?.iter().try_for_each(|segment| ask_about(segment, rng)),
            false => hand_off(&batches),
        };
    }
    let segment = Arc::new(Segment::from_bytes("fuzzed", input.into())?);
    match rng.u8(..8) {
        0 => reindex(segment),
        1 | 2 => compact(segment, rng),
        _ => (0..3).try_for_each(|_| ask_about(&segment, rng)),
    }
}

fn hand_off(batches: &[Arc<Events>]) -> Result<(), Refusal> {
    table::with_resources(|resources| {
        let parts: Vec<_> =
            persist(batches, &resources.scratch_dir, "part")?.into_iter().map(Arc::new).collect();
        Ok(finish(&parts, Sizing::default(), resources, &Progress::default()).map(drop)?)
    })
}

fn ask_about(segment: &Arc<Segment>, rng: &mut Rng) -> Result<(), Refusal> {
    let (name, kind) = segment.schema().last().unwrap();
    let name = &**name;
    let filters = [
        json!({"type": "true"}),
        json!({"type": "true"}),
        json!({"type": "in", "dimension": name, "values": ["indexed", "a", "7", "0.25", null]}),
        json!({"type": "selector", "dimension": name, "value": "indexed"}),
        json!({"type": "not", "field": {"type": "null", "column": name}}),
        json!({"type": "bound", "dimension": name, "lower": "1", "upper": "b"}),
        json!({"type": "range", "column": name, "matchValueType": "DOUBLE", "lower": -1, "upper": 64}),
        json!({"type": "like", "dimension": name, "pattern": "H%"}),
        json!({"type": "interval", "dimension": "__time", "intervals": ["2021-03-14/P1D"]}),
    ];
    let aggregations = aggregators(name, segment.state_kind(name));
    let typed =
        json!({"type": "default", "dimension": name, "outputName": "key", "outputType": kind.to_string()});
    let weekday = json!({"type": "timeFormat", "format": "EEE"});
    let weekday =
        json!({"type": "extraction", "dimension": "__time", "outputName": "day", "extractionFn": weekday});
    let computed = |source: &str| json!({"type": "expression", "name": "v", "expression": source.replace('?', &json!(name).to_string())});
    let analyses = [
        "cardinality",
        "minmax",
        "size",
        "interval",
        "aggregators",
        "queryGranularity",
        "rollup",
        "timestampSpec",
    ];
    let queries = [
        ("scan", json!({})),
        ("scan", json!({"order": "descending", "limit": 9})),
        (
            "scan",
            json!({"order": "ascending", "limit": 9, "virtualColumns": [computed("concat(?, __time)")]}),
        ),
        (
            "timeseries",
            json!({"aggregations": aggregations, "postAggregations": posts(segment.state_kind(name))}),
        ),
        (
            "timeseries",
            json!({"aggregations": aggregations, "granularity": "day", "context": {"skipEmptyBuckets": true, "finalize": false}}),
        ),
        ("topN", json!({"dimension": typed, "aggregations": aggregations, "metric": "a", "threshold": 3})),
        ("groupBy", json!({"dimensions": [typed], "aggregations": aggregations, "granularity": "hour"})),
        ("groupBy", json!({"dimensions": [name, weekday, "__time"]})),
        ("groupBy", json!({"dimensions": ["v"], "virtualColumns": [computed("strlen(?) + ?")]})),
        ("search", json!({"query": {"type": "contains", "value": "e"}})),
        ("timeBoundary", json!({})),
        ("segmentMetadata", json!({"analysisTypes": analyses, "merge": true})),
    ];
    let (kind, mut fields) = rng.choice(&queries).unwrap().clone();
    if kind != "segmentMetadata" {
        fields["filter"] = rng.choice(&filters).unwrap().clone();
    }
    fields["intervals"] =
        if rng.u8(..4) == 0 { "2021-03-14/P1D".into() } else { Interval::ETERNITY.to_string().into() };
    ask::ask(&query(kind, "fuzzed", fields), &[segment.clone(), segment.clone()][rng.usize(..2)..])
}

fn aggregators(column: &str, state: Option<StateKind>) -> Value {
    let kinds: &[&str] = match state {
        None => &[
            "doubleSum",
            "longSum",
            "longMin",
            "floatMax",
            "doubleMean",
            "stringLast",
            "longFirst",
            "thetaSketch",
        ],
        Some(StateKind::Unique) => &["hyperUnique"],
        Some(StateKind::Hll) => &["HLLSketchMerge"],
        Some(StateKind::Theta) => &["thetaSketch"],
        Some(StateKind::Quantiles) => &["quantilesDoublesSketch"],
        Some(StateKind::Timed(ColumnType::String)) => &["stringFirst", "stringLast"],
        Some(StateKind::Timed(_)) => &["longLast", "doubleFirst", "floatLast"],
    };
    kinds
        .iter()
        .zip('a'..)
        .map(|(kind, name)| json!({"type": kind, "name": name, "fieldName": column}))
        .collect()
}

fn posts(state: Option<StateKind>) -> Value {
    let field = json!({"type": "fieldAccess", "fieldName": "a"});
    let set =
        |name| json!({"type": "thetaSketchSetOp", "name": name, "func": name, "fields": [field, field]});
    match state {
        Some(StateKind::Hll) => json!([{"type": "HLLSketchEstimateWithBounds", "name": "p", "field": field}]),
        Some(StateKind::Theta) => json!([
            {"type": "thetaSketchEstimate", "name": "p", "field": field, "errorBoundsStdDev": 2},
            set("INTERSECT"), set("NOT"),
        ]),
        Some(StateKind::Quantiles) => json!([
            {"type": "quantilesDoublesSketchToQuantile", "name": "p", "field": field, "fraction": 0.5},
            {"type": "quantilesDoublesSketchToHistogram", "name": "q", "field": field},
        ]),
        _ => json!([]),
    }
}

fn compact(segment: Arc<Segment>, rng: &mut Rng) -> Result<(), Refusal> {
    let name = &**segment.schema().last().unwrap().0;
    let tasks = [
        json!({}),
        json!({"granularitySpec": {"segmentGranularity": "day", "queryGranularity": "day", "rollup": true}}),
        json!({"metricsSpec": [aggregators(name, segment.state_kind(name))[0]], "granularitySpec": {"rollup": true}}),
    ];
    let reshape = Json::root(rng.choice(&tasks).unwrap()).object(Reshape::from_task)?;
    let old = Old { interval: segment.span(), intervals: vec![segment.span()], folds: None, segment };
    let sizing = Sizing { segment_rows_max: 1_500 };
    table::with_resources(|it| rewrite(&[old.clone(), old], &reshape, sizing, it, &Progress::default()))?;
    Ok(())
}

fn reindex(segment: Arc<Segment>) -> Result<(), Refusal> {
    let spec = dolmen_ingest::LoadSpec::detecting("events", []).unwrap();
    let input = spec.segment_input("fuzzed".into(), segment, &[Interval::ETERNITY]);
    Ok(io::copy(&mut input.reader.take(1 << 20), &mut io::sink()).map(drop)?)
}
