//! Which columns a record fills.
//!
//! A [`RowBuilder`] belongs to one thread. It knows nothing of files or chunks, only of records, so
//! any source of records can use it. What each field feeds is worked out once, when its name is
//! first met, and after that a field costs one indexed lookup.
//!
//! Everything that can reject a row is decided before any of it is stored. So a rejected row leaves
//! no trace, not even in the types that are being discovered.

mod buckets;
mod catalog;
mod convert;
mod formulas;
mod shape;
mod spellings;
mod stream;
mod transformed;

use buckets::Buckets;
pub use catalog::Catalog;
use catalog::Findings;
use convert::Sink;
pub use convert::{metric_number, spell};
use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Fold, Granularity, Interval, TIME_COLUMN, Timestamp};
use dolmen_segment::{Field, RowBuffer};
pub use shape::Shape;
use transformed::Stage;

use crate::format::{Key, Keys, Record, Value};
use crate::metrics::Feed;
use crate::spec::{Kind, Rules, Schema};
use crate::timestamp::TimeColumn;
use crate::transform::Transformer;

const NUMBER_CELL_BYTES: usize = 9;
const TEXT_CELL_BYTES: usize = 4;

/// What became of a record, in the terms of Druid's task reports.
#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    Processed,
    /// It was stored, with null for a value that did not fit its column.
    ProcessedWithError(String),
    /// The filter left it out, or its time is outside the schema's intervals or the builder's window.
    ThrownAway,
    Unparseable(String),
}

/// Turns records into the rows of a buffer.
pub struct RowBuilder<'s> {
    schema: &'s Schema,
    /// The fields to parse.
    pub keys: Keys,
    pub buffer: RowBuffer,
    /// Rows outside it are thrown away.
    pub window: Interval,
    /// Whether a value that Druid would store as null spoils its row.
    pub is_strict: bool,
    /// What each key feeds.
    routes: Vec<Route>,
    /// Whether any of them is numeric, and so does not take every value.
    has_numeric_route: bool,
    /// The keys whose names no column can have.
    reserved: Vec<Key>,
    /// The columns of count metrics.
    counts: Vec<usize>,
    /// Metrics of the row's time.
    time_sinks: Vec<Sink>,
    /// The metrics that have a formula, and the bytes that they have added since the buffer was measured.
    feeds: Vec<Feed<'s>>,
    fed_bytes: usize,
    findings: Findings,
    /// The room that a row takes with every column set, its text aside.
    row_bytes: usize,
    /// The buckets of the query granularity and the segment granularity, unless times stay as they are.
    truncation: Option<(Buckets<'s>, Buckets<'s>)>,
    /// The schema's transforms and filter, if it has any.
    stage: Option<Box<Stage<'s>>>,
    /// What the buffer held when that stage or the feeds last measured it.
    measured_bytes: usize,
}

#[derive(Default)]
struct Route {
    sinks: Vec<Sink>,
    /// The dimension that the field will become when a row that is stored has it.
    undiscovered: Option<Kind>,
    /// Its column, if it feeds only a discovered one whose type is open.
    untyped: Option<usize>,
}

impl<'s> RowBuilder<'s> {
    pub fn new(schema: &'s Schema) -> Self {
        let mut builder = Self {
            schema,
            keys: Keys::new(schema.discovery.is_some()),
            buffer: RowBuffer::default(),
            window: Interval::ETERNITY,
            is_strict: false,
            routes: Vec::new(),
            has_numeric_route: !schema.metrics.is_empty(),
            reserved: Vec::new(),
            counts: Vec::new(),
            time_sinks: Vec::new(),
            feeds: Vec::new(),
            fed_bytes: 0,
            findings: Findings::default(),
            row_bytes: size_of::<Timestamp>(),
            truncation: (schema.query_granularity != Granularity::NONE).then(|| {
                (Buckets::new(&schema.query_granularity), Buckets::new(&schema.segment_granularity))
            }),
            stage: None,
            measured_bytes: 0,
        };
        builder.buffer.set_notes(schema.notes.clone());
        for dimension in &schema.dimensions {
            let key = builder.keys.want(&dimension.name);
            builder.add_routes();
            builder.add_dimension(key, dimension.kind, 0);
        }
        for metric in &schema.metrics {
            if let Some(feed) = Feed::new(metric, &mut builder.keys, &mut builder.buffer) {
                builder.feeds.push(feed);
                builder.row_bytes += NUMBER_CELL_BYTES;
                continue;
            }
            let column = builder.add_column(&metric.name, metric.kind, Some(metric.fold));
            let sink = Sink::metric(column, metric.kind);
            match metric.input.as_deref() {
                None => builder.counts.push(column),
                Some(TIME_COLUMN) => builder.time_sinks.push(sink),
                Some(input) => {
                    let key = builder.keys.want(input);
                    builder.add_routes();
                    builder.routes[key].sinks.push(sink);
                }
            }
        }
        let transformer = schema.transform.as_deref().map(|spec| Transformer::new(spec, &mut builder.keys));
        builder.stage = transformer.map(Stage::new);
        builder
    }

    /// Stores a record whose time is in the field `time_key`. Its `position` tells where it is in
    /// the whole input, and exceeds that of the record before by at least that one's number of fields.
    pub fn add(&mut self, record: &Record<'_>, time: &TimeColumn, time_key: Key, position: u64) -> Outcome {
        let time = match time.read(record.get(time_key)) {
            Ok(time) => time,
            Err(cause) => return Outcome::Unparseable(cause),
        };
        match self.stage.take() {
            None => self.add_at(record, time, time_key, position),
            Some(stage) => self.add_transformed(stage, record, time, time_key, position),
        }
    }

    #[inline(always)]
    fn add_at(&mut self, record: &Record<'_>, time: Timestamp, time_key: Key, position: u64) -> Outcome {
        let intervals = &self.schema.intervals;
        let nearest = intervals.get(intervals.partition_point(|interval| interval.end <= time));
        if !nearest.is_some_and(|interval| interval.contains(time)) || !self.window.contains(time) {
            return Outcome::ThrownAway;
        }
        self.add_routes();
        let checked = match self.schema.rules {
            Rules::Exact => self.check(record, time_key),
            Rules::Druid if self.is_strict => self.check_coercions(record),
            Rules::Druid => Ok(()),
        };
        if let Err(cause) = checked {
            return Outcome::Unparseable(cause);
        }
        let failure = if self.feeds.is_empty() { None } else { self.feed(record, time) };
        if let Some(cause) = failure.as_ref().filter(|_| self.is_strict) {
            self.buffer.discard_row();
            return Outcome::Unparseable(cause.clone());
        }
        let error = self.store(record, time_key, position).or(failure);
        for &column in &self.counts {
            self.buffer.set_long(column, 1);
        }
        for sink in &self.time_sinks {
            sink.store_time(time, &mut self.buffer);
        }
        // A query bucket may begin before the row's segment does, and the row must stay in its segment.
        let truncate =
            |(query, segment): &mut (Buckets, Buckets)| query.of(time).start.max(segment.of(time).start);
        self.buffer.commit_row(self.truncation.as_mut().map_or(time, truncate));
        error.map_or(Outcome::Processed, Outcome::ProcessedWithError)
    }

    /// The room that the buffer's rows would take if the next one set every field met so far. A
    /// column that has been null for long is filled in at once, so this is a bound to check first.
    /// Text counts only if transforms have made much of it.
    #[inline]
    pub fn dense_bytes(&self) -> usize {
        let row_bytes = self.row_bytes + NUMBER_CELL_BYTES * (self.keys.count() - self.routes.len());
        (self.buffer.rows() * row_bytes).max(self.measured_bytes)
    }

    /// Tells `catalog` what has been learnt of the columns since the last call, and returns whether
    /// there was anything.
    pub fn share_findings(&mut self, catalog: &mut Catalog) -> bool {
        self.findings.share(self.buffer.fields(), catalog)
    }

    /// Refuses a record that cannot be stored whole.
    fn check(&self, record: &Record<'_>, time_key: Key) -> Result<(), String> {
        if let Some(&key) =
            self.reserved.iter().find(|&&key| key != time_key && *record.get(key) != Value::Null)
        {
            return Err(format!("a column cannot be named {}", quote(self.keys.name(key))));
        } else if !self.has_numeric_route {
            return Ok(());
        }
        for (key, value) in record.fields().iter().filter(|(key, _)| *key != time_key) {
            let route = &self.routes[*key];
            if let Some(Kind::Number(kind)) = route.undiscovered.or(route.sinks.first().map(|sink| sink.kind))
                && !convert::fits_exactly(value, kind)
            {
                return Err(self.misfit(*key, value, kind));
            }
        }
        Ok(())
    }

    /// Refuses a record with a value that Druid's rules cannot coerce.
    fn check_coercions(&self, record: &Record<'_>) -> Result<(), String> {
        for (key, value) in record.fields() {
            for sink in &self.routes[*key].sinks {
                sink.check_coercion(value).map_err(|kind| self.misfit(*key, value, kind))?;
            }
        }
        Ok(())
    }

    /// Sets the open row's columns, and describes the first value that fit none.
    #[inline]
    fn store(&mut self, record: &Record<'_>, time_key: Key, position: u64) -> Option<String> {
        let (mut error, row) = (None, self.buffer.rows());
        for ((key, value), position) in record.fields().iter().zip(position..) {
            let Route { undiscovered, untyped, .. } = self.routes[*key];
            if let Some(column) = untyped
                && *key != time_key
                && convert::spell_plain(column, value, row, &mut self.findings, position)
            {
                continue;
            }
            // With no declared columns, the field that is this row's time may be another row's column.
            if *key == time_key && (undiscovered.is_some() || self.schema.rules == Rules::Exact) {
                continue;
            }
            if let Some(kind) = undiscovered {
                self.add_dimension(*key, kind, position);
            }
            for sink in &self.routes[*key].sinks {
                let rules = self.schema.rules;
                if let Err(kind) = sink.store(value, rules, &mut self.buffer, &mut self.findings, position) {
                    error.get_or_insert_with(|| self.misfit(*key, value, kind));
                }
            }
        }
        error
    }

    #[cold]
    fn misfit(&self, key: Key, value: &Value<'_>, kind: ColumnType) -> String {
        format!(
            "{value} in the column {} is not a {}",
            quote(self.keys.name(key)),
            kind.name().to_lowercase()
        )
    }

    #[inline]
    fn add_routes(&mut self) {
        for key in self.routes.len()..self.keys.count() {
            let (schema, name) = (self.schema, self.keys.name(key));
            let is_reserved = name.is_empty() || name == TIME_COLUMN;
            let discovery = schema.discovery.filter(|_| !is_reserved && !schema.excluded.contains(name));
            let undiscovered = discovery.map(|kind| schema.overrides.get(name).copied().unwrap_or(kind));
            self.has_numeric_route |= matches!(undiscovered, Some(Kind::Number(_)));
            self.routes.push(Route { undiscovered, ..Route::default() });
            self.reserved.extend(is_reserved.then_some(key));
            self.row_bytes += undiscovered.map_or(0, |kind| cell_bytes(kind.stored()));
        }
    }

    #[cold]
    fn add_dimension(&mut self, key: Key, kind: Kind, position: u64) {
        let name = self.keys.name(key).to_owned();
        let column = self.add_column(&name, kind.stored(), None);
        let route = &mut self.routes[key];
        route.untyped =
            route.undiscovered.filter(|_| kind == Kind::Auto && route.sinks.is_empty()).map(|_| column);
        self.has_numeric_route |= matches!(kind, Kind::Number(_));
        self.row_bytes -= route.undiscovered.take().map_or(0, |kind| cell_bytes(kind.stored()));
        route.sinks.push(Sink::dimension(column, kind));
        self.findings.add_dimension(column, kind, position);
    }

    fn add_column(&mut self, name: &str, kind: ColumnType, fold: Option<Fold>) -> usize {
        self.row_bytes += cell_bytes(kind);
        self.buffer.add_field(Field { name: name.into(), kind, fold })
    }
}

fn cell_bytes(kind: ColumnType) -> usize {
    if kind == ColumnType::String { TEXT_CELL_BYTES } else { NUMBER_CELL_BYTES }
}
