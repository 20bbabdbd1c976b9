//! Work is handed out in morsels: runs of blocks, small enough to spread one segment over every
//! core and to keep a step of the pool short.

use std::ops::Range;
use std::sync::Arc;

use dolmen_model::{Interval, SegmentId};
use dolmen_segment::{BLOCK_ROWS, Mask, Segment};

use crate::Error;
use crate::filter::BoundFilter;

pub const MORSEL_ROWS: usize = 32 * BLOCK_ROWS;

/// The part of a segment that a query reads.
#[derive(Debug, Clone)]
pub struct Slice {
    /// The segment's name.
    pub id: SegmentId,
    /// Its rows.
    pub segment: Arc<Segment>,
    /// The times that the query asks for and that no newer version hides: ordered and apart.
    pub intervals: Vec<Interval>,
}

impl Slice {
    /// The morsels in the order of their rows.
    pub(crate) fn morsels(&self) -> Result<Vec<Morsel>, Error> {
        let mut morsels = Vec::new();
        for &interval in &self.intervals {
            morsels.extend(cut(self.segment.rows_in(interval)?, MORSEL_ROWS).map(Morsel));
        }
        Ok(morsels)
    }
}

/// Some consecutive rows.
#[derive(Clone)]
pub(crate) struct Morsel(pub Range<usize>);

impl Morsel {
    pub fn rows(&self) -> usize {
        self.0.len()
    }

    /// Its blocks, if it has all their rows, in a segment of `rows`.
    pub fn whole_blocks(&self, rows: usize) -> Option<Range<usize>> {
        let Range { start, end } = self.0;
        let is_whole = start < end && start % BLOCK_ROWS == 0 && (end % BLOCK_ROWS == 0 || end == rows);
        is_whole.then(|| start / BLOCK_ROWS..end.div_ceil(BLOCK_ROWS))
    }

    /// Each block that has rows which pass `filter`, with those rows.
    pub fn blocks(&self, filter: &BoundFilter) -> impl Iterator<Item = (usize, Mask)> {
        cut(self.0.clone(), BLOCK_ROWS).filter_map(|rows| {
            let (block, start) = (rows.start / BLOCK_ROWS, rows.start % BLOCK_ROWS);
            let mut mask =
                if rows.len() == BLOCK_ROWS { Mask::ALL } else { Mask::span(start, start + rows.len()) };
            filter.narrow(block, &mut mask);
            (!mask.is_empty()).then_some((block, mask))
        })
    }
}

/// Cuts `rows` at the multiples of `size`.
fn cut(rows: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    let pieces = (rows.start / size..rows.end.div_ceil(size))
        .map(move |piece| rows.start.max(piece * size)..rows.end.min((piece + 1) * size));
    pieces.filter(|piece| !piece.is_empty())
}
