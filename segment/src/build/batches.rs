//! Several batches as one segment.

use std::io::Write;
use std::sync::{Arc, OnceLock};

use dolmen_model::{ColumnType, Timestamp};

use super::flat::{Flat, wrong_type};
use super::{Field, Source, Style, Summary, common_notes, encode_column};
use crate::batch::Values;
use crate::column::{States, encode_numbers};
use crate::sketch::{StateKind, StateType};
use crate::{Batch, Error, Interner, Lists, NULL_ID};

/// Writes the rows of `batches` as one [temporary](super::WriteOptions::temporary) segment with the
/// columns `fields`, not rolled up. Rows of equal time stay in the order given.
///
/// A field is null in the rows of a batch that lacks it, and a difference of type is an error.
pub fn write_batches(
    batches: &[Arc<Batch>],
    fields: &[Field],
    out: &mut dyn Write,
) -> Result<Summary, Error> {
    let rows = count_rows(batches)?;
    let source = Batches { batches, fields, times: read_times(batches, rows as usize) };
    let style = Style { rollup: false, sorts_ties: false, temporary: true };
    super::write(&source, fields, (0..rows).collect(), style, out)
}

struct Batches<'a> {
    batches: &'a [Arc<Batch>],
    fields: &'a [Field],
    times: Vec<Timestamp>,
}

impl Source for Batches<'_> {
    fn times(&self) -> &[Timestamp] {
        &self.times
    }

    fn notes(&self) -> Option<&str> {
        common_notes(self.batches.iter().map(|batch| batch.notes()))
    }

    fn gather(&self, position: usize, rows: &[u32]) -> Result<Flat, Error> {
        Ok(read_column(self.batches, &self.fields[position], self.times.len())?.pick(rows))
    }
}

/// The segment that [`write_batches`] would write, a column at a time and only on demand.
pub(crate) struct Unwritten {
    pub rows: u32,
    batches: Vec<Arc<Batch>>,
    fields: Vec<Field>,
    /// The rows in order of time.
    order: OnceLock<Vec<u32>>,
}

impl Unwritten {
    pub fn new(batches: Vec<Arc<Batch>>, fields: Vec<Field>) -> Result<Self, Error> {
        super::check_fields(&fields)?;
        Ok(Self { rows: count_rows(&batches)?, batches, fields, order: OnceLock::new() })
    }

    pub fn notes(&self) -> Option<&str> {
        common_notes(self.batches.iter().map(|batch| batch.notes()))
    }

    /// Encodes the column at `position`, where time is first.
    pub fn encode(&self, position: usize) -> Result<Vec<u8>, Error> {
        let (rows, mut bytes) = (self.rows as usize, Vec::new());
        let order = self.order.get_or_init(|| {
            let (times, mut order) = (read_times(&self.batches, rows), Vec::from_iter(0..self.rows));
            order.sort_by_key(|&row| times[row as usize]);
            order
        });
        if let Some(field) = position.checked_sub(1).map(|position| &self.fields[position]) {
            encode_column(
                &read_column(&self.batches, field, rows)?.pick(order),
                field.kind,
                true,
                &mut bytes,
            )?;
        } else {
            let times = read_times(&self.batches, rows);
            let times: Vec<Timestamp> = order.iter().map(|&row| times[row as usize]).collect();
            encode_numbers(ColumnType::Long, &times, &vec![false; rows], &mut bytes);
        }
        Ok(bytes)
    }
}

fn count_rows(batches: &[Arc<Batch>]) -> Result<u32, Error> {
    u32::try_from(batches.iter().map(|batch| batch.rows()).sum::<usize>())
        .map_err(|_| Error::Unfit("the batches have too many rows for one segment".into()))
}

fn read_times(batches: &[Arc<Batch>], rows: usize) -> Vec<Timestamp> {
    let mut times = Vec::with_capacity(rows);
    batches.iter().for_each(|batch| batch.append_times(&mut times));
    times
}

/// The kind of states that a field has in these batches, if it has any.
pub(crate) fn state_kind(batches: &[Arc<Batch>], field: &Field) -> Option<StateKind> {
    field.fold.filter(|_| field.kind == ColumnType::String)?;
    batches.iter().find_map(|batch| batch.state_kind(&field.name))
}

/// All the rows, batch after batch.
fn read_column(batches: &[Arc<Batch>], field: &Field, rows: usize) -> Result<Flat, Error> {
    let mut hint = 0;
    let columns = batches.iter().map(|batch| (batch.rows(), batch.column(&field.name, &mut hint)));
    if let Some(kind) = state_kind(batches, field) {
        let mut states = States::new(StateType { kind, size: 0 });
        for (count, column) in columns {
            match column {
                Some((_, Values::States(more))) if more.of.kind == kind => more.append_to(&mut states),
                Some(_) => return Err(wrong_type(field)),
                None => states.resize(states.ends.len() + count),
            }
        }
        return Ok(Flat::States(states));
    }
    if field.kind != ColumnType::String {
        let (mut words, mut is_null) = (Vec::with_capacity(rows), vec![false; rows]);
        for (count, column) in columns {
            let is_null = &mut is_null[words.len()..][..count];
            match column {
                Some((kind, Values::Numbers(numbers))) if kind == field.kind => {
                    numbers.append_words(&mut words);
                    numbers.mark_nulls(is_null);
                }
                Some(_) => return Err(wrong_type(field)),
                None => {
                    words.resize(words.len() + count, 0);
                    is_null.fill(true);
                }
            }
        }
        return Ok(Flat::Numbers { words, is_null });
    }
    let (mut interner, mut map) = (Interner::default(), Vec::new());
    let mut lists = Lists { ids: Vec::with_capacity(rows), ends: Vec::with_capacity(rows) };
    for (count, column) in columns {
        match column {
            Some((_, Values::Strings(strings))) => strings.append_to(&mut lists, &mut interner, &mut map),
            Some(_) => return Err(wrong_type(field)),
            None => (0..count).for_each(|_| lists.push([NULL_ID])),
        }
    }
    Ok(Flat::strings(interner.texts(), lists))
}
