//! Rows that are in no segment, such as a subquery's, written as segments in memory. So one set of
//! kernels reads every kind of data source.

use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use dolmen_model::{Fold, Interval, SegmentId, TIME_COLUMN};
use dolmen_segment::sketch::{StateKind, StateType};
use dolmen_segment::{BLOCK_ROWS, Field, Lists, RowBuffer, Segment, Texts, WriteOptions};
use foldhash::HashMap;

use crate::morsel::MORSEL_ROWS;
use crate::plan::{Inline, LOOKUP_COLUMNS};
use crate::runtime::{Budget, Reservation, check_awaited};
use crate::scan::{Kind, Piece};
use crate::vector::{Vector, text_of};
use crate::{Error, Lookup, Plan, Slice};

/// What an open segment holds for a column besides its bytes.
const COLUMN_BYTES: usize = 1 << 10;
/// What a buffer may hold for a value besides its text, while it grows and while it is written.
const CELL_BYTES: usize = 32;

/// One column of the rows that are being added.
pub enum Values<'a> {
    Plain(&'a Vector),
    /// The stored bytes of exactly those rows.
    States(StateKind, Rc<Vec<Vec<u8>>>),
}

impl Values<'_> {
    /// The vector, or else the states.
    fn split(&self) -> (Kind, Option<&Vector>, &[Vec<u8>]) {
        match self {
            Self::Plain(vector) => (Kind::Plain(vector.kind()), Some(vector), &[]),
            Self::States(kind, states) => (Kind::States(*kind), None, states),
        }
    }
}

pub struct Table {
    segments: Vec<Arc<Segment>>,
    /// Stands for the segments.
    memory: Reservation,
    /// The rows that are in no segment yet.
    buffer: RowBuffer,
    positions: HashMap<Arc<str>, (usize, Kind)>,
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
        let columns: Vec<_> =
            names.iter().map(|name| &**name).zip(columns.iter().map(Values::Plain)).collect();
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
            self.add(
                &Vec::from_iter(LOOKUP_COLUMNS.into_iter().zip(both.iter().map(Values::Plain))),
                0..each.len(),
            )?;
        }
        Ok(())
    }

    pub fn add_piece(&mut self, piece: &Piece) -> Result<(), Error> {
        self.add(&piece.values()?, piece.range.clone())
    }

    /// Adds some rows of `columns`. Their time is the column `__time`, and without one it is zero, as
    /// in Druid.
    pub fn add(&mut self, columns: &[(&str, Values<'_>)], rows: Range<usize>) -> Result<(), Error> {
        check_awaited()?;
        // A column has one type in a segment, but need not have the same in the next.
        let differs = |(name, values): &(&str, Values<'_>)| {
            self.positions.get(*name).is_some_and(|&(_, kind)| kind != values.split().0)
        };
        if columns.iter().any(differs) {
            self.seal()?;
        }
        let more: usize = columns.iter().map(|(_, values)| bytes_in_buffer(values, rows.clone())).sum();
        self.buffer_memory.cover(self.buffer.bytes() + more)?;

        let (mut times, mut others) = (None, Vec::new());
        for (name, values) in columns {
            match values.split() {
                (_, vector, _) if *name == TIME_COLUMN => times = vector,
                (kind, vector, states) => others.push((self.position(name, kind), vector, states)),
            }
        }
        let buffer = &mut self.buffer;
        for (number, row) in rows.enumerate() {
            for &(position, vector, states) in &others {
                match vector {
                    Some(Vector::Long(values)) => {
                        values[row].into_iter().for_each(|it| buffer.set_long(position, it))
                    }
                    Some(Vector::Double(_, values)) => {
                        values[row].into_iter().for_each(|it| buffer.set_double(position, it))
                    }
                    Some(Vector::Text { texts, lists }) => {
                        buffer.set_texts(position, lists.row(row).iter().map(|&id| text_of(texts, id)))
                    }
                    None => buffer.set_state(position, &states[number]),
                }
            }
            buffer.commit_row(if let Some(Vector::Long(times)) = times {
                times[row].unwrap_or(0)
            } else {
                0
            });
        }
        let is_full = buffer.rows() >= MORSEL_ROWS || buffer.bytes() > self.budget.limit() / 16;
        if is_full { self.seal() } else { Ok(()) }
    }

    /// What its rows take, but for the latest.
    pub fn bytes(&self) -> usize {
        self.memory.bytes()
    }

    fn position(&mut self, name: &str, kind: Kind) -> usize {
        if let Some(&(position, _)) = self.positions.get(name) {
            return position;
        }
        let position = match kind {
            Kind::Plain(kind) | Kind::Computed(kind) => {
                self.buffer.add_field(Field { name: name.into(), kind, fold: None })
            }
            // Nothing is rolled up, so neither the size nor the fold matters.
            Kind::States(kind) => self.buffer.add_states(name, StateType { kind, size: 0 }, Fold::Sum),
        };
        self.positions.insert(name.into(), (position, kind));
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

fn bytes_in_buffer(values: &Values<'_>, rows: Range<usize>) -> usize {
    let (_, vector, states) = values.split();
    match vector {
        Some(Vector::Text { texts, lists }) => {
            let ids = rows.flat_map(|row| lists.row(row));
            let (count, bytes) = ids.fold((0, 0), |(count, bytes), &id| {
                (count + 1, bytes + text_of(texts, id).map_or(0, str::len))
            });
            count * CELL_BYTES + 2 * bytes.min(texts.heap_bytes())
        }
        _ => rows.len() * CELL_BYTES + 2 * states.iter().map(Vec::len).sum::<usize>(),
    }
}
