//! What a load has done so far, and the way to stop it.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};

use dolmen_model::ColumnType;
use parking_lot::Mutex;

use crate::LoadError;
use crate::format::note_spanning;

/// Files that each differ in layout must not make the report grow with their number.
const DETECTIONS_MAX: usize = 50;

/// Shared between a load and whoever watches it.
#[derive(Debug, Default)]
pub struct Progress {
    is_cancelled: AtomicBool,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    phase: Phase,
    tally: Tally,
    detections: Vec<String>,
    doubts: Vec<String>,
    columns: Vec<(String, ColumnType)>,
}

/// The stage that a load is at, or ended at.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Phase {
    /// The input is being parsed.
    #[default]
    Reading,
    /// All input has been read, and the segments are being written.
    Merging,
}

/// A load's counts, under Druid's names. Each record that is not blank is in exactly one.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Report {
    /// The stage reached.
    pub phase: Phase,
    /// Rows stored in full.
    pub processed: u64,
    /// The text read, after decompression.
    pub processed_bytes: u64,
    /// Rows stored with null for a value that did not fit its column.
    pub processed_with_error: u64,
    /// Rows outside the task's intervals.
    pub thrown_away: u64,
    /// Rows left out as bad.
    pub unparseable: u64,
    /// The first rows, in the order of the input, that were unparseable or had an error.
    pub bad_rows: Vec<BadRow>,
    /// A line for each distinct layout that was detected, then notes on what may not have been meant:
    /// rows that span lines, and the types of columns.
    pub detected: Vec<String>,
    /// The columns other than time, with the types that fit the rows so far.
    pub columns: Vec<(String, ColumnType)>,
}

/// A row that could not be stored as it was.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BadRow {
    /// The name of its input.
    pub file: String,
    /// The line on which it starts, counting from one.
    pub line: u64,
    /// What is wrong with it.
    pub cause: String,
    /// The start of its text.
    pub input: String,
}

impl fmt::Display for BadRow {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}, line {}: {}", self.file, self.line, self.cause)
    }
}

/// The counts of some stretch of the input.
#[derive(Debug, Default)]
pub(super) struct Tally {
    pub processed: u64,
    pub processed_bytes: u64,
    pub processed_with_error: u64,
    pub thrown_away: u64,
    pub unparseable: u64,
    /// With their positions in the input, in that order.
    pub bad_rows: Vec<(u64, BadRow)>,
    /// The rows of detected tables that have a line end within quotes.
    pub spanning_rows: u64,
    /// The position of the first of them, and its file and line.
    pub first_spanning: Option<(u64, String)>,
}

impl Tally {
    pub fn bad_row_count(&self) -> u64 {
        self.unparseable + self.processed_with_error
    }

    fn spanning_note(&self) -> Option<String> {
        let (_, place) = self.first_spanning.as_ref()?;
        Some(note_spanning(self.spanning_rows, place))
    }
}

impl Progress {
    /// How far the load is, without the cost of a whole [`report`](Self::report).
    pub fn phase(&self) -> Phase {
        self.state.lock().phase
    }

    /// Makes the load end with [`LoadError::Cancelled`], as soon as each of its threads has finished
    /// the read, chunk or column that it is at.
    pub fn cancel(&self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
    }

    /// The state of the load, during it or after it.
    pub fn report(&self) -> Report {
        let state = self.state.lock();
        let tally = &state.tally;
        Report {
            phase: state.phase,
            processed: tally.processed,
            processed_bytes: tally.processed_bytes,
            processed_with_error: tally.processed_with_error,
            thrown_away: tally.thrown_away,
            unparseable: tally.unparseable,
            bad_rows: tally.bad_rows.iter().map(|(_, row)| row.clone()).collect(),
            detected: state
                .detections
                .iter()
                .chain(&tally.spanning_note())
                .chain(&state.doubts)
                .cloned()
                .collect(),
            columns: state.columns.clone(),
        }
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Ordering::Relaxed)
    }

    pub(crate) fn check_cancelled(&self) -> Result<(), LoadError> {
        if self.is_cancelled() { Err(LoadError::Cancelled) } else { Ok(()) }
    }

    pub(super) fn enter(&self, phase: Phase) {
        self.state.lock().phase = phase;
    }

    pub(super) fn bad_row_count(&self) -> u64 {
        self.state.lock().tally.bad_row_count()
    }

    pub(super) fn add(&self, more: Tally, saved_bad_rows_max: usize) {
        let tally = &mut self.state.lock().tally;
        tally.processed += more.processed;
        tally.processed_bytes += more.processed_bytes;
        tally.processed_with_error += more.processed_with_error;
        tally.thrown_away += more.thrown_away;
        tally.unparseable += more.unparseable;
        tally.spanning_rows += more.spanning_rows;
        tally.first_spanning = tally.first_spanning.take().into_iter().chain(more.first_spanning).min();
        tally.bad_rows.extend(more.bad_rows);
        tally.bad_rows.sort_by_key(|&(position, _)| position);
        tally.bad_rows.truncate(saved_bad_rows_max);
    }

    pub(super) fn add_detection(&self, summary: String) {
        let detections = &mut self.state.lock().detections;
        if detections.len() < DETECTIONS_MAX && !detections.contains(&summary) {
            detections.push(summary);
        }
    }

    pub(super) fn set_columns(
        &self,
        columns: Vec<(String, ColumnType)>,
        doubts: impl Iterator<Item = String>,
    ) {
        let mut state = self.state.lock();
        (state.columns, state.doubts) = (columns, doubts.take(DETECTIONS_MAX).collect());
    }
}
