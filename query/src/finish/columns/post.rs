//! Post-aggregators.

use std::rc::Rc;

use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Fold, invalid};
use dolmen_segment::{Interner, Lists, NULL_ID};
use foldhash::HashSet;

use super::Columns;
use crate::Error;
use crate::expr::{Expression, Type, Value, cell};
use crate::plan::{Formula, Operator, Output};
use crate::runtime::check_awaited;
use crate::sketch::Sketch;
use crate::vector::Vector;

/// What a formula gives for the groups.
#[derive(Clone)]
pub enum Computed {
    Values(Rc<Vector>),
    /// Each keeps its own type when it is shown, and may be an array. They compare as the one type.
    Cells(Rc<Vec<Value<'static>>>, ColumnType),
    /// The state of an aggregator.
    State(usize),
    /// With the bits of an HLL register when shown.
    Sketches(Rc<Vec<Sketch>>, u8),
    /// Estimates, each with its lower and upper bound at this many standard deviations.
    Bounded(Rc<Vec<[f64; 3]>>, u8),
}

impl From<Vector> for Computed {
    fn from(values: Vector) -> Self {
        Self::Values(values.into())
    }
}

impl Columns<'_> {
    /// Works through the earlier post-aggregators that this one needs in order, so that a long chain
    /// of them does not become a deep recursion.
    pub(super) fn post_aggregate(&mut self, last: usize) -> Result<Computed, Error> {
        let posts = &self.source.groups.grouping.post_aggregators;
        if let Some(known) = self.posts.get(&last) {
            return Ok(known.clone());
        }
        let (mut needed, mut unread) = (HashSet::from_iter([last]), vec![&posts[last].formula]);
        while let Some(formula) = unread.pop() {
            match formula {
                &Formula::Field(Output::Post(index))
                    if !self.posts.contains_key(&index) && needed.insert(index) =>
                {
                    unread.push(&posts[index].formula);
                }
                _ => unread.extend(formula.operands()),
            }
        }
        let mut needed: Vec<usize> = needed.into_iter().collect();
        needed.sort_unstable();
        for index in needed {
            let computed = self.evaluate(&posts[index].formula, &posts[index].name)?;
            self.posts.insert(index, computed);
        }
        Ok(self.posts[&last].clone())
    }

    /// `name` is that of the post-aggregator that the formula is a part of.
    pub(super) fn evaluate(&mut self, formula: &Formula, name: &str) -> Result<Computed, Error> {
        let count = self.slots.len();
        let mut numbers = |operand| self.evaluate(operand, name).and_then(|it| self.values_of(it, name));
        Ok(match formula {
            &Formula::Field(Output::Aggregator(index)) => Computed::State(index),
            &Formula::Finalized(Output::Aggregator(index)) => self.finalized(index)?,
            &Formula::Field(Output::Post(index)) => self.post_aggregate(index)?,
            Formula::Field(output) | Formula::Finalized(output) => Computed::Values(self.get(*output)),
            Formula::Long(value) => Vector::Long(vec![Some(*value); count]).into(),
            Formula::Double(value) => Vector::Double(ColumnType::Double, vec![Some(*value); count]).into(),
            Formula::Arithmetic(operator, operands) => {
                let mut results = numbers(&operands[0])?.to_doubles();
                for operand in &operands[1..] {
                    for (result, operand) in results.iter_mut().zip(numbers(operand)?.to_doubles()) {
                        *result = result.zip(operand).map(|(left, right)| apply(*operator, left, right));
                    }
                }
                Vector::Double(ColumnType::Double, results).into()
            }
            Formula::Extreme(ColumnType::Long, fold, operands) => {
                let (mut results, further) =
                    (vec![None; count], if *fold == Fold::Min { i64::min } else { i64::max });
                for operand in operands {
                    keep_further(&mut results, to_longs(&*numbers(operand)?), further);
                }
                Vector::Long(results).into()
            }
            Formula::Extreme(kind, fold, operands) => {
                // NaN is the greatest, as in Java's order.
                let further = |a: f64, b: f64| if *fold == Fold::Min { a.min(b) } else { fold.doubles(a, b) };
                let mut results = vec![None; count];
                for operand in operands {
                    keep_further(&mut results, numbers(operand)?.to_doubles(), further);
                }
                Vector::Double(*kind, results).into()
            }
            Formula::Expression(expression, output, columns) => {
                let columns = self.evaluate_all(columns, name)?;
                self.express(expression, *output, columns, name)?
            }
            Formula::Sketch(sketch) => {
                Computed::Sketches(self.each(Sketch::heap_bytes, |_| Ok(sketch.clone()))?, 8)
            }
            Formula::Combine(combination, operands) => {
                let operands = self.evaluate_all(operands, name)?;
                self.combine(combination, &operands)?
            }
            Formula::Read(reading, operand) => {
                let operand = self.evaluate(operand, name)?;
                self.read(reading, &operand)?
            }
        })
    }

    fn evaluate_all(&mut self, formulas: &[Formula], name: &str) -> Result<Vec<Computed>, Error> {
        formulas.iter().map(|formula| self.evaluate(formula, name)).collect()
    }

    /// Makes something for each group, and reserves the memory that `heap_bytes` says it holds.
    pub(super) fn each<T>(
        &mut self,
        heap_bytes: impl Fn(&T) -> usize,
        mut make: impl FnMut(usize) -> Result<T, Error>,
    ) -> Result<Rc<Vec<T>>, Error> {
        const UNRESERVED_BYTES_MAX: usize = 16 << 10;
        let (mut all, mut unreserved) = (Vec::with_capacity(self.slots.len()), 0);
        for group in 0..self.slots.len() {
            all.push(make(group)?);
            unreserved += size_of::<T>() + heap_bytes(&all[group]);
            if unreserved > UNRESERVED_BYTES_MAX {
                check_awaited()?;
                self.memory.grow(std::mem::take(&mut unreserved))?;
            }
        }
        self.memory.grow(unreserved).map(|()| all.into())
    }

    /// The values by which the groups are ordered, tested and computed with.
    pub(super) fn values_of(&mut self, computed: Computed, name: &str) -> Result<Rc<Vector>, Error> {
        let doubles = |values: &mut dyn Iterator<Item = f64>| {
            Vector::Double(ColumnType::Double, values.map(Some).collect())
        };
        Ok(match computed {
            Computed::Values(values) => values,
            Computed::State(index) => self.get(Output::Aggregator(index)),
            Computed::Sketches(sketches, _) => doubles(&mut sketches.iter().map(Sketch::estimate)).into(),
            Computed::Bounded(bounded, _) => {
                doubles(&mut bounded.iter().map(|[estimate, ..]| *estimate)).into()
            }
            Computed::Cells(cells, _) if cells.iter().any(|cell| matches!(cell, Value::Array(_))) => {
                let name = quote(name);
                return Err(invalid!(
                    "{name} has an array where one value is needed, to order by, test or compute with"
                )
                .into());
            }
            Computed::Cells(cells, kind) => to_vector(&cells, kind).into(),
        })
    }

    fn express(
        &mut self,
        expression: &Expression,
        output: Option<Type>,
        columns: Vec<Computed>,
        name: &str,
    ) -> Result<Computed, Error> {
        let (mut inputs, mut kinds) = (Vec::new(), Vec::new());
        for column in columns {
            let (cells, kind) = match column {
                Computed::Cells(cells, kind) => (cells, kind),
                other => {
                    let values = self.values_of(other, name)?;
                    (self.each(Value::heap_bytes, |group| Ok(value_at(&values, group)))?, values.kind())
                }
            };
            inputs.push(cells);
            kinds.push(Some(kind));
        }
        let cells = self.each(Value::heap_bytes, |group| {
            let row: Vec<_> = inputs.iter().map(|cells| cells[group].borrowed()).collect();
            let value = expression.value(&&row[..])?.into_owned();
            Ok(if let Some(wanted) = output { cast(value, wanted) } else { value })
        })?;
        Ok(match output.unwrap_or_else(|| expression.typed(&kinds)).kind {
            Some(ColumnType::Float) => {
                Computed::Values(self.values_of(Computed::Cells(cells, ColumnType::Float), name)?)
            }
            kind => Computed::Cells(cells, kind.unwrap_or(ColumnType::Long)),
        })
    }
}

fn cast(value: Value<'static>, wanted: Type) -> Value<'static> {
    match value.items() {
        _ if value.is_null() => value,
        [] if !wanted.is_array => Value::Null,
        [only] if !wanted.is_array => only.clone().cast(wanted.kind),
        items => Value::Array(items.iter().map(|item| item.clone().cast(wanted.kind)).collect()),
    }
}

fn value_at(values: &Vector, row: usize) -> Value<'static> {
    match values {
        Vector::Long(longs) => longs[row].into(),
        Vector::Double(_, doubles) => doubles[row].into(),
        Vector::Text { texts, lists } => cell(texts, lists.row(row)).into_owned(),
    }
}

/// An array becomes several strings in a row, so with any the type must be that of strings.
pub fn to_vector(cells: &[Value<'_>], kind: ColumnType) -> Vector {
    match kind {
        ColumnType::Long => Vector::Long(cells.iter().map(Value::to_long).collect()),
        ColumnType::String => {
            let (mut interner, mut lists) = (Interner::default(), Lists::default());
            for cell in cells {
                let items = if cell.items().is_empty() { &[Value::Null] } else { cell.items() };
                let texts = items.iter().map(|item| item.borrowed().into_text());
                lists.push(texts.map(|text| text.map_or(NULL_ID, |text| interner.intern(&text) + 1)));
            }
            Vector::Text { texts: interner.texts().clone(), lists }
        }
        _ => {
            Vector::Double(kind, cells.iter().map(|cell| cell.to_double().map(|it| kind.round(it))).collect())
        }
    }
}

fn apply(operator: Operator, left: f64, right: f64) -> f64 {
    match operator {
        Operator::Add => left + right,
        Operator::Subtract => left - right,
        Operator::Multiply => left * right,
        Operator::Divide if right == 0.0 => 0.0,
        Operator::Divide | Operator::Quotient => left / right,
        Operator::Power => left.powf(right),
    }
}

fn to_longs(values: &Vector) -> Vec<Option<i64>> {
    match values {
        Vector::Long(longs) => longs.clone(),
        other => other.to_doubles().into_iter().map(|double| double.map(|double| double as i64)).collect(),
    }
}

fn keep_further<T: Copy>(results: &mut [Option<T>], values: Vec<Option<T>>, further: impl Fn(T, T) -> T) {
    for (result, value) in results.iter_mut().zip(values) {
        *result = result.zip(value).map(|(a, b)| further(a, b)).or(*result).or(value);
    }
}
