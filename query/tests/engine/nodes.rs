//! Asking some engines a query, as a broker does.

use std::sync::Arc;

use dolmen_query::{Engine, Error, Plan, Slice};
use futures::TryStreamExt;
use futures::executor::block_on;
use serde_json::{Value, json};

/// Slices are dealt to the engines in turn, and the first engine merges.
pub struct Nodes(Vec<Engine>);

impl Nodes {
    pub fn new(engines: usize, threads: usize) -> Self {
        Self((0..engines).map(|_| Engine::new(threads, 1 << 30).unwrap()).collect())
    }

    /// One engine with one thread, so that a query's jobs are gone before the next one's start.
    pub fn with_memory(bytes: usize) -> Self {
        Self(vec![Engine::new(1, bytes).unwrap()])
    }

    pub fn pieces(&self, slices: &[Slice], query: &Value) -> Result<Vec<Vec<u8>>, Error> {
        let plan = Arc::new(Plan::from_json(query).unwrap_or_else(|error| panic!("{error} in {query}")));
        let narrow = |slice: &Slice| {
            let overlaps = slice
                .intervals
                .iter()
                .flat_map(|visible| plan.intervals.iter().filter_map(|asked| asked.overlap(*visible)));
            Slice { intervals: overlaps.collect(), ..slice.clone() }
        };
        let mut partials = Vec::new();
        for (number, engine) in self.0.iter().enumerate() {
            let share = slices.iter().skip(number).step_by(self.0.len()).map(narrow).collect();
            partials.push(block_on(engine.execute(&plan, share))?);
        }
        let showing = slices
            .iter()
            .flat_map(|slice| slice.intervals.iter().filter_map(|it| it.overlap(slice.segment.span())));
        block_on(self.0[0].merge(&plan, partials, showing.reduce(dolmen_model::Interval::hull)).try_collect())
    }

    pub fn ask(&self, slices: &[Slice], query: &Value) -> Result<Value, Error> {
        Ok(serde_json::from_slice(&self.pieces(slices, query)?.concat()).expect("the answer is JSON"))
    }
}

pub fn ask(slices: &[Slice], query: &Value) -> Result<Value, Error> {
    Nodes::new(1, 1).ask(slices, query)
}

/// A query of all the rows, with `fields` added or replaced.
pub fn query(kind: &str, fields: Value) -> Value {
    with(json!({"queryType": kind, "dataSource": "events", "intervals": ["2000/2100"]}), fields)
}

pub fn with(mut object: Value, fields: Value) -> Value {
    let Value::Object(fields) = fields else { panic!("{fields} is not an object") };
    object.as_object_mut().unwrap().extend(fields);
    object
}

/// The items of a list. Null has none.
pub fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

/// The rows of any answer, without their times and batches.
pub fn rows_of(answer: &Value) -> Value {
    let bodies =
        items(answer).iter().flat_map(|entry| ["result", "event", "events"].map(|key| entry.get(key)));
    bodies.flatten().flat_map(|body| body.as_array().cloned().unwrap_or_else(|| vec![body.clone()])).collect()
}
