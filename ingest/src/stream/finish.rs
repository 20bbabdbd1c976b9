//! Merges parts into the segments that are published.

use std::iter;
use std::sync::Arc;

use dolmen_model::Interval;
use dolmen_segment::{MergeCost, Recipe};

use super::cut::{Cutter, Piece};
use super::group::{self, Group};
use super::output::Output;
use super::{Finished, Part, Sizing};
use crate::{LoadError, Progress, Resources};

/// A stream cannot refuse rows whose times are scattered, nor make a segment for each of them.
const INTERVALS_MAX: usize = 500;

/// Writes the rows of `parts` as indexed segments in the scratch directory, in order of interval.
///
/// They are cut by segment granularity. If parts that agree in packing and types have rows in more
/// than 500 buckets, neighbouring buckets share a segment whose interval is their hull. A segment in
/// which rollup would overflow a long sum is written without rollup.
pub fn finish(
    parts: &[Arc<Part>],
    sizing: Sizing,
    resources: &Resources,
    progress: &Progress,
) -> Result<Vec<Finished>, LoadError> {
    let (mut groups, mut costs) = (Vec::new(), Vec::new());
    for part in parts {
        progress.check_cancelled()?;
        costs.push(MergeCost::of(part.segment())?);
    }
    for (part, cost) in parts.iter().zip(&costs) {
        let (note, segment) = (part.note(), part.segment());
        let columns = group::describe(segment, &note.folds, &[]);
        let key = (&note.packing, segment.notes()?);
        let position = Group::find(&mut groups, key, note.packing.rollup, columns.into_iter());
        groups[position].members.push(Piece::new(segment, 0..segment.rows(), cost));
    }
    let mut output = Output::new(sizing, resources, progress);
    for group in groups {
        let (fields, granularity) = (group.fields(), &group.key.0.segment_granularity);
        let mut cutter = Cutter::new(&group.members, granularity)?;
        let buckets = iter::from_fn(|| cutter.pass_bucket()).count();
        cutter = Cutter::new(&group.members, granularity)?;
        // The buckets are dealt out evenly, so that no more of them share a segment than must.
        let intervals = buckets.min(INTERVALS_MAX);
        for number in 0..intervals {
            let share = buckets * (number + 1) / intervals - buckets * number / intervals;
            let hull = iter::from_fn(|| cutter.pass_bucket()).take(share).reduce(Interval::hull);
            let mut pieces = cutter.take_passed();
            while let Some(interval) = hull.filter(|_| !pieces.is_empty()) {
                output.write_next(interval, &mut pieces, Recipe::new(&fields, group.key.0.rollup))?;
            }
        }
    }
    Ok(output.into_finished())
}
