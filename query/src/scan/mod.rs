//! Scans: rows as they are stored, as a stream that is read only as fast as it is consumed.

mod merge;
mod portion;
mod render;
mod rows;
mod states;

use std::sync::Arc;

use dolmen_segment::{BLOCK_ROWS, Mask};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryFutureExt, TryStreamExt};
pub use rows::{Kind, Piece, Rows};

use crate::derived::AsComputed;
use crate::filter::BoundFilter;
use crate::plan::{Limit, Projection, RowOrder};
use crate::runtime::{Budget, Lane};
use crate::{Answer, Error, Plan, Slice};

/// Waking the caller costs more than filtering a morsel does, so one job filters several.
const MORSELS_PER_JOB: usize = 8;

/// Rows in their order, a few runs at a time.
pub type RowStream = BoxStream<'static, Result<Vec<Piece>, Error>>;

#[derive(Clone)]
struct Scan {
    plan: Arc<Plan>,
    projection: Arc<Projection>,
    lane: Lane,
    budget: Budget,
    /// How many jobs of each stage may run ahead of the reader.
    ahead: usize,
    /// How many rows one job decodes.
    rows_max: usize,
}

pub async fn execute(
    plan: &Arc<Plan>,
    projection: &Arc<Projection>,
    mut slices: Vec<Slice>,
    lane: &Lane,
    budget: &Budget,
) -> Result<RowStream, Error> {
    if projection.limit.count == usize::MAX {
        slices = check_columns(projection, slices, lane).await?;
    }
    let chains = if projection.order == RowOrder::Any {
        vec![slices]
    } else {
        merge::chains(slices, projection.order)
    };
    let ahead = (lane.threads() / chains.len().max(1)).max(1);
    let scan = Scan {
        plan: plan.clone(),
        projection: projection.clone(),
        lane: lane.clone(),
        budget: budget.clone(),
        ahead,
        rows_max: portion::rows_max(projection, &chains, ahead * chains.len(), budget.limit()),
    };
    let streams = chains.into_iter().map(|chain| scan.clone().read(chain)).collect();
    Ok(limit(merge::merge(streams, projection.order), Limit { offset: 0, count: projection.limit.end() }))
}

pub fn answer(projection: &Arc<Projection>, streams: Vec<RowStream>, lane: &Lane) -> Answer {
    render::render(merged(projection, streams), projection, lane)
}

/// The rows of the answer, from those of each partial.
pub fn merged(projection: &Projection, streams: Vec<RowStream>) -> RowStream {
    limit(merge::merge(streams, projection.order), projection.limit)
}

/// Opens the columns that will be read, so that a damaged one is an error with a name and not an
/// answer that breaks off.
async fn check_columns(
    projection: &Arc<Projection>,
    slices: Vec<Slice>,
    lane: &Lane,
) -> Result<Vec<Slice>, Error> {
    let (projection, mut unchecked, mut checked) = (projection.clone(), slices.into_iter(), Vec::new());
    let check = lane.run_steps(move || {
        let Some(slice) = unchecked.next() else { return Ok(Some(std::mem::take(&mut checked))) };
        match &projection.columns {
            Some(names) => {
                let stored = slice.segment.stored();
                names.iter().try_for_each(|name| stored.column(name).and(stored.states(name)).map(drop))?
            }
            None => slice.segment.verify()?,
        }
        checked.push(slice);
        Ok(None)
    });
    check.await
}

impl Scan {
    /// Reads slices one after another in three stages: bind the filter, filter morsels, decode blocks.
    fn read(self, slices: Vec<Slice>) -> RowStream {
        let is_descending = self.projection.order == RowOrder::Descending;
        let Self { plan, projection, lane, budget, ahead, rows_max } = self;

        let (binder, filters, shown) = (lane.clone(), budget.clone(), projection.clone());
        let bind = move |slice: Slice| {
            let (plan, shown, mut memory) = (plan.clone(), shown.clone(), filters.reservation());
            let bound = binder.run(move || {
                let filter = BoundFilter::new(&plan.filter, &slice.segment, &mut memory)?;
                let mut morsels =
                    if filter.constant() == Some(false) { Vec::new() } else { slice.morsels()? };
                let computed = match morsels.is_empty() || shown.is_subquery {
                    true => Vec::new(),
                    false => AsComputed::all(&plan, shown.columns.as_deref(), &slice, memory.budget())?,
                };
                let bound = Arc::new((slice, filter, computed, memory));
                if is_descending {
                    morsels.reverse();
                }
                Ok(morsels.chunks(MORSELS_PER_JOB).map(|some| Ok((bound.clone(), some.to_vec()))).collect())
            });
            bound.map_ok(stream::iter::<Vec<Result<_, Error>>>)
        };
        let morsels = stream::iter(slices).map(bind).buffered(ahead).try_flatten();

        let (filterer, limit) = (lane.clone(), projection.limit.end());
        let blocks = morsels.map_ok(move |(bound, morsels)| {
            let (mut morsels, mut found, own) = (morsels.into_iter(), Found::new(limit), bound.clone());
            let found = filterer.run_steps(move || {
                if let Some(morsel) = morsels.next() {
                    found.add(morsel.blocks(&own.1).collect(), is_descending);
                }
                Ok((morsels.len() == 0 || found.wanted == 0).then(|| std::mem::take(&mut found.batches)))
            });
            found.map_ok(move |batches: Vec<_>| {
                let portions =
                    batches.into_iter().flat_map(move |it| portion::cut(it, rows_max, is_descending));
                stream::iter(portions).map(move |it| Ok::<_, Error>((bound.clone(), it)))
            })
        });

        let pieces = blocks.try_buffered(ahead).try_flatten().map_ok(move |(bound, blocks)| {
            let (projection, budget) = (projection.clone(), budget.clone());
            lane.run(move || {
                let read = |(block, rows): &(usize, Mask)| {
                    Rows::read(&bound.0, &bound.2, *block, rows, &projection, &budget).map(Rows::into_piece)
                };
                blocks.iter().map(read).collect()
            })
        });
        pieces.try_buffered(ahead).boxed()
    }
}

/// Blocks and their passing rows, in batches that are each worth a job.
struct Found {
    batches: Vec<Vec<(usize, Mask)>>,
    /// What the last batch costs to read, in rows.
    cost: usize,
    /// How many more rows the limit could need.
    wanted: usize,
}

impl Found {
    fn new(wanted: usize) -> Self {
        Self { batches: Vec::new(), cost: 0, wanted }
    }

    fn add(&mut self, mut blocks: Vec<(usize, Mask)>, is_descending: bool) {
        const BLOCKS_PER_BATCH_MAX: usize = 32;
        if is_descending {
            blocks.reverse();
        }
        for (block, rows) in blocks {
            if self.wanted == 0 {
                break;
            }
            let cost = rows.count().max(BLOCK_ROWS / BLOCKS_PER_BATCH_MAX);
            self.wanted = self.wanted.saturating_sub(rows.count());
            self.cost += cost;
            match self.batches.last_mut() {
                Some(batch) if self.cost <= BLOCK_ROWS => batch.push((block, rows)),
                _ => {
                    self.batches.push(vec![(block, rows)]);
                    self.cost = cost;
                }
            }
        }
    }
}

/// Skips and takes rows, and stops reading once it has taken enough.
fn limit(rows: RowStream, limit: Limit) -> RowStream {
    let limited = stream::try_unfold((rows, limit), |(mut rows, mut limit)| async move {
        let next = if limit.count == 0 { None } else { rows.try_next().await? };
        let Some(mut pieces) = next else { return Ok(None) };
        pieces.retain_mut(|piece| {
            limit.offset -= piece.split_off_front(limit.offset).range.len();
            *piece = piece.split_off_front(limit.count);
            limit.count -= piece.range.len();
            !piece.range.is_empty()
        });
        Ok(Some((pieces, (rows, limit))))
    });
    limited.boxed()
}
