//! Virtual columns of numbers.

use std::sync::Arc;

use dolmen_model::ColumnType;
use dolmen_segment::{BLOCK_ROWS, Column, Computation, Lists, Mask, NumberColumn, Words};

use super::inputs::Inputs;
use crate::Error;
use crate::expr::{Dictionaries, Expression, OneText, Program, Value};
use crate::runtime::{Reservation, check_awaited, fail};

struct Numbers {
    expression: Arc<Expression>,
    kind: ColumnType,
    inputs: Inputs,
    method: Method,
    _memory: Reservation,
}

enum Method {
    Program(Box<Program>),
    /// From the result for each id of the only column, or `None` where that fails.
    ByValue(Vec<Option<Option<i64>>>),
    ByRow,
}

pub fn of(
    expression: &Arc<Expression>,
    kind: ColumnType,
    inputs: Inputs,
    mut memory: Reservation,
) -> Result<Column, Error> {
    /// Each thread that reads the column keeps a block of it. Few share one segment.
    const KEPT_BLOCKS: usize = 4;
    memory.grow(KEPT_BLOCKS * BLOCK_ROWS * size_of::<i64>())?;
    let gives_numbers = expression.typed(inputs.kinds()).kind != Some(ColumnType::String);
    let program = if gives_numbers { inputs.program(expression)? } else { None };
    let method = match (program, inputs.mapped_strings(expression)) {
        (Some(program), _) => Method::Program(program.into()),
        // The results for the values of one row would be joined into one array.
        (None, Some(column)) if !(column.is_multi_value() && expression.typed(inputs.kinds()).is_array) => {
            let ids = column.dictionary().id_count() as usize;
            memory.grow(ids * size_of::<Option<i64>>())?;
            let mut words = vec![None; ids];
            inputs.for_each_text(0, &mut |id, text| {
                words[id as usize] = expression.value(&OneText(text)).ok().map(|value| value.to_word(kind));
                Ok(())
            })?;
            Method::ByValue(words)
        }
        (None, _) => Method::ByRow,
    };
    let rows = inputs.rows;
    let numbers = Numbers { expression: expression.clone(), kind, inputs, method, _memory: memory };
    Ok(Column::Number(NumberColumn::computed(kind, rows, Box::new(numbers)).into()))
}

impl Computation for Numbers {
    fn block(&self, block: usize) -> Words {
        self.compute(block).unwrap_or_else(|error| {
            fail(error);
            Words::null(self.inputs.block_rows(block))
        })
    }

    fn fail(&self, block: usize, row: usize) {
        fail(self.inputs.load(block).map_or_else(|error| error, |block| block.error(&self.expression, row)));
    }
}

impl Numbers {
    fn compute(&self, block: usize) -> Result<Words, Error> {
        let (wanted, rows) = (self.inputs.wanted.rows(block)?, self.inputs.block_rows(block));
        match (&self.method, self.inputs.only_strings()) {
            _ if wanted.is_empty() => Ok(Words::null(rows)),
            (Method::Program(program), _) => {
                let mut values = self.inputs.run(program, &self.expression, block, &wanted)?;
                // Only floats, and what is always null, are not of the program's type.
                if self.kind != program.kind() {
                    let convert = |word| Value::of_word(word, program.kind()).to_word(self.kind).unwrap_or(0);
                    values.words.iter_mut().for_each(|word| *word = convert(*word));
                }
                Ok(values)
            }
            (Method::ByValue(words), Some(column)) => {
                let mut lists = Lists::default();
                column.read_lists(block, &mut lists);
                by_row(rows, &wanted, |row| Ok(self.of_values(lists.row(row), words)))
            }
            _ => {
                let block = self.inputs.load(block)?;
                by_row(rows, &wanted, |row| {
                    check_awaited()?;
                    Ok(block.value(&self.expression, row).ok().map(|value| value.to_word(self.kind)))
                })
            }
        }
    }

    /// As in Druid, several numbers are no number, but several truths are true if one is.
    fn of_values(&self, ids: &[u32], words: &[Option<Option<i64>>]) -> Option<Option<i64>> {
        if let [id] = ids {
            return words[*id as usize];
        }
        let mut truth = Some(0);
        for &id in ids {
            truth = match (truth, words[id as usize]?) {
                (Some(1), _) | (_, Some(1)) => Some(1),
                (truth, other) => truth.and(other),
            };
        }
        Some(truth.filter(|_| self.expression.is_truth()))
    }
}

/// `word` gives `None` for a row that fails.
fn by_row(
    rows: usize,
    wanted: &Mask,
    word: impl Fn(usize) -> Result<Option<Option<i64>>, Error>,
) -> Result<Words, Error> {
    let (mut values, mut present) = (Words::null(rows), Mask::NONE);
    for row in wanted.pick(&mut [0; BLOCK_ROWS]).iter() {
        match word(row)? {
            Some(None) => continue,
            Some(Some(word)) => values.words[row] = word,
            None => values.failed.insert(row),
        }
        present.insert(row);
    }
    values.nulls &= &!&present;
    Ok(values)
}
