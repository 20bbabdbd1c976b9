//! The rows of a segment as JSON, for a task that reads a data source.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use dolmen_model::{ColumnType, Interval, TIME_COLUMN};
use dolmen_query::expr::{self, Evaluator, Row, RowFilter, Slot};
use dolmen_segment::{BLOCK_ROWS, Segment};

use super::lines::{Rows, write_float, write_text};
use super::{Block, Cell};
use crate::format::Keys;
use crate::metrics::spell_state;
use crate::spec::Schema;

/// A filter, and the column of each of its slots.
#[derive(Debug)]
pub struct SegmentFilter {
    pub filter: RowFilter,
    pub names: Vec<String>,
}

pub struct SegmentRows {
    segment: Arc<Segment>,
    /// Those that are not begun, the last first.
    intervals: Vec<Interval>,
    rows: Range<usize>,
    filter: Option<Arc<SegmentFilter>>,
    /// The columns to write, each with its name as JSON and whether it is to be a dimension.
    written: Vec<(Vec<u8>, bool, Block)>,
    tested: Vec<Block>,
}

impl SegmentRows {
    pub fn new(
        segment: Arc<Segment>,
        intervals: &[Interval],
        filter: Option<Arc<SegmentFilter>>,
        keys: &Keys,
        schema: &Schema,
    ) -> Self {
        let written = segment.schema().filter(|(name, _)| ***name == *TIME_COLUMN || keys.wants(name));
        let labelled = |(name, _): (&Arc<str>, ColumnType)| {
            let mut label = Vec::new();
            write_text(name.as_bytes(), &mut label);
            (label, schema.has_dimension(name), Block::new(name))
        };
        Self {
            written: written.map(labelled).collect(),
            tested: filter.iter().flat_map(|it| &it.names).map(|name| Block::new(name)).collect(),
            intervals: intervals.iter().rev().copied().collect(),
            rows: 0..0,
            segment,
            filter,
        }
    }

    fn next_row(&mut self) -> io::Result<Option<usize>> {
        loop {
            let Some(row) = self.rows.next() else {
                let Some(interval) = self.intervals.pop() else { return Ok(None) };
                self.rows = self.segment.rows_in(interval).map_err(io::Error::other)?;
                continue;
            };
            let Some(SegmentFilter { filter, .. }) = self.filter.as_deref() else { return Ok(Some(row)) };
            for block in &mut self.tested {
                block.read(&self.segment, row / BLOCK_ROWS).map_err(io::Error::other)?;
            }
            let kept = Evaluator::default().keeps(filter, &Tested(&self.tested, row % BLOCK_ROWS));
            if kept.map_err(|cause| io::Error::other(format!("the source's filter failed: {cause}")))? {
                return Ok(Some(row));
            }
        }
    }
}

impl Rows for SegmentRows {
    fn write_next(&mut self, out: &mut Vec<u8>) -> io::Result<bool> {
        let Some(row) = self.next_row()? else { return Ok(false) };
        for (place, (label, is_dimension, block)) in self.written.iter_mut().enumerate() {
            block.read(&self.segment, row / BLOCK_ROWS).map_err(io::Error::other)?;
            out.push(if place == 0 { b'{' } else { b',' });
            out.extend_from_slice(label);
            out.push(b':');
            let write = |text: Option<&str>, out: &mut Vec<u8>| match text {
                Some(text) => write_text(text.as_bytes(), out),
                None => out.extend_from_slice(b"null"),
            };
            if let Some(states) = block.states() {
                // It would be stored as text that no aggregator reads, perhaps in place of the original.
                if *is_dimension {
                    return Err(io::Error::other(format!(
                        "{} holds sketches or first or last values, so it cannot be a dimension; read it \
                         with a metric, or list it in dimensionExclusions",
                        String::from_utf8_lossy(label)
                    )));
                }
                match states.get(row) {
                    Some(state) => out.extend_from_slice(spell_state(states.kind(), state).as_bytes()),
                    None => write(None, out),
                }
                continue;
            }
            match block.get(row % BLOCK_ROWS) {
                Cell::Null => write(None, out),
                Cell::Long(long) => out.extend_from_slice(itoa::Buffer::new().format(long).as_bytes()),
                Cell::Float(float) => write_float(float, out)?,
                Cell::Double(double) => write_float(double, out)?,
                Cell::Text(text) => write(Some(text), out),
                Cell::List(list) => {
                    for (place, text) in list.texts().enumerate() {
                        out.push(if place == 0 { b'[' } else { b',' });
                        write(text, out);
                    }
                    out.push(b']');
                }
            }
        }
        out.push(b'}');
        Ok(true)
    }
}

struct Tested<'a>(&'a [Block], usize);

impl<'a> Row<'a> for Tested<'a> {
    fn value(&self, slot: Slot) -> expr::Value<'a> {
        let text =
            |text: Option<&'a str>| text.map_or(expr::Value::Null, |text| expr::Value::Text(text.into()));
        match self.0[slot].get(self.1) {
            Cell::Null => expr::Value::Null,
            Cell::Long(long) => expr::Value::Long(long),
            // By its spelling, so that a filter for 0.1 finds what was loaded as 0.1.
            Cell::Float(float) => expr::Value::Double(float.to_string().parse().unwrap_or(float.into())),
            Cell::Double(double) => expr::Value::Double(double),
            Cell::Text(single) => text(Some(single)),
            Cell::List(list) => expr::Value::array(list.texts().map(text).collect()),
        }
    }
}
