//! Rows in memory, by column, in the order in which they came.

use std::io::Write;

use dolmen_model::{ColumnType, Fold, Timestamp};
use foldhash::{HashMap, HashMapExt};

use super::flat::{Flat, double_word};
use super::{
    Field, Source, Summary, WORK_BYTES_PER_COLUMN, WORK_BYTES_PER_ROW, WriteOptions, state_work_bytes,
    string_work_bytes,
};
use crate::column::States;
use crate::sketch::StateType;
use crate::{Error, Interner, Lists, NULL_ID, Texts};

/// Collects rows. One row is always open: set its columns in any order, then commit or discard it.
/// Columns that are not set are null, and a value for a column of another type is a bug.
#[derive(Debug, Default)]
pub struct RowBuffer {
    fields: Vec<Field>,
    columns: Vec<Values>,
    /// By position, as far as the last column of states. The `columns` at those positions stay empty.
    states: Vec<Option<States>>,
    times: Vec<Timestamp>,
    notes: Option<String>,
}

/// A column grows only when it is set, so rows past its end are null.
#[derive(Debug)]
pub(super) enum Values {
    Numbers {
        words: Vec<i64>,
        is_null: Vec<bool>,
    },
    Strings {
        interner: Interner,
        /// For each row an id (an interned number plus one, or null), or [`LIST`] and a row of `lists`.
        cells: Vec<u32>,
        lists: Lists,
    },
}

pub(super) const LIST: u32 = 1 << 31;

impl Values {
    fn new(kind: ColumnType) -> Self {
        match kind {
            ColumnType::String => {
                Self::Strings { interner: Interner::default(), cells: Vec::new(), lists: Lists::default() }
            }
            _ => Self::Numbers { words: Vec::new(), is_null: Vec::new() },
        }
    }
}

#[inline]
fn put<T: Copy>(values: &mut Vec<T>, row: usize, value: T, null: T) {
    if values.len() != row {
        values.resize(row, null);
    }
    values.push(value);
}

impl RowBuffer {
    /// Adds a column, null in the rows so far, and returns its position.
    pub fn add_field(&mut self, field: Field) -> usize {
        self.columns.push(Values::new(field.kind));
        self.fields.push(field);
        self.fields.len() - 1
    }

    /// As [`add_field`](Self::add_field), for a column of states that rollup will
    /// [combine](StateType::combine) by `fold`.
    pub fn add_states(&mut self, name: &str, of: StateType, fold: Fold) -> usize {
        let column = self.add_field(Field { name: name.into(), kind: ColumnType::String, fold: Some(fold) });
        self.states.resize_with(column, || None);
        self.states.push(Some(States::new(of)));
        column
    }

    /// Attaches text to the segments and batches that are made of these rows. A merge keeps it if all
    /// its parts have the same.
    pub fn set_notes(&mut self, notes: Option<String>) {
        self.notes = notes;
    }

    pub(crate) fn notes(&self) -> Option<&str> {
        self.notes.as_deref()
    }

    pub(crate) fn states(&self, column: usize) -> Option<&States> {
        self.states.get(column)?.as_ref()
    }

    /// The columns, by position.
    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    pub(super) fn values(&self, column: usize) -> &Values {
        &self.columns[column]
    }

    /// How many rows are committed.
    pub fn rows(&self) -> usize {
        self.times.len()
    }

    /// The time of each committed row.
    pub fn times(&self) -> &[Timestamp] {
        &self.times
    }

    /// Sets a long column of the open row.
    #[inline]
    pub fn set_long(&mut self, column: usize, value: i64) {
        debug_assert_eq!(self.fields[column].kind, ColumnType::Long);
        self.set_word(column, value);
    }

    /// Sets a float or double column of the open row.
    #[inline]
    pub fn set_double(&mut self, column: usize, value: f64) {
        debug_assert!(matches!(self.fields[column].kind, ColumnType::Float | ColumnType::Double));
        self.set_word(column, double_word(value, self.fields[column].kind));
    }

    #[inline]
    fn set_word(&mut self, column: usize, word: i64) {
        let Values::Numbers { words, is_null } = &mut self.columns[column] else {
            panic!("not a number column")
        };
        put(words, self.times.len(), word, 0);
        put(is_null, self.times.len(), false, true);
    }

    /// Sets a string column of the open row.
    #[inline]
    pub fn set_text(&mut self, column: usize, value: &str) {
        let Values::Strings { interner, cells, .. } = &mut self.columns[column] else {
            panic!("not a string column")
        };
        put(cells, self.times.len(), interner.intern(value) + 1, NULL_ID);
    }

    /// Sets a column of states in the open row. No bytes are no state.
    pub fn set_state(&mut self, column: usize, state: &[u8]) {
        let Some(Some(states)) = self.states.get_mut(column) else { panic!("not a column of states") };
        states.resize(self.times.len());
        states.push(state);
    }

    /// Sets a string column of the open row to several values, kept in this order. None at all is null.
    pub fn set_texts<'a>(&mut self, column: usize, values: impl IntoIterator<Item = Option<&'a str>>) {
        let Values::Strings { interner, cells, lists } = &mut self.columns[column] else {
            panic!("not a string column")
        };
        let start = lists.ids.len();
        lists
            .ids
            .extend(values.into_iter().map(|value| value.map_or(NULL_ID, |text| interner.intern(text) + 1)));
        let cell = if lists.ids.len() - start > 1 {
            lists.ends.push(lists.ids.len() as u32);
            LIST | (lists.ends.len() as u32 - 1)
        } else {
            lists.ids.drain(start..).next().unwrap_or(NULL_ID)
        };
        put(cells, self.times.len(), cell, NULL_ID);
    }

    /// Sets a string column from the first row on, except in the rows that have no value here.
    pub fn amend_texts(
        &mut self,
        column: usize,
        values: impl ExactSizeIterator<Item = Option<impl AsRef<str>>>,
    ) {
        const EXPECTED_STRINGS_MAX: usize = 4_096;
        let Values::Strings { interner, cells, .. } = &mut self.columns[column] else {
            panic!("not a string column")
        };
        cells.resize(cells.len().max(values.len()), NULL_ID);
        interner.reserve(values.len().min(EXPECTED_STRINGS_MAX));
        for (cell, value) in cells.iter_mut().zip(values) {
            *cell = value.map_or(*cell, |value| interner.intern(value.as_ref()) + 1);
        }
        // Every reader of the buffer allows for a string that is there twice.
        interner.free_table();
    }

    /// Makes a column a long column, with these values from the first row on.
    pub fn replace_with_longs(&mut self, column: usize, values: impl Iterator<Item = Option<i64>>) {
        self.replace_with_words(column, ColumnType::Long, values);
    }

    /// Makes a column a float or double column, with these values from the first row on.
    pub fn replace_with_doubles(
        &mut self,
        column: usize,
        kind: ColumnType,
        values: impl Iterator<Item = Option<f64>>,
    ) {
        self.replace_with_words(column, kind, values.map(|value| Some(double_word(value?, kind))));
    }

    fn replace_with_words(
        &mut self,
        column: usize,
        kind: ColumnType,
        values: impl Iterator<Item = Option<i64>>,
    ) {
        let (words, is_null) = values.map(|value| (value.unwrap_or(0), value.is_none())).unzip();
        self.columns[column] = Values::Numbers { words, is_null };
        self.fields[column].kind = kind;
    }

    /// Keeps the open row, and opens the next.
    #[inline]
    pub fn commit_row(&mut self, time: Timestamp) {
        self.times.push(time);
    }

    /// Makes every column of the open row null again.
    pub fn discard_row(&mut self) {
        for column in &mut self.columns {
            match column {
                Values::Numbers { words, is_null } => {
                    words.truncate(self.times.len());
                    is_null.truncate(self.times.len());
                }
                Values::Strings { cells, .. } => cells.truncate(self.times.len()),
            }
        }
        self.states.iter_mut().flatten().for_each(|states| states.resize(self.times.len()));
    }

    /// Drops the rows and frees their memory. The fields stay.
    pub fn clear(&mut self) {
        self.times = Vec::new();
        self.columns = self.fields.iter().map(|field| Values::new(field.kind)).collect();
        self.states.iter_mut().flatten().for_each(|states| *states = States::new(states.of));
    }

    /// The memory held, and what writing it all would need besides. It takes time in the number of
    /// columns.
    pub fn bytes(&self) -> usize {
        let (mut held, mut most_string_work) = (self.times.capacity() * 8, 0);
        for column in &self.columns {
            match column {
                Values::Numbers { words, is_null } => held += words.capacity() * 8 + is_null.capacity(),
                Values::Strings { interner, cells, lists } => {
                    held += interner.heap_bytes()
                        + 4 * (cells.capacity() + lists.ids.capacity() + lists.ends.capacity());
                    let texts = interner.texts();
                    let work =
                        string_work_bytes(cells.len() + lists.ids.len(), texts.len(), texts.text_bytes());
                    most_string_work = most_string_work.max(work);
                }
            }
        }
        for States { ends, bytes, .. } in self.states.iter().flatten() {
            held += ends.capacity() * size_of::<usize>() + bytes.capacity();
            most_string_work = most_string_work.max(state_work_bytes(self.rows(), bytes.len()));
        }
        held + self.rows() * WORK_BYTES_PER_ROW
            + self.columns.len() * WORK_BYTES_PER_COLUMN
            + most_string_work
    }

    /// Writes some of the rows as one segment.
    pub fn write(&self, rows: &[u32], options: WriteOptions, out: &mut dyn Write) -> Result<Summary, Error> {
        super::write(self, &self.fields, rows.to_vec(), options.into(), out)
    }
}

impl Source for RowBuffer {
    fn times(&self) -> &[Timestamp] {
        &self.times
    }

    fn notes(&self) -> Option<&str> {
        self.notes.as_deref()
    }

    fn gather(&self, position: usize, rows: &[u32]) -> Result<Flat, Error> {
        if let Some(states) = self.states(position) {
            return Ok(Flat::States(states.pick(rows)));
        }
        let rows = rows.iter().map(|&row| row as usize);
        Ok(match &self.columns[position] {
            Values::Numbers { words, is_null } => {
                Flat::numbers(rows.map(|row| (is_null.get(row) == Some(&false)).then(|| words[row])))
            }
            Values::Strings { interner, cells, lists } => {
                let mut gathered =
                    Lists { ids: Vec::with_capacity(rows.len()), ends: Vec::with_capacity(rows.len()) };
                for cell in rows.map(|row| cells.get(row).copied().unwrap_or(NULL_ID)) {
                    match cell & LIST {
                        0 => gathered.push([cell]),
                        _ => gathered.push(lists.row((cell ^ LIST) as usize).iter().copied()),
                    }
                }
                let sorted = sort_ids(&mut gathered.ids, interner.texts());
                Flat::Strings { sorted, lists: gathered }
            }
        })
    }
}

/// Makes a sorted dictionary of the strings that `ids` use, and renumbers `ids` for it. The time
/// taken follows the number of ids, however many other strings the buffer has.
pub(super) fn sort_ids(ids: &mut [u32], texts: &Texts) -> Texts {
    const DENSE_STRINGS_PER_ID_MAX: usize = 16;
    let mut used = Vec::new();
    let mut renumber = |id: &mut u32, known: &mut u32| {
        if *known == NULL_ID {
            used.push(*id - 1);
            *known = used.len() as u32;
        }
        *id = *known;
    };
    let is_dense = texts.len() <= ids.len() * DENSE_STRINGS_PER_ID_MAX;
    let present = ids.iter_mut().filter(|id| **id != NULL_ID);
    if is_dense {
        let mut known = vec![NULL_ID; texts.len() + 1];
        present.for_each(|id| renumber(id, &mut known[*id as usize]));
    } else {
        let mut known = HashMap::new();
        present.for_each(|id| renumber(id, known.entry(*id).or_insert(NULL_ID)));
    }
    let (sorted, positions) = texts.select(used.into_iter().map(|number| number as usize)).sorted();
    ids.iter_mut().filter(|id| **id != NULL_ID).for_each(|id| *id = positions[*id as usize - 1] + 1);
    sorted
}
