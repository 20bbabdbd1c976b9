//! The columns of one segment that a virtual column is computed from.

use std::cell::Cell;
use std::sync::{Arc, OnceLock};

use dolmen_model::ColumnType;
use dolmen_segment::{
    BLOCK_ROWS, Column, Lists, Mask, NULL_ID, NumberColumn, Pick, Segment, StringColumn, Texts, Words,
};

use super::Once;
use super::wanted::Wanted;
use crate::Error;
use crate::expr::{Dictionaries, Expression, Program, Row, Slot, Value, Visit, cell};
use crate::runtime::{Budget, Reservation, check_awaited};

pub struct Inputs {
    pub rows: usize,
    pub wanted: Arc<Wanted>,
    pub budget: Budget,
    columns: Vec<Input>,
    kinds: Vec<Option<ColumnType>>,
}

enum Input {
    Absent,
    Numbers(Arc<NumberColumn>),
    Strings(Strings),
}

struct Strings {
    column: Arc<StringColumn>,
    /// For each id, whether a wanted row may have it.
    used: Once<(Vec<bool>, Reservation)>,
    /// The string of each of those ids, for the row evaluator.
    texts: Once<(Texts, Reservation)>,
}

impl Inputs {
    pub fn new(
        names: &[String],
        segment: &Segment,
        wanted: Arc<Wanted>,
        budget: &Budget,
    ) -> Result<Self, Error> {
        let open = |name: &String| {
            Ok::<_, Error>(match segment.column(name)? {
                None => (Input::Absent, None),
                Some(Column::Number(column)) => (Input::Numbers(column.clone()), Some(column.kind())),
                Some(Column::String(column)) => {
                    let strings =
                        Strings { column: column.clone(), used: OnceLock::new(), texts: OnceLock::new() };
                    (Input::Strings(strings), Some(ColumnType::String))
                }
            })
        };
        let (columns, kinds) = names.iter().map(open).collect::<Result<_, _>>()?;
        Ok(Self { rows: segment.rows(), wanted, budget: budget.clone(), columns, kinds })
    }

    /// The type of each column that is present.
    pub fn kinds(&self) -> &[Option<ColumnType>] {
        &self.kinds
    }

    pub fn block_rows(&self, block: usize) -> usize {
        BLOCK_ROWS.min(self.rows - block * BLOCK_ROWS)
    }

    /// The only column, if it holds strings.
    pub fn only_strings(&self) -> Option<&StringColumn> {
        if let [Input::Strings(strings)] = &self.columns[..] { Some(&strings.column) } else { None }
    }

    /// The only column, if it holds strings and `expression` takes them one at a time.
    pub fn mapped_strings(&self, expression: &Expression) -> Option<&StringColumn> {
        self.only_strings().filter(|column| !column.is_multi_value() || expression.maps(0))
    }

    /// A program for `expression`, if it can have one.
    pub fn program(&self, expression: &Expression) -> Result<Option<Program>, Error> {
        let is_multi_value =
            |input: &Input| matches!(input, Input::Strings(it) if it.column.is_multi_value());
        match self.columns.iter().any(is_multi_value) {
            true => Ok(None),
            false => Program::new(expression, &self.kinds, self, &self.budget),
        }
    }

    /// Runs a program over the `wanted` rows of a block. The others are null.
    pub fn run(
        &self,
        program: &Program,
        expression: &Expression,
        block: usize,
        wanted: &Mask,
    ) -> Result<Words, Error> {
        /// Up to this many rows are cheaper to pick out than to compute with all between them.
        const SPARSE_ROWS_MAX: usize = BLOCK_ROWS / 8;
        let (rows, count, mut buffer) = (self.block_rows(block), wanted.count(), [0; BLOCK_ROWS]);
        let is_sparse = count <= SPARSE_ROWS_MAX;
        let pick = if is_sparse { wanted.pick(&mut buffer) } else { Pick::Span(0, rows) };
        let _memory = self.reserve_block(pick)?;
        let read = |input: &Input| match input {
            Input::Absent => Words::of(Vec::new()),
            Input::Numbers(column) => column.read_marked(block, pick),
            Input::Strings(strings) => read_ids(&strings.column, block, pick),
        };
        let inputs: Vec<Words> = self.columns.iter().map(read).collect();
        if !is_sparse {
            return program.run(expression, inputs, rows, wanted);
        }
        let (picked, mut all) =
            (program.run(expression, inputs, count, &Mask::span(0, count))?, Words::null(rows));
        let mut values = Mask::NONE;
        for (at, row) in pick.iter().enumerate().filter(|&(at, _)| !picked.nulls.has(at)) {
            all.words[row] = picked.words[at];
            values.insert(row);
            if picked.failed.has(at) {
                all.failed.insert(row);
            }
        }
        all.nulls &= &!&values;
        Ok(all)
    }

    /// Room for the rows of each column, if the columns are so many that it matters.
    fn reserve_block(&self, pick: Pick<'_>) -> Result<Option<Reservation>, Error> {
        const UNCOUNTED_COLUMNS_MAX: usize = 8;
        let mut memory = (self.columns.len() > UNCOUNTED_COLUMNS_MAX).then(|| self.budget.reservation());
        let bytes = self.columns.len() * (size_of::<Words>() + size_of::<i64>() * pick.len());
        memory.iter_mut().try_for_each(|memory| memory.grow(bytes))?;
        Ok(memory)
    }

    /// A block for the row evaluator.
    pub fn load(&self, block: usize) -> Result<Block<'_>, Error> {
        let all = Pick::Span(0, self.block_rows(block));
        let memory = self.reserve_block(all)?;
        let load = |slot: Slot| {
            Ok(match &self.columns[slot] {
                Input::Absent => Loaded::Absent,
                Input::Numbers(column) => Loaded::Numbers(column, column.read_marked(block, all).into()),
                Input::Strings(strings) => {
                    let (texts, mut lists) =
                        (strings.texts.get_or_init(|| self.decode(slot)), Lists::default());
                    strings.column.read_lists(block, &mut lists);
                    Loaded::Strings(&texts.as_ref().map_err(Error::clone)?.0, lists)
                }
            })
        };
        let columns = (0..self.columns.len()).map(load).collect::<Result<_, Error>>()?;
        Ok(Block { number: block, columns, _memory: memory })
    }

    /// Finding each row's string in the dictionary would decode a page for each.
    fn decode(&self, slot: Slot) -> Result<(Texts, Reservation), Error> {
        let (mut texts, mut memory) = (Texts::default(), self.budget.reservation());
        self.for_each_text(slot, &mut |id, text| {
            (texts.len() + 1..id as usize).for_each(|_| texts.push(""));
            text.into_iter().for_each(|text| texts.push(text));
            memory.cover(2 * texts.heap_bytes())
        })?;
        Ok((texts, memory))
    }

    fn find_used(&self, column: &StringColumn) -> Result<(Vec<bool>, Reservation), Error> {
        /// Computing a value costs about as much as looking at the ids of this many rows.
        const ROWS_PER_VALUE: usize = 256;
        let (count, mut memory) = (column.dictionary().id_count() as usize, self.budget.reservation());
        memory.grow(count)?;
        let takes_all = count <= self.rows / ROWS_PER_VALUE;
        let (mut used, mut lists) = (vec![takes_all; count], Lists::default());
        for block in 0..if takes_all { 0 } else { self.rows.div_ceil(BLOCK_ROWS) } {
            let rows = self.wanted.rows(block)?;
            if !rows.is_empty() {
                column.read_lists(block, &mut lists);
            }
            for row in rows.pick(&mut [0; BLOCK_ROWS]).iter() {
                lists.row(row).iter().for_each(|&id| used[id as usize] = true);
            }
        }
        Ok((used, memory))
    }
}

impl Dictionaries for Inputs {
    fn for_each_text(&self, slot: Slot, visit: Visit<'_>) -> Result<(), Error> {
        let Input::Strings(Strings { column, used, .. }) = &self.columns[slot] else { return Ok(()) };
        let (used, _) = used.get_or_init(|| self.find_used(column)).as_ref().map_err(Error::clone)?;
        let mut cursor = column.dictionary().cursor();
        (NULL_ID..).zip(used).filter(|(_, is_used)| **is_used).try_for_each(|(id, _)| {
            check_awaited()?;
            visit(id, cursor.get(id)?)
        })
    }
}

fn read_ids(column: &StringColumn, block: usize, pick: Pick<'_>) -> Words {
    Words::of(column.read_ids(block, pick, &mut [0; BLOCK_ROWS]).iter().map(|&id| id.into()).collect())
}

pub struct Block<'a> {
    number: usize,
    columns: Vec<Loaded<'a>>,
    _memory: Option<Reservation>,
}

enum Loaded<'a> {
    Absent,
    Numbers(&'a NumberColumn, Box<Words>),
    Strings(&'a Texts, Lists),
}

/// Why a row has no value.
pub enum Failure<'a> {
    Own(Error),
    /// It needs the value of another virtual column, which failed.
    Of(&'a NumberColumn),
}

impl<'a> Block<'a> {
    /// The value of `expression` in a wanted row.
    pub fn value(&self, expression: &'a Expression, row: usize) -> Result<Value<'a>, Failure<'a>> {
        let row = BlockRow { block: self, row, failed: Cell::new(None) };
        let value = expression.value(&row);
        row.failed.get().map_or(value.map_err(Failure::Own), |column| Err(Failure::Of(column)))
    }

    /// The error of a row that is known to fail.
    pub fn error(&self, expression: &'a Expression, row: usize) -> Error {
        match self.value(expression, row) {
            Err(Failure::Own(error)) => return error,
            // Reading the row makes that column fail the step.
            Err(Failure::Of(column)) => {
                _ = column.read_words(self.number, Pick::Span(row, row + 1), &mut [0; _])
            }
            Ok(_) => {}
        }
        check_awaited()
            .err()
            .unwrap_or_else(|| Error::Internal("an expression failed without a cause".into()))
    }

    /// The row's value of the only column.
    pub fn only(&self, row: usize) -> Result<Value<'a>, Error> {
        let row = BlockRow { block: self, row, failed: Cell::new(None) };
        let value = row.value(0);
        if let Some(column) = row.failed.get() {
            column.read_words(self.number, Pick::Span(row.row, row.row + 1), &mut [0; _]);
        }
        check_awaited().map(|()| value)
    }
}

struct BlockRow<'b, 'a> {
    block: &'b Block<'a>,
    row: usize,
    /// The first column that was read and has no value here.
    failed: Cell<Option<&'a NumberColumn>>,
}

impl<'a> Row<'a> for BlockRow<'_, 'a> {
    fn value(&self, slot: Slot) -> Value<'a> {
        match &self.block.columns[slot] {
            Loaded::Absent => Value::Null,
            Loaded::Numbers(_, values) if values.nulls.has(self.row) => Value::Null,
            Loaded::Numbers(column, values) if values.failed.has(self.row) => {
                self.failed.set(self.failed.get().or(Some(*column)));
                Value::Null
            }
            Loaded::Numbers(column, values) => Value::of_word(values.words[self.row], column.kind()),
            Loaded::Strings(texts, lists) => cell(texts, lists.row(self.row)),
        }
    }

    fn may_have_several(&self, slot: Slot) -> bool {
        matches!(&self.block.columns[slot], Loaded::Strings(_, lists) if lists.ids.len() > lists.ends.len())
    }
}
