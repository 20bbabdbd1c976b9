//! The segmentMetadata query: what segments hold, from their directories, dictionaries and statistics.
//!
//! Analyses merge in any order to the same result, so with `merge` each node sends one.

mod analysis;
mod inspect;
mod notes;
mod render;

use std::sync::Arc;

pub use analysis::Analysis;
use futures::future::try_join_all;
use futures::{StreamExt, TryFutureExt};
pub use notes::Notes;
use parking_lot::Mutex;

use crate::plan::Inspection;
use crate::runtime::{Budget, Lane, Reservation};
use crate::{Answer, Error, Slice};

/// The analyses of some segments: one for each, or one of them all.
pub struct Analyses {
    pub list: Vec<Analysis>,
    merges: bool,
    memory: Reservation,
}

impl Analyses {
    pub fn new(inspection: &Inspection, budget: &Budget) -> Self {
        Self { list: Vec::new(), merges: inspection.merge.is_some(), memory: budget.reservation() }
    }

    pub fn add(&mut self, analysis: Analysis) -> Result<(), Error> {
        match self.list.pop_if(|_| self.merges) {
            Some(merged) => {
                self.memory.cover(merged.heap_bytes() + analysis.heap_bytes())?;
                self.list.push(merged.merge(analysis));
            }
            None => {
                self.memory.grow(analysis.heap_bytes())?;
                self.list.push(analysis);
            }
        }
        Ok(())
    }

    fn absorb(mut self, other: Self) -> Result<Self, Error> {
        drop(other.memory);
        other.list.into_iter().try_for_each(|analysis| self.add(analysis)).map(|()| self)
    }
}

pub async fn execute(
    inspection: &Arc<Inspection>,
    mut slices: Vec<Slice>,
    lane: &Lane,
    budget: &Budget,
) -> Result<Analyses, Error> {
    slices.retain(|slice| slice.intervals.iter().any(|it| it.overlap(slice.segment.span()).is_some()));
    let threads = lane.threads().min(slices.len());
    let (waiting, found) =
        (Arc::new(Mutex::new(slices)), Arc::new(Mutex::new(Analyses::new(inspection, budget))));
    let workers = (0..threads).map(|_| {
        let (inspection, budget, waiting, found) =
            (inspection.clone(), budget.clone(), waiting.clone(), found.clone());
        lane.run_steps(move || {
            let Some(slice) = waiting.lock().pop() else { return Ok(Some(())) };
            let analysis = inspect::segment(&inspection, &slice, &budget)?;
            found.lock().add(analysis).map(|()| None)
        })
    });
    try_join_all(workers).await?;
    Ok(std::mem::replace(&mut *found.lock(), Analyses::new(inspection, budget)))
}

pub fn answer(inspection: &Arc<Inspection>, partials: Vec<Analyses>, lane: Lane, budget: &Budget) -> Answer {
    let (inspection, none) = (inspection.clone(), Analyses::new(inspection, budget));
    let pieces = async move {
        let all = lane.run(move || {
            let mut all = partials.into_iter().try_fold(none, Analyses::absorb)?;
            all.list.sort_by(|a, b| a.last.cmp(&b.last));
            Ok(all)
        });
        Ok(lane.stream(render::pieces(inspection, all.await?)))
    };
    pieces.try_flatten_stream().boxed()
}
