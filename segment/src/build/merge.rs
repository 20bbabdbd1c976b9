//! Several segments as one.

use std::io::Write;

use dolmen_model::{ColumnType, Timestamp};

use super::flat::{Flat, parse_word, wrong_type};
use super::{Field, Source, Summary, WriteOptions};
use crate::{BLOCK_ROWS, Column, Error, Lists, NULL_ID, NumberColumn, Pick, Segment, StringColumn, Texts};

/// Writes the rows of `parts` as one segment with the columns `fields`.
///
/// A field is null in the rows of a part that lacks it. A part's strings are parsed where the field
/// is numeric, and any other difference of type is an error.
pub fn merge(
    parts: &[Segment],
    fields: &[Field],
    options: WriteOptions,
    out: &mut dyn Write,
) -> Result<Summary, Error> {
    let rows = u32::try_from(parts.iter().map(Segment::rows).sum::<usize>())
        .map_err(|_| Error::Unfit("the parts have too many rows for one segment".into()))?;
    let mut times = Vec::with_capacity(rows as usize);
    for part in parts {
        read_numbers(part.times()?, &mut times, &mut Vec::new());
    }
    super::write(&Parts { parts, fields, times }, fields, (0..rows).collect(), options.into(), out)
}

/// The rows of each part follow those of the one before.
struct Parts<'a> {
    parts: &'a [Segment],
    fields: &'a [Field],
    times: Vec<Timestamp>,
}

impl Source for Parts<'_> {
    fn times(&self) -> &[Timestamp] {
        &self.times
    }

    fn gather(&self, position: usize, rows: &[u32]) -> Result<Flat, Error> {
        let field = &self.fields[position];
        if field.kind == ColumnType::String {
            self.gather_strings(field, rows)
        } else {
            self.gather_numbers(field, rows)
        }
    }
}

impl Parts<'_> {
    fn gather_numbers(&self, field: &Field, rows: &[u32]) -> Result<Flat, Error> {
        let (mut words, mut is_null) =
            (Vec::with_capacity(self.times.len()), Vec::with_capacity(self.times.len()));
        for part in self.parts {
            let end = words.len() + part.rows();
            match part.column(&field.name)? {
                Some(Column::Number(column)) if column.kind() == field.kind => {
                    read_numbers(column, &mut words, &mut is_null);
                }
                Some(Column::String(column)) if !column.is_multi_value() => {
                    let parsed = parse_dictionary(column, field)?;
                    for_each_row(column, part.rows(), |ids| {
                        words.push(parsed[ids[0] as usize]);
                        is_null.push(ids[0] == NULL_ID);
                    });
                }
                Some(_) => return Err(wrong_type(field)),
                None => {
                    words.resize(end, 0);
                    is_null.resize(end, true);
                }
            }
        }
        Ok(Flat::numbers(rows.iter().map(|&row| (!is_null[row as usize]).then(|| words[row as usize]))))
    }

    fn gather_strings(&self, field: &Field, rows: &[u32]) -> Result<Flat, Error> {
        let mut texts = Texts::default();
        let mut all =
            Lists { ids: Vec::with_capacity(self.times.len()), ends: Vec::with_capacity(self.times.len()) };
        for part in self.parts {
            match part.column(&field.name)? {
                Some(Column::String(column)) => {
                    let before = texts.len() as u32;
                    for page in column.dictionary().pages() {
                        page?.iter().for_each(|text| texts.push(text));
                    }
                    let shift = |&id: &u32| if id == NULL_ID { NULL_ID } else { before + id };
                    for_each_row(column, part.rows(), |ids| all.push(ids.iter().map(shift)));
                }
                Some(Column::Number(_)) => return Err(wrong_type(field)),
                None => (0..part.rows()).for_each(|_| all.push([NULL_ID])),
            }
        }
        let (sorted, positions) = texts.sorted();
        drop(texts);
        let renumber = |&id: &u32| if id == NULL_ID { NULL_ID } else { positions[id as usize - 1] + 1 };
        let mut lists = Lists { ids: Vec::with_capacity(rows.len()), ends: Vec::with_capacity(rows.len()) };
        if all.is_multi_value() {
            rows.iter().for_each(|&row| lists.push(all.row(row as usize).iter().map(renumber)));
        } else {
            lists.ids.extend(rows.iter().map(|&row| renumber(&all.ids[row as usize])));
            lists.ends.extend(1..=rows.len() as u32);
        }
        Ok(Flat::Strings { sorted, lists })
    }
}

fn read_numbers(column: &NumberColumn, words: &mut Vec<i64>, is_null: &mut Vec<bool>) {
    for block in 0..column.block_count() {
        let all = Pick::Span(0, column.block_rows(block));
        words.extend_from_slice(column.read_words(block, all, &mut [0; BLOCK_ROWS]));
        let nulls = column.nulls(block);
        is_null.extend((0..all.len()).map(|row| nulls.as_ref().is_some_and(|nulls| nulls.has(row))));
    }
}

fn for_each_row(column: &StringColumn, rows: usize, mut visit: impl FnMut(&[u32])) {
    let mut lists = Lists::default();
    for block in 0..rows.div_ceil(BLOCK_ROWS) {
        column.read_lists(block, &mut lists);
        (0..lists.ends.len()).for_each(|row| visit(lists.row(row)));
    }
}

/// The word for each id.
fn parse_dictionary(column: &StringColumn, field: &Field) -> Result<Vec<i64>, Error> {
    let mut words = vec![0];
    for page in column.dictionary().pages() {
        for text in page?.iter() {
            words.push(parse_word(text, field)?);
        }
    }
    Ok(words)
}
