//! Copying a buffer's columns into a [`Batch`](crate::Batch).

use std::borrow::Cow;

use dolmen_model::ColumnType;

use super::buffer::{LIST, Values};
use super::flat::{parse_word, wrong_type};
use crate::batch::{put_numbers, put_strings};
use crate::{Error, Field, Lists, NULL_ID, RowBuffer, Texts};

impl RowBuffer {
    /// Appends the committed rows of `column`, as `field`, to a batch's sections.
    pub(crate) fn put_column(
        &self,
        column: usize,
        field: &Field,
        body: &mut Vec<u8>,
        text: &mut String,
    ) -> Result<(), Error> {
        let rows = self.rows();
        match self.values(column) {
            Values::Numbers { .. } if self.fields()[column].kind != field.kind => {
                return Err(wrong_type(field));
            }
            Values::Numbers { words, is_null } if words.len() >= rows => {
                put_numbers(field.kind, &words[..rows], &is_null[..rows], body);
            }
            Values::Numbers { words, is_null } => {
                put_numbers(field.kind, &padded(words, rows, 0), &padded(is_null, rows, true), body);
            }
            Values::Strings { interner, cells, lists } => {
                let mut lists = expand(padded(cells, rows, NULL_ID), lists);
                let strings = keep_used(&mut lists.ids, interner.texts());
                if field.kind == ColumnType::String {
                    put_strings(&strings, &lists, body, text);
                } else if lists.ids.len() > rows {
                    return Err(wrong_type(field));
                } else {
                    let parsed = strings.iter().map(|string| parse_word(string, field));
                    let parsed: Vec<i64> = [Ok(0)].into_iter().chain(parsed).collect::<Result<_, _>>()?;
                    let words: Vec<i64> = lists.ids.iter().map(|&id| parsed[id as usize]).collect();
                    let is_null: Vec<bool> = lists.ids.iter().map(|&id| id == NULL_ID).collect();
                    put_numbers(field.kind, &words, &is_null, body);
                }
            }
        }
        Ok(())
    }
}

fn padded<T: Copy>(values: &[T], rows: usize, null: T) -> Vec<T> {
    let mut padded = Vec::with_capacity(rows);
    padded.extend_from_slice(&values[..rows.min(values.len())]);
    padded.resize(rows, null);
    padded
}

/// The ids of each cell. There are no ends if the column has no list.
fn expand(cells: Vec<u32>, lists: &Lists) -> Lists {
    if lists.ends.is_empty() {
        return Lists { ids: cells, ends: Vec::new() };
    }
    let mut expanded = Lists::default();
    for cell in cells {
        match cell & LIST {
            0 => expanded.push([cell]),
            _ => expanded.push(lists.row((cell ^ LIST) as usize).iter().copied()),
        }
    }
    expanded
}

/// The strings that `ids` use, for which they are renumbered. Discarded rows leave others behind.
fn keep_used<'a>(ids: &mut [u32], texts: &'a Texts) -> Cow<'a, Texts> {
    // Strings are numbered as they come, so if none is skipped each id is at most one above those before.
    let (highest, skips) = ids
        .iter()
        .fold((NULL_ID, false), |(highest, skips), &id| (highest.max(id), skips | (id > highest + 1)));
    if !skips && highest as usize == texts.len() {
        return Cow::Borrowed(texts);
    }
    let (mut used, mut known) = (Vec::new(), vec![NULL_ID; texts.len() + 1]);
    for id in ids.iter_mut().filter(|id| **id != NULL_ID) {
        if known[*id as usize] == NULL_ID {
            used.push(*id as usize - 1);
            known[*id as usize] = used.len() as u32;
        }
        *id = known[*id as usize];
    }
    Cow::Owned(texts.select(used.into_iter()))
}
