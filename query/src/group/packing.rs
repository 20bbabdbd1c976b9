//! Computing slices one by one for a cache, for as long as that pays.
//!
//! A result that is nearly as large as its rows saves little, and merging many of them by value
//! costs more than reading the rows again. So the first such result ends the packing, and the slices
//! that are left run together.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::try_join_all;
use parking_lot::Mutex;

use super::worker::{BoundSegment, Worker};
use super::{Groups, Job, stored_rows, workers_for};
use crate::morsel::{MORSEL_ROWS, Morsel};
use crate::{Error, Slice, wire};

const RESULT_BYTES_MAX: usize = 256 << 10;
const TOTAL_BYTES_MAX: usize = 16 << 20;
/// A result of this size is worth packing however few rows it stands for.
const TINY_BYTES: usize = 4 << 10;
const ROWS_PER_GROUP_MIN: usize = 8;

struct Packer {
    job: Arc<Job>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The largest is last.
    waiting: Vec<(usize, Slice)>,
    waiting_rows: usize,
    packed: Vec<(usize, Bytes)>,
    packed_bytes: usize,
    /// Results that were not worth packing. With one here, no further slice is started.
    refused: Vec<Groups>,
}

/// The packed results by position, and the groups of all the other slices.
pub async fn execute_packing(
    job: Arc<Job>,
    slices: Vec<Slice>,
    wanted: &[usize],
) -> Result<(Vec<(usize, Bytes)>, Option<Groups>), Error> {
    let mut slices: Vec<_> = slices.into_iter().map(Some).collect();
    let mut waiting: Vec<_> =
        wanted.iter().filter_map(|&at| Some((at, slices.get_mut(at)?.take()?))).collect();
    waiting.sort_by_key(|(_, slice)| slice.segment.rows());
    let (waiting_rows, threads) = (stored_rows(waiting.iter().map(|(_, slice)| slice)), job.lane.threads());
    let state = Mutex::new(State { waiting, waiting_rows, ..State::default() });
    let packer = Arc::new(Packer { job: job.clone(), state });
    try_join_all((0..workers_for(waiting_rows, threads)).map(|_| packer.work())).await?;

    let State { waiting, mut packed, refused, .. } = std::mem::take(&mut *packer.state.lock());
    packed.sort_unstable_by_key(|(position, _)| *position);
    let others: Vec<_> =
        slices.into_iter().flatten().chain(waiting.into_iter().map(|(_, slice)| slice)).collect();
    let has_rest = !others.is_empty() || !refused.is_empty();
    Ok((packed, if has_rest { Some(job.execute(others, threads, refused).await?) } else { None }))
}

impl Packer {
    /// Takes slices until none is left or the packing ends.
    async fn work(self: &Arc<Self>) -> Result<(), Error> {
        let lane = &self.job.lane;
        while let Some((position, slice, threads)) = self.take(MORSEL_ROWS + 1) {
            let (packer, groups) =
                (self.clone(), self.job.execute(vec![slice.clone()], threads, Vec::new()).await?);
            lane.run(move || packer.keep(position, &slice.morsels()?, groups)).await?;
        }
        if self.state.lock().waiting.is_empty() {
            return Ok(());
        }
        // A small slice is one step of one job, as waking the caller would cost more than its rows.
        let (packer, mut worker) = (self.clone(), None);
        let small = lane.run_steps(move || {
            let Some((position, slice, _)) = packer.take(0) else { return Ok(Some(())) };
            let (job, morsels) = (&packer.job, slice.morsels()?);
            let worker = worker.get_or_insert_with(|| Worker::new(job, job.table(0)));
            let spare = worker.replace_table(job.table(slice.segment.rows()));
            if !morsels.is_empty()
                && let Some(segment) = BoundSegment::new(job, &slice.segment)?
            {
                morsels.iter().try_for_each(|morsel| worker.run(job, &segment, morsel))?;
            }
            packer.keep(position, &morsels, job.groups(worker.replace_table(spare))).map(|()| None)
        });
        small.await
    }

    /// The largest slice if it has `rows_min` rows, and the threads that its share of the work earns it.
    fn take(&self, rows_min: usize) -> Option<(usize, Slice, usize)> {
        let state = &mut *self.state.lock();
        let (position, slice) = state
            .waiting
            .pop_if(|(_, slice)| state.refused.is_empty() && slice.segment.rows() >= rows_min)?;
        let rows = slice.segment.rows();
        let threads = (self.job.lane.threads() * rows).div_ceil(state.waiting_rows.max(1));
        state.waiting_rows -= rows;
        Some((position, slice, threads))
    }

    fn keep(&self, position: usize, morsels: &[Morsel], groups: Groups) -> Result<(), Error> {
        let (rows, count) = (morsels.iter().map(Morsel::rows).sum(), groups.table.groups().len());
        let bytes_max = if count * ROWS_PER_GROUP_MIN <= rows { RESULT_BYTES_MAX } else { TINY_BYTES };
        // A group takes a byte or more, so most results that are too large need not be written.
        let packed = if count <= bytes_max { wire::pack(&self.job.plan, &groups, bytes_max)? } else { None };
        let mut state = self.state.lock();
        match packed.filter(|bytes| state.packed_bytes + bytes.len() <= TOTAL_BYTES_MAX) {
            Some(bytes) => {
                state.packed_bytes += bytes.len();
                state.packed.push((position, bytes));
            }
            None => state.refused.push(groups),
        }
        Ok(())
    }
}
