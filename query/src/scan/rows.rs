//! Decoded rows of one block.

use std::ops::Range;
use std::sync::Arc;

use dolmen_model::{ColumnType, SegmentId, Timestamp};
use dolmen_segment::sketch::StateKind;
use dolmen_segment::{BLOCK_ROWS, Column, Lists, Mask, NumberColumn, Pick, StringColumn, Texts};

use super::states;
use crate::derived::AsComputed;
use crate::plan::{Projection, RowOrder};
use crate::runtime::{Budget, Reservation};
use crate::table::Values;
use crate::vector::Vector;
use crate::{Error, Slice};

pub struct Rows {
    pub segment: SegmentId,
    /// The name of each column, and its type if the segment has it.
    pub signature: Vec<(Arc<str>, Option<Kind>)>,
    pub columns: Vec<Vector>,
    pub times: Vec<Timestamp>,
    pub _memory: Reservation,
}

/// What a column holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Plain(ColumnType),
    /// Its vector is of text.
    States(StateKind),
    /// Its vector has the JSON of each value, which need not be of this type.
    Computed(ColumnType),
}

impl Kind {
    /// Druid's name for it.
    pub fn name(self) -> String {
        match self {
            Self::Plain(kind) | Self::Computed(kind) => kind.name().into(),
            Self::States(kind) => format!("COMPLEX<{}>", kind.type_name()),
        }
    }

    pub fn of_vector(self) -> ColumnType {
        if let Self::Plain(kind) = self { kind } else { ColumnType::String }
    }
}

/// A run of rows.
#[derive(Clone)]
pub struct Piece {
    pub rows: Arc<Rows>,
    pub range: Range<usize>,
}

impl Piece {
    /// Takes up to `count` rows off the front.
    pub fn split_off_front(&mut self, count: usize) -> Self {
        let front = self.range.start..self.range.start + count.min(self.range.len());
        self.range.start = front.end;
        Self { rows: self.rows.clone(), range: front }
    }

    pub fn times(&self) -> &[Timestamp] {
        &self.rows.times[self.range.clone()]
    }

    /// The columns that its segment has, for a table.
    pub fn values(&self) -> Result<Vec<(&str, Values<'_>)>, Error> {
        let mut all = Vec::new();
        for ((name, kind), column) in self.rows.signature.iter().zip(&self.rows.columns) {
            let values = match *kind {
                None => continue,
                Some(Kind::Plain(_)) => Values::Plain(column),
                Some(Kind::Computed(_)) => {
                    return Err(Error::Malformed("a subquery has untyped values".into()));
                }
                Some(Kind::States(kind)) => {
                    let bytes = self.range.clone().map(|row| states::bytes(column, row));
                    Values::States(kind, bytes.collect::<Result<Vec<_>, _>>()?.into())
                }
            };
            all.push((&**name, values));
        }
        Ok(all)
    }
}

impl Rows {
    pub fn read(
        slice: &Slice,
        computed: &[(Arc<str>, AsComputed)],
        block: usize,
        rows: &Mask,
        projection: &Projection,
        budget: &Budget,
    ) -> Result<Self, Error> {
        let mut rows: Vec<u16> = rows.pick(&mut [0; BLOCK_ROWS]).iter().map(|row| row as u16).collect();
        if projection.order == RowOrder::Descending {
            rows.reverse();
        }
        rows.truncate(projection.limit.end());
        let (pick, segment) = (Pick::Rows(&rows), &slice.segment);
        let names = projection.columns.clone().unwrap_or_else(|| segment.names().cloned().collect());

        let (mut signature, mut columns, mut memory) = (Vec::new(), Vec::new(), budget.reservation());
        for name in names.iter() {
            if let Some((_, column)) = computed.iter().find(|(own, _)| own == name) {
                signature.push((name.clone(), Some(Kind::Computed(column.kind))));
                columns.push(column.read(block, pick, &mut memory)?);
                continue;
            }
            let (stored, of_states) = (segment.column(name)?, segment.states(name)?);
            let column = match stored {
                None if let Some(column) = of_states => states::read(column, block, pick, &mut memory)?,
                None => Vector::Long(vec![None; rows.len()]),
                Some(Column::Number(column)) => read_numbers(column, block, pick),
                Some(Column::String(column)) => read_strings(column, block, pick, &mut memory)?,
            };
            memory.grow(column.heap_bytes())?;
            let kind =
                stored.map(|_| Kind::Plain(column.kind())).or(of_states.map(|it| Kind::States(it.kind())));
            signature.push((name.clone(), kind));
            columns.push(column);
        }
        let times = segment.times()?.read_longs(block, pick, &mut [0; BLOCK_ROWS]).to_vec();
        Ok(Self { segment: slice.id.clone(), signature, columns, times, _memory: memory })
    }

    /// Whether both may be written in one batch. Only a scan in no order names its segments.
    pub fn is_like(&self, other: &Self, order: RowOrder) -> bool {
        self.signature == other.signature && (order != RowOrder::Any || self.segment == other.segment)
    }

    pub fn into_piece(self) -> Piece {
        Piece { range: 0..self.times.len(), rows: Arc::new(self) }
    }
}

fn read_numbers(column: &NumberColumn, block: usize, pick: Pick<'_>) -> Vector {
    fn unless_null<T: Copy>(values: &[T], pick: Pick<'_>, nulls: Option<Mask>) -> Vec<Option<T>> {
        let nulls = nulls.unwrap_or(Mask::NONE);
        values.iter().zip(pick.iter()).map(|(&value, row)| (!nulls.has(row)).then_some(value)).collect()
    }
    let nulls = column.nulls(block);
    match column.kind() {
        ColumnType::Long => {
            Vector::Long(unless_null(column.read_longs(block, pick, &mut [0; BLOCK_ROWS]), pick, nulls))
        }
        kind => Vector::Double(
            kind,
            unless_null(column.read_doubles(block, pick, &mut [0.0; BLOCK_ROWS]), pick, nulls),
        ),
    }
}

fn read_strings(
    column: &StringColumn,
    block: usize,
    pick: Pick<'_>,
    memory: &mut Reservation,
) -> Result<Vector, Error> {
    let (mut all, mut lists) = (Lists::default(), Lists::default());
    if column.is_multi_value() {
        column.read_lists(block, &mut all);
        pick.iter().for_each(|row| lists.push(all.row(row).iter().copied()));
    } else {
        lists.ids = column.read_ids(block, pick, &mut [0; BLOCK_ROWS]).to_vec();
        lists.ends.extend(1..=pick.len() as u32);
    }
    let (mut texts, mut cursor, before) = (Texts::default(), column.dictionary().cursor(), memory.bytes());
    for id in Vector::renumber(&mut lists.ids) {
        texts.push(cursor.get(id)?.unwrap_or_default());
        // A block of long values is refused as it grows, not after.
        memory.cover(before + texts.heap_bytes())?;
    }
    Ok(Vector::Text { texts, lists })
}
