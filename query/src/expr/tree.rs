//! The tree of an expression. A node is checked, prepared and folded as it is made.

use std::collections::BTreeSet;
use std::{fmt, mem};

use dolmen_model::{Invalid, invalid};

use super::functions::{Body, Form, Function, Gives, Kernel, Settings, Shape, TRUTH};
use super::{Scope, Slot, Value, eval};

/// How deep an expression may nest.
pub const HEIGHT_MAX: usize = 128;

#[derive(Debug)]
pub struct Node {
    pub op: Op,
    /// The first of a function that takes a lambda is the lambda's body.
    pub arguments: Vec<Node>,
    height: usize,
}

pub enum Op {
    Constant(Value<'static>),
    Column(Slot),
    /// A parameter of a lambda, counted from the first of the outermost.
    Local(usize),
    /// A function or an operator, with its kernel if it has settings and they are constant.
    Call(&'static Function, Option<Kernel>),
}

impl fmt::Debug for Op {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Constant(value) => write!(formatter, "{value}"),
            Self::Column(slot) => write!(formatter, "column {slot}"),
            Self::Local(index) => write!(formatter, "parameter {index}"),
            Self::Call(function, _) => formatter.write_str(function.name),
        }
    }
}

pub fn too_deep() -> Invalid {
    invalid!("it nests more than {HEIGHT_MAX} deep")
}

impl Node {
    pub fn leaf(op: Op) -> Self {
        Self { op, arguments: Vec::new(), height: 1 }
    }

    pub fn constant(value: Value<'static>) -> Self {
        Self::leaf(Op::Constant(value))
    }

    #[inline(never)]
    pub fn call(
        function: &'static Function,
        mut arguments: Vec<Self>,
        scope: &Scope<'_>,
    ) -> Result<Self, Invalid> {
        function.check_arity(arguments.len())?;
        let mut height = 1 + arguments.iter().map(|argument| argument.height).max().unwrap_or(0);
        // Generated conditions are long chains, which must not count as deep.
        if matches!(function.body, Body::Form(Form::And | Form::Or))
            && matches!(arguments[0].op, Op::Call(first, _) if first.name == function.name)
        {
            let chain = arguments.remove(0);
            height = chain.height.max(1 + arguments[0].height);
            let last = mem::replace(&mut arguments, chain.arguments);
            arguments.extend(last);
        }
        if height > HEIGHT_MAX {
            return Err(too_deep());
        }
        if function.collects(&arguments).iter().any(Self::is_array) {
            return Err(invalid!("{}: arrays of arrays are not supported", function.name));
        }
        let kernel = prepare(function, &arguments, scope).map_err(|cause| function.blame(cause))?;
        let node = Self { op: Op::Call(function, kernel), arguments, height };
        if node.arguments.iter().any(|argument| argument.value().is_none()) {
            return Ok(node);
        }
        eval::fold(&node, &mut scope.budget.borrow_mut()).map(Self::constant)
    }

    /// The columns that are taken for single values, and nowhere for arrays.
    pub fn scalar_columns(&self) -> Vec<Slot> {
        let (mut singles, mut arrays) = (BTreeSet::new(), BTreeSet::new());
        let mut pending = vec![(self, Shape::Any)];
        while let Some((node, shape)) = pending.pop() {
            match (&node.op, shape) {
                (Op::Column(slot), Shape::Single) => _ = singles.insert(*slot),
                (Op::Column(slot), Shape::Array) => _ = arrays.insert(*slot),
                (Op::Call(function, _), _) => {
                    let count = node.arguments.len();
                    let has_array = node.arguments.iter().any(Self::is_array);
                    pending.extend(node.arguments.iter().enumerate().map(|(position, argument)| {
                        match function.shape(position, count) {
                            Shape::Result => (argument, shape),
                            Shape::Alike => (argument, if has_array { Shape::Array } else { Shape::Single }),
                            other => (argument, other),
                        }
                    }));
                }
                _ => {}
            }
        }
        singles.difference(&arrays).copied().collect()
    }

    /// Whether it gives 1, 0 or null in place of the value of `self`, unless that is an array.
    pub fn into_truth(self) -> Self {
        match &self.op {
            Op::Call(function, _) if function.gives == Gives::Truth => self,
            _ if self.is_array() => self,
            _ => Self { op: Op::Call(&TRUTH, None), height: self.height + 1, arguments: vec![self] },
        }
    }

    pub fn value(&self) -> Option<&Value<'static>> {
        if let Op::Constant(value) = &self.op { Some(value) } else { None }
    }

    /// Whether it gives an array whatever the row.
    pub fn is_array(&self) -> bool {
        match &self.op {
            Op::Constant(value) => matches!(value, Value::Array(_)),
            Op::Call(function, _) => function.gives_array,
            Op::Column(_) | Op::Local(_) => false,
        }
    }
}

/// The kernel of a function whose settings are constant. If only some are, those are checked.
fn prepare(function: &Function, arguments: &[Node], scope: &Scope<'_>) -> Result<Option<Kernel>, Invalid> {
    let Body::Prepared { settings, may_vary, prepare } = function.body else { return Ok(None) };
    let varies = |&position: &usize| arguments.get(position).is_some_and(|node| node.value().is_none());
    let varying = settings.iter().copied().find(varies);
    if let Some(position) = varying.filter(|_| !may_vary) {
        return Err(invalid!("argument {} must be a constant", position + 1));
    }
    let values: Vec<_> =
        arguments.iter().map(|node| node.value().map_or(Value::Null, Value::borrowed)).collect();
    let kernel = prepare(&Settings { values: &values, filters: scope.filters })?;
    Ok(varying.is_none().then_some(kernel))
}
