//! The table of functions and operators: what each is called, what it takes, and how it is computed.

mod address;
mod arguments;
mod array;
mod digits;
mod general;
mod math;
mod operators;
mod pattern;
pub mod printf;
mod readable;
pub mod text;
mod time;

use std::borrow::Cow;
use std::ops::RangeInclusive;

pub use arguments::{Arguments, Settings};
use arguments::{Outcome, Stop};
use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};
pub use operators::TRUTH;
pub use time::Steady;

use super::Value;
use super::budget::check_text;
use crate::parse::FilterReader;

static TABLES: [&[Function]; 9] = [
    operators::TABLE,
    general::TABLE,
    text::TABLE,
    pattern::TABLE,
    time::TABLE,
    math::TABLE,
    array::TABLE,
    address::TABLE,
    readable::TABLE,
];

/// The end of the arity of a function that takes any number of arguments.
const MANY: usize = usize::MAX;

pub struct Function {
    pub name: &'static str,
    arity: RangeInclusive<usize>,
    /// What each argument is taken for. The last stands for all after it.
    shapes: &'static [Shape],
    /// The type of its value, or of the values in its array.
    pub gives: Gives,
    pub gives_array: bool,
    pub body: Body,
    /// What it costs a row's budget to prepare it for that row.
    price: usize,
}

/// What a function takes an argument for, which decides what a column of several values means there.
#[derive(Debug, Clone, Copy)]
pub enum Shape {
    Single,
    Array,
    Any,
    /// Whatever the function's own result is taken for.
    Result,
    /// An array if another argument is one, and else a single value.
    Alike,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Gives {
    /// A long that is 1 or 0.
    Truth,
    Long,
    Double,
    Text,
    /// A long from longs, and else a double.
    Number,
    /// The same, but text from text.
    Sum,
    /// The type of the argument at this position, or of the values in it.
    Argument(usize),
    /// The narrowest type that holds all the arguments that it may give.
    Widest,
    /// The type that its second argument names.
    Named,
}

#[derive(Clone, Copy)]
pub enum Body {
    Plain(for<'a> fn(&mut Arguments<'_, 'a>) -> Outcome<'a>),
    /// Of one number, as a double.
    Real(fn(f64) -> f64),
    /// Of two numbers, as doubles.
    RealPair(fn(f64, f64) -> f64),
    /// The arguments at `settings`, such as a pattern or a zone, are compiled into a kernel.
    Prepared {
        settings: &'static [usize],
        /// Whether they may differ between rows, at the price of compiling them for each.
        may_vary: bool,
        prepare: Prepare,
    },
    Form(Form),
    Apply(Apply),
}

/// Functions that choose which of their arguments to evaluate.
#[derive(Clone, Copy)]
pub enum Form {
    And,
    Or,
    Coalesce,
    /// Conditions, each with a result, and perhaps a last result.
    Searched,
    /// A subject, then values to compare it with, each with a result, and perhaps a last result.
    Simple,
}

/// Functions that apply a lambda to each combination of the values of some arrays.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Apply {
    Map,
    Filter,
    Fold,
    Any,
    All,
}

pub type Kernel = Box<dyn for<'a> Fn(&mut Arguments<'_, 'a>) -> Outcome<'a> + Send + Sync>;
type Prepare = fn(&Settings<'_>) -> Result<Kernel, Invalid>;

fn kernel(
    compute: impl for<'a> Fn(&mut Arguments<'_, 'a>) -> Outcome<'a> + Send + Sync + 'static,
) -> Result<Kernel, Invalid> {
    Ok(Box::new(compute))
}

/// The kernel of a function that lacks a setting, as it is null.
fn always_null() -> Result<Kernel, Invalid> {
    kernel(|_| Ok(Value::Null))
}

/// Finds a function, in any letter case, or an operator.
pub fn find(name: &str) -> Result<&'static Function, Invalid> {
    let mut functions = TABLES.into_iter().flatten();
    functions
        .find(|function| function.name.eq_ignore_ascii_case(name))
        .ok_or_else(|| invalid!("{} is not a supported function", quote(name)))
}

const fn function(name: &'static str, arity: RangeInclusive<usize>, body: Body) -> Function {
    let gives = match body {
        Body::Real(_) | Body::RealPair(_) => Gives::Double,
        Body::Form(Form::And | Form::Or) | Body::Apply(Apply::Any | Apply::All) => Gives::Truth,
        Body::Form(_) | Body::Apply(_) => Gives::Widest,
        Body::Plain(_) | Body::Prepared { .. } => Gives::Long,
    };
    Function { name, arity, shapes: &[Shape::Single], gives, gives_array: false, body, price: 0 }
}

const fn plain(
    name: &'static str,
    arity: RangeInclusive<usize>,
    compute: for<'a> fn(&mut Arguments<'_, 'a>) -> Outcome<'a>,
) -> Function {
    function(name, arity, Body::Plain(compute))
}

/// A function whose settings must be constant.
const fn prepared(
    name: &'static str,
    arity: RangeInclusive<usize>,
    settings: &'static [usize],
    prepare: Prepare,
) -> Function {
    function(name, arity, Body::Prepared { settings, may_vary: false, prepare })
}

/// A function whose settings may come from the row, though they are dear to compile.
const fn compiled(
    name: &'static str,
    arity: RangeInclusive<usize>,
    settings: &'static [usize],
    prepare: Prepare,
) -> Function {
    Function {
        price: 256 << 10,
        ..function(name, arity, Body::Prepared { settings, may_vary: true, prepare })
    }
}

impl Function {
    const fn taking(mut self, shapes: &'static [Shape]) -> Self {
        self.shapes = shapes;
        self
    }

    const fn giving(mut self, gives: Gives) -> Self {
        self.gives = gives;
        self
    }

    const fn giving_array(mut self) -> Self {
        self.gives_array = true;
        self
    }

    /// What the argument at `position`, of `count`, is taken for.
    pub fn shape(&self, position: usize, count: usize) -> Shape {
        let is_last = position + 1 == count;
        match self.body {
            Body::Form(Form::Searched) if is_last || !position.is_multiple_of(2) => Shape::Result,
            Body::Form(Form::Simple) if is_last || (position > 0 && position.is_multiple_of(2)) => {
                Shape::Result
            }
            Body::Apply(Apply::Fold) if is_last || position == 0 => Shape::Any,
            Body::Apply(_) if position > 0 => Shape::Array,
            _ => self.shapes[position.min(self.shapes.len() - 1)],
        }
    }

    /// Those of its arguments whose values become the values of an array.
    pub fn collects<'n, T>(&self, arguments: &'n [T]) -> &'n [T] {
        match self.body {
            Body::Apply(Apply::Map) => &arguments[..1],
            _ if self.name == "array" => arguments,
            _ => &[],
        }
    }

    pub fn check_arity(&self, count: usize) -> Result<(), Invalid> {
        let wanted = match (*self.arity.start(), *self.arity.end()) {
            _ if self.arity.contains(&count) => return Ok(()),
            (1, 1) => "1 argument".into(),
            (least, MANY) => format!("{least} or more arguments"),
            (least, most) if least == most => format!("{least} arguments"),
            (least, most) => format!("{least} to {most} arguments"),
        };
        Err(invalid!("{} takes {wanted}, and has {count}", self.name))
    }

    pub fn blame(&self, cause: Invalid) -> Invalid {
        let is_named = self.name.starts_with(char::is_alphabetic);
        invalid!("{}{}: {cause}", if is_named { "" } else { "the operator " }, self.name)
    }

    /// Computes a function that takes the values of all its arguments.
    #[inline(never)]
    pub fn call<'a>(
        &self,
        kernel: Option<&Kernel>,
        arguments: &mut Arguments<'_, 'a>,
    ) -> Result<Value<'a>, Invalid> {
        let result = match self.compute(kernel, arguments) {
            Ok(Value::Text(Cow::Owned(text))) => check_text(text.len()).map(|()| text.into()),
            Ok(value) => Ok(value),
            Err(Stop::Null) => Ok(Value::Null),
            Err(Stop::Failed(cause)) => Err(cause),
        };
        result.map_err(|cause| self.blame(cause))
    }

    fn compute<'a>(&self, kernel: Option<&Kernel>, arguments: &mut Arguments<'_, 'a>) -> Outcome<'a> {
        match (self.body, kernel) {
            (_, Some(kernel)) => kernel(arguments),
            (Body::Plain(compute), _) => compute(arguments),
            (Body::Real(compute), _) => Ok(compute(arguments.number(0)?.double()).into()),
            (Body::RealPair(compute), _) => {
                let (x, y) = arguments.numbers()?.doubles();
                Ok(compute(x, y).into())
            }
            (Body::Prepared { prepare, .. }, _) => {
                arguments.budget.spend(self.price)?;
                let filters = FilterReader::default();
                let kernel = prepare(&Settings { values: arguments.values, filters: &filters })?;
                arguments.budget.spend(filters.patterns.bytes().saturating_sub(self.price))?;
                kernel(arguments)
            }
            (Body::Form(_) | Body::Apply(_), _) => unreachable!("the evaluator computes {}", self.name),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_function_has_a_name_of_its_own_and_is_in_the_manual() {
        let manual = include_str!("../../../../docs/expressions.md").replace("\\|", "|");
        for function in TABLES.into_iter().flatten() {
            let name = function.name;
            assert!(std::ptr::eq(find(name).unwrap(), function), "{name}");
            assert!(manual.contains(&format!("`{name}(")) || manual.contains(&format!("`{name}`")), "{name}");
        }
    }
}
