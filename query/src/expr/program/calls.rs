//! Functions that are called for each row of a block, but for rows whose result is already known.

use std::borrow::Cow;

use dolmen_model::{ColumnType, Interval, Invalid};
use dolmen_segment::{BLOCK_ROWS, Interner, Mask, Texts, Words};
use foldhash::HashMap;

use super::packed::without;
use super::run::{Part, Run};
use super::{Step, Work};
use crate::Error;
use crate::expr::functions::Arguments;
use crate::expr::tree::{Node, Op};
use crate::expr::{Budget, Value};
use crate::runtime::{Reservation, check_awaited};
use crate::vector::text_of;

/// A call with more arguments that vary is seldom repeated.
const KEY_WORDS: usize = 3;
const KNOWN_MAX: usize = 1 << 16;

/// The words of the arguments that vary, and then the step's address with a bit for each that is null.
type Key = [i64; KEY_WORDS + 1];

/// The strings of a program. A string's word is its number here, plus one.
pub(super) struct Strings {
    pub interner: Interner,
    /// The word that a call gave, or zero for null.
    known: HashMap<Key, i64>,
    memory: Reservation,
}

impl Strings {
    pub fn new(memory: Reservation) -> Self {
        Self { interner: Interner::default(), known: HashMap::default(), memory }
    }

    /// What stands for a single value in a step of the type `kind`, unless that is null.
    pub fn word_of(&mut self, value: &Value<'_>, kind: ColumnType) -> Option<i64> {
        match kind {
            ColumnType::String => Some(i64::from(self.interner.intern(&value.borrowed().into_text()?)) + 1),
            _ => value.to_word(kind),
        }
    }

    /// Reserves room for all that it holds, and for the next doubling.
    pub fn account(&mut self) -> Result<(), Error> {
        self.memory.cover(2 * (self.interner.heap_bytes() + size_of::<(Key, i64)>() * self.known.capacity()))
    }
}

/// A call, with the values of those of its arguments that are not constant.
struct Call<'c> {
    step: &'c Step,
    node: &'c Node,
    inputs: Vec<Option<Words>>,
}

impl<'c> Call<'c> {
    fn value(&self, row: usize, texts: &'c Texts, values: &mut Vec<Value<'c>>) -> Result<Value<'c>, Invalid> {
        let Op::Call(function, kernel) = &self.node.op else { return Ok(Value::Null) };
        let parts = self.inputs.iter().zip(&self.step.arguments).zip(&self.node.arguments);
        values.clear();
        values.extend(parts.map(|((input, step), node)| match (input, step.kind) {
            (None, _) => node.value().map_or(Value::Null, Value::borrowed),
            (Some(input), _) if input.nulls.has(row) => Value::Null,
            (Some(input), ColumnType::String) => {
                text_of(texts, input.words[row] as u32).map(Cow::from).into()
            }
            (Some(input), kind) => Value::of_word(input.words[row], kind),
        }));
        function.call(kernel.as_ref(), &mut Arguments { values, budget: &mut Budget::default() })
    }
}

impl Run<'_> {
    pub fn each(&self, (step, node): Part<'_>, wanted: &Mask) -> Result<Words, Error> {
        let (mut result, mut inputs) = (Words::of(vec![0; self.rows]), Vec::new());
        for part in step.arguments.iter().zip(&node.arguments) {
            let input = part.1.value().is_none().then(|| self.of(part, wanted)).transpose()?;
            input.iter().for_each(|input| result.failed |= &input.failed);
            inputs.push(input);
        }
        let (call, rows) = (Call { step, node, inputs }, without(wanted, &result.failed));
        match step.kind {
            ColumnType::String => make_strings(&call, &rows, &mut self.strings.write(), &mut result)?,
            _ => make_numbers(&call, &rows, self.strings.read().interner.texts(), &mut result)?,
        }
        Ok(result)
    }
}

fn make_numbers<'c>(call: &Call<'c>, rows: &Mask, texts: &'c Texts, result: &mut Words) -> Result<(), Error> {
    // For the times that are `like` the last one, the result is `base` plus the time under the mask `slope`.
    let (mut values, mut like, mut base, mut slope) = (Vec::new(), Interval::new(0, 0), 0_i64, 0);
    let (times, null_times) = match (&call.step.work, call.inputs.first()) {
        (Work::Steady(_), Some(Some(times))) => (&times.words[..], &times.nulls),
        _ => (&[][..], &Mask::NONE),
    };
    for row in rows.pick(&mut [0; BLOCK_ROWS]).iter() {
        if let Some(&time) = times.get(row)
            && like.contains(time)
            && !null_times.has(row)
        {
            result.words[row] = base.wrapping_add(time & slope);
            continue;
        }
        check_awaited()?;
        match call.value(row, texts, &mut values).map(|value| value.to_word(call.step.kind)) {
            Err(_) => result.failed.insert(row),
            Ok(None) => result.nulls.insert(row),
            Ok(Some(word)) => {
                result.words[row] = word;
                if let (Work::Steady(steady), Some(&time)) = (&call.step.work, times.get(row)) {
                    slope = -i64::from(steady.is_shift);
                    (like, base) = (steady.around(time, word), word.wrapping_sub(time & slope));
                }
            }
        }
    }
    Ok(())
}

fn make_strings(
    call: &Call<'_>,
    rows: &Mask,
    strings: &mut Strings,
    result: &mut Words,
) -> Result<(), Error> {
    let varying: Vec<&Words> = call.inputs.iter().flatten().collect();
    let key_of = |row: usize| {
        let mut key: Key = [0; _];
        key[KEY_WORDS] = (std::ptr::from_ref(call.step).addr() << KEY_WORDS) as i64;
        for (at, input) in varying.iter().enumerate() {
            if input.nulls.has(row) { key[KEY_WORDS] |= 1 << at } else { key[at] = input.words[row] }
        }
        key
    };
    for row in rows.pick(&mut [0; BLOCK_ROWS]).iter() {
        let key = (varying.len() <= KEY_WORDS).then(|| key_of(row));
        let mut word = key.and_then(|key| strings.known.get(&key).copied());
        if word.is_none() {
            check_awaited()?;
            let value = call.value(row, strings.interner.texts(), &mut Vec::new()).map(Value::into_owned);
            word = value.ok().map(|value| strings.word_of(&value, ColumnType::String).unwrap_or(0));
            // Rows come in the order of time, so what was met long ago is the least likely to come again.
            if strings.known.len() == KNOWN_MAX {
                strings.known.clear();
            }
            strings.known.extend(key.zip(word));
            strings.account()?;
        }
        match word {
            None => result.failed.insert(row),
            Some(0) => result.nulls.insert(row),
            Some(word) => result.words[row] = word,
        }
    }
    Ok(())
}
