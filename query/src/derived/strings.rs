//! Virtual columns of strings. An array becomes several values in a row, and an empty one null.

use dolmen_segment::{BLOCK_ROWS, Interner, Lists, Mask, NULL_ID, Pick, StringColumn, Texts, Words};

use super::inputs::Inputs;
use crate::Error;
use crate::expr::{Dictionaries, Expression, OneText, Value};
use crate::runtime::{Reservation, check_awaited};

/// Stands among the ids of a value's results if it has none, as it failed.
const FAILED_ID: u32 = u32::MAX;

pub fn of(expression: &Expression, inputs: Inputs, memory: &mut Reservation) -> Result<StringColumn, Error> {
    let error =
        |block, row| inputs.load(block).map_or_else(|error| error, |block| block.error(expression, row));
    let mut results = Results::new(&inputs);
    if let Some(column) = inputs.mapped_strings(expression) {
        inputs.for_each_text(0, &mut |id, text| {
            results.skip_to(id as usize);
            match expression.value(&OneText(text)) {
                Ok(value) => results.push(value.items()),
                Err(_) => {
                    results.lists.push([FAILED_ID]);
                    Ok(())
                }
            }
        })?;
        return by_value(&inputs, column, &results, error, memory);
    }
    if let Some(mut program) = inputs.program(expression)? {
        // The ids wait, as a program may make more strings in each block.
        let mut blocks = Vec::new();
        for block in 0..inputs.rows.div_ceil(BLOCK_ROWS) {
            let wanted = inputs.wanted.rows(block)?;
            if wanted.is_empty() {
                continue;
            }
            let Words { words, nulls, failed } = inputs.run(&program, expression, block, &wanted)?;
            if !failed.is_empty() {
                return Err(error(block, failed.end() - 1));
            }
            results.memory.grow(size_of::<u32>() * words.len())?;
            let id = |(row, &word): (usize, &i64)| if nulls.has(row) { NULL_ID } else { word as u32 };
            blocks.push(Vec::from_iter(words.iter().enumerate().map(id)));
        }
        let mut blocks = blocks.into_iter();
        return build(&inputs, program.texts(), memory, |_, _, lists| {
            lists.ids = blocks.next().unwrap_or_default();
            Ok(())
        });
    }
    for block in 0..inputs.rows.div_ceil(BLOCK_ROWS) {
        let wanted = inputs.wanted.rows(block)?;
        let Some(loaded) = (!wanted.is_empty()).then(|| inputs.load(block)).transpose()? else { continue };
        for row in wanted.pick(&mut [0; BLOCK_ROWS]).iter() {
            check_awaited()?;
            results
                .push(loaded.value(expression, row).map_err(|_| loaded.error(expression, row))?.items())?;
        }
    }
    by_row(&inputs, &results, memory)
}

/// Those values of the only column, as text, that it `keeps`.
pub fn keeping(
    inputs: Inputs,
    keeps: impl Fn(Option<&str>) -> bool,
    memory: &mut Reservation,
) -> Result<StringColumn, Error> {
    let mut results = Results::new(&inputs);
    let push = |results: &mut Results, text: Option<&str>| {
        let value = Value::from(text.map(std::borrow::Cow::from));
        results.push(if keeps(text) { value.items() } else { &[] })
    };
    if let Some(column) = inputs.only_strings() {
        inputs.for_each_text(0, &mut |id, text| {
            results.skip_to(id as usize);
            push(&mut results, text)
        })?;
        return by_value(&inputs, column, &results, |_, _| Error::Cancelled, memory);
    }
    for block in 0..inputs.rows.div_ceil(BLOCK_ROWS) {
        let wanted = inputs.wanted.rows(block)?;
        let Some(loaded) = (!wanted.is_empty()).then(|| inputs.load(block)).transpose()? else { continue };
        for row in wanted.pick(&mut [0; BLOCK_ROWS]).iter() {
            push(&mut results, loaded.only(row)?.into_text().as_deref())?;
        }
    }
    by_row(&inputs, &results, memory)
}

/// The strings that each row gave, or each value of a dictionary. It may be none.
struct Results {
    strings: Interner,
    lists: Lists,
    memory: Reservation,
}

impl Results {
    fn new(inputs: &Inputs) -> Self {
        Self { strings: Interner::default(), lists: Lists::default(), memory: inputs.budget.reservation() }
    }

    fn skip_to(&mut self, position: usize) {
        self.lists.ends.resize(position, self.lists.ids.len() as u32);
    }

    fn push(&mut self, values: &[Value<'_>]) -> Result<(), Error> {
        let id = |value: &Value<'_>| {
            value.borrowed().into_text().map_or(NULL_ID, |text| self.strings.intern(&text) + 1)
        };
        self.lists.push(values.iter().map(id));
        check_count(self.lists.ids.len())?;
        let lists = size_of::<u32>() * (self.lists.ids.capacity() + self.lists.ends.capacity());
        // Each part doubles as it grows.
        self.memory.cover(2 * (self.strings.heap_bytes() + lists))
    }
}

fn check_count(ids: usize) -> Result<(), Error> {
    if ids > i32::MAX as usize {
        return Err(Error::TooLarge("a virtual column has too many values in one segment".into()));
    }
    Ok(())
}

/// Gives each row the results for its ids in `column`.
fn by_value(
    inputs: &Inputs,
    column: &StringColumn,
    results: &Results,
    error: impl Fn(usize, usize) -> Error,
    memory: &mut Reservation,
) -> Result<StringColumn, Error> {
    let Lists { ids: table, ends } = &results.lists;
    // An id that was skipped has no result, so the table is only for ids in wanted rows.
    let mut single = Vec::new();
    if !column.is_multi_value() && (0..ends.len()).all(|id| results.lists.row(id).len() <= 1) {
        single.extend((0..ends.len()).map(|id| results.lists.row(id).first().copied().unwrap_or(NULL_ID)));
    }
    let (can_fail, mut stored, mut room) =
        (table.contains(&FAILED_ID), Lists::default(), inputs.budget.reservation());
    build(inputs, results.strings.texts(), memory, |block, wanted, lists| {
        let rows = inputs.block_rows(block);
        if !single.is_empty() {
            let (mut ids, is_all) = ([0; BLOCK_ROWS], wanted.count() == rows);
            let ids = column.read_ids(block, Pick::Span(0, rows), &mut ids).iter().enumerate();
            lists.ids.extend(
                ids.map(|(row, &id)| if is_all || wanted.has(row) { single[id as usize] } else { NULL_ID }),
            );
        } else {
            column.read_lists(block, &mut stored);
            for row in 0..rows {
                let ids = if wanted.has(row) { stored.row(row) } else { &[] };
                let results = || ids.iter().map(|&id| results.lists.row(id as usize));
                let count = lists.ids.len() + results().map(<[u32]>::len).sum::<usize>();
                check_count(count)?;
                room.cover(2 * size_of::<u32>() * count.next_power_of_two())?;
                push_row(lists, results().flatten().copied());
            }
        }
        match can_fail.then(|| lists.ids.iter().position(|&id| id == FAILED_ID)).flatten() {
            None => Ok(()),
            Some(at) if lists.ends.is_empty() => Err(error(block, at)),
            Some(at) => Err(error(block, lists.ends.partition_point(|&end| end as usize <= at))),
        }
    })
}

/// Gives each wanted row the next of the results.
fn by_row(inputs: &Inputs, results: &Results, memory: &mut Reservation) -> Result<StringColumn, Error> {
    let mut next = 0;
    build(inputs, results.strings.texts(), memory, |block, wanted, lists| {
        for row in 0..inputs.block_rows(block) {
            let ids = if wanted.has(row) { results.lists.row(next) } else { &[] };
            next += usize::from(wanted.has(row));
            push_row(lists, ids.iter().copied());
        }
        Ok(())
    })
}

fn push_row(lists: &mut Lists, ids: impl Iterator<Item = u32>) {
    let mut ids = ids.peekable();
    let null = ids.peek().is_none().then_some(NULL_ID);
    lists.push(ids.chain(null));
}

/// `fill` adds the rows of each block that has wanted ones.
fn build(
    inputs: &Inputs,
    texts: &Texts,
    memory: &mut Reservation,
    mut fill: impl FnMut(usize, &Mask, &mut Lists) -> Result<(), Error>,
) -> Result<StringColumn, Error> {
    // The strings are sorted, and they and the packed ids are encoded and then copied.
    memory.grow(3 * texts.heap_bytes() + 24 * texts.len())?;
    let id_bits = (usize::BITS - texts.len().leading_zeros()) as usize;
    StringColumn::computed(texts, inputs.rows, |block, lists| {
        let wanted = inputs.wanted.rows(block)?;
        if wanted.is_empty() {
            return Ok(());
        }
        fill(block, &wanted, lists)?;
        memory.grow(3 * (lists.ids.len() * id_bits).div_ceil(8) + lists.ends.len())
    })
}
