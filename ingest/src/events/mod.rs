//! How pushed bodies and Kafka messages become batches of rows.
//!
//! Both use the formats and the row builder of a load, so a record gives the same row however it
//! arrives. What differs is that nothing is learnt from a sample: a row's time depends on that row
//! alone, and so never on how a stream is cut into batches.
//!
//! A push has a sender who can mend it, so one bad row refuses all of it. A message has none, so a
//! bad one is counted and reported.

mod collector;
mod messages;
mod options;
mod push;

use std::sync::Arc;

use dolmen_model::json::Json;
use dolmen_model::text::quote;
use dolmen_model::{Granularity, Interval, Invalid, Period, TIME_COLUMN, Timestamp, Zone};
pub use messages::{MessageFormat, MessageReader};
pub use options::PushOptions;
pub use push::read_push;

use crate::BadRow;
use crate::detect::Hints;
use crate::format::Flattening;
use crate::metrics::Metric;
use crate::spec::{Rules, Schema, read_name, read_time_column};
use crate::stream::Events;
use crate::timestamp::{TimeColumn, TimeFormat};

/// Where the time is looked for when nothing says where it is.
const TIME_NAMES: [&str; 9] =
    [TIME_COLUMN, "timestamp", "time", "ts", "Timestamp", "Time", "TIMESTAMP", "TIME", "TS"];

/// How records become events.
#[derive(Debug, Clone)]
pub struct EventSchema {
    data_source: Option<String>,
    rows: Schema,
    /// For pushes, which have no `inputFormat` to hold it.
    flattening: Option<Arc<Flattening>>,
    /// A row's time is in the first of these that it has. There is at least one.
    times: Vec<TimeColumn>,
    /// How long before and after its arrival the time of a pushed row may be.
    late: Option<Period>,
    early: Option<Period>,
}

impl EventSchema {
    /// The schema of a stream that has none stored. It discovers the columns and their types, keeps
    /// values as they are, and makes segments of a day without rollup.
    pub fn discovering() -> Self {
        Self::hinted(Schema::discovering(Granularity::DAY), &Hints::default())
    }

    /// Reads Druid's `dataSchema`, which need not name its data source. For pushes it may also have
    /// `flattenSpec`, `lateMessageRejectionPeriod` and `earlyMessageRejectionPeriod`.
    pub fn from_json(data_schema: &serde_json::Value) -> Result<Self, Invalid> {
        Json::root(data_schema).object(|fields| {
            let period = |name| fields.optional(name, |period| period.parse(Period::parse));
            Ok(Self {
                rows: Schema::from_fields(fields)?,
                flattening: Flattening::from_parent(fields)?.map(Arc::new),
                data_source: fields.optional("dataSource", read_name)?,
                times: vec![fields.required("timestampSpec")?.object(read_time_column)?],
                late: period("lateMessageRejectionPeriod")?,
                early: period("earlyMessageRejectionPeriod")?,
            })
        })
    }

    /// The data source that the `dataSchema` names.
    pub fn data_source(&self) -> Option<&str> {
        self.data_source.as_deref()
    }

    /// Whether some metric is more than a count or a copy of one number, as a sketch is.
    pub fn computes_metrics(&self) -> bool {
        self.rows.metrics.iter().any(Metric::is_computed)
    }

    /// Whether it has a `flattenSpec`.
    pub fn flattens(&self) -> bool {
        self.flattening.is_some()
    }

    fn hinted(rows: Schema, hints: &Hints) -> Self {
        let named = hints.time_column.as_deref();
        let names = if named.is_some() { named.as_slice() } else { &TIME_NAMES };
        let times = names.iter().map(|&name| TimeColumn {
            name: name.into(),
            format: hints.time_format.clone().unwrap_or(TimeFormat::Evident),
            zone: hints.time_zone.clone().unwrap_or(Zone::UTC),
            missing: None,
        });
        Self { data_source: None, rows, flattening: None, times: times.collect(), late: None, early: None }
    }

    /// The times that a push accepts. As in Druid, a row exactly on either limit is kept.
    fn window(&self, now: Timestamp) -> Interval {
        let Interval { start, end } = Interval::ETERNITY;
        Interval::new(
            self.late.map_or(start, |late| late.add_to(now, -1, &Zone::UTC)),
            self.early.map_or(end, |early| early.add_to(now, 1, &Zone::UTC).saturating_add(1)),
        )
    }

    /// The columns that may hold the time, for a message.
    fn time_names(&self) -> String {
        let is_named = |time: &&TimeColumn| self.times.len() == 1 || time.name == time.name.to_lowercase();
        let names: Vec<_> = self.times.iter().filter(is_named).map(|time| quote(&time.name)).collect();
        match names.split_last() {
            Some((last, others @ [_, ..])) => format!("{} or {last}", others.join(", ")),
            _ => names.concat(),
        }
    }

    fn is_declared(&self) -> bool {
        self.rows.rules == Rules::Druid
    }
}

/// What became of some records. Each that is not blank is in `rows`, `thrown_away` or `unparseable`.
#[derive(Debug, Default)]
pub struct Read {
    /// The rows, if any is left.
    pub events: Option<Events>,
    /// How many rows `events` has.
    pub rows: u64,
    /// Rows that the filter, the intervals or the window left out.
    pub thrown_away: u64,
    /// Rows left out as bad.
    pub unparseable: u64,
    /// Those of `rows` that have null for a value that did not fit its column. A push has none.
    pub with_error: u64,
    /// The first hundred rows that were unparseable or had an error.
    pub bad_rows: Vec<BadRow>,
    /// For a push, the line of every unparseable row.
    pub skipped_lines: Vec<u64>,
    /// For a push, what its sender may have expected to be read otherwise.
    pub notes: Vec<String>,
}

/// Why a push was refused.
#[derive(Debug, thiserror::Error)]
pub enum ReadError {
    /// The body or the options are at fault.
    #[error(transparent)]
    Invalid(#[from] Invalid),
    /// Its rows need more memory than one push may have.
    #[error("{0}")]
    TooLarge(String),
}
