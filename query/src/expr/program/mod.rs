//! An expression bound to the types of one segment's columns, and evaluated a block at a time.
//!
//! Every value is a 64-bit word: a long, the bits of a double, or the number of a string in the
//! program's own table. A part of the tree that reads just one string column is computed once for
//! each of that column's values, and a function that makes a string once for each set of arguments.
//!
//! A row that fails is marked, as a null is. So a branch can be computed for a whole block, and its
//! failures count only in the rows that take it. The row evaluator has the message, and it computes
//! whatever has no program: arrays, lambdas, and types that vary by row.

mod calls;
mod forms;
mod packed;
mod run;

use calls::Strings;
use dolmen_model::ColumnType;
use dolmen_segment::Texts;
use packed::Packed;
use parking_lot::RwLock;

use super::functions::{Body, Form, Function, Gives, Settings, Shape, Steady};
use super::tree::{Node, Op};
use super::{Expression, Row, Slot, Value, eval};
use crate::Error;
use crate::parse::FilterReader;
use crate::runtime::{Budget, Reservation};

/// Is given an id and its string.
pub type Visit<'v> = &'v mut dyn FnMut(u32, Option<&str>) -> Result<(), Error>;

/// The string columns that a program reads.
pub trait Dictionaries {
    /// Visits at least the ids of the rows that count, in ascending order.
    fn for_each_text(&self, slot: Slot, visit: Visit<'_>) -> Result<(), Error>;
}

pub struct Program {
    root: Step,
    /// For each column, how many steps read it.
    readers: Vec<usize>,
    strings: RwLock<Strings>,
    _tables: Reservation,
}

/// How the node at the same place in the tree is computed.
struct Step {
    kind: ColumnType,
    work: Work,
    arguments: Vec<Step>,
}

enum Work {
    Constant(Option<i64>),
    Column(Slot),
    Table(Slot, Table),
    Form(Form),
    Packed(Packed),
    /// The function is called for each row,
    Each,
    /// or for each run of times.
    Steady(Steady),
}

/// The result for each id of a string column.
#[derive(Default)]
struct Table {
    words: Vec<i64>,
    marks: Vec<Mark>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mark {
    Value,
    Null,
    Failed,
}

impl Program {
    /// `kinds` has the type of each column that is present, and none has several values in a row.
    /// The program's words are of the expression's type.
    pub fn new(
        expression: &Expression,
        kinds: &[Option<ColumnType>],
        dictionaries: &dyn Dictionaries,
        budget: &Budget,
    ) -> Result<Option<Self>, Error> {
        let (node, strings) = (&expression.expr.root, Strings::new(budget.reservation()));
        let makes_strings = node.typed(kinds).kind == Some(ColumnType::String);
        let mut planner = Planner { kinds, strings, makes_strings };
        let Some(mut root) = planner.step(node, true) else { return Ok(None) };
        let (mut strings, mut pending) = (planner.strings, vec![(&mut root, node)]);
        let (mut tables, mut entries) = (budget.reservation(), 0);
        let mut readers = vec![0; kinds.len()];
        while let Some((Step { kind, work, arguments }, node)) = pending.pop() {
            pending.extend(arguments.iter_mut().zip(&node.arguments));
            if let Work::Column(slot) | Work::Table(slot, _) = work {
                readers[*slot] += 1;
            }
            let Work::Table(slot, table) = work else { continue };
            dictionaries.for_each_text(*slot, &mut |id, text| {
                let word = eval::part(node, &OneText(text)).map(|value| strings.word_of(&value, *kind));
                entries += id as usize + 1 - table.words.len();
                tables
                    .cover((size_of::<i64>() + size_of::<Mark>()) * (2 * entries).next_multiple_of(1024))?;
                table.words.resize(id as usize, 0);
                table.marks.resize(id as usize, Mark::Null);
                table.words.push(word.as_ref().map_or(0, |word| word.unwrap_or(0)));
                table.marks.push(word.map_or(Mark::Failed, |word| word.map_or(Mark::Null, |_| Mark::Value)));
                strings.account()
            })?;
        }
        Ok(Some(Self { root, readers, strings: strings.into(), _tables: tables }))
    }

    pub fn kind(&self) -> ColumnType {
        self.root.kind
    }

    /// What the words of its strings so far count from one in.
    pub fn texts(&mut self) -> &Texts {
        self.strings.get_mut().interner.texts()
    }
}

/// A row of which only one column is read.
pub struct OneText<'a>(pub Option<&'a str>);

impl<'a> Row<'a> for OneText<'a> {
    fn value(&self, _: Slot) -> Value<'a> {
        self.0.map_or(Value::Null, |text| Value::Text(text.into()))
    }
}

struct Planner<'p> {
    kinds: &'p [Option<ColumnType>],
    strings: Strings,
    /// Strings that are made are kept. A program that gives numbers makes none, as it would keep them
    /// for nothing, and its threads would wait for one another.
    makes_strings: bool,
}

impl Planner<'_> {
    /// `None` if the node needs the row evaluator. It `may_widen` if a long does as well as a double.
    fn step(&mut self, node: &Node, may_widen: bool) -> Option<Step> {
        let typed = node.typed(self.kinds);
        let kind = typed.kind.unwrap_or(ColumnType::Long);
        if typed.is_array || (typed.is_mixed && !(may_widen && kind == ColumnType::Double)) {
            return None;
        }
        let leaf = |work| Some(Step { kind, work, arguments: Vec::new() });
        match (&node.op, only_column(node)) {
            (_, Some(slot)) if self.kinds[slot] == Some(ColumnType::String) => {
                leaf(Work::Table(slot, Table::default()))
            }
            (Op::Constant(value), _) => leaf(Work::Constant(self.strings.word_of(value, kind))),
            (Op::Column(slot), _) => {
                leaf(self.kinds[*slot].map_or(Work::Constant(None), |_| Work::Column(*slot)))
            }
            (Op::Local(_), _) => None,
            (Op::Call(function, _), _) => match function.body {
                Body::Apply(_) => None,
                Body::Form(form) => self.form(function, form, kind, &node.arguments, may_widen),
                _ if kind == ColumnType::String && !self.makes_strings => None,
                _ => self.call(function, kind, &node.arguments),
            },
        }
    }

    fn form(
        &mut self,
        function: &Function,
        form: Form,
        kind: ColumnType,
        nodes: &[Node],
        may_widen: bool,
    ) -> Option<Step> {
        let mut arguments: Vec<Step> = Vec::new();
        for (position, node) in nodes.iter().enumerate() {
            let is_result = matches!(function.shape(position, nodes.len()), Shape::Result);
            let is_compared = matches!(form, Form::Simple) && !is_result;
            let step = self.step(node, if is_result { may_widen } else { !is_compared })?;
            let is_text = |step: &Step| step.kind == ColumnType::String;
            // The word of a string tells only whether it equals another string.
            if !is_result && is_text(&step) != (is_compared && is_text(arguments.first().unwrap_or(&step))) {
                return None;
            }
            arguments.push(step);
        }
        Some(Step { kind, work: Work::Form(form), arguments })
    }

    fn call(&mut self, function: &Function, kind: ColumnType, nodes: &[Node]) -> Option<Step> {
        let takes_doubles = match (function.body, function.gives) {
            (Body::Real(_) | Body::RealPair(_), _) => true,
            (_, gives) if matches!(gives, Gives::Number | Gives::Sum) || packed::compares(function) => {
                nodes.iter().any(|node| node.typed(self.kinds).is_just_double())
            }
            _ => false,
        };
        let is_list = |node: &Node| matches!(node.value(), Some(Value::Array(_)));
        // A function that is called for each row takes its constants from the tree.
        let unread = || Step { kind: ColumnType::Long, work: Work::Constant(None), arguments: Vec::new() };
        let steps = nodes
            .iter()
            .map(|node| if is_list(node) { Some(unread()) } else { self.step(node, takes_doubles) });
        let arguments: Vec<Step> = steps.collect::<Option<_>>()?;
        let kinds: Vec<ColumnType> = arguments.iter().map(|step| step.kind).collect();
        let work = match Packed::find(function, &kinds, kind).filter(|_| !nodes.iter().any(is_list)) {
            Some(packed) => Work::Packed(packed),
            None => steady(function, nodes, &kinds).map_or(Work::Each, Work::Steady),
        };
        Some(Step { kind, work, arguments })
    }
}

fn steady(function: &Function, nodes: &[Node], kinds: &[ColumnType]) -> Option<Steady> {
    let [ColumnType::Long, ..] = kinds else { return None };
    let settings = nodes[1..].iter().map(|node| node.value().map(Value::borrowed));
    let values: Vec<_> = [Some(Value::Null)].into_iter().chain(settings).collect::<Option<_>>()?;
    let steady = Steady::of(function.name, &Settings { values: &values, filters: &FilterReader::default() });
    steady.filter(|_| nodes[0].value().is_none())
}

/// The column that a tree reads, if it reads just one.
fn only_column(node: &Node) -> Option<Slot> {
    let (mut found, mut pending) = (None, vec![node]);
    while let Some(node) = pending.pop() {
        if let Op::Column(slot) = node.op
            && *found.get_or_insert(slot) != slot
        {
            return None;
        }
        pending.extend(&node.arguments);
    }
    found
}
