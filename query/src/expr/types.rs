//! The type of an expression whose columns each have one.

use dolmen_model::text::quote;
use dolmen_model::{ColumnType, Invalid, invalid};

use super::Value;
use super::functions::{Apply, Body, Form, Function, Gives, Shape};
use super::tree::{Node, Op};
use super::value::{common_type, widest};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Type {
    /// Of the value or of the values in it. It is never a float, and `None` is always null.
    pub kind: Option<ColumnType>,
    pub is_array: bool,
    /// Whether some rows may give a narrower type, as `if(x, 1, 2.5)` does.
    pub is_mixed: bool,
}

impl Type {
    /// Reads a type that a value can be cast to.
    pub fn named(name: &str) -> Result<Self, Invalid> {
        let upper = name.to_ascii_uppercase();
        let item = upper.strip_prefix("ARRAY<").and_then(|rest| rest.strip_suffix('>'));
        let item = item.or(upper.strip_suffix("_ARRAY"));
        let kinds = [ColumnType::Long, ColumnType::Double, ColumnType::String];
        let kind = kinds.into_iter().find(|kind| kind.name() == item.unwrap_or(&upper));
        kind.map(|kind| Self { is_array: item.is_some(), ..Self::single(Some(kind)) }).ok_or_else(|| {
            invalid!("{} is not a supported type; use LONG, DOUBLE, STRING, or ARRAY<…> of one", quote(name))
        })
    }

    fn single(kind: Option<ColumnType>) -> Self {
        let kind = kind.map(|kind| if kind == ColumnType::Float { ColumnType::Double } else { kind });
        Self { kind, is_array: false, is_mixed: false }
    }

    /// The type that holds the values of all of `types`.
    fn widest(types: &[Self]) -> Self {
        let kind = widest(types.iter().filter_map(|it| it.kind));
        let is_mixed = types.iter().any(|it| it.is_mixed || it.kind.is_some_and(|own| Some(own) != kind));
        Self { kind, is_array: types.iter().any(|it| it.is_array), is_mixed }
    }

    pub(super) fn is_just_double(self) -> bool {
        self == Self::single(Some(ColumnType::Double))
    }
}

impl Node {
    /// `columns` has the type of each slot, or `None` for a column that is absent.
    pub fn typed(&self, columns: &[Option<ColumnType>]) -> Type {
        Typing { columns, locals: Vec::new() }.of(self)
    }
}

struct Typing<'t> {
    columns: &'t [Option<ColumnType>],
    locals: Vec<Type>,
}

impl Typing<'_> {
    fn of(&mut self, node: &Node) -> Type {
        match &node.op {
            Op::Constant(value) => Type {
                is_array: matches!(value, Value::Array(_)),
                ..Type::single(common_type(value.items()))
            },
            Op::Column(slot) => Type::single(self.columns[*slot]),
            Op::Local(index) => self.locals[*index],
            Op::Call(function, _) => {
                let given = self.given(function, &node.arguments);
                Type { is_array: given.is_array || function.gives_array, ..given }
            }
        }
    }

    fn given(&mut self, function: &Function, arguments: &[Node]) -> Type {
        let mut all = || arguments.iter().map(|argument| self.of(argument)).collect::<Vec<_>>();
        match (function.gives, function.body) {
            (Gives::Truth | Gives::Long, _) => Type::single(Some(ColumnType::Long)),
            (Gives::Double, _) => Type::single(Some(ColumnType::Double)),
            (Gives::Text, _) => Type::single(Some(ColumnType::String)),
            (Gives::Number | Gives::Sum, _) => arithmetic(&all(), function.gives == Gives::Sum),
            (Gives::Argument(position), _) => Type { is_array: false, ..self.of(&arguments[position]) },
            (Gives::Named, _) => {
                let name = arguments[1].value().and_then(|name| name.borrowed().into_text());
                let named = name.and_then(|name| Type::named(&name).ok()).unwrap_or(Type::single(None));
                // An array of several values stays one.
                Type { is_array: named.is_array || self.of(&arguments[0]).is_array, ..named }
            }
            (Gives::Widest, Body::Apply(apply)) => self.applied(apply, arguments),
            (Gives::Widest, Body::Form(Form::Searched | Form::Simple | Form::Coalesce)) => {
                let is_result = |&at: &usize| matches!(function.shape(at, arguments.len()), Shape::Result);
                let results = (0..arguments.len()).filter(is_result).map(|at| self.of(&arguments[at]));
                Type::widest(&results.collect::<Vec<_>>())
            }
            (Gives::Widest, _) => Type { is_array: false, ..Type::widest(&all()) },
        }
    }

    fn applied(&mut self, apply: Apply, arguments: &[Node]) -> Type {
        let mut inputs: Vec<Type> = arguments[1..].iter().map(|input| self.of(input)).collect();
        if apply == Apply::Filter {
            return inputs[0];
        }
        let (start, outer) = (inputs.pop_if(|_| apply == Apply::Fold), self.locals.len());
        self.locals.extend(inputs.into_iter().map(|input| Type { is_array: false, ..input }).chain(start));
        let body = self.of(&arguments[0]);
        self.locals.truncate(outer);
        // The type of what is folded may change from one value to the next.
        start.map_or(body, |start| Type { is_mixed: true, ..Type::widest(&[start, body]) })
    }
}

fn arithmetic(operands: &[Type], joins_text: bool) -> Type {
    let are_all = |kind| operands.iter().all(|it| it.kind.is_none_or(|own| own == kind));
    let kind = match () {
        _ if are_all(ColumnType::Long) => ColumnType::Long,
        _ if are_all(ColumnType::String) && joins_text => ColumnType::String,
        _ => ColumnType::Double,
    };
    let is_mixed = operands.iter().any(|it| it.is_mixed) && !operands.iter().any(|it| it.is_just_double());
    Type { is_mixed, ..Type::single(Some(kind)) }
}
