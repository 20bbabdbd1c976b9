//! Asking some engines a query, as a broker does.

use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use dolmen_model::Interval;
use dolmen_query::{Engine, Error, Partial, Plan, Slice};
use futures::TryStreamExt;
use futures::executor::block_on;
use serde_json::{Value, json};

/// How partial results reach the engine that merges them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Route {
    Direct,
    Wire,
    /// Through a cache by fingerprint. Every third slice is left out of it.
    Cache,
}

pub const ROUTES: [Route; 3] = [Route::Direct, Route::Wire, Route::Cache];

/// A fingerprint, a segment and the intervals read of it.
type CacheKey = (Option<[u8; 32]>, u64, Vec<Interval>);

/// Slices are dealt to the engines in turn, and the first engine merges.
pub struct Nodes {
    engines: Vec<Engine>,
    route: Route,
    spills: bool,
    cache: RefCell<HashMap<CacheKey, Bytes>>,
    pub hits: std::cell::Cell<usize>,
}

pub fn plan(query: &Value) -> Arc<Plan> {
    Arc::new(Plan::from_json(query).unwrap_or_else(|error| panic!("{error} in {query}")))
}

impl Nodes {
    pub fn new(engines: usize, threads: usize) -> Self {
        Self::of((0..engines).map(|_| Engine::new(threads, 1 << 30).unwrap()).collect())
    }

    /// One engine with one thread, so that a query's jobs are gone before the next one's start.
    pub fn with_memory(bytes: usize) -> Self {
        Self::of(vec![Engine::new(1, bytes).unwrap()])
    }

    pub fn of(engines: Vec<Engine>) -> Self {
        Self { engines, route: Route::Direct, spills: false, cache: RefCell::default(), hits: 0.into() }
    }

    pub fn by(self, route: Route) -> Self {
        Self { route, ..self }
    }

    /// Queries spill from the start, as they do once they have been refused.
    pub fn spilling(self) -> Self {
        Self { spills: true, ..self }
    }

    pub fn pieces(&self, slices: &[Slice], query: &Value) -> Result<Vec<Vec<u8>>, Error> {
        let mut outermost = plan(query);
        if self.spills {
            outermost = block_on(self.engines[0].spilling(&outermost))?;
        }
        let plan = outermost.innermost();
        let narrow = |slice: &Slice| {
            let overlaps = slice
                .intervals
                .iter()
                .flat_map(|visible| plan.intervals.iter().filter_map(|asked| asked.overlap(*visible)));
            Slice { intervals: overlaps.collect(), ..slice.clone() }
        };
        let mut partials = Vec::new();
        for (number, engine) in self.engines.iter().enumerate().filter(|_| !plan.tables().is_empty()) {
            let share = slices.iter().skip(number).step_by(self.engines.len()).map(narrow).collect();
            partials.extend(block_on(self.partials(engine, plan, share))?);
        }
        let showing = slices
            .iter()
            .flat_map(|slice| slice.intervals.iter().filter_map(|it| it.overlap(slice.segment.span())));
        block_on(self.engines[0].merge(&outermost, partials, showing.reduce(Interval::hull)).try_collect())
    }

    async fn partials(
        &self,
        engine: &Engine,
        plan: &Arc<Plan>,
        mut slices: Vec<Slice>,
    ) -> Result<Vec<Partial>, Error> {
        if self.route == Route::Direct {
            return Ok(vec![engine.execute(plan, slices).await?]);
        }
        let (broker, theirs) = (&self.engines[0], Arc::new(Plan::from_source(plan.source()).unwrap()));
        let send = |partial| broker.decode(plan, engine.encode(&theirs, partial));
        if self.route == Route::Wire {
            return Ok(vec![send(engine.execute(&theirs, slices).await?).await?]);
        }
        let key = |slice: &Slice| (plan.fingerprint(), slice.segment.instance(), slice.intervals.clone());
        let mut packed = Vec::new();
        slices.retain(|slice| {
            self.cache.borrow().get(&key(slice)).map(|hit| packed.push(hit.clone())).is_none()
        });
        self.hits.update(|hits| hits + packed.len());
        let wanted = Vec::from_iter((0..slices.len()).filter(|position| position % 3 != 2));
        let result = engine.execute_packing(&theirs, slices.clone(), &wanted).await?;
        for (position, bytes) in result.each {
            self.cache.borrow_mut().insert(key(&slices[position]), bytes.clone());
            packed.push(bytes);
        }
        let mut partials = vec![broker.unpack(plan, packed).await?];
        for partial in result.rest {
            partials.push(send(partial).await?);
        }
        Ok(partials)
    }

    /// The last bytes that a query lacks may be those of cached keys, which a broker then has freed.
    pub fn ask_making_room(&self, slices: &[Slice], query: &Value) -> Result<Value, Error> {
        match self.ask(slices, query) {
            Err(Error::Busy) => self.engines.iter().for_each(Engine::make_room),
            answer => return answer,
        }
        self.ask(slices, query)
    }

    pub fn ask(&self, slices: &[Slice], query: &Value) -> Result<Value, Error> {
        Ok(serde_json::from_slice(&self.pieces(slices, query)?.concat()).expect("the answer is JSON"))
    }
}

pub fn ask(slices: &[Slice], query: &Value) -> Result<Value, Error> {
    Nodes::new(1, 1).ask(slices, query)
}

/// The answer of one engine, which two must give too by every route.
#[track_caller]
pub fn ask_everywhere(slices: &[Slice], query: &Value) -> Value {
    let answer = ask(slices, query).unwrap();
    for route in ROUTES {
        assert_eq!(Nodes::new(2, 2).by(route).ask(slices, query).unwrap(), answer, "{route:?}: {query}");
    }
    answer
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
