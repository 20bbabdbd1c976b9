//! Compaction: published segments become fewer, or get another shape.

use std::sync::Arc;

use dolmen_model::{Folds, Interval, invalid};
use dolmen_segment::{Compute, Error, Recipe, Segment};

use super::cut::{Cutter, Piece};
use super::group::Group;
use super::output::Output;
use super::{Finished, Reshape, Sizing};
use crate::metrics::Notes;
use crate::{LoadError, Progress, Resources};

/// A segment to rewrite.
#[derive(Debug, Clone)]
pub struct Old {
    /// Its rows.
    pub segment: Arc<Segment>,
    /// The interval that it was published for.
    pub interval: Interval,
    /// Where it is visible. Its other rows are left out.
    pub intervals: Vec<Interval>,
    /// How it was rolled up, if it is known to have been.
    pub folds: Option<Folds>,
}

/// Writes the visible rows of `old` as new segments in the scratch directory, in order of interval.
///
/// Segments whose column types disagree are kept apart. Without a new segment granularity, so are
/// those whose intervals differ. Without rollup, rows of equal time stay in the order given.
pub fn rewrite(
    old: &[Old],
    reshape: &Reshape,
    sizing: Sizing,
    resources: &Resources,
    progress: &Progress,
) -> Result<Vec<Finished>, LoadError> {
    let (mut groups, mut costs, mut notes, mut old) = (Vec::new(), Vec::new(), Vec::new(), old.to_vec());
    for old in &mut old {
        progress.check_cancelled()?;
        costs.push(reshape.cost(old)?);
        let own = Notes::read(&old.segment)?;
        // A load leaves its folds only in the notes.
        old.folds = old.folds.take().or_else(|| own.as_ref().filter(|it| it.rollup).map(Notes::folds));
        notes.push(own);
    }
    let (old, mut group_notes) = (&old[..], Vec::<Vec<_>>::new());
    reshape.check_metrics(old)?;
    let (rollup, known_folds) = (reshape.rolls_up(old), known_folds(old));
    for ((old, cost), notes) in old.iter().zip(&costs).zip(notes.iter().map(Option::as_ref)) {
        let mut pieces = Vec::new();
        for interval in Interval::condense(old.intervals.clone()) {
            let rows = old.segment.rows_in(interval)?;
            pieces.extend((!rows.is_empty()).then(|| Piece::new(&old.segment, rows, cost)));
        }
        if !pieces.is_empty() {
            let kept_interval = reshape.segment_granularity.is_none().then_some(old.interval);
            let columns = reshape.columns(old, notes, &known_folds)?;
            let position =
                Group::find(&mut groups, kept_interval, rollup || notes.is_some(), columns.into_iter());
            group_notes.resize(groups.len(), Vec::new());
            group_notes[position].push(notes);
            groups[position].members.extend(pieces);
        }
    }

    let mut output = Output::new(sizing, resources, progress);
    for (group, notes) in groups.into_iter().zip(group_notes) {
        let fields = reshape.in_order(group.fields());
        let notes = reshape.notes(&notes, &fields, rollup).map(|notes| notes.to_text());
        let mut write = |interval: Interval, mut pieces: Vec<Piece<'_>>| {
            let mut recipe = Recipe::new(&fields, rollup);
            (recipe.derived, recipe.notes) = (reshape.derived(), notes.as_deref());
            recipe.compute = reshape.metrics.as_ref().map(|metrics| metrics as &dyn Compute);
            recipe.truncation = reshape.query_granularity.as_ref().map(|coarser| (coarser, interval.start));
            while !pieces.is_empty() {
                check_count(&output)?;
                output.write_next(interval, &mut pieces, recipe).map_err(blame_the_task)?;
            }
            Ok::<_, LoadError>(())
        };
        if let Some(granularity) = &reshape.segment_granularity {
            let mut cutter = Cutter::new(&group.members, granularity)?;
            while let Some(bucket) = cutter.pass_bucket() {
                write(bucket, cutter.take_passed())?;
            }
        } else if let Some(interval) = group.key {
            write(interval, group.members)?;
        }
    }
    Ok(output.into_finished())
}

/// Every fold that some segment has. They also tell the metrics of a segment that has none.
fn known_folds(old: &[Old]) -> Folds {
    let mut known = Folds::new();
    for fold in old.iter().flat_map(|old| old.folds.iter().flatten()) {
        if known.iter().all(|(name, _)| *name != fold.0) {
            known.push(fold.clone());
        }
    }
    known
}

fn check_count(output: &Output<'_>) -> Result<(), LoadError> {
    match output.limits.segments_max {
        limit if output.count() >= limit => Err(LoadError::BadInput(invalid!(
            "the compaction would make more than {limit} segments; use a coarser segmentGranularity or a \
             greater maxRowsPerSegment, or compact less at a time"
        ))),
        _ => Ok(()),
    }
}

/// Copied columns always fit, so one that does not is a metric of values that it cannot read.
fn blame_the_task(error: LoadError) -> LoadError {
    match error {
        LoadError::Segment(Error::Unfit(cause)) => invalid!("metricsSpec cannot be applied: {cause}").into(),
        other => other,
    }
}
