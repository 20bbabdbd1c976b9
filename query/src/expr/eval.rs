//! Evaluates a tree for one row.

use std::mem;

use dolmen_model::{Invalid, invalid};

use super::budget::{Budget, check_array};
use super::functions::{Apply, Arguments, Body, Form, Function, Kernel};
use super::tree::{Node, Op};
use super::value::equals;
use super::{Expr, Slot, Value};

/// The values of one row.
pub trait Row<'a> {
    /// A column's value as expressions see it. An absent column is null.
    fn value(&self, slot: Slot) -> Value<'a>;

    /// A column's value as the filters other than `expression` see it.
    fn tested_value(&self, slot: Slot) -> Value<'a> {
        self.value(slot)
    }

    /// Whether the column must be read to learn if it has several values.
    fn may_have_several(&self, _slot: Slot) -> bool {
        true
    }
}

impl<'a> Row<'a> for &'a [Value<'_>] {
    fn value(&self, slot: Slot) -> Value<'a> {
        self.get(slot).map_or(Value::Null, Value::borrowed)
    }
}

/// Evaluates the expressions of one row, which share one limit on their work.
#[derive(Default)]
pub struct Evaluator {
    pub(super) budget: Budget,
}

impl Evaluator {
    /// The value of an expression. If it takes a column for a single value and the row has several,
    /// the value is an array of the results for each, and for each combination if columns are several.
    pub fn evaluate<'a>(&mut self, expr: &'a Expr, row: &dyn Row<'a>) -> Result<Value<'a>, Invalid> {
        let mut walk = Walk::new(row, &mut self.budget);
        let mut lists = Vec::new();
        for &slot in expr.mapped.iter().filter(|&&slot| row.may_have_several(slot)) {
            let value = row.value(slot);
            walk.budget.pay_for(&value)?;
            if value.items().len() > 1 {
                walk.picked.push((slot, Value::Null));
                lists.push(value);
            }
        }
        if lists.is_empty() {
            return walk.value(&expr.root);
        }
        let mut results = Vec::new();
        for number in 0..combinations(&lists)? {
            for ((_, picked), item) in walk.picked.iter_mut().zip(combination(&lists, number)) {
                walk.budget.pay_for(item)?;
                *picked = item.clone();
            }
            results.extend_from_slice(walk.value(&expr.root)?.items());
            check_array(results.len())?;
        }
        Ok(Value::array(results))
    }
}

/// The value of a part of a tree, in a row whose columns have one value each.
pub fn part<'a>(node: &'a Node, row: &dyn Row<'a>) -> Result<Value<'a>, Invalid> {
    Walk::new(row, &mut Budget::default()).value(node)
}

/// The value of a tree that reads no column.
pub fn fold(node: &Node, budget: &mut Budget) -> Result<Value<'static>, Invalid> {
    let no_columns: &[Value<'_>] = &[];
    Walk::new(&no_columns, budget).value(node).map(Value::into_owned)
}

/// How many ways there are to pick a value from each array.
fn combinations(arrays: &[Value<'_>]) -> Result<usize, Invalid> {
    let count = arrays.iter().fold(1_usize, |count, array| count.saturating_mul(array.items().len()));
    check_array(count).map(|()| count)
}

/// One of the [`combinations`], of which there are some. The last array changes fastest.
fn combination<'v, 'a>(arrays: &'v [Value<'a>], number: usize) -> impl Iterator<Item = &'v Value<'a>> {
    let mut stride: usize = arrays.iter().map(|array| array.items().len()).product();
    arrays.iter().map(Value::items).map(move |items| {
        stride /= items.len();
        &items[number / stride % items.len()]
    })
}

struct Walk<'w, 'a> {
    row: &'w dyn Row<'a>,
    budget: &'w mut Budget,
    /// The values that stand in for columns of several.
    picked: Vec<(Slot, Value<'a>)>,
    locals: Vec<Value<'a>>,
}

impl<'w, 'a> Walk<'w, 'a> {
    fn new(row: &'w dyn Row<'a>, budget: &'w mut Budget) -> Self {
        Self { row, budget, picked: Vec::new(), locals: Vec::new() }
    }

    fn value(&mut self, node: &'a Node) -> Result<Value<'a>, Invalid> {
        let value = match &node.op {
            Op::Constant(value) => value.borrowed(),
            Op::Column(slot) => match self.picked.iter().find(|(picked, _)| picked == slot) {
                Some((_, value)) => value.clone(),
                None => self.row.value(*slot),
            },
            Op::Local(index) => self.locals[*index].clone(),
            Op::Call(function, kernel) => match function.body {
                Body::Form(form) => self.form(form, &node.arguments)?,
                Body::Apply(apply) => self.apply(apply, &node.arguments)?,
                _ => self.call(function, kernel.as_ref(), &node.arguments)?,
            },
        };
        self.budget.pay_for(&value)?;
        Ok(value)
    }

    fn holds(&mut self, condition: &'a Node) -> Result<bool, Invalid> {
        Ok(self.value(condition)?.truth() == Some(true))
    }

    fn call(
        &mut self,
        function: &Function,
        kernel: Option<&Kernel>,
        arguments: &'a [Node],
    ) -> Result<Value<'a>, Invalid> {
        // Most calls have few arguments, which need no allocation.
        let (mut few, mut many): ([Value<'a>; 4], _) = (Default::default(), Vec::new());
        let values = match few.get_mut(..arguments.len()) {
            Some(values) => values,
            None => {
                many.resize(arguments.len(), Value::Null);
                &mut many[..]
            }
        };
        for (value, argument) in values.iter_mut().zip(arguments) {
            *value = self.value(argument)?;
        }
        function.call(kernel, &mut Arguments { values, budget: self.budget })
    }

    /// Evaluates only the arguments that the result depends on.
    fn form(&mut self, form: Form, arguments: &'a [Node]) -> Result<Value<'a>, Invalid> {
        match form {
            Form::And | Form::Or => {
                let decisive = matches!(form, Form::Or);
                let mut result = Some(!decisive);
                for argument in arguments {
                    match self.value(argument)?.truth() {
                        Some(truth) if truth == decisive => return Ok(decisive.into()),
                        Some(_) => {}
                        None => result = None,
                    }
                }
                Ok(result.into())
            }
            Form::Coalesce => {
                let mut values = arguments.iter().map(|argument| self.value(argument));
                values.find(|value| !matches!(value, Ok(Value::Null))).unwrap_or(Ok(Value::Null))
            }
            Form::Searched => self.choose(arguments, Self::holds),
            Form::Simple => {
                let subject = self.value(&arguments[0])?.into_single()?;
                self.choose(&arguments[1..], |walk, case| {
                    walk.budget.pay_for(&subject)?;
                    Ok(equals(&subject, &walk.value(case)?.into_single()?) == Some(true))
                })
            }
        }
    }

    /// The result that follows the first case that applies, or else the one that follows no case.
    fn choose(
        &mut self,
        arguments: &'a [Node],
        applies: impl Fn(&mut Self, &'a Node) -> Result<bool, Invalid>,
    ) -> Result<Value<'a>, Invalid> {
        let (pairs, otherwise) = arguments.as_chunks();
        for [case, result] in pairs {
            if applies(self, case)? {
                return self.value(result);
            }
        }
        otherwise.first().map_or(Ok(Value::Null), |result| self.value(result))
    }

    fn apply(&mut self, apply: Apply, arguments: &'a [Node]) -> Result<Value<'a>, Invalid> {
        let (body, inputs) = (&arguments[0], &arguments[1..]);
        let mut arrays = inputs.iter().map(|input| self.value(input)).collect::<Result<Vec<_>, _>>()?;
        let mut folded = arrays.pop_if(|_| apply == Apply::Fold).unwrap_or_default();
        if arrays.iter().any(Value::is_null) {
            return Ok(if matches!(apply, Apply::Any | Apply::All) { false.into() } else { Value::Null });
        }
        let (outer, mut kept) = (self.locals.len(), Vec::new());
        for number in 0..combinations(&arrays)? {
            for item in combination(&arrays, number) {
                self.budget.pay_for(item)?;
                self.locals.push(item.clone());
            }
            if apply == Apply::Fold {
                self.locals.push(mem::take(&mut folded));
            }
            let result = self.value(body)?;
            self.locals.truncate(outer);
            match (apply, result.truth() == Some(true)) {
                (Apply::Any, true) => return Ok(true.into()),
                (Apply::All, false) => return Ok(false.into()),
                (Apply::Filter, true) => kept.push(arrays[0].items()[number].clone()),
                (Apply::Any | Apply::All | Apply::Filter, _) => {}
                (Apply::Fold, _) => folded = result,
                (Apply::Map, _) => kept.push(result.into_single().map_err(|cause| invalid!("map: {cause}"))?),
            }
        }
        Ok(match apply {
            Apply::Filter if kept.is_empty() => Value::Null,
            Apply::Map | Apply::Filter => Value::array(kept),
            Apply::Fold => folded,
            Apply::Any | Apply::All => (apply == Apply::All).into(),
        })
    }
}
