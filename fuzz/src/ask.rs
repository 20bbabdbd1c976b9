//! Runs a query as a broker does, and checks what any answer must be.

use std::slice;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use dolmen_model::json::Json;
use dolmen_model::{Interval, SegmentId};
use dolmen_query::{Engine, Error, Lookup, Plan, Slice};
use dolmen_segment::Segment;
use futures::TryStreamExt;
use futures::executor::block_on;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::Refusal;
use crate::table::{LARGE, PLAIN, RETYPED};

/// A longer answer is dropped, as by a client that leaves.
const ANSWER_BYTES_MAX: usize = 256 << 10;

static ENGINE: LazyLock<Engine> = LazyLock::new(|| Engine::new(1, 32 << 20).unwrap());
static LOOKUP: LazyLock<Arc<Lookup>> = LazyLock::new(|| {
    let map = json!({"type": "map", "map": {"Hello": "Bonjour", "a": "", "": "empty", "7": "🙂"}});
    Lookup::from_json(&Json::root(&map)).unwrap().into()
});

/// A query of all time, with these fields.
pub fn query(kind: &str, data_source: &str, mut fields: Value) -> Value {
    (fields["queryType"], fields["dataSource"]) = (kind.into(), data_source.into());
    fields["intervals"] = fields.get("intervals").cloned().unwrap_or("0001/9999".into());
    fields
}

pub fn ask(query: &Value, segments: &[Arc<Segment>]) -> Result<(), Refusal> {
    let lookups = |name: &str| (name == "words").then(|| LOOKUP.clone());
    let answer = block_on(answer(&Plan::from_json_with(query, Arc::new(lookups))?.into(), segments));
    if let Some(answer) =
        answer.inspect_err(|error| assert!(!matches!(error, Error::Internal(_)), "{error}"))?
    {
        serde_json::from_slice::<&RawValue>(&answer).expect("the answer is JSON");
    }
    Ok(())
}

/// Asks about the tables that the query's `dataSource` stands for.
pub fn ask_tables(query: &Value) -> Result<(), Refusal> {
    let start = Instant::now();
    match query["dataSource"].as_str() {
        Some("mixed") => ask(query, &[PLAIN.clone(), RETYPED.clone()]),
        Some("twice") => ask(query, &[PLAIN.clone(), PLAIN.clone()]),
        name => {
            ask(query, slice::from_ref(&PLAIN))?;
            // Rows that each cost all that a row may would be taken for a hang.
            let is_cheap = start.elapsed() < Duration::from_millis(20);
            if name == Some("large") && is_cheap { ask(query, slice::from_ref(&LARGE)) } else { Ok(()) }
        }
    }
}

/// Frees what is cached for segments that will not be read again.
pub fn forget() {
    ENGINE.make_room();
}

async fn answer(outermost: &Arc<Plan>, segments: &[Arc<Segment>]) -> Result<Option<Vec<u8>>, Error> {
    let plan = outermost.innermost();
    let slice = |(partition, segment): (u32, &Arc<Segment>)| Slice {
        id: SegmentId { data_source: "events".into(), interval: segment.span(), version: 1, partition },
        segment: segment.clone(),
        intervals: plan.intervals.iter().filter_map(|asked| asked.overlap(segment.span())).collect(),
    };
    let mut slices: Vec<_> = (0..).zip(segments).map(slice).filter(|it| !it.intervals.is_empty()).collect();
    let mut partials = Vec::new();
    if !plan.tables().is_empty() {
        // The last of several is on another node.
        if slices.len() > 1 {
            let theirs = ENGINE.execute(plan, slices.split_off(slices.len() - 1)).await?;
            partials.push(ENGINE.decode(plan, ENGINE.encode(plan, theirs)).await?);
        }
        partials.push(ENGINE.execute(plan, slices).await?);
    }
    let extent = segments.iter().map(|segment| segment.span()).reduce(Interval::hull);
    let (mut pieces, mut answer) = (ENGINE.merge(outermost, partials, extent), Vec::new());
    while let Some(piece) = pieces.try_next().await? {
        answer.extend(piece);
        if answer.len() > ANSWER_BYTES_MAX {
            return Ok(None);
        }
    }
    Ok(Some(answer))
}
