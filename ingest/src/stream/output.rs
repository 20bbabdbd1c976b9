//! Writes the rows of an interval as final segments, as few as the limits on rows and memory allow.

use std::fs;
use std::path::Path;

use dolmen_model::{Folds, Interval};
use dolmen_segment::{Error, MergeCost, Recipe, Stretch, merge_stretches};

use super::cut::Piece;
use super::group;
use crate::batch::{Limits, write_file};
use crate::{BuiltSegment, LoadError, Progress, Resources};

/// How large segments may be.
#[derive(Debug, Clone, Copy)]
pub struct Sizing {
    /// The most rows that go into one, counted before rollup.
    pub segment_rows_max: u32,
}

impl Default for Sizing {
    fn default() -> Self {
        Self { segment_rows_max: 5_000_000 }
    }
}

/// A segment that is ready to be published.
#[derive(Debug, Clone)]
pub struct Finished {
    /// The file.
    pub segment: BuiltSegment,
    /// How it was rolled up, if it was.
    pub folds: Option<Folds>,
}

pub struct Output<'a> {
    directory: &'a Path,
    rows_max: usize,
    pub limits: Limits,
    progress: &'a Progress,
    finished: Vec<Finished>,
}

impl<'a> Output<'a> {
    /// One thread does it all, so that segments can be as large as the whole budget allows.
    pub fn new(sizing: Sizing, resources: &'a Resources, progress: &'a Progress) -> Self {
        Self {
            directory: &resources.scratch_dir,
            rows_max: sizing.segment_rows_max.max(1) as usize,
            limits: Limits::of(&Resources { threads: 1, ..resources.clone() }),
            progress,
            finished: Vec::new(),
        }
    }

    pub fn count(&self) -> usize {
        self.finished.len()
    }

    /// The segments, in order of interval.
    pub fn into_finished(mut self) -> Vec<Finished> {
        self.finished.sort_by_key(|finished| finished.segment.interval);
        self.finished
    }

    /// Writes one segment of the first of `pieces`, and leaves those that it has no room for.
    pub fn write_next(
        &mut self,
        interval: Interval,
        pieces: &mut Vec<Piece<'_>>,
        mut recipe: Recipe<'_>,
    ) -> Result<(), LoadError> {
        let stretches = self.take_fitting(pieces, recipe.fields.len());
        let path = self.directory.join(format!("segment-{}", self.finished.len()));
        let write = |recipe| write_file(&path, self.progress, |out| merge_stretches(&stretches, recipe, out));
        let summary = match write(recipe)? {
            // The rows are acknowledged, so there is nobody to refuse. Apart, each of them fits.
            Err(Error::Overflow { .. }) => {
                fs::remove_file(&path).map_err(LoadError::Scratch)?;
                recipe.rollup = false;
                write(recipe)?
            }
            written => written,
        }?;
        self.finished.push(Finished {
            segment: BuiltSegment { path, interval, rows: summary.rows, bytes: summary.bytes },
            folds: recipe.rollup.then(|| group::folds_of(recipe.fields)),
        });
        Ok(())
    }

    /// Takes at least one row, whatever it costs.
    fn take_fitting<'p>(&self, pieces: &mut Vec<Piece<'p>>, columns: usize) -> Vec<Stretch<'p>> {
        let mut bytes_left = self.limits.merge_bytes.saturating_sub(MergeCost::fixed_bytes(columns));
        let (mut rows_left, mut taken) = (self.rows_max, Vec::new());
        for piece in pieces.iter_mut() {
            let (rows, cost) = (piece.stretch.rows.clone(), piece.cost);
            let bytes = |count| cost.bytes(rows.start..rows.start + count);
            let count = greatest(rows.len().min(rows_left), |count| bytes(count) <= bytes_left)
                .max(usize::from(taken.is_empty()));
            (rows_left, bytes_left) = (rows_left - count, bytes_left.saturating_sub(bytes(count)));
            taken.push(piece.split_off(count).stretch);
            if count < rows.len() {
                break;
            }
        }
        pieces.retain(|piece| !piece.stretch.rows.is_empty());
        taken
    }
}

/// The greatest number up to `max` that fits, or zero.
fn greatest(max: usize, fits: impl Fn(usize) -> bool) -> usize {
    if fits(max) {
        return max;
    }
    let (mut fitting, mut too_many) = (0, max);
    while too_many - fitting > 1 {
        let middle = fitting.midpoint(too_many);
        *(if fits(middle) { &mut fitting } else { &mut too_many }) = middle;
    }
    fitting
}
