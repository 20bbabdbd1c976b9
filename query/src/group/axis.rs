//! A dimension as an axis of a [grid](super::grid).

use dolmen_model::ColumnType;
use dolmen_segment::{BLOCK_ROWS, NULL_ID, NumberColumn, Pick};
use multiversion::multiversion;

use super::Keys;
use super::dimension::{BoundDimension, Strings, long_extremes};
use crate::Error;

/// Longs that lie further apart in one block are likely to be others in the next.
const LONGS_MAX: u64 = BLOCK_ROWS as u64 / 2;

/// A range of dictionary ids or of longs, whose places count from zero. A null long comes after them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Axis {
    pub first: i64,
    last: i64,
    has_null: bool,
}

impl Axis {
    pub fn len(self) -> usize {
        let values = usize::try_from(self.last.abs_diff(self.first)).unwrap_or(usize::MAX);
        values.saturating_add(1 + usize::from(self.has_null))
    }

    pub fn hull(self, other: Self) -> Self {
        let (first, last) = (self.first.min(other.first), self.last.max(other.last));
        Self { first, last, has_null: self.has_null || other.has_null }
    }
}

impl BoundDimension {
    fn strings(&self) -> Option<&Strings> {
        match self {
            Self::Strings(strings) => Some(strings),
            Self::Extracted(extractor) => extractor.plain_strings(),
            Self::Absent | Self::Numbers(..) => None,
        }
    }

    /// An axis that holds the values of `block`, if it can have one.
    pub fn axis(&self, block: usize) -> Option<Axis> {
        match self {
            Self::Absent => Some(Axis { first: 0, last: 0, has_null: false }),
            Self::Numbers(column, _) if column.kind() == ColumnType::Long => {
                let (first, last) =
                    long_extremes(column, block).filter(|it| it.1.abs_diff(it.0) < LONGS_MAX)?;
                Some(Axis { first, last, has_null: column.value_count(block) != column.block_rows(block) })
            }
            _ => {
                let column = &self.strings()?.column;
                let (first, count) = (*column.id_range(block).start(), column.dictionary().id_count());
                Some(Axis { first: first.min(NULL_ID + 1).into(), last: (count - 1).into(), has_null: false })
            }
        }
    }

    /// The place on `axis` of each picked row, plus the number that comes with them. It has no lists.
    pub fn read_places<'a>(
        &self,
        block: usize,
        pick: Pick<'_>,
        axis: Axis,
        out: &'a mut [u32; BLOCK_ROWS],
    ) -> (&'a [u32], u32) {
        match (self, self.strings()) {
            (_, Some(strings)) => (strings.column.read_ids(block, pick, out), axis.first as u32),
            (Self::Numbers(column, _), _) => (read_longs(column, block, pick, axis, out), 0),
            _ => (&[], 0),
        }
    }

    /// Replaces places on `axis` with the ids of `keys`.
    pub fn identify(&self, axis: Axis, keys: &Keys, places: &mut [u32]) -> Result<(), Error> {
        if let Some(strings) = self.strings() {
            places.iter_mut().for_each(|place| *place += axis.first as u32);
            return strings.translate(keys, places);
        }
        let (mut known, mut writer) = (vec![None; axis.len()], keys.writer());
        for place in places {
            let long = axis.first.checked_add((*place).into()).filter(|&long| long <= axis.last);
            *place = match (long, &mut known[*place as usize]) {
                (_, Some(id)) => *id,
                (Some(long), id) if !matches!(self, Self::Absent) => *id.insert(writer.long(long)?),
                _ => NULL_ID,
            };
        }
        Ok(())
    }
}

fn read_longs<'a>(
    column: &NumberColumn,
    block: usize,
    pick: Pick<'_>,
    axis: Axis,
    out: &'a mut [u32; BLOCK_ROWS],
) -> &'a [u32] {
    let (out, last) = (&mut out[..pick.len()], axis.len() as u32 - 1);
    place(column.read_longs(block, pick, &mut [0; BLOCK_ROWS]), axis.first, out);
    if let Some(nulls) = column.nulls(block) {
        nulls.places_in(pick).pick(&mut [0; BLOCK_ROWS]).iter().for_each(|place| out[place] = last);
    }
    out
}

#[multiversion(targets = "simd")]
fn place(longs: &[i64], first: i64, out: &mut [u32]) {
    for (out, &long) in out.iter_mut().zip(longs) {
        *out = (long as u32).wrapping_sub(first as u32);
    }
}
