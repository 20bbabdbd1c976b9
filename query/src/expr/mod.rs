//! Druid's expression language, and filters on single rows.
//!
//! A [`Compiler`] turns text into an [`Expr`]: a tree whose names are [slots](Slot), whose functions
//! have been looked up and given their patterns and zones, and whose constant parts are folded.
//! Whatever is not supported is refused then. An [`Evaluator`] gives the value for one [`Row`].
//!
//! Types belong to values and not to the tree, as a field may be a number in one row and text in the
//! next. What a function is, apart from how rows reach it, is stated once, in the table of `functions`.
//! In a query each column has one type, so `types` works out those of the tree, and a `Program`
//! evaluates it for a block of rows at once.
//!
//! Nothing can run away: the parser bounds a tree's height, and so every recursion over it, and a
//! `Budget` bounds the time and the memory that one row takes.

mod budget;
mod eval;
mod expression;
mod filter;
pub(crate) mod functions;
mod lexer;
mod parser;
mod program;
mod tree;
mod types;
mod value;

use std::cell::RefCell;

pub(crate) use budget::Budget;
use dolmen_model::text::quote;
use dolmen_model::{Invalid, invalid};
pub use eval::{Evaluator, Row};
pub(crate) use expression::{Expression, cell};
pub use filter::RowFilter;
use foldhash::HashMap;
pub(crate) use program::{Dictionaries, OneText, Program, Visit};
use tree::Node;
pub(crate) use types::Type;
pub use value::Value;

use crate::parse::FilterReader;

const SOURCE_BYTES_MAX: usize = 64 << 10;

/// Stands for a column's name. Slots count from zero.
pub type Slot = usize;

/// A compiled expression.
#[derive(Debug)]
pub struct Expr {
    root: Node,
    /// The columns that it takes for single values, and so is applied to each value of.
    mapped: Vec<Slot>,
}

/// Compiles all the expressions and filters of one spec, which share their slots and their limits.
#[derive(Default)]
pub struct Compiler {
    slots: Slots,
    filters: FilterReader,
    /// What is left for folding constants, and so for keeping them.
    budget: RefCell<Budget>,
}

impl Compiler {
    /// Compiles an expression. An error quotes it.
    pub fn compile(&self, source: &str) -> Result<Expr, Invalid> {
        Scope { slots: &self.slots, filters: &self.filters, budget: &self.budget }.compile(source)
    }

    /// The slot of a column.
    pub fn slot(&self, name: &str) -> Slot {
        self.slots.of(name)
    }

    /// The name of each slot so far.
    pub fn names(&self) -> Vec<String> {
        self.slots.names()
    }
}

/// What an expression is compiled within.
struct Scope<'s> {
    slots: &'s Slots,
    filters: &'s FilterReader,
    budget: &'s RefCell<Budget>,
}

impl Scope<'_> {
    fn compile(&self, source: &str) -> Result<Expr, Invalid> {
        let root = match source.len() {
            ..=SOURCE_BYTES_MAX => parser::parse(source, self),
            _ => Err(invalid!("it is longer than {SOURCE_BYTES_MAX} bytes")),
        };
        let root = root.map_err(|cause| blame(source, cause))?;
        Ok(Expr { mapped: root.scalar_columns(), root })
    }
}

fn blame(source: &str, cause: Invalid) -> Invalid {
    invalid!("in the expression {}: {cause}", quote(source))
}

#[derive(Default)]
struct Slots(RefCell<HashMap<String, Slot>>);

impl Slots {
    fn of(&self, name: &str) -> Slot {
        let mut slots = self.0.borrow_mut();
        let next = slots.len();
        *slots.entry(name.into()).or_insert(next)
    }

    fn names(&self) -> Vec<String> {
        let slots = self.0.borrow();
        let mut names = vec![String::new(); slots.len()];
        for (name, &slot) in slots.iter() {
            names[slot].clone_from(name);
        }
        names
    }
}
