//! The rows of a segment that a virtual column is computed for. In all others it is null.

use std::ops::Range;
use std::sync::OnceLock;

use dolmen_model::Interval;
use dolmen_segment::{BLOCK_ROWS, Mask, Segment};

use crate::filter::{BoundFilter, Filter};
use crate::plan::{Body, RowOrder};
use crate::runtime::{Budget, Reservation, check_awaited};
use crate::{Error, Plan};

pub struct Wanted {
    /// In order, and apart.
    spans: Vec<Range<usize>>,
    filters: Vec<BoundFilter>,
    /// By block, if there are filters.
    known: Vec<OnceLock<Mask>>,
    _memory: Reservation,
}

impl Wanted {
    /// The rows that pass the whole filter if `is_after` it, and else those that pass such parts of
    /// it as read only stored columns.
    pub fn new(
        plan: &Plan,
        is_after: bool,
        segment: &Segment,
        (intervals, rows): (&[Interval], &Range<usize>),
        budget: &Budget,
    ) -> Result<Self, Error> {
        let (mut memory, mut filters, mut parts) = (budget.reservation(), Vec::new(), vec![&plan.filter]);
        while let Some(part) = parts.pop() {
            match part {
                Filter::And(inner) if !is_after => parts.extend(inner),
                _ if !is_after && part.columns().iter().any(|name| plan.virtual_columns.has(name)) => {}
                _ => filters.push(BoundFilter::new(part, segment, &mut memory)?),
            }
        }
        filters.retain(|filter| filter.constant() != Some(true));
        let blocks = if filters.is_empty() { 0 } else { segment.rows().div_ceil(BLOCK_ROWS) };
        memory.grow(blocks * size_of::<OnceLock<Mask>>())?;
        let spans = intervals.iter().map(|&interval| segment.rows_in(interval)).collect::<Result<_, _>>()?;
        let mut wanted = Self { spans, filters, known: vec![OnceLock::new(); blocks], _memory: memory };
        wanted.keep(rows.clone());
        if let (Body::Rows(scan), true) = (&plan.body, is_after) {
            wanted.keep_first(scan.limit.end(), scan.order == RowOrder::Descending, segment.rows())?;
        }
        Ok(wanted)
    }

    fn keep(&mut self, rows: Range<usize>) {
        let clamp = |row: usize| row.clamp(rows.start, rows.end);
        self.spans.iter_mut().for_each(|span| *span = clamp(span.start)..clamp(span.end));
    }

    /// Leaves out the blocks that a scan does not reach before it has `count` rows.
    fn keep_first(&mut self, mut count: usize, is_descending: bool, rows: usize) -> Result<(), Error> {
        let blocks = if count < rows { rows.div_ceil(BLOCK_ROWS) } else { 0 };
        for passed in 0..blocks {
            let block = if is_descending { blocks - 1 - passed } else { passed };
            count = count.saturating_sub(self.rows(block)?.count());
            if count == 0 {
                let kept = if is_descending { block * BLOCK_ROWS..rows } else { 0..(block + 1) * BLOCK_ROWS };
                self.keep(kept);
                break;
            }
        }
        Ok(())
    }

    pub fn rows(&self, block: usize) -> Result<Mask, Error> {
        if let Some(known) = self.known.get(block).and_then(OnceLock::get) {
            return Ok(known.clone());
        }
        let (first, mut rows) = (block * BLOCK_ROWS, Mask::NONE);
        let spans = &self.spans[self.spans.partition_point(|span| span.end <= first)..];
        for span in spans.iter().take_while(|span| span.start < first + BLOCK_ROWS) {
            rows |= &Mask::span(span.start.saturating_sub(first), BLOCK_ROWS.min(span.end - first));
        }
        for filter in &self.filters {
            if !rows.is_empty() {
                filter.narrow(block, &mut rows);
            }
        }
        // A filter that is cut short leaves any rows, which must not be kept.
        check_awaited()?;
        Ok(self.known.get(block).map_or(&rows, |known| known.get_or_init(|| rows.clone())).clone())
    }
}

impl<C> Filter<C> {
    /// The columns that it reads, with repeats.
    pub fn columns(&self) -> Vec<&C> {
        match self {
            Self::And(parts) | Self::Or(parts) => parts.iter().flat_map(Self::columns).collect(),
            Self::Not(part) | Self::TwoValued(part) => part.columns(),
            Self::Leaf(column, _) => vec![column],
            Self::Same(operands) => operands.iter().map(|operand| &operand.column).collect(),
        }
    }
}
