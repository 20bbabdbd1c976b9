//! Rows that are in no segment, such as a subquery's, written as segments in memory. So one set of
//! kernels reads every kind of data source.

use std::ops::Range;
use std::sync::Arc;

use dolmen_model::{ColumnType, Fold, Interval, SegmentId, TIME_COLUMN};
use dolmen_segment::sketch::{StateKind, StateType};
use dolmen_segment::{BLOCK_ROWS, Field, Lists, RowBuffer, Segment, Texts, WriteOptions};
use foldhash::HashMap;

use crate::morsel::MORSEL_ROWS;
use crate::plan::{Inline, LOOKUP_COLUMNS};
use crate::runtime::{Budget, Reservation, check_awaited};
use crate::scan::Piece;
use crate::vector::{Vector, text_of};
use crate::{Error, Lookup, Plan, Slice};

/// What an open segment holds for a column besides its bytes.
const COLUMN_BYTES: usize = 1 << 10;
/// What a buffer may hold for a value besides its text, while it grows and while it is written.
const CELL_BYTES: usize = 32;

pub struct Table {
    segments: Vec<Arc<Segment>>,
    /// Stands for the segments.
    memory: Reservation,
    /// The rows that are in no segment yet.
    buffer: RowBuffer,
    positions: HashMap<Arc<str>, usize>,
    budget: Budget,
    buffer_memory: Reservation,
}

impl Table {
    pub fn new(budget: &Budget) -> Self {
        Self {
            segments: Vec::new(),
            memory: budget.reservation(),
            buffer: RowBuffer::default(),
            positions: HashMap::default(),
            budget: budget.clone(),
            buffer_memory: budget.reservation(),
        }
    }

    pub fn add_inline(&mut self, Inline { names, columns, rows }: &Inline) -> Result<(), Error> {
        let columns: Vec<_> = names.iter().map(|name| &**name).zip(columns).collect();
        (0..*rows)
            .step_by(BLOCK_ROWS)
            .try_for_each(|first| self.add(&columns, first..(first + BLOCK_ROWS).min(*rows)))
    }

    pub fn add_lookup(&mut self, lookup: &Lookup) -> Result<(), Error> {
        let mut entries = lookup.entries().peekable();
        while entries.peek().is_some() {
            let mut both = [Texts::default(), Texts::default()];
            for (key, value) in entries.by_ref().take(BLOCK_ROWS) {
                both[0].push(key);
                both[1].push(value);
            }
            let each = Vec::from_iter(1..=both[0].len() as u32);
            let both = both
                .map(|texts| Vector::Text { texts, lists: Lists { ids: each.clone(), ends: each.clone() } });
            self.add(&Vec::from_iter(LOOKUP_COLUMNS.into_iter().zip(&both)), 0..each.len())?;
        }
        Ok(())
    }

    pub fn add_piece(&mut self, Piece { rows, range }: &Piece) -> Result<(), Error> {
        let columns = rows.signature.iter().zip(&rows.columns).filter(|((_, kind), _)| kind.is_some());
        self.add(&Vec::from_iter(columns.map(|((name, _), column)| (&**name, column))), range.clone())
    }

    /// Adds some rows of `columns`. Their time is the column `__time`, and without one it is zero, as
    /// in Druid.
    pub fn add(&mut self, columns: &[(&str, &Vector)], rows: Range<usize>) -> Result<(), Error> {
        self.add_with_states(columns, &[], rows)
    }

    /// As [`add`](Self::add), with columns of sketches or of timed values besides.
    pub fn add_with_states(
        &mut self,
        columns: &[(&str, &Vector)],
        states: &[(&str, StateKind, &[Vec<u8>])],
        rows: Range<usize>,
    ) -> Result<(), Error> {
        check_awaited()?;
        // A column has one type in a segment, but need not have the same in the next.
        let differs = |(name, column): &(&str, &Vector)| {
            self.positions.get(*name).is_some_and(|&at| self.buffer.fields()[at].kind != column.kind())
        };
        if columns.iter().any(differs) {
            self.seal()?;
        }
        let more: usize = columns.iter().map(|(_, column)| bytes_in_buffer(column, rows.clone())).sum();
        let each_state = states.iter().flat_map(|(_, _, column)| &column[rows.clone()]);
        let more = more + each_state.map(|state| CELL_BYTES + 2 * state.len()).sum::<usize>();
        self.buffer_memory.cover(self.buffer.bytes() + more)?;

        let (times, others): (Vec<_>, Vec<_>) =
            columns.iter().copied().partition(|(name, _)| *name == TIME_COLUMN);
        let others: Vec<_> =
            others.into_iter().map(|(name, it)| (self.position(name, it.kind()), it)).collect();
        let buffer = &mut self.buffer;
        let states = states.iter().map(|&(name, kind, column)| {
            // The size and the fold matter only to rollup.
            let add = || buffer.add_states(name, StateType { kind, size: 0 }, Fold::Sum);
            (*self.positions.entry(name.into()).or_insert_with(add), column)
        });
        let states: Vec<_> = states.collect();
        for row in rows {
            states.iter().for_each(|&(position, column)| buffer.set_state(position, &column[row]));
            for &(position, column) in &others {
                match column {
                    Vector::Long(values) => {
                        values[row].into_iter().for_each(|it| buffer.set_long(position, it))
                    }
                    Vector::Double(_, values) => {
                        values[row].into_iter().for_each(|it| buffer.set_double(position, it))
                    }
                    Vector::Text { texts, lists } => {
                        buffer.set_texts(position, lists.row(row).iter().map(|&id| text_of(texts, id)))
                    }
                }
            }
            buffer.commit_row(if let [(_, Vector::Long(times)), ..] = times[..] {
                times[row].unwrap_or(0)
            } else {
                0
            });
        }
        let is_full = buffer.rows() >= MORSEL_ROWS || buffer.bytes() > self.budget.limit() / 16;
        if is_full { self.seal() } else { Ok(()) }
    }

    fn position(&mut self, name: &str, kind: ColumnType) -> usize {
        if let Some(&position) = self.positions.get(name) {
            return position;
        }
        let position = self.buffer.add_field(Field { name: name.into(), kind, fold: None });
        self.positions.insert(name.into(), position);
        position
    }

    /// Turns the buffer into a segment.
    fn seal(&mut self) -> Result<(), Error> {
        let buffer = std::mem::take(&mut self.buffer);
        self.positions.clear();
        if buffer.rows() > 0 {
            // The segment is no larger than the buffer.
            self.buffer_memory.cover(2 * buffer.bytes())?;
            let (rows, mut bytes) = (Vec::from_iter(0..buffer.rows() as u32), Vec::new());
            buffer.write(&rows, WriteOptions { rollup: false, temporary: true }, &mut bytes)?;
            bytes.shrink_to_fit();
            let held = bytes.len() + COLUMN_BYTES * (1 + buffer.fields().len());
            drop(buffer);
            self.buffer_memory = self.budget.reservation();
            // The other half is for the query that makes the rows, and then for the one that reads them.
            if self.memory.bytes() + held > self.budget.limit() / 2 {
                return Err(Error::TooLarge(format!(
                    "the rows of a subquery, or of an inline or lookup data source, take more than {} MiB, which \
                     is half the memory that queries have; ask it for fewer rows or columns, or raise --memory",
                    self.budget.limit() >> 21
                )));
            }
            self.memory.grow(held)?;
            self.segments.push(Segment::from_bytes("rows in memory", bytes)?.into_transient().into());
        }
        Ok(())
    }

    /// What `plan` reads of the rows, and the memory to hold for as long as it does.
    pub fn into_slices(mut self, plan: &Plan) -> Result<(Vec<Slice>, Reservation), Error> {
        self.seal()?;
        let data_source: Arc<str> = plan.data_source.as_str().into();
        let slice = |(segment, partition): (Arc<Segment>, u32)| Slice {
            id: SegmentId {
                data_source: data_source.clone(),
                interval: Interval::ETERNITY,
                version: 0,
                partition,
            },
            intervals: plan
                .intervals
                .iter()
                .filter_map(|interval| interval.overlap(segment.span()))
                .collect(),
            segment,
        };
        let slices = self.segments.into_iter().zip(0..).map(slice);
        Ok((slices.filter(|slice| !slice.intervals.is_empty()).collect(), self.memory))
    }
}

fn bytes_in_buffer(column: &Vector, rows: Range<usize>) -> usize {
    match column {
        Vector::Text { texts, lists } => {
            let ids = rows.flat_map(|row| lists.row(row));
            let (count, bytes) = ids.fold((0, 0), |(count, bytes), &id| {
                (count + 1, bytes + text_of(texts, id).map_or(0, str::len))
            });
            count * CELL_BYTES + 2 * bytes.min(texts.heap_bytes())
        }
        _ => rows.len() * CELL_BYTES,
    }
}
