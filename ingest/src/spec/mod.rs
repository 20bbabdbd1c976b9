//! What a load is asked to do.
//!
//! Druid's task JSON ([`task`]) and the options of `dolmen load` ([`options`]) are both lowered to
//! one [`LoadSpec`], so there is one loader. Everything that can be refused without reading the
//! input is refused here, before a task exists.

mod format;
mod options;
mod schema;
mod source;
mod task;
mod tuning;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use dolmen_model::{ColumnType, Interval};
use dolmen_segment::Segment;
pub(crate) use format::read_format;
pub(crate) use options::Options;
pub(crate) use schema::{Kind, ListOrder, Rules, Schema};
pub use source::{DruidSource, HttpSource, Remote, S3Source, Secret};
pub(crate) use task::{read_name, read_time_column};
pub(crate) use tuning::{Method, Partitioning};

use crate::detect::Hints;
use crate::format::{Flattening, InputFormat, Keys};
use crate::input::{Input, Inputs, Lines, SegmentRows, Source};
use crate::metrics::Metric;
use crate::rows::RowBuilder;
use crate::timestamp::TimeColumn;

const SEGMENT_ROWS_DEFAULT: u32 = 5_000_000;
const SAVED_BAD_ROWS_DEFAULT: usize = 20;

/// A checked description of one batch load.
#[derive(Debug, Clone)]
pub struct LoadSpec {
    id: Option<String>,
    task_type: &'static str,
    data_source: String,
    source: Option<Source>,
    pub(crate) reading: Reading,
    pub(crate) schema: Schema,
    pub(crate) mode: Mode,
    pub(crate) tuning: Tuning,
    pub(crate) partitioning: Option<Partitioning>,
}

/// How a file's format and time column are known.
#[derive(Debug, Clone)]
pub(crate) enum Reading {
    Declared { format: InputFormat, time: TimeColumn },
    Detected(Hints),
}

/// What becomes of the rows that the data source already has.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Append,
    /// Those in the segment intervals that get rows are replaced.
    ReplaceChunks,
    /// Those on the UTC days that get rows are replaced.
    ReplaceDays,
    /// Those in all of the schema's intervals are replaced.
    ReplaceIntervals,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Tuning {
    pub segment_rows_max: u32,
    pub bad_rows_max: u64,
    pub saved_bad_rows_max: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            segment_rows_max: SEGMENT_ROWS_DEFAULT,
            bad_rows_max: u64::MAX,
            saved_bad_rows_max: SAVED_BAD_ROWS_DEFAULT,
        }
    }
}

impl LoadSpec {
    /// The task id that the spec asks for.
    pub fn id(&self) -> Option<&str> {
        self.id.as_deref()
    }

    /// `index_parallel` or `index` for a task, and `load` for a detecting spec.
    pub fn task_type(&self) -> &str {
        self.task_type
    }

    /// The data source that gets the rows.
    pub fn data_source(&self) -> &str {
        &self.data_source
    }

    /// Whether the load hides earlier rows, rather than adding to them.
    pub fn replaces(&self) -> bool {
        self.mode != Mode::Append
    }

    /// Whether some metric is more than a count or a copy of one number, as a sketch is.
    pub fn computes_metrics(&self) -> bool {
        self.schema.metrics.iter().any(Metric::is_computed)
    }

    /// Makes a detecting load prefer the types that the data source has. `read` is not called for a
    /// task, or for a load that leaves no earlier row.
    pub fn follow_earlier_types(&mut self, read: impl FnOnce(&str) -> BTreeMap<String, ColumnType>) {
        if matches!(self.reading, Reading::Detected(_)) && self.mode != Mode::ReplaceIntervals {
            self.schema.earlier_types = read(&self.data_source);
        }
    }

    pub(crate) fn flattening(&self) -> Option<&Flattening> {
        match &self.reading {
            Reading::Declared { format, .. } => format.flattening.as_deref(),
            Reading::Detected(_) => None,
        }
    }

    /// The fields that it reads.
    pub(crate) fn keys(&self) -> Keys {
        let mut keys = RowBuilder::new(&self.schema).keys;
        let time_column = match &self.reading {
            Reading::Declared { time, .. } => Some(&time.name),
            Reading::Detected(hints) => hints.time_column.as_ref(),
        };
        time_column.inspect(|name| _ = keys.want(name));
        keys
    }

    /// The input that the spec itself names, unless that is [remote](Self::remote). A detecting spec names none.
    pub fn inputs(&self) -> Option<Box<dyn Inputs>> {
        self.inputs_within(None)
    }

    /// The same. If there are `directories`, a local file that is in none of them fails the load.
    pub fn inputs_within(&self, directories: Option<&[PathBuf]>) -> Option<Box<dyn Inputs>> {
        self.source.as_ref()?.inputs(directories)
    }

    /// Whether it names files on the node's own disk.
    pub fn reads_local_files(&self) -> bool {
        matches!(self.source, Some(Source::Local { .. }))
    }

    /// The input that the spec names and that the caller must fetch.
    pub fn remote(&self) -> Option<&Remote> {
        if let Some(Source::Remote(remote)) = &self.source { Some(remote) } else { None }
    }

    /// The rows of a segment in the ordered `intervals` that pass the filter of a [`DruidSource`].
    pub fn segment_input(&self, name: String, segment: Arc<Segment>, intervals: &[Interval]) -> Input {
        let filter =
            if let Some(Remote::Druid(source)) = self.remote() { source.filter.clone() } else { None };
        let keys = self.keys();
        let rows = SegmentRows::new(segment, intervals, filter, &keys, &self.schema);
        Input { name, reader: Box::new(Lines::new(rows)) }
    }
}
