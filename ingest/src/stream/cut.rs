//! Cuts segments into buckets of time, reading their times once and nothing else.

use std::ops::Range;

use dolmen_model::{Granularity, Interval, Timestamp};
use dolmen_segment::{BLOCK_ROWS, Error, MergeCost, NumberColumn, Pick, Segment, Stretch};

/// Some rows to merge, with the means to tell what that takes.
#[derive(Clone)]
pub struct Piece<'a> {
    pub stretch: Stretch<'a>,
    pub cost: &'a MergeCost,
}

impl<'a> Piece<'a> {
    pub fn new(segment: &'a Segment, rows: Range<usize>, cost: &'a MergeCost) -> Self {
        Self { stretch: Stretch { segment, rows }, cost }
    }

    /// Takes off the first `count` rows.
    pub fn split_off(&mut self, count: usize) -> Self {
        let start = self.stretch.rows.start;
        self.stretch.rows.start += count;
        Self::new(self.stretch.segment, start..start + count, self.cost)
    }
}

/// Goes through pieces together, in order of time.
pub struct Cutter<'a> {
    granularity: &'a Granularity,
    cursors: Vec<Cursor<'a>>,
}

impl<'a> Cutter<'a> {
    pub fn new(pieces: &[Piece<'a>], granularity: &'a Granularity) -> Result<Self, Error> {
        let cursor = |piece: &Piece<'a>| {
            let (times, row) = (piece.stretch.segment.times()?, piece.stretch.rows.start);
            Ok(Cursor { rest: piece.clone(), times, row, ahead: Vec::new() })
        };
        Ok(Self { granularity, cursors: pieces.iter().map(cursor).collect::<Result<_, Error>>()? })
    }

    /// Passes the rows of the next bucket that has any.
    pub fn pass_bucket(&mut self) -> Option<Interval> {
        let earliest = self.cursors.iter_mut().filter_map(Cursor::peek).min()?;
        let bucket = self.granularity.bucket(earliest);
        self.cursors.iter_mut().for_each(|cursor| cursor.pass_through(earliest.max(bucket.end - 1)));
        Some(bucket)
    }

    /// The rows passed since the last call.
    pub fn take_passed(&mut self) -> Vec<Piece<'a>> {
        let passed = self.cursors.iter_mut().map(|it| it.rest.split_off(it.row - it.rest.stretch.rows.start));
        passed.filter(|piece| !piece.stretch.rows.is_empty()).collect()
    }
}

struct Cursor<'a> {
    /// The rows that have not been taken.
    rest: Piece<'a>,
    times: &'a NumberColumn,
    /// The first row that has not been passed.
    row: usize,
    /// The times from that row on, as far as they have been read, last first.
    ahead: Vec<Timestamp>,
}

impl Cursor<'_> {
    fn peek(&mut self) -> Option<Timestamp> {
        if self.ahead.is_empty() && self.row < self.rest.stretch.rows.end {
            self.read_block();
        }
        self.ahead.last().copied()
    }

    fn read_block(&mut self) {
        let (block, start) = (self.row / BLOCK_ROWS, self.row % BLOCK_ROWS);
        let end = BLOCK_ROWS.min(self.rest.stretch.rows.end - block * BLOCK_ROWS);
        self.ahead
            .extend(self.times.read_longs(block, Pick::Span(start, end), &mut [0; BLOCK_ROWS]).iter().rev());
    }

    fn pass_through(&mut self, last: Timestamp) {
        while self.peek().is_some_and(|time| time <= last) {
            let count = self.ahead.iter().rev().take_while(|&&time| time <= last).count();
            self.ahead.truncate(self.ahead.len() - count);
            self.row += count;
        }
        if self.row == self.rest.stretch.rows.end {
            self.ahead = Vec::new();
        }
    }
}
