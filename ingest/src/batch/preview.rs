//! A load of only the start of a file, to show what the whole would store.

use std::io;
use std::sync::Arc;

use dolmen_model::{Granularity, Interval};
use dolmen_segment::{Residence, Segment};
use serde_json::Value;

use super::{Limits, Progress, Report, Resources, load_within};
use crate::input::{Rows, SegmentRows};
use crate::spec::Mode;
use crate::{Input, LoadError, LoadSpec};

/// As much as detection looks at.
const TEXT_BYTES: usize = 256 << 10;
const ROWS_MAX: usize = 20;

/// What a load makes of the start of a file.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Preview {
    /// Of the start alone. A later row may yet widen a column's type.
    pub report: Report,
    /// The earliest of its rows as they would be stored, as JSON objects.
    pub rows: Vec<Value>,
}

/// Reads about 256 KiB of the text of `input`, which may be cut off well after that. Bad rows are
/// reported, and fail it only if there is no other.
pub fn preview(mut spec: LoadSpec, input: Input, resources: &Resources) -> Result<Preview, LoadError> {
    (spec.mode, spec.tuning.bad_rows_max) = (Mode::Append, u64::MAX);
    spec.schema.segment_granularity = Granularity::ALL;
    let limits = Limits {
        chunk_bytes: TEXT_BYTES,
        // A chunk ends with a whole record, so the first is a little short.
        input_bytes_max: TEXT_BYTES as u64 / 2,
        ..Limits::of(resources)
    };
    let (inputs, progress) = (Box::new(vec![input].into_iter()), Progress::default());
    let loaded = load_within(&spec, inputs, &resources.scratch_dir, limits, &progress)?;
    let mut rows = Vec::new();
    if let Some(built) = loaded.segments.first() {
        let segment = Arc::new(Segment::open(&built.path, Residence::Memory)?);
        let stored = SegmentRows::new(segment, &[Interval::ETERNITY], None, &spec.keys(), &spec.schema);
        rows = first_rows(stored).map_err(LoadError::Scratch)?;
    }
    Ok(Preview { report: progress.report(), rows })
}

fn first_rows(mut stored: SegmentRows) -> io::Result<Vec<Value>> {
    let (mut rows, mut text) = (Vec::new(), Vec::new());
    while rows.len() < ROWS_MAX && stored.write_next(&mut text)? {
        rows.push(serde_json::from_slice(&text)?);
        text.clear();
    }
    Ok(rows)
}
