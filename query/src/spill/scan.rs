//! From the rows of segments to a pile.

use std::ops::Range;
use std::sync::{Arc, Weak};

use dolmen_segment::{BLOCK_ROWS, Segment};
use parking_lot::Mutex;

use super::shuffle::{Input, Write};
use super::{Lot, Pile, Spill};
use crate::group::{BoundSegment, Groups, Worker};
use crate::morsel::Morsel;
use crate::{Error, Slice, derived};

impl Spill {
    pub async fn scan(&self, slices: Vec<Slice>) -> Result<Pile, Error> {
        let _turn = self.workspace.scanning.lock().await;
        let views = Mutex::new(Views { rows_max: usize::MAX, open: Vec::new() });
        let source = Arc::new(Source { spill: self.clone(), slices, views, unread: Mutex::default() });
        let rows = || Rows { source: source.clone(), ahead: Vec::new(), open: None, work: Work::default() };
        Ok(self.shuffle(rows, &self.workspace.intake()?, 1).await?.pop().unwrap_or_default())
    }
}

/// Some rows of the slice at a position.
#[derive(Clone)]
struct Span {
    slice: usize,
    rows: Range<usize>,
}

impl Span {
    fn has(&self, slice: usize, row: usize) -> bool {
        self.slice == slice && self.rows.contains(&row)
    }
}

/// What the workers share.
struct Source {
    spill: Spill,
    slices: Vec<Slice>,
    views: Mutex<Views>,
    /// How many slices are begun, and what is left of the last of those.
    unread: Mutex<(usize, std::vec::IntoIter<Morsel>)>,
}

/// Segments with their virtual columns. Those of strings are made whole, and may not fit for all the rows.
struct Views {
    /// This falls to ever fewer whole blocks while they do not.
    rows_max: usize,
    /// Workers share one for as long as any is at it.
    open: Vec<(Span, Weak<Segment>)>,
}

impl Source {
    fn next(&self) -> Result<Option<Span>, Error> {
        let (begun, morsels) = &mut *self.unread.lock();
        loop {
            if let Some(Morsel(rows)) = morsels.next() {
                return Ok(Some(Span { slice: *begun - 1, rows }));
            }
            let Some(slice) = self.slices.get(*begun) else { return Ok(None) };
            (*morsels, *begun) = (slice.morsels()?.into_iter(), *begun + 1);
        }
    }

    /// Opens a slice for the block of `row`, and for as many around it as fit.
    fn open(&self, slice: usize, row: usize) -> Result<Open, Error> {
        let (plan, budget) = (&self.spill.plan, self.spill.workspace.budget());
        loop {
            let (span, segment) = self.view(slice, row);
            let can_shrink = !plan.virtual_columns.recipes.is_empty() && span.rows.len() > BLOCK_ROWS;
            match BoundSegment::new(&self.spill.job(budget.clone()), &segment) {
                Err(Error::TooLarge(_) | Error::Busy) if can_shrink => {
                    let mut views = self.views.lock();
                    views.rows_max = views.rows_max.min((span.rows.len() / 4).next_multiple_of(BLOCK_ROWS));
                }
                bound => return Ok(Open { span, segment, bound: bound?, has_keys: false }),
            }
        }
    }

    fn view(&self, slice: usize, row: usize) -> (Span, Arc<Segment>) {
        let Views { rows_max, open } = &mut *self.views.lock();
        open.retain(|(span, view)| view.strong_count() > 0 && span.rows.len() <= *rows_max);
        let shared = open.iter().find(|(span, _)| span.has(slice, row));
        shared.and_then(|(span, view)| Some((span.clone(), view.upgrade()?))).unwrap_or_else(|| {
            let (start, of) = (row - row % *rows_max, &self.slices[slice]);
            let span = Span { slice, rows: start..of.segment.rows().min(start.saturating_add(*rows_max)) };
            let view = derived::view(&self.spill.plan, of, span.rows.clone(), self.spill.workspace.budget());
            open.push((span.clone(), Arc::downgrade(&view)));
            (span, view)
        })
    }
}

/// Binding a filter may read a whole dictionary, so it outlives the lots.
struct Open {
    span: Span,
    segment: Arc<Segment>,
    /// `None` if no row passes the filter.
    bound: Option<BoundSegment>,
    /// Whether its dimensions are bound to the keys of the present lot.
    has_keys: bool,
}

struct Rows {
    source: Arc<Source>,
    /// What this worker has taken from the source and not folded yet. The next is last.
    ahead: Vec<Span>,
    open: Option<Open>,
    work: Work,
}

/// What has gone into the present lot.
#[derive(Default)]
struct Work {
    worker: Option<Worker>,
    spans: Vec<Span>,
    rows: usize,
}

impl Input for Rows {
    fn feed(&mut self, lot: &Lot, rows_max: usize) -> Result<bool, Error> {
        let next = self.ahead.pop().map_or_else(|| self.source.next(), |span| Ok(Some(span)))?;
        let Some(Span { slice, rows }) = next else { return Ok(false) };
        self.open.take_if(|open| !open.span.has(slice, rows.start));
        let open = match &mut self.open {
            Some(open) => open,
            none => none.insert(self.source.open(slice, rows.start)?),
        };
        let end = rows.end.min(match open.bound {
            Some(_) => (rows.start + 1).next_multiple_of(BLOCK_ROWS).min(rows.start.saturating_add(rows_max)),
            None => open.span.rows.end,
        });
        self.ahead.extend((end < rows.end).then_some(Span { slice, rows: end..rows.end }));
        let Some(bound) = &mut open.bound else { return Ok(true) };

        let Work { worker, spans, rows: count } = &mut self.work;
        *count += end - rows.start;
        match spans.last_mut() {
            Some(last) if (last.slice, last.rows.end) == (slice, rows.start) => last.rows.end = end,
            _ => spans.push(Span { slice, rows: rows.start..end }),
        }

        if !std::mem::replace(&mut open.has_keys, true) {
            bound.bind_dimensions(&lot.job, &open.segment)?;
        }
        let worker = worker.get_or_insert_with(|| Worker::new(&lot.job, lot.job.empty(usize::MAX).table));
        worker.run(&lot.job, bound, &Morsel(rows.start..end)).map(|()| true)
    }

    fn units(&self) -> usize {
        self.work.rows
    }

    fn drain(&mut self, lot: &Lot, write: &mut Write<'_>) -> Result<(), Error> {
        let Some(worker) = self.work.worker.take() else { return Ok(()) };
        write(&Groups { table: worker.into_table(), ..lot.job.empty(0) })
    }

    fn end_lot(&mut self, was_written: bool) {
        let Work { spans, .. } = std::mem::take(&mut self.work);
        self.ahead.extend(spans.into_iter().rev().filter(|_| !was_written));
        self.open.iter_mut().for_each(|open| open.has_keys = false);
    }
}
