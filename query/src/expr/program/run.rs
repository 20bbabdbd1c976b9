//! Running a program over some rows.

use std::cell::RefCell;

use dolmen_model::ColumnType;
use dolmen_segment::{Mask, Words};
use parking_lot::RwLock;

use super::calls::Strings;
use super::packed::{self, without};
use super::{Mark, Program, Step, Table, Work};
use crate::Error;
use crate::expr::Expression;
use crate::expr::tree::Node;

impl Program {
    /// Computes `expression`, which it was made from. `inputs` has `rows` numbers or ids for each
    /// column that is present. Rows that are not `wanted` are null.
    pub fn run(
        &self,
        expression: &Expression,
        inputs: Vec<Words>,
        rows: usize,
        wanted: &Mask,
    ) -> Result<Words, Error> {
        let run = Run { inputs: inputs.into(), readers: &self.readers, rows, strings: &self.strings };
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
    inputs: RefCell<Vec<Words>>,
    readers: &'r [usize],
    pub rows: usize,
    pub strings: &'r RwLock<Strings>,
}

impl Run<'_> {
    /// What it gives for rows that are not `wanted` is unspecified, as is whether a failed row is null.
    pub fn of(&self, (step, node): Part<'_>, wanted: &Mask) -> Result<Words, Error> {
        let argument = |position: usize| (&step.arguments[position], &node.arguments[position]);
        Ok(match &step.work {
            Work::Constant(None) => Words::null(self.rows),
            Work::Constant(Some(word)) => Words::of(vec![*word; self.rows]),
            // Each step runs once at most, so the only one that reads a column may keep it.
            Work::Column(slot) if self.readers[*slot] == 1 => {
                std::mem::replace(&mut self.inputs.borrow_mut()[*slot], Words::of(Vec::new()))
            }
            Work::Column(slot) => self.inputs.borrow()[*slot].clone(),
            Work::Table(slot, table) => table.look_up(&self.inputs.borrow()[*slot].words),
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
        if let (Work::Constant(Some(long)), ColumnType::Long, ColumnType::Double) =
            (&part.0.work, part.0.kind, kind)
        {
            return Ok(Words::of(vec![(*long as f64).to_bits() as i64; self.rows]));
        }
        let mut values = self.of(part, wanted)?;
        if (part.0.kind, kind) == (ColumnType::Long, ColumnType::Double) {
            packed::to_doubles(&mut values);
        }
        Ok(values)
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
