//! Running a program over some rows.

use dolmen_model::{ColumnType, Interval};
use dolmen_segment::{BLOCK_ROWS, Mask, Texts, Words};

use super::packed::{self, without};
use super::{Mark, Program, Step, Table, Work};
use crate::Error;
use crate::expr::functions::Arguments;
use crate::expr::tree::{Node, Op};
use crate::expr::{Budget, Expression, Value};
use crate::runtime::check_awaited;
use crate::vector::text_of;

impl Program {
    /// Computes `expression`, which it was made from. `inputs` has `rows` numbers or ids for each
    /// column that is present. Rows that are not `wanted` are null.
    pub fn run(
        &self,
        expression: &Expression,
        inputs: &[Words],
        rows: usize,
        wanted: &Mask,
    ) -> Result<Words, Error> {
        let run = Run { inputs, rows, texts: self.texts() };
        let Words { words, mut nulls, mut failed } = run.of((&self.root, &expression.expr.root), wanted)?;
        failed &= wanted;
        nulls |= &!wanted;
        nulls &= &without(&Mask::span(0, rows), &failed);
        Ok(Words { words, nulls, failed })
    }
}

/// A step with its node.
pub(super) type Part<'p> = (&'p Step, &'p Node);

pub(super) struct Run<'r> {
    inputs: &'r [Words],
    pub rows: usize,
    texts: &'r Texts,
}

impl Run<'_> {
    /// What it gives for rows that are not `wanted` is unspecified, as is whether a failed row is null.
    pub fn of(&self, (step, node): Part<'_>, wanted: &Mask) -> Result<Words, Error> {
        let argument = |position: usize| (&step.arguments[position], &node.arguments[position]);
        Ok(match &step.work {
            Work::Constant(None) => Words::null(self.rows),
            Work::Constant(Some(word)) => Words::of(vec![*word; self.rows]),
            Work::Column(slot) => self.inputs[*slot].clone(),
            Work::Table(slot, table) => table.look_up(&self.inputs[*slot].words),
            Work::Form(form) => self.form(
                *form,
                step.kind,
                &step.arguments.iter().zip(&node.arguments).collect::<Vec<_>>(),
                wanted,
            )?,
            Work::Packed(packed) => {
                let mut values = self.as_kind(argument(0), packed.operands, wanted)?;
                packed.apply(&mut values, || self.as_kind(argument(1), packed.operands, wanted))?;
                values
            }
            Work::Each | Work::Steady(_) => self.each((step, node), wanted)?,
        })
    }

    /// The same, with longs made doubles if that is the `kind`.
    pub fn as_kind(&self, part: Part<'_>, kind: ColumnType, wanted: &Mask) -> Result<Words, Error> {
        let mut values = self.of(part, wanted)?;
        if (part.0.kind, kind) == (ColumnType::Long, ColumnType::Double) {
            packed::to_doubles(&mut values);
        }
        Ok(values)
    }

    /// Calls the function for each row, but for those that are sure to give what the last one did.
    fn each(&self, (step, node): Part<'_>, wanted: &Mask) -> Result<Words, Error> {
        let Op::Call(function, kernel) = &node.op else { return Ok(Words::null(self.rows)) };
        let (mut result, mut inputs) = (Words::of(vec![0; self.rows]), Vec::new());
        for part in step.arguments.iter().zip(&node.arguments) {
            let input = part.1.value().is_none().then(|| self.of(part, wanted)).transpose()?;
            input.iter().for_each(|input| result.failed |= &input.failed);
            inputs.push(input);
        }
        let (mut values, mut like, mut base, mut slope) = (Vec::new(), Interval::new(0, 0), 0_i64, 0);
        let (times, null_times) = match (&step.work, inputs.first()) {
            (Work::Steady(_), Some(Some(times))) => (&times.words[..], &times.nulls),
            _ => (&[][..], &Mask::NONE),
        };
        for row in without(wanted, &result.failed).pick(&mut [0; BLOCK_ROWS]).iter() {
            if let Some(&time) = times.get(row)
                && like.contains(time)
                && !null_times.has(row)
            {
                result.words[row] = base.wrapping_add(time & slope);
                continue;
            }
            check_awaited()?;
            values.clear();
            let parts = inputs.iter().zip(&step.arguments).zip(&node.arguments);
            values.extend(parts.map(|((input, step), node)| match (input, step.kind) {
                (None, _) => node.value().map_or(Value::Null, Value::borrowed),
                (Some(input), _) if input.nulls.has(row) => Value::Null,
                (Some(input), ColumnType::String) => {
                    text_of(self.texts, input.words[row] as u32).map(std::borrow::Cow::from).into()
                }
                (Some(input), kind) => Value::of_word(input.words[row], kind),
            }));
            let mut arguments = Arguments { values: &mut values, budget: &mut Budget::default() };
            match function.call(kernel.as_ref(), &mut arguments).map(|value| value.to_word(step.kind)) {
                Err(_) => result.failed.insert(row),
                Ok(None) => result.nulls.insert(row),
                Ok(Some(word)) => {
                    result.words[row] = word;
                    if let (Work::Steady(steady), Some(&time)) = (&step.work, times.get(row)) {
                        slope = -i64::from(steady.is_shift);
                        (like, base) = (steady.around(time, word), word.wrapping_sub(time & slope));
                    }
                }
            }
        }
        Ok(result)
    }
}

impl Table {
    /// An id that was not visited is in no row that counts.
    fn look_up(&self, ids: &[i64]) -> Words {
        let word = |&id: &i64| self.words.get(id as usize).copied().unwrap_or(0);
        let mut values = Words::of(ids.iter().map(word).collect());
        let mark = |id: i64| self.marks.get(id as usize).copied().unwrap_or(Mark::Null);
        values.nulls = packed::rows_where(ids, |id| mark(id) != Mark::Value);
        if !values.nulls.is_empty() {
            values.failed = packed::rows_where(ids, |id| mark(id) == Mark::Failed);
        }
        values
    }
}
